"""Index arithmetic for flat arrays with offsets."""

import numpy as np
from numpy.typing import ArrayLike


def offsets(sizes: ArrayLike) -> np.ndarray:
    """Where each piece starts when they are laid end to end, and then the total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(np.int64, copy=False)


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The ranges from each start to start + size, end to end."""
    laid = offsets(sizes)
    return np.arange(laid[-1]) + np.repeat(starts - laid[:-1], sizes)


def grouped(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions sorted by label, in their order within a label, and the offsets of the `count` labels."""
    narrow = labels.astype(np.uint16) if count <= 2**16 else labels  # NumPy sorts these by radix
    return np.argsort(narrow, kind="stable"), offsets(np.bincount(labels, minlength=count))


def packed_lower(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle, row by row, of a matrix or of each in a stack."""
    return matrix[..., np.tri(matrix.shape[-1], dtype=bool)]


def unpacked(packed: np.ndarray) -> np.ndarray:
    """The symmetric matrix, or the stack of them, that `packed_lower` came from."""
    order = int(np.sqrt(2 * packed.shape[-1]))
    lower = np.tri(order, dtype=bool)
    matrix = np.empty((*packed.shape[:-1], order, order))
    matrix[..., lower] = packed
    matrix.swapaxes(-1, -2)[..., lower] = packed
    return matrix
