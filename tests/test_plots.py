import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from tests.test_stored_formats import SAMPLES

SOLUTION = sj.load_run(SAMPLES / "run-v1-solution.npz").solution


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("name", ["opinions", "openness", "cost_to_go", "leader_opinions"])
def test_each_figure_draws_its_own_field_on_the_given_axes(ax, name):
    assert getattr(sj.plots, name)(SOLUTION, ax) is ax
    values = getattr(SOLUTION, name)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), values if values.ndim == 1 else values[:, 0])


def test_a_crowd_becomes_bands(ax):
    opinions = np.random.default_rng(0).normal(size=(5, 100_000))
    sj.plots.opinions(dataclasses.replace(SOLUTION, opinions=opinions), ax)
    assert len(ax.lines) + len(ax.collections) < 10 and ax.get_ylim()[1] > opinions.max()


def test_ids_are_never_math_and_failure_is_in_the_title(ax):
    sj.plots.leader_opinions(dataclasses.replace(SOLUTION, converged=np.False_), ax, ids=[r"$\nope{$", "_b"])
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [r"leader $\nope{$", "leader _b"]
    assert "NOT CONVERGED" in ax.get_title()


def test_a_heat_map_shows_the_mean_of_each_cell(ax):
    results = sj.load_study(SAMPLES / "study-v1")
    cells = sj.plots.heat_map(results, "R", "epsilon", "effort", ax).images[0].get_array()
    frame = results.to_frame()
    expected = frame.groupby([np.floor(8 * (np.log10(frame.epsilon) + 1)), "R"]).effort.mean()
    np.testing.assert_allclose(cells.compressed(), expected)
