import json

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from scipy.sparse.linalg import LaplacianNd

from ddtree.cli._main import main

from support import inertia_of, relative_error

A = LaplacianNd((12, 12), boundary_conditions="dirichlet").toarray() + 0.5 * np.eye(144)


@pytest.fixture(autouse=True)
def _in_a_folder_with_the_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", sparse.coo_array(A))


def test_json_output_and_plot(capsys, tmp_path):
    b = np.random.default_rng(0).standard_normal((144, 2))
    np.savetxt("b.txt", b)
    assert main(["matrix", "A.mtx", "--rhs", "b.txt", "--json", "--output", "x.mtx", "--plot", "A.png"]) == 0
    facts, x = json.loads(capsys.readouterr().out), scipy.io.mmread("x.mtx", spmatrix=False)
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-11
    assert {"vertices", "unknowns", "iterations", "block_solves", "seconds"} <= set(facts)
    assert facts["residual"] < 1e-12
    assert (facts["rows"], tuple(facts["inertia"])) == (144, inertia_of(A))
    assert (tmp_path / "A.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_of_an_iterative_solve_for_ones(capsys):
    assert main(["matrix", "A.mtx", "--solver", "gmres", "--output", "x.npy"]) == 0
    assert relative_error(A @ np.load("x.npy"), np.ones(144)) <= 1e-8
    summary = capsys.readouterr().out
    assert all(text in summary for text in ("144 rows", "separators", "gmres", "b = 1"))


@pytest.mark.parametrize(
    ("matrix", "options", "status", "message"),
    [
        ([[1, 2], [3, 4]], [], 2, "B.mtx: the matrix is not symmetric"),
        ([[1, 0], [0, np.nan]], [], 2, "NaN"),
        ([[1, 2, 3]], [], 2, "square"),
        ([[1, 1], [1, 1]], [], 3, "singular"),
        ([[1]], ["--rhs", "A.mtx"], 2, "A.mtx has shape (144, 144)"),
        ([[1]], ["--rhs", "absent"], 2, "cannot read absent"),
        ([[1]], ["--output", "B.mtx"], 2, "one of the input files"),
        ([[1]], ["--output", "x.doc"], 2, "suffix"),
    ],
)
def test_bad_input_gets_one_message_and_a_status(matrix, options, status, message, capsys):
    scipy.io.mmwrite("B.mtx", sparse.coo_array(np.array(matrix, float)))
    assert main(["matrix", "B.mtx", *options]) == status
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
