import numpy as np
import pytest
from scipy import sparse

import ddtree
from ddtree import Arc, TreeSystem

from support import Counting, difficult_cases, relative_error, stacked

I2, C = np.eye(2), np.ones((1, 2))
UNSYMMETRIC = np.array([[1.0, 2.0], [0.0, 1.0]])


def arcs_between(*ends):
    return [Arc(tail, head, C, C) for tail, head in ends]


def test_the_matrix_is_the_definition():
    for case in difficult_cases(0, 20):
        assert np.array_equal(case.system().matrix().toarray(), case.dense)


@pytest.mark.parametrize(
    ("blocks", "arcs", "message"),
    [
        ([], [], "at least one vertex"),
        ([I2] * 3, arcs_between((0, 1)), "no arc enters vertex 0 or vertex 2"),
        ([I2] * 3, arcs_between((0, 2), (1, 2)), r"arc 0 \(0 -> 2\) and arc 1 \(1 -> 2\) enter vertex 2"),
        ([I2] * 3, arcs_between((1, 2), (2, 1)), "vertex [12] and arc .* lie on a cycle"),
        ([I2] * 2, arcs_between((0, 1), (1, 0)), "cycle"),
        ([I2] * 2, arcs_between((1, 1)), "arc 0 .* loop"),
        ([I2] * 2, arcs_between((0, -1)), "arc 0 .* no such vertex"),
        ([I2] * 2, arcs_between((0, 1.0)), "arc 0: tail and head must be integers"),
        ([I2] * 2, [(0, 1, C, C)], "arc 0 is a tuple"),
        ([I2, None], arcs_between((0, 1)), "vertex 1: the block is None"),
        ([I2, np.ones((2, 3))], arcs_between((0, 1)), "vertex 1: the block must be square"),
        ([I2, np.ones(2)], arcs_between((0, 1)), "vertex 1: the block must be a matrix"),
        ([I2, 1j * I2], arcs_between((0, 1)), "vertex 1: the block is complex"),
        ([I2, "text"], arcs_between((0, 1)), "vertex 1: the block must be an array"),
        ([I2, UNSYMMETRIC], arcs_between((0, 1)), r"vertex 1: the block is not symmetric: entry \(0, 1\) is 2"),
        ([I2, sparse.csc_matrix(1e-30 * UNSYMMETRIC)], arcs_between((0, 1)), "vertex 1: the block is not symmetric"),
        ([I2, Counting(UNSYMMETRIC)], arcs_between((0, 1)), "vertex 1: the block is not symmetric"),
        ([I2, np.nan * I2], arcs_between((0, 1)), "vertex 1: the block holds NaN"),
        ([I2, np.eye(3)], arcs_between((0, 1)), r"arc 0 \(0 -> 1\): C_in has 2 columns but block 1 has 3 rows"),
        ([np.eye(3), I2], arcs_between((0, 1)), "C_out has 2 columns but block 0 has 3 rows"),
        ([I2] * 2, [Arc(0, 1, C, I2)], "C_in has 2 rows but C_out has 1"),
        ([I2] * 2, [Arc(0, 1, C, C, I2)], r"D has shape \(2, 2\)"),
        ([I2] * 2, [Arc(0, 1, I2, I2, UNSYMMETRIC)], "arc 0 .*: D is not symmetric"),
        ([I2] * 2, [Arc(0, 1, C, sparse.csr_array(np.inf * C))], "arc 0 .*: C_in holds NaN or infinity"),
    ],
)
def test_bad_systems_name_their_vertex_or_arc(blocks, arcs, message):
    with pytest.raises(ddtree.InputError, match=message):
        TreeSystem(blocks, arcs)


@pytest.mark.parametrize(
    ("h", "f", "message"),
    [
        ([[1, 2]], None, "h needs one array for each vertex, 2 in all, but has 1"),
        ([[1, 2], [1]], None, "vertex 1: h has shape"),
        ([[1, 2], None], None, "vertex 1: h is None"),
        ([[1, 2], [1, np.nan]], None, "vertex 1: h holds NaN"),
        ([[1, 2], [1, 2]], [[np.inf]], "arc 0 .*: f holds NaN"),
        ([[1, 2], I2], None, "same columns"),
    ],
)
def test_bad_right_hand_sides_name_their_vertex_or_arc(h, f, message):
    with pytest.raises(ddtree.InputError, match=message):
        ddtree.solve(TreeSystem([I2, I2], arcs_between((0, 1))), h, f)


def test_blocks_may_be_lists_functions_empty_or_any_class_with_the_methods():
    class Doubling:
        shape = (2, 2)

        def apply(self, x):
            return 2 * x

        def solve(self, h):
            return h / 2

    arcs = [*arcs_between((0, 1), (0, 2)), Arc(2, 3, C, np.empty((1, 0)), [[1]])]
    system = TreeSystem([[[2, 1], [1, 2]], Doubling(), lambda: I2, np.empty((0, 0))], arcs)
    result = ddtree.solve(system, [[1, 2], [3, 4], [5, 6], []])
    assert relative_error(system.matrix() @ stacked(result), np.r_[1:7, 0, 0, 0]) < 1e-14


def test_the_users_arrays_are_neither_changed_nor_watched():
    B, h = 2 * I2, np.ones(2)
    system = TreeSystem([B], [])
    B[0, 0] = 5
    assert ddtree.solve(system, [h]).x[0] == pytest.approx([0.5, 0.5])
    assert h.tolist() == [1, 1]
