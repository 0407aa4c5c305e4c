"""Each preconditioner against its definition, written out as a dense matrix."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.linalg import inv
from petsc4py import PETSc
from scipy.linalg import block_diag

import ddtree
from ddtree import MultiLevel

from support import Counting, random_case, random_parents, relative_error

VARIANTS = list(itertools.product("VWF", ["top-down", "bottom-up", "even-odd"], ["super-node", "block-diagonal"]))


class Dense:
    """The matrices of the paper for one case."""

    def __init__(self, case):
        self.A, self.system = case.dense, case.system()
        n = self.n = sum(map(len, case.h))
        self.B, self.C, self.D = self.A[:n, :n], self.A[n:, :n], -self.A[n:, n:]
        self.S = self.C @ inv(self.B) @ self.C.T + self.D
        self.tail = np.repeat([arc.tail for arc in case.arcs], list(map(len, case.f)))
        self.vertex = np.r_[np.repeat(range(len(case.h)), list(map(len, case.h))), self.tail]
        self.parent = {arc.head: arc.tail for arc in case.arcs}
        self.inner = set(self.parent.values())
        self.depth = {v: len(self.ancestors(v)) - 1 for v in range(len(case.h))}
        self.root = min(self.depth, key=self.depth.get)

    def ancestors(self, v):
        return [v, *self.ancestors(self.parent[v])] if v in self.parent else [v]

    def children(self, v):
        return [child for child, parent in self.parent.items() if parent == v]

    def subtree(self, v):
        return np.flatnonzero([v in self.ancestors(w) for w in self.vertex])

    def recursive(self, v, sweeps):
        """The inverse that the sweeps on the subtree of v amount to, padded with zeros."""
        own = self.subtree(v)
        y = own[(own >= self.n) & (self.vertex[own] == v)]
        rest, x = np.setdiff1d(own, y), own[(own < self.n) & (self.vertex[own] == v)]
        border = self.A[np.ix_(y, rest)]
        S = border @ inv(self.A[np.ix_(rest, rest)]) @ border.T - self.A[np.ix_(y, y)]
        P = np.zeros_like(self.A)
        for child in self.children(v):
            below = np.ix_(*[self.subtree(child)] * 2)
            P[below] = inv(self.recursive(child, sweeps)[below])
        P[np.ix_(x, x)], P[np.ix_(y, rest)], P[np.ix_(y, y)] = self.A[np.ix_(x, x)], border, -S
        result, own = np.zeros_like(self.A), np.ix_(own, own)
        result[own] = iterated(inv(P[own]), self.A[own], sweeps)
        return result

    def triangular(self, X_inverse):
        return inv(np.block([[self.B, 0 * self.C.T], [self.C, inv(X_inverse)]]))

    def smoother(self, level, merged=()):
        """On all multipliers, with zeros off the level."""
        group = np.array([self.parent[v] if self.parent.get(v) in merged else v for v in self.tail])
        on = np.ix_(*[np.isin(self.tail, list(level))] * 2)
        M = np.zeros_like(self.S)
        M[on] = inv((self.S * np.equal.outer(group, group))[on])
        return M

    def levels(self, kind):
        deepest = max(self.depth[v] for v in self.inner)
        if kind == "even-odd":
            return [{v for v in self.inner if self.depth[v] % 2 == 0}, self.inner][: 1 + (deepest > 0)]
        if kind == "bottom-up":
            return [{v for v in self.inner if self.depth[v] <= k} for k in range(deepest + 1)]
        return [{v for v in self.inner if self.depth[v] >= k} for k in range(deepest, -1, -1)]

    def cycle(self, cycle, levels, merged_on, before=0, after=1):
        """With the restrictions and the recursion of a textbook."""
        on = np.isin(self.tail, list(levels[-1]))
        S = self.S[np.ix_(on, on)]
        if len(levels) == 1:
            return inv(S)
        P = np.eye(len(S))[:, np.isin(self.tail[on], list(levels[-2]))]
        M = self.smoother(levels[-1], merged_on(levels[-1]))[np.ix_(on, on)]
        coarse = [
            self.cycle(kind, levels[:-1], merged_on, before, after) for kind in {"V": "V", "W": "WW", "F": "FV"}[cycle]
        ]
        result = np.zeros_like(S)
        for step in [M] * before + [P @ inner @ P.T for inner in coarse] + [M] * after:
            result += step @ (np.eye(len(S)) - S @ result)
        return result

    def variant(self, cycle, levels, smoother, before=0, after=1):
        def merged_on(level):
            depths = [self.depth[v] for v in level]
            depth = max(depths) - 1 if levels == "bottom-up" else min(depths)
            return {v for v in level if self.depth[v] == depth and smoother == "super-node"}

        return self.cycle(cycle, self.levels(levels), merged_on, before, after)

    def check(self, settings, expected):
        operator, identity = settings.setup(self.system), np.eye(len(self.A))
        assert relative_error(operator @ identity, expected) < 1e-10, settings
        assert relative_error(operator.T @ identity, expected.T) < 1e-10, settings


def iterated(M, A, sweeps):
    return (np.eye(len(A)) - np.linalg.matrix_power(np.eye(len(A)) - M @ A, sweeps)) @ inv(A)


@pytest.fixture(scope="module", params=range(6))
def dense(request):
    rng = np.random.default_rng(request.param)
    parents = [[0, 1, 2, 3, 4], [0, 0, 1, 1, 2, 2, 3, 3, 5, 7, 9], [0, 0, 0]][request.param :][:1] or [
        random_parents(rng, 11)
    ]
    return Dense(random_case(rng, parents[0], with_D=1.0, wrappers=(np.asarray, Counting)))


def test_nested_preconditioners(dense):
    dense.check(ddtree.NestedBlockDiagonal(), inv(block_diag(dense.B, -dense.D)))
    dense.check(ddtree.Hook(), dense.recursive(dense.root, 1))
    for sweeps in (1, 2, 3):
        dense.check(ddtree.Recursive(sweeps), dense.recursive(dense.root, sweeps))
    dense.check(ddtree.Exact(), inv(dense.A))


def test_non_nested_preconditioners(dense):
    dense.check(ddtree.SchurTriangular(), dense.triangular(inv(dense.S)))
    dense.check(ddtree.SchurDiagonal(), inv(block_diag(dense.B, dense.S)))
    for sweeps in (1, 3):
        dense.check(
            ddtree.BlockJacobi(sweeps), dense.triangular(iterated(dense.smoother(dense.inner), dense.S, sweeps))
        )


def test_every_cycle(dense):
    for variant in VARIANTS:
        dense.check(MultiLevel(*variant), dense.triangular(dense.variant(*variant)))
        twice = iterated(dense.variant(*variant, before=2, after=1), dense.S, 2)
        dense.check(MultiLevel(*variant, presmooth=2, sweeps=2), dense.triangular(twice))


def test_a_users_own_levels_and_super_nodes(dense):
    odd = {v for v in dense.inner if dense.depth[v] % 2} or {dense.root}
    some = {min(odd)}
    for given, levels in [(sorted(odd), [odd, dense.inner]), ([some, odd, dense.inner], [some, odd, dense.inner])]:

        def merged_on(level):
            return {v for v in odd if {v, *dense.children(v)} & dense.inner <= level}

        dense.check(MultiLevel("W", given, super_nodes=odd), dense.triangular(dense.cycle("W", levels, merged_on)))


def iteration_matrix(dense, settings):
    """I - inv(X) S, with X taken from the operator."""
    return np.eye(len(dense.S)) - (settings.setup(dense.system) @ np.eye(len(dense.A)))[dense.n :, dense.n :] @ dense.S


def test_block_jacobi_and_every_cycle_contract(dense):
    for settings in [ddtree.BlockJacobi(), *(MultiLevel(*variant) for variant in VARIANTS)]:
        assert np.abs(np.linalg.eigvals(iteration_matrix(dense, settings))).max() < 1 - 1e-6


def test_the_two_level_iteration_is_a_projection_and_then_the_smoother(dense):
    P = np.eye(len(dense.S))[:, np.isin(dense.tail, list(dense.levels("even-odd")[0]))]
    projection = np.eye(len(P)) - P @ inv(P.T @ dense.S @ P) @ P.T @ dense.S
    two_level = iteration_matrix(dense, MultiLevel(levels="even-odd", smoother="block-diagonal"))
    assert np.abs(two_level - iteration_matrix(dense, ddtree.BlockJacobi()) @ projection).max() < 1e-11


def test_scipy_and_petsc_take_the_operator(dense):
    operator, b = MultiLevel().setup(dense.system), np.arange(len(dense.A), dtype=float)
    z, info = scipy.sparse.linalg.gmres(dense.A, b, M=operator, rtol=1e-11)
    assert info == 0
    assert relative_error(dense.A @ z, b) < 1e-10

    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(PETSc.Mat().createDense(dense.A.shape, array=dense.A, comm=MPI.COMM_SELF))
    ksp.setType("bicg")  # needs the transpose too
    ksp.setTolerances(rtol=1e-12, max_it=25)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(operator)
    z, rhs = ksp.getOperators()[0].createVecs()
    rhs.array[:] = b
    ksp.solve(rhs, z)
    assert relative_error(dense.A @ z.array, b) < 1e-9


def test_a_multi_level_operator_prints_its_levels():
    case = random_case(np.random.default_rng(0), [0, 0, 1, 1, 2, 2, 3, 3], rows=(2, 2))
    rows = [line.split() for line in str(MultiLevel().setup(case.system())).splitlines()[1:]]
    assert rows == [
        ["level", "vertices", "multipliers", "super-nodes"],
        list("0140"),
        ["1", "3", "12", "1"],
        ["2", "4", "16", "1"],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycle": "X"}, "cycle must be one of 'V', 'W', 'F'"),
        ({"postsmooth": 0}, "presmooth . postsmooth"),
        ({"levels": [0, 1]}, r"free of conflicts, but holds both ends of arc 0 \(0 -> 1\)"),
        ({"levels": [[0], [1]]}, r"levels\[1\] lacks vertex 0"),
        ({"levels": [3]}, "3, which is not an inner vertex"),
        ({"super_nodes": [0, 1]}, "both 1 and its parent"),
        ({"super_nodes": [0], "smoother": "block-diagonal"}, "super_nodes go with"),
    ],
)
def test_bad_levels_are_named(options, message):
    one = np.eye(1)
    system = ddtree.TreeSystem([one] * 4, [ddtree.Arc(i, i + 1, one, one) for i in range(3)])
    with pytest.raises(ddtree.InputError, match=message):
        MultiLevel(**options).setup(system)
