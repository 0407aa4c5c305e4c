"""What a solver provides, and the `Result` that it leads to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ddtree.elimination._sweeps import Elimination
from ddtree.system._flat import FlatSystem


@dataclass(frozen=True, eq=False)
class Result:
    """A solution of a `TreeSystem`, and what it cost. Entries that another rank owns are None."""

    x: list[Any] = field(repr=False)
    """An array for each vertex."""
    y: list[Any] = field(repr=False)
    """An array for each arc."""
    residual: float
    """The true |b - A z| / |b| in the 2-norm: 0 when b = 0, and the worst if there are several columns."""
    iterations: int
    """Krylov iterations, or steps of refinement after a direct solve."""
    residuals: list[float] = field(repr=False)
    """The relative residual at the start and after each iteration."""
    block_solves: int
    """Solves with the block of some vertex, one for each column, those of the set-up included."""


class Outcome(NamedTuple):
    z: np.ndarray  # (owned unknowns, columns)
    residuals: list[float]
    block_solves: int
    failure: str | None = None  # why z cannot be trusted


class Prepared(ABC):
    """A solver that has been set up for one system. Every method is collective."""

    def __init__(self, flat: FlatSystem) -> None:
        self.flat = flat

    @abstractmethod
    def solve(self, b: np.ndarray) -> Outcome: ...

    @cached_property
    def inertia(self) -> tuple[int, int, int]:
        """A solver that has no pivots to count borrows those of an elimination."""
        return Elimination(self.flat).inertia


class Solver(ABC):
    """The settings of a method. They never change, so one solver can serve many systems."""

    @abstractmethod
    def _prepare(self, flat: FlatSystem, previous: Any = None) -> Prepared:
        """Set up. `previous` is this solver's set-up for an earlier system of the same shape."""


def relative_residual(flat: FlatSystem, residual: np.ndarray, b_norms: np.ndarray) -> float:
    return float(np.max(flat.ownership.norms(residual) / np.where(b_norms > 0, b_norms, 1.0), initial=0.0))
