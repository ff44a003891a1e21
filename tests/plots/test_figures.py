import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from stackjax.analysis.intervene import Intervention
from stackjax.studies.cell_means import steady_means
from tests.files.test_stored_formats import SAMPLES
from tests.games import known_game

SOLUTION = sj.load_run(SAMPLES / "run-v1-solution.npz").solution


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("name", ["opinions", "openness", "cost_to_go", "leader_opinions"])
def test_each_figure_draws_its_own_field_on_the_given_axes(ax, name):
    assert getattr(sj.plots, name)(SOLUTION, ax) is ax
    values = getattr(SOLUTION, name)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), values if values.ndim == 1 else values[:, 0])


def test_a_crowd_becomes_a_density_that_shows_its_camps(ax):
    opinions = np.random.default_rng(0).normal(np.tile([-3, 3], 50_000), size=(5, 100_000))
    sj.plots.opinions(dataclasses.replace(SOLUTION, opinions=opinions), ax)
    assert len(ax.lines) + len(ax.collections) < 10
    assert ax.get_ylim()[1] > opinions.max()
    shares = ax.collections[0].get_array()[:, 0]
    assert shares.sum() == pytest.approx(100)
    assert 10 * shares[30] < min(shares[:30].max(), shares[30:].max())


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


def test_a_heat_map_keeps_real_effects_and_drops_noise():
    rng = np.random.default_rng(0)
    row, column = rng.integers(0, 8, (2, 4000))
    values = 0.1 * row + rng.normal(size=4000)
    means, kept = steady_means(values, 8 * row + column, np.arange(4000), (8, 8))
    assert kept == [True, False, False]
    assert np.ptp(means, 1).max() < 1e-12
    np.testing.assert_allclose(means[:, 0], 0.1 * np.arange(8), atol=0.15)

    draw, column = np.divmod(np.arange(4000), 8)  # a grid on each network resolves far smaller effects
    values = 1e-3 * column + rng.normal(size=500)[draw]
    assert steady_means(values, 8 * row[draw] + column, draw, (8, 8))[1][:2] == [False, True]


def test_a_network_is_coloured_before_and_after_with_its_leaders_marked(ax):
    game = known_game()
    sj.plots.network(game, SOLUTION, ax, ids=["a", "b", "c", r"$\nope{$", "R"], recruits=[4])
    ax.figure.draw_without_rendering()
    colours = [dots.get_array().tolist() for dots in ax.collections if dots.get_array() is not None]
    last = SOLUTION.opinions[-1].tolist()
    leaders = SOLUTION.leader_opinions[-1].tolist()
    assert colours == [[0.8, 0.5, -0.2], [-1], [1], last, leaders[:1], leaders[1:]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "leader",
        "recruit",
        "target, on the scale",
        r" $\nope{$",
        " R",
    ]


def test_before_a_change_the_picture_shows_the_outcome_and_not_the_initial_opinions(ax):
    sj.plots.network(known_game(), [0.1, 0.2, 0.3], ax, before=SOLUTION)
    colours = [dots.get_array().tolist() for dots in ax.collections if dots.get_array() is not None]
    assert colours[0] == SOLUTION.opinions[-1].tolist()
    assert colours[2] == [0.1, 0.2, 0.3]


def test_a_change_is_as_thick_as_it_is_large_and_few_followers_are_named(ax):
    game = known_game()
    found = Intervention(game, np.zeros(1), "x0", np.zeros(3), np.array([0.01, 0.2, 0.1]), "steps", 1, "loss")
    sj.plots.network(game, SOLUTION, ax, ids=["a", r"$\nope{$", "c", "L", "R"], changed=found)
    ax.figure.draw_without_rendering()
    most, half, least = ax.collections[-1].get_linewidths()
    assert (most - half) / (half - least) == pytest.approx(0.1 / 0.09)
    assert {"a", r"$\nope{$", "c"} < {text.get_text() for text in ax.texts}


