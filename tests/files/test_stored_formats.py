"""What a release stored must open, whole, in every later one. Never regenerate a file in samples/."""

import dataclasses
import json
import pickle
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import stackjax as sj
from tests import ROOT
from tests.games import known_game, plain_game

pytestmark = pytest.mark.every_jax
SAMPLES = ROOT / "tests/samples"


@pytest.mark.parametrize(("name", "kind"), [("solution", sj.Solution), ("plan", sj.Plan), ("path", sj.Path)])
def test_runs_of_version_1(name, kind):
    path = SAMPLES / f"run-v1-{name}.npz"
    run = sj.load_run(path)
    assert (type(run.solution), run.follower_ids, run.leader_ids) == (kind, ["007", "NA", "Zoë"], ["=L", "R"])
    assert run.settings == {"Q": 1.0}
    with np.load(path) as stored:
        for field in set(stored) - {"format_version", "kind", "follower_ids", "leader_ids", "settings"}:
            np.testing.assert_array_equal(getattr(run.solution, field), stored[field])
    assert (run.solution.equilibrium_cost if kind is sj.Plan else run.solution.leader_cost) == pytest.approx(
        0.719326356
    )


@pytest.mark.filterwarnings("ignore:this study began with")
@pytest.mark.parametrize("sample", ["study-v1", "study-v2", "study-v3", "study-v4", "study-v5"])
def test_a_stored_study_loads_and_resumes(tmp_path, sample):
    stored = sj.load_study(SAMPLES / sample)
    assert len(stored) == 6
    assert stored.manifest["settings"]["seed"] == 1
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "study")
    (folder / "chunk-000001.npz").unlink()
    parameters = {"horizon": 3, "R": sj.Grid([0.5, 2]), "epsilon": sj.LogUniform(0.1, 1)}
    resumed = sj.Study(sj.RandomGames(agents=8), 6, seed=1, parameters=parameters).run(folder)
    for name in ("game", "R", "epsilon", *stored.outcomes):
        np.testing.assert_allclose(resumed[name], stored[name], rtol=1e-7, atol=1e-12)


@pytest.mark.filterwarnings("ignore:this study began with")
@pytest.mark.slow
def test_a_study_of_version_1_with_its_own_functions_resumes_only_with_those(tmp_path):
    def source(key):
        game = sj.RandomGames(agents=8)(key)
        return game.replace(x0=game.x0 / 2, horizon=3)

    folder = shutil.copytree(SAMPLES / "study-v1-own", tmp_path / "study")
    (folder / "chunk-000001.npz").unlink()
    with pytest.raises(ValueError, match="gives other rows"):
        sj.Study(source, 6, outcomes=lambda s: {"last": s.opinions[-1, 1]}).run(folder)
    resumed = sj.Study(source, 6, outcomes=lambda s: {"last": s.opinions[-1, 0]}).run(folder)
    np.testing.assert_allclose(resumed["last"], sj.load_study(SAMPLES / "study-v1-own")["last"], rtol=1e-7)


def test_a_run_comes_back_as_it_was_saved(tmp_path):
    solution = sj.solve(plain_game())
    path = tmp_path / "run.npz"
    sj.save_run(path, solution)
    for field in dataclasses.fields(solution):
        np.testing.assert_array_equal(
            getattr(sj.load_run(tmp_path).solution, field.name), getattr(solution, field.name)
        )


def test_a_stored_run_is_never_overwritten(tmp_path):
    solution = sj.solve(plain_game())
    sj.save_run(path := tmp_path / "run.npz", solution)
    with pytest.raises(FileExistsError):
        sj.save_run(path, solution)


def test_newer_foreign_and_damaged_files_are_named(tmp_path):
    path = tmp_path / "run.npz"
    np.savez(path, format_version=2)
    with pytest.raises(ValueError, match=r"format version 2.*upgrade"):
        sj.load_run(path)
    np.savez(path, x=1)
    with pytest.raises(ValueError, match="not a stackjax run"):
        sj.load_run(path)
    path.write_bytes((SAMPLES / "run-v1-path.npz").read_bytes()[:-40])
    with pytest.raises(ValueError, match="cannot read"):
        sj.load_run(path)


