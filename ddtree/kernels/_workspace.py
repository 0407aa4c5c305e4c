"""Scratch memory for factorisations."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ddtree.kernels._front import LANES

_spare_workspace: ContextVar[list[np.ndarray]] = ContextVar("spare_workspace")


@contextmanager
def sharing_workspace() -> Iterator[None]:
    """Let the factorisations within use the same scratch memory in turn: fresh pages are slow to touch."""
    token = _spare_workspace.set([])
    try:
        yield
    finally:
        _spare_workspace.reset(token)


@contextmanager
def workspace(stack_size: int, front_size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A stack, and a front that is aligned for vector instructions."""
    spare, size = _spare_workspace.get([]), stack_size + front_size + LANES
    try:
        memory = spare.pop()
    except IndexError:
        memory = np.empty(0)
    memory = memory if len(memory) >= size else np.empty(size + size // 2)
    aligned = memory[-memory.ctypes.data // 8 % LANES :]
    yield aligned[front_size:], aligned[:front_size]
    spare.append(memory)
