"""Studies of lists, of plain Python sources, and over grids of sizes and kinds."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import stackjax as sj
from stackjax.cli import main
from stackjax.runtime.strategy import JAX_CUDA
from stackjax.studies import host_runner
from tests.games import known_game
from tests.studies.comparing import assert_same


def make(seed, spread=1.0):
    rng = np.random.default_rng(seed)
    graph = nx.cycle_graph(size := int(rng.integers(7, 10)))
    return sj.load_game(graph, rng.uniform(-spread, spread, size), [0, 3], horizon=3, Q=1.0, target=0.1).game


GAMES = [make(seed) for seed in range(5)]


@pytest.mark.slow
def test_a_list_gives_each_games_own_outcomes_with_no_trace_of_padding(tmp_path):
    sweeps = {"target": sj.Grid([0.1, 3])}
    named = ["polarization", "controversy", "edge_disagreement"]
    options = {"outcomes": named, "gradients": ["target"], "compare": ["passive"], "trajectories": True}
    study = sj.Study(GAMES, 10, parameters=sweeps, **options)
    rows = study.run(tmp_path, chunk_size=3)
    assert rows["agents"].tolist() == [game.n_regular for game in GAMES for _ in "ab"]
    assert "agents" not in rows.outcomes
    runs = [sj.solve(study.game(i)) for i in range(10)]
    for i, run in enumerate(runs):
        game = study.game(i)
        opinions = np.asarray(run.opinions)
        expected = {
            "variance": opinions[-1].var(),
            "polarization": sj.measures.polarization(opinions[-1]),
            "controversy": sj.measures.controversy(opinions[-1]),
            "edge_disagreement": sj.measures.edge_disagreement(game.network, opinions[-1]),
            "left_range": run.left_range,
            "spread": opinions.std(1),
            "mean_openness": run.openness.mean(1),
            "passive_mean_final": sj.simulate(game).opinions[-1].mean(),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(rows[name][i], value, atol=1e-9, err_msg=name)
    up, down = (sj.solve(GAMES[1].replace(target=0.1 + h), tol=1e-13) for h in (1e-6, -1e-6))
    for name in ("leader_cost", "variance", "target_distance"):
        slope = (getattr(sj.losses, name)(up) - getattr(sj.losses, name)(down)) / 2e-6
        assert rows[f"d_{name}_d_target"][2] == pytest.approx(float(slope), rel=1e-5)

    (tmp_path / "chunk-000001.npz").unlink()
    assert_same(study.run(tmp_path), rows)
    with pytest.raises(ValueError, match="draw 4 is not the game that it was"):
        dataclasses.replace(study, source=[*GAMES[:4], GAMES[0]]).run(tmp_path)
    assert len(dataclasses.replace(study, source=[*GAMES, make(5)], games=12).run(tmp_path)) == 12


@pytest.mark.slow
def test_the_users_functions_see_each_game_at_its_own_size_in_a_world(tmp_path):
    def outcomes(run, game):
        return {"last": run.opinions[-1, -1] * game.R, "size": jnp.full((), run.opinions.shape[1], float)}

    def mine(seen):
        return -seen.opinions[-1] * jnp.ones(2)

    options = {"outcomes": outcomes, "gradients": ["R"], "compare": {"mine": mine, "passive": "passive"}}
    world = sj.World(0.1, contacts=2)
    rows = sj.Study(dict(zip("abc=e", GAMES, strict=True)), 5, world=world, **options).run(tmp_path / "all")
    assert rows["name"].tolist() == list("abc=e")
    assert rows["size"].tolist() == rows["agents"].tolist()
    alone = sj.Study(GAMES[0], 1, world=world, **options).run(tmp_path / "one", width=1)
    for name in alone.outcomes:
        assert rows[name][0] == pytest.approx(alone[name][0], abs=1e-9), name
    rows.to_csv(tmp_path / "rows.csv")
    assert ",'=," in (tmp_path / "rows.csv").read_text()


def test_seeds_depend_on_the_study_and_the_draw_and_a_changed_make_is_refused(tmp_path):
    study = sj.Study(sj.from_seeds(make), 9, seed=4)
    rows = study.run(tmp_path, chunk_size=4)
    assert len(set(rows["seed"])) == 9
    assert rows["leader_cost"][7] == pytest.approx(float(sj.solve(make(int(rows["seed"][7]))).leader_cost))
    grown = dataclasses.replace(study, games=11).run(tmp_path)
    assert grown["seed"][:9].tolist() == rows["seed"].tolist()
    with pytest.raises(ValueError, match=rf"seed {rows['seed'][0]}\) is not the game"):
        sj.Study(sj.from_seeds(lambda seed: make(seed, 0.9)), 11, seed=4).run(tmp_path)

    def fragile(seed):
        return {}[seed] if seed == rows["seed"][5] else make(seed)

    with pytest.raises(ValueError, match=rf"make\({rows['seed'][5]}\), for draw 5, raised KeyError"):
        sj.Study(sj.from_seeds(fragile), 9, seed=4).run(tmp_path / ".fragile", chunk_size=4)
    assert len(sj.load_study(tmp_path / ".fragile", partial=True)) == 4


def test_plain_python_in_a_traced_source_is_pointed_to_from_seeds(tmp_path):
    with pytest.raises(ValueError, match="from_seeds"):
        sj.Study(lambda key: make(int(jax.random.bits(key))), 4).run(tmp_path / ".traced")


@pytest.mark.slow
def test_grids_over_sizes_and_kinds_play_the_familys_own_games(tmp_path):
    sweeps = {"agents": sj.Grid([6, 9]), "horizon": sj.Grid([2, 3]), "R": sj.Grid([1, 2])}
    study = sj.Study(sj.RandomGames(), 19, parameters=sweeps, trajectories=True)
    rows = study.run(tmp_path / "grid", chunk_size=5)
    plain = sj.Study(sj.RandomGames(agents=9), 6, parameters={"horizon": 2, "R": sweeps["R"]})
    chosen = (rows["agents"] == 9) & (rows["horizon"] == 2)
    np.testing.assert_allclose(rows["leader_cost"][chosen], plain.run(tmp_path / "one")["leader_cost"][:4])
    assert (np.isnan(rows["mean_opinion"][:, -1]) == (rows["horizon"] == 2)).all()
    assert (study.game(12).n_regular, study.game(12).horizon) == (9, 2)
    assert len(rows.cells()) == 8
    assert len(sj.plots.trajectory(rows, x="horizon").lines[0].get_ydata()) == 3


def test_a_grid_of_the_wrong_kind_of_value_is_refused():
    for name, grid in (("agents", [6.5]), ("objective", [1]), ("R", ["cheap"])):
        with pytest.raises(ValueError, match=name):
            sj.Study(sj.RandomGames(), 9, parameters={name: sj.Grid(grid)})


@pytest.mark.slow
def test_the_command_line_plays_a_folder_and_names_a_bad_file_first(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "villages").mkdir()
    for name, size in (("east", 7), ("west", 9)):
        (folder / f"{name}.csv").write_text("".join(f"p{i},p{(i + 1) % size}\n" for i in range(size)))
        views = "".join(f"p{i},{x}\n" for i, x in enumerate(np.linspace(-1, 0.9, size)))
        (folder / f"{name}_views.csv").write_text(f"id,opinion\n{views}")
    command = (
        "study villages/*.csv --opinions {}_views.csv --horizon 3 --objective collective,individual --json"
    )
    assert main([*command.split(), "--out", "out"]) == 0
    assert json.loads(capsys.readouterr().out)["games"] == 4
    rows = sj.load_study("out")
    assert rows["name"].tolist() == ["east.csv"] * 2 + ["west.csv"] * 2
    assert (tmp_path / "out/report/sweep_agents.png").exists()
    game = sj.load_game(
        folder / "west.csv", folder / "west_views.csv", horizon=3, objective="individual"
    ).game
    assert rows["leader_cost"][3] == pytest.approx(float(sj.solve(game).leader_cost))
    (folder / "north.csv").write_text("a,b\n")
    assert main([*command.split(), "--out", "other"]) == 2
    assert "north.csv" in capsys.readouterr().err.partition("nothing was solved")[2]
    assert not (tmp_path / "other").exists()


def test_a_change_to_a_rare_outcome_is_refused(tmp_path):
    def study(limit, games):
        own = lambda run, game: {"rare": jnp.where(limit < game.R, 1.0, 0.0)}  # noqa: E731
        return sj.Study(GAMES[0], games, parameters={"R": sj.Grid(np.linspace(1, 2, 41))}, outcomes=own)

    assert study(1.99, 41).run(tmp_path)["rare"].sum() == 1
    with pytest.raises(ValueError, match=r"rare of game 39 was 0\.0, and is now 1"):
        study(1.96, 41).run(tmp_path)


def test_a_traced_source_may_load_its_game():
    assert jax.jit(lambda: make(0).x0)() == pytest.approx(GAMES[0].x0)


def test_the_users_code_sees_the_slots_of_the_games_own_network(tmp_path):
    game = known_game("individual")

    def nearer_than_usual(weights, own, other, step, key):
        return weights * (jnp.abs(own - other) <= jnp.abs(own - other).mean()).astype(float)

    def outcomes(run, game):
        return {"cost": run.leader_cost, "mean_weight": game.network.weights.mean()}

    world = sj.World(ties=nearer_than_usual)
    ruled = sj.Study([game], 1, world=world).run(tmp_path / "ruled", width=1)
    alone = sj.simulate(game, sj.policies.equilibrium(), world=world)
    assert ruled["leader_cost"][0] == pytest.approx(float(alone.leader_cost))
    measured = sj.Study([game], 1, outcomes=outcomes).run(tmp_path / "measured", width=1)
    assert measured["mean_weight"][0] == pytest.approx(float(game.network.weights.mean()))


@pytest.fixture
def rounds(monkeypatch):
    """The followers and lanes of each round of a list's or a seed's study, in which nothing is solved."""
    seen = []

    def note(launcher, program, firsts, shared, games, sizes, plan):
        seen.append((games.n_regular, plan.round_size))
        return {}

    monkeypatch.setattr(host_runner.Launcher, "call", note)
    return seen


def test_on_an_accelerator_each_size_gets_lanes_for_its_own_games(rounds, tmp_path):
    games = [known_game()] * 50 + [sj.paper_game().replace(horizon=4)]
    with pytest.warns(sj.ConvergenceWarning):
        sj.Study(games, len(games), strategy=JAX_CUDA).run(tmp_path)
    assert rounds == [(16, 51), (128, 1)]


def test_solving_starts_before_all_the_seeds_games_are_made(rounds, tmp_path, monkeypatch):
    monkeypatch.setattr(host_runner, "_DRAWS_IN_A_WINDOW", 8)
    game = known_game()
    rounds_before = []
    source = sj.from_seeds(lambda seed: rounds_before.append(len(rounds)) or game)
    with pytest.warns(sj.ConvergenceWarning):
        sj.Study(source, 100, strategy=JAX_CUDA).run(tmp_path)
    assert rounds_before[-1] >= 11
    assert rounds == [(16, 8)] * 13


def test_round_off_in_the_users_outcomes_does_not_stop_a_resume(tmp_path):
    """The game is symmetric, so its mean is round-off. The stored rows get what another run might give."""
    network = sj.Network.from_matrix([[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 0, 1]])
    game = known_game("individual").replace(network=network, x0=[0.7, 0, -0.7])

    def outcomes(run):
        mean = run.opinions[-1].mean()
        return {"mean": mean, "side": jnp.sign(mean), "costly": run.leader_cost > 1, "cost": run.leader_cost}

    study = sj.Study(game, 12, parameters={"R": sj.Uniform(0.5, 1)}, outcomes=outcomes)
    study.run(tmp_path, width=1)
    stored = dict(np.load(chunk := tmp_path / "chunk-000000.npz"))
    noise = 1e-16 * np.random.default_rng(0).normal(size=12)

    def resume_with(**columns):
        np.savez(chunk, **stored | columns)
        return study.run(tmp_path, width=1)

    assert resume_with(mean=noise, side=np.sign(noise))["mean"].tolist() == noise.tolist()
    with pytest.raises(ValueError, match="costly of game 3"):
        resume_with(costly=stored["costly"] ^ (np.arange(12) == 3))
    with pytest.raises(ValueError, match="mean of game"):
        resume_with(mean=noise + 1e-4)
