import numpy as np
import pytest

from ddtree.kernels._front import PANEL, THRESHOLD, factor_definite, factor_pivoted

from support import symmetric


def rebuilt(F, k, packed, couplings):
    """L D L' plus the Schur complement, and L."""
    m = len(F)
    columns = np.zeros((k, m))
    columns[np.triu_indices(k, 0, m)] = packed[: k * m - k * (k - 1) // 2]
    inverse = np.diag(np.diag(columns)) + np.diag(couplings[: k - 1], 1) + np.diag(couplings[: k - 1], -1)
    L = np.triu(columns, 1).T + np.eye(m, k)
    rest = np.zeros((m, m))
    rest[k:, k:] = np.triu(F[k:, k:]) + np.triu(F[k:, k:], 1).T
    return L @ np.linalg.solve(inverse, L.T) + rest, L


@pytest.mark.parametrize(("m", "p"), [(1, 1), (7, 3), (23, 23), (39, 17), (150, 70), (700, 450)])
@pytest.mark.parametrize("sign", [1, -1])
def test_cholesky(m, p, sign):
    A = sign * symmetric(np.random.default_rng(m), m, "definite")
    F, packed = np.triu(A), np.empty(m * m)
    assert factor_definite(F, p, True, packed)
    assert np.abs(rebuilt(F, p, packed, np.zeros(p))[0] - A).max() < 1e-13


@pytest.mark.parametrize("m", [9, 120, 700])
def test_cholesky_leaves_an_indefinite_front_as_it_was(m):
    A = symmetric(np.random.default_rng(m), m, "definite")
    A[m - 3, 0] = A[0, m - 3] = 9.0
    F = np.triu(A)
    assert not factor_definite(F, m - 2, True, np.empty(m * m))
    assert np.array_equal(np.triu(F), np.triu(A))


@pytest.mark.parametrize(("m", "p", "rank"), [(6, 4, 4), (30, 20, 16), (200, 140, 140), (200, 140, 100)])
def test_pivoting_bounds_L_and_delays_only_what_has_no_pivot(m, p, rank):
    rng = np.random.default_rng(m)
    A = symmetric(rng, m, "indefinite")
    halves = rng.standard_normal((2, p // 2, rank // 2))
    corner = halves[0] @ halves[1].T
    A[:p, :p] = np.block([[0 * corner, corner], [corner.T, 0 * corner]])
    F, packed, couplings, order = np.triu(A), np.empty(m * m), np.zeros(p), np.arange(m, dtype=np.int32)
    k = factor_pivoted(F, p, True, packed, couplings, order, np.empty((PANEL + 1, m)))
    product, L = rebuilt(F, k, packed, couplings)
    assert rank - 2 <= k <= rank
    assert np.abs(L).max() <= 1 / THRESHOLD
    assert np.abs(product - A[np.ix_(order, order)]).max() < 1e-9
