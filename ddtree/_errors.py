"""The errors that ddtree raises."""

from typing import Any


class DDTreeError(Exception):
    """Base of every error that ddtree raises. Under MPI, all ranks raise it together."""


class InputError(DDTreeError, ValueError):
    """An argument or a file cannot be used. The message names it and says what to do."""


class SingularSystemError(DDTreeError):
    """The system, or a block that the chosen solver has to invert, is singular to working precision."""


class ConvergenceError(DDTreeError):
    """An iteration missed its tolerance. `result` holds its last iterate and its history."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