@pytest.mark.parametrize("release", ["962151f", "47a89a2", "3424f5e"])
def test_what_a_release_pickled_loads_in_a_new_process_and_works(release):
    path = SAMPLES / f"pickles-{release}.pkl"
    script = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    old = pickle.loads(path.read_bytes())
    assert all(len(repr(each).splitlines()) <= 12 for each in old.values())
    assert sj.solve(old["game"]).leader_cost == pytest.approx(float(old["solution"].leader_cost))
    assert old["game"].replace(network=old["network"]).network.storage == "sparse"
    assert old["box"].y.tolist() == [0.5, 0]
    assert old["recursion"].K.shape == (2, 1, 2)
    assert len(old["study"]) == 6
    assert old["sensitivity"].derivatives["epsilon"] == pytest.approx(-0.0260243)
    assert old["tuned"].at_limit == ()
    assert old["case"].align({"a": 1, "b": 2, "c": 3}).tolist() == [1, 2, 3]
    assert "fitted" not in old or "0.4" in old["fitted"].summary()
    assert old["run"].leader_ids == ["=L", "R"]
    assert old["graph"].n_edges == 3
    np.testing.assert_allclose(sj.solve_batch(old.get("varied", old["stack"])).leader_cost[0], 0.719326356)


@pytest.fixture(scope="module")
def pickled():
    """What 41bd2d0 pickled, of the five-agent game."""
    return pickle.loads((SAMPLES / "pickles-41bd2d0.pkl").read_bytes())


@pytest.mark.parametrize("release", ["41bd2d0", "bc76f07"])
def test_every_pickle_loads_in_a_new_process_and_prints(release):
    path = SAMPLES / f"pickles-{release}.pkl"
    script = f"import pickle; print(len(repr(pickle.load(open({str(path)!r}, 'rb')))))"
    assert int(subprocess.check_output([sys.executable, "-c", script], timeout=120)) > 1000


def test_pickled_policies_play_as_they_did(pickled):
    game = pickled["game"]
    assert not sj.simulate(game, pickled["passive"]).controls.any()
    assert sj.simulate(game, pickled["proportional"]).leader_cost == pytest.approx(0.77229049)
    assert sj.simulate(game, pickled["equilibrium"]).leader_cost == pytest.approx(0.719326356)
    assert pickled["believing"].model.epsilon == 1
    assert pickled["scattered"].error == 0.5


def test_a_pickled_world_gives_the_run_that_it_gave(pickled):
    run = sj.simulate(pickled["game"], pickled["misled"], world=pickled["world"], key=jax.random.key(0))
    np.testing.assert_allclose(run.opinions, pickled["run_in_world"].opinions, atol=1e-6)


def test_a_pickled_state_plays_on(pickled):
    game = pickled["game"]
    state, _ = sj.step(game, pickled["state"], [0.1, 0.0])
    np.testing.assert_allclose(state.opinions, sj.simulate(game, [0.1, 0.0]).opinions[2])
    assert pickled["record"].leader_cost == pytest.approx(0.4675)


def test_pickled_results_of_train_and_fit_are_whole(pickled):
    trained = pickled["trained"]
    fitted = pickled["fitted"]
    assert trained.changes["after - before"].mean == pytest.approx(-0.0005289, rel=1e-3)
    assert sj.simulate(pickled["game"], trained.policy).converged
    assert fitted.params["openness"] == pytest.approx(0.5999, abs=1e-4)
    assert "0.5999" in fitted.summary()


def test_a_pickled_study_gives_the_games_of_its_settings(pickled):
    study = pickled["study"]
    fresh = sj.Study(sj.RandomGames(agents=8), 6, seed=1, parameters=study.parameters)
    np.testing.assert_array_equal(study.game(3).x0, fresh.game(3).x0)


def studies_of_bc76f07():
    """The settings of each sample. The accelerator's began with `strategy="accelerator"`."""
    game = known_game()
    family = sj.RandomGames(agents=8)
    usual = {"horizon": 3, "R": sj.Grid([0.5, 2]), "epsilon": sj.LogUniform(0.1, 1)}
    rivals = {"horizon": 3, "aims": [-0.8, 0.8]}
    return {
        "fused": (family, {"parameters": usual, "gradients": ["R"], "compare": ["passive"]}),
        "accelerator": (family, {"parameters": usual}),
        "rivals": (
            family,
            {
                "parameters": rivals | {"R[0]": sj.Grid([0.5, 2])},
                "gradients": ["R[1]"],
                "compare": ["passive"],
            },
        ),
        "rivals-without-camps": (family, {"parameters": rivals}),
        "world": (
            family,
            {
                "parameters": {"horizon": 3, "model_error": 0.5, "noise": sj.Grid([0.05, 0.1])},
                "world": sj.World(polled=4, poll_noise=0.1, delay=1),
                "compare": {"mine": sj.policies.proportional(0.8)},
            },
        ),
        "one-game": (
            game.replace(openness="degree"),
            {"parameters": {"R": sj.LogUniform(0.1, 1)}, "outcomes": ["polarization"], "trajectories": True},
        ),
        "list": (
            {"a": game, "b": game.replace(x0=[0.1, 0.2, 0.9]), "c": game.replace(Q=2)},
            {"parameters": {"R": sj.Grid([0.5, 2]), "openness": "degree"}},
        ),
        "own": (
            family,
            {
                "parameters": {"horizon": 3},
                "outcomes": lambda run: {
                    "disagreement": run.opinions[-1].std(),
                    "variance": run.opinions[0].var(),
                },
            },
        ),
    }


