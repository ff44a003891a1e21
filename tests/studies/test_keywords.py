"""Sweeping a generator of the user's, and grouping by any column."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from tests.games import known_game


def make(seed, shift, copies=1, spread=1.0):
    x0 = np.random.default_rng(seed).uniform(-0.3, 0.3, 3)
    return known_game().replace(x0=shift + spread * x0, Q=sum([0.5] * copies))


def test_keywords_take_values_grids_and_ranges_and_cells_share_their_seeds(tmp_path):
    parameters = {
        "shift": sj.Uniform(-0.5, 0.5),
        "copies": sj.Grid([1, 2]),
        "spread": 0.5,
        "R": sj.Grid([1, 2]),
    }
    sj.Study(sj.from_seeds(make), 8, parameters=parameters).run(tmp_path, width=4)
    study = sj.Study(sj.from_seeds(make), 80, parameters=parameters)
    results = study.run(tmp_path, width=4)
    frame = results.to_frame()
    assert frame.groupby("draw")[["seed", "shift"]].nunique().eq(1).all(axis=None)
    assert frame["shift"].nunique() == 20
    for index in (2, 77):
        row = frame.loc[index]
        game = make(int(row.seed), row["shift"], int(row.copies), 0.5).replace(R=row.R)
        assert row.leader_cost == pytest.approx(float(sj.solve(game).leader_cost))
        np.testing.assert_array_equal(study.game(index).x0, game.x0)
    assert {"shift", "copies"} <= set(results.axes) - set(results.outcomes)
    assert sj.plots.sweep(results, "shift", ax=Figure().subplots()).get_xlabel() == "shift"

    by_size = results.summary(by="mean_initial", outcomes=["leader_cost"])
    expected = frame.groupby(pd.qcut(frame.mean_initial, 5), observed=True).leader_cost.mean()
    np.testing.assert_allclose(by_size["mean"], expected)
    is_high = (frame["shift"] > 0).rename("high")
    table = results.summary(by=["copies", is_high], outcomes=["effort"])
    assert table.index.names == ["copies", "high", "outcome"]
    np.testing.assert_allclose(table["mean"], frame.groupby(["copies", is_high]).effort.mean())
    with pytest.raises(ValueError, match="by"):
        results.summary(by="clustering")


def test_a_traceable_source_takes_them_too(tmp_path):
    def source(key, shift, scale=1.0):
        return known_game().replace(x0=shift + scale * jax.random.uniform(key, (3,)) / 1e9)

    parameters = {"shift": sj.LogUniform(0.1, 0.5), "scale": 0.5}
    results = sj.Study(source, 4, parameters=parameters).run(tmp_path, width=4)
    np.testing.assert_allclose(results["mean_initial"], results["shift"], atol=1e-8)
    assert len(set(results["shift"])) == 4
    with pytest.raises(ValueError, match="shift"):
        sj.Study(source, 4, parameters={"shfit": sj.Grid([1, 2])})