def test_a_gaps_axes_name_the_leaders(ax):
    solution = sj.solve(game := known_game())
    sj.plots.gap(game, solution, sj.equilibria(game, solution), ax=ax, ids=["414", r"$\nope{$"])
    ax.figure.draw_without_rendering()
    assert "leader 414" in ax.get_xlabel()
    assert "nope" in ax.get_ylabel()


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    sweeps = {"horizon": 3, "target": 0.4, "R": sj.Grid([0.1, 1e9]), "Q": sj.Grid([0, 1])}
    study = sj.Study(sj.RandomGames(agents=8), 120, parameters=sweeps, compare=["passive"], trajectories=True)
    return study.run(tmp_path_factory.mktemp("study"))


def test_differences_diverge_about_0_and_cells_without_an_effect_are_marked(compared, ax):
    image = sj.plots.heat_map(compared, "R", "Q", "effort", ax, pair="equilibrium - passive").images[0]
    assert image.norm(0) == 0.5
    assert image.get_cmap().name == "RdBu_r"
    assert ax.collections[0].get_offsets().tolist() == [[0, 0], [1, 0]]  # where Q is 0


def test_a_reference_is_drawn_once_and_behind_and_leaders_differ(compared, ax):
    sj.plots.trajectory(compared, "leader_opinions", ax, x="R")
    drawn = [line for line in ax.lines if len(line.get_xdata()) == 3]
    passive, steered = ([line for line in drawn if (line.get_color() == "black") == k] for k in (True, False))
    assert len(passive) == 2
    assert max(p.zorder for p in passive) < min(line.zorder for line in steered)
    assert [line.get_marker() for line in steered] == ["o", "s"] * 2
    assert [line.get_ydata()[0] for line in ax.lines if line.get_label() == "target"] == [0.4]


@pytest.mark.parametrize(
    ("plot", "options", "pooled"),
    [
        ("histogram", {}, {"R", "Q"}),
        ("sweep", {"x": "R"}, {"Q"}),
        ("heat_map", {"x": "R", "y": "Q"}, set()),
        ("comparison", {}, {"R", "Q"}),
        ("ranking", {"x": "Q"}, {"R"}),
        ("trajectory", {"x": "R"}, {"Q"}),
        ("policies", {"cell": {"Q": 1}}, {"R"}),
    ],
)
def test_a_title_names_the_sweeps_that_are_pooled(compared, ax, plot, options, pooled):
    title = getattr(sj.plots, plot)(compared, ax=ax, **options).get_title()
    assert set(title.partition("pooled over ")[2].replace(",", "").split()) == pooled


def test_by_draws_each_level_apart_with_its_own_means(tmp_path):
    sweeps = {"R": sj.Grid([0.5, 2]), "Q": sj.Grid([0.3, 1, 3]), "openness": sj.Grid([0.5, 0.9])}
    study = sj.Study(sj.RandomGames(agents=8), 48, parameters=sweeps, compare=["passive"], trajectories=True)
    results = study.run(tmp_path)
    frame = results.to_frame()
    means = frame.groupby(["Q", "R"]).leader_cost.mean().unstack().to_numpy()

    def labels(ax):
        assert "pooled over openness" in ax.get_title().split("\n")
        return [text.get_text() for text in ax.get_legend().get_texts()]

    ax = sj.plots.sweep(results, "R", ax=Figure().subplots(), by="Q")
    assert labels(ax) == ["Q = 0.3", "Q = 1", "Q = 3"]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means)
    ax = sj.plots.ranking(results, ax=Figure().subplots(), x="R", by="Q")
    drawn = dict(zip(labels(ax), ax.containers, strict=True))
    np.testing.assert_allclose(drawn["equilibrium, Q = 3"][0].get_ydata().astype(float), means[2])
    assert "R = 2, Q = 1" in labels(sj.plots.trajectory(results, ax=Figure().subplots(), x="R", by="Q"))
    panels = sj.plots.heat_map(results, "R", "Q", by="openness")
    plt.close("all")
    np.testing.assert_allclose(np.mean([panel.images[0].get_array() for panel in panels], 0), means)
    assert panels[0].images[0].get_clim() == panels[1].images[0].get_clim()
    with pytest.raises(ValueError, match="by must be"):
        sj.plots.sweep(results, "R", by="R")
