import runpy

import numpy as np
import pytest
from matplotlib.image import imread

from support import ROOT


@pytest.fixture
def demo(monkeypatch, tmp_path):
    """Run a demo at its small size, check its figures, and return its variables."""

    def call(name, *figures):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "demos")
        monkeypatch.setattr("sys.argv", [name, "--small"])
        variables = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
        assert all(imread(f"out/{figure}.png").std() > 0 for figure in figures)
        return variables

    return call


@pytest.mark.parametrize(
    "names",
    [
        ("scenario_tree", "scenario_tree_3", "scenarios_3"),
        ("shooting", "shooting", "shooting_binary", "shooting_shallow"),
        ("condensing", "condensing"),
    ],
    ids=lambda names: names[0],
)
def test_the_figures_are_drawn(demo, names):
    demo(*names)


def test_no_method_needs_fewer_block_solves_than_the_direct_one(demo):
    counts = demo("block_solves", "block_solves")["counts"]
    assert counts["Direct"] == np.min(list(counts.values()), axis=0).tolist()


def test_the_closed_loop_brings_the_masses_to_rest(demo):
    assert np.linalg.norm(demo("receding_horizon", "receding_horizon")["states"][-1]) < 0.02
