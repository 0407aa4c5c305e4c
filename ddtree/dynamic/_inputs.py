"""Checks of the numbers that describe a problem in time."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ddtree._errors import InputError
from ddtree.algebraic._kkt import as_vector
from ddtree.system._checks import as_real


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def as_start(value: Any) -> np.ndarray:
    start = as_real(value, "start")
    if start.size == 0:
        raise InputError("start is empty; give the value of each state at time 0")
    return as_vector(start, start.size, "start")