@pytest.mark.filterwarnings("ignore:this study began with")
@pytest.mark.parametrize(
    "name", [path.name.removeprefix("study-bc76f07-") for path in sorted(SAMPLES.glob("study-bc76f07-*"))]
)
def test_a_half_finished_study_of_bc76f07_resumes(tmp_path, name):
    stored = sj.load_study(SAMPLES / f"study-bc76f07-{name}")
    folder = shutil.copytree(SAMPLES / f"study-bc76f07-{name}", tmp_path / "study")
    (folder / "chunk-000001.npz").unlink()
    source, settings = studies_of_bc76f07()[name]
    resumed = sj.Study(source, 6, stored.manifest["settings"]["seed"], **settings).run(folder, width=4)
    assert resumed.manifest["columns"] == stored.manifest["columns"]
    for column in stored.manifest["columns"]:
        if stored[column].dtype.kind == "f":
            np.testing.assert_allclose(resumed[column], stored[column], rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def latest():
    """What bc76f07 pickled, of the five-agent game."""
    return pickle.loads((SAMPLES / "pickles-bc76f07.pkl").read_bytes())


def test_pickled_games_of_bc76f07_keep_their_numbers(latest):
    assert sj.solve(latest["game"]).leader_cost == pytest.approx(0.719326356)
    np.testing.assert_allclose(latest["by_degree"].openness, [2 / 3, 2 / 3, 3 / 4])
    assert sj.solve(latest["likert"]).converged
    for batch in ("varied", "stack"):
        assert sj.solve_batch(latest[batch]).leader_cost[0] == pytest.approx(0.719326356)


def test_pickled_policies_of_bc76f07_play_as_they_did(latest):
    game = latest["game"]
    for name in ("equilibrium", "by_cpu", "by_accelerator"):
        assert sj.simulate(game, latest[name]).leader_cost == pytest.approx(0.719326356)
    rivals = latest["rivals"]
    costs = sj.leader_costs(rivals, sj.simulate(rivals, latest["per_leader"]))
    np.testing.assert_allclose(costs, [5.962, 3.574], atol=1e-3)


def test_the_pickled_memory_of_the_papers_leaders_plays_on(latest, pickled):
    solution = latest["solution"]
    state, _ = sj.step(latest["game"], sj.reset(latest["game"]), solution.controls[0])
    move, _ = latest["equilibrium"](state.seen(latest["game"]), latest["memory"])
    np.testing.assert_allclose(move, solution.controls[1], atol=1e-8)
    move, _ = latest["equilibrium"](state.seen(latest["game"]), pickled["memory"])
    np.testing.assert_allclose(move, solution.controls[1], atol=1e-8)


def test_a_pickled_state_keeps_its_polls_and_its_model(latest):
    game = latest["game"]
    state, _ = sj.step(game, latest["polled_state"], [0.1, 0.0], latest["world"], jax.random.key(0))
    np.testing.assert_allclose(state.opinions, latest["run_in_world"].opinions[2], atol=1e-6)
    seen = latest["polled_state"].seen(game)
    np.testing.assert_array_equal(seen.age, latest["polled_seen"].age)
    np.testing.assert_array_equal(seen.game.network.weights, latest["polled_seen"].game.network.weights)
    assert seen.age.all()
    whole = jax.jit(lambda state: state)(latest["polled_state"])
    for copy in (
        whole,
        sj.State(**latest["polled_state"]._asdict()),
        pickle.loads(pickle.dumps(latest["polled_state"])),
    ):
        assert type(copy) is sj.State
        np.testing.assert_array_equal(copy.seen(game).opinions, seen.opinions)
    assert latest["seen"].age.tolist() == [0, 0, 0]


TODAYS_NAMES = {
    "disagreement": "variance",
    "passive_disagreement": "passive_variance",
    "d_disagreement_d_R": "d_variance_d_R",
    "R_of_leader_1": "R[0]",
    "aim_of_leader_2": "aims[1]",
    "cost_of_leader_1": "leader_costs[0]",
    "passive_camp_share_of_leader_2": "passive_camp_share[1]",
    "d_camp_cost_of_leader_1_d_R_of_leader_2": "d_camp_cost[0]_d_R[1]",
}


@pytest.mark.parametrize("sample", [path.name for path in sorted(SAMPLES.glob("study-*"))])
def test_every_stored_study_opens_whole_under_todays_names(sample):
    results = sj.load_study(SAMPLES / sample)
    stored = json.loads((SAMPLES / sample / "manifest.json").read_text())
    chunks = [np.load(path) for path in sorted((SAMPLES / sample).glob("chunk-*.npz"))]
    is_ours = stored["settings"]["outcomes"] == "default"
    for old, new in zip(stored["columns"], results.arrays, strict=True):
        np.testing.assert_array_equal(results[new], np.concatenate([chunk[old] for chunk in chunks]))
        assert new == TODAYS_NAMES.get(old, new) if is_ours else new == old
        assert not is_ours or not re.search("_of_leader_|(?<!edge_)disagreement", new)
    assert len(results.summary()) >= len(results.outcomes) > 0


@pytest.mark.filterwarnings("ignore:this study began with")
def test_a_study_of_format_4_grows_with_its_own_columns(tmp_path):
    folder = shutil.copytree(SAMPLES / "study-bc76f07-rivals-without-camps", tmp_path / "study")
    stored = sj.load_study(folder)
    source, settings = studies_of_bc76f07()["rivals-without-camps"]
    seed = stored.manifest["settings"]["seed"]
    with pytest.raises(ValueError, match="more_outcomes"):
        sj.Study(source, 9, seed, outcomes=["polarization"], **settings).run(folder, width=4)
    sj.Study(source, 9, seed, **settings).run(folder, width=4)
    grown = sj.load_study(folder)
    fresh = sj.Study(source, 9, seed, **settings).run(tmp_path / "fresh", width=4)
    assert list(grown.arrays) == list(stored.arrays)
    assert "camp_cost[0]" in fresh.outcomes
    for name in grown.outcomes:
        np.testing.assert_allclose(grown[name], fresh[name], rtol=1e-6, atol=1e-9)


def test_a_study_by_the_unfair_rule_says_why_it_cannot_grow_and_is_left_whole(tmp_path):
    folder = shutil.copytree(SAMPLES / "study-v4-model-error", tmp_path / "study")
    before = {path.name: path.read_bytes() for path in folder.glob("[!.]*")}
    study = sj.Study(
        known_game(), 20, parameters={"model_error": 2.0}, compare={"copy": sj.policies.equilibrium()}
    )
    with pytest.raises(ValueError, match=r"nothing can be added.*other policies saw the true game"):
        study.run(folder)
    assert {path.name: path.read_bytes() for path in folder.glob("[!.]*")} == before


def test_a_users_keyword_keeps_its_name_in_a_clash(tmp_path):
    def source(key, variance=1.0):
        return known_game().replace(x0=jax.random.uniform(key, (3,), minval=-1) * variance**0.5)

    study = sj.Study(source, 2, parameters={"variance": sj.Uniform(0.5, 1)})
    results = study.run(tmp_path, width=2)
    assert "variance" not in results.outcomes
    assert results["final_variance"][1] == pytest.approx(float(sj.solve(study.game(1)).opinions[-1].var()))


def test_the_names_inside_pickles_are_todays(latest):
    assert latest["task"].loss == "camp_cost[0]"
    assert "R[0]" in latest["rivals_study"].parameters
    assert "variance" in latest["results"].outcomes
    assert latest["results"]["variance"].shape == (len(latest["results"]),)


def test_a_new_pickle_names_its_class_by_the_public_name(latest):
    for name in (
        "game",
        "world",
        "state",
        "solution",
        "gains",
        "tuned",
        "fitted",
        "task",
        "scores",
        "results",
    ):
        assert type(latest[name]).__module__ == "stackjax"
        assert type(pickle.loads(pickle.dumps(latest[name]))) is getattr(sj, type(latest[name]).__name__)
