import contextlib
import dataclasses
import errno
import os
import pathlib
import shutil

import filelock
import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stackjax as sj
from stackjax.analysis.statistics import mean_interval
from stackjax.model.sources import Traced
from stackjax.runtime.launcher import Launcher, LaunchPlan
from stackjax.studies import runner
from stackjax.studies.resume import sample_of
from stackjax.studies.runner import RowProgram, solve_round
from stackjax.studies.store import Store
from tests.compilations import compilations
from tests.games import plain_game
from tests.oracle import Oracle
from tests.studies.comparing import assert_same

PARAMETERS = {
    "horizon": 3,
    "Q": sj.Grid([0.1, 1]),
    "R": sj.Grid([0.5, 1, 2]),
    "epsilon": sj.LogUniform(0.1, 10),
}
STUDY = sj.Study(sj.RandomGames(agents=8), 66, seed=5, parameters=PARAMETERS)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, STUDY.run(folder, chunk_size=20)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_grids_are_crossed_with_networks_and_any_game_can_be_rebuilt(finished):
    _, results = finished
    frame = results.to_frame()
    assert len(frame) == 66
    assert (frame.groupby(["Q", "R"]).size() == 11).all()
    assert (frame.groupby("draw")[["mean_initial", "epsilon"]].nunique() == 1).all().all()
    assert frame.mean_initial.nunique() == 11
    assert frame.epsilon.between(0.1, 10).all()
    game = STUDY.game(65)
    np.testing.assert_allclose([game.Q, game.R, game.epsilon], frame[["Q", "R", "epsilon"]].loc[65])
    assert frame.leader_cost[65] == pytest.approx(Oracle(game).realised_cost(sj.solve(game).controls))


@pytest.mark.equal_bits
def test_chunk_size_changes_no_bit(finished, tmp_path):
    with compilations() as names:
        assert_same(STUDY.run(tmp_path, chunk_size=66), finished[1])
    assert not names


@pytest.mark.parametrize("games", [66, 72], ids=["finished", "growing"])
def test_stored_rows_that_are_wrong_are_found_and_nothing_is_added(copy, games):
    last = dict(np.load(copy / "chunk-000003.npz"))
    np.savez(copy / "chunk-000003.npz", **last | {"leader_cost": 1.01 * last["leader_cost"]})
    before = {path: path.read_bytes() for path in copy.iterdir() if path.suffix != ".lock"}
    with pytest.raises(ValueError, match=r"nothing was added.*leader_cost of game 60"):
        dataclasses.replace(STUDY, games=games).run(copy)
    assert before == {path: path.read_bytes() for path in copy.iterdir() if path.suffix != ".lock"}


@pytest.mark.parametrize(("cells", "draws"), [(1, 9000), (6, 40), (64, 128), (100, 90), (2048, 3), (700, 1)])
def test_the_rows_that_are_checked_span_every_cell_and_the_whole_study(cells, draws):
    games = np.arange(cells * draws)
    chunks = {number: {"game": games[start : start + 1024]} for number, start in enumerate(games[::1024])}
    checked = sample_of(chunks, cells)["game"]
    assert set(checked % cells) == set(range(cells))
    assert len(checked) <= max(256, 1.1 * cells)
    assert checked[0] == 0
    assert checked[-1] >= len(games) - cells
    assert (np.diff(checked) > 0).all()


def test_the_interval_counts_networks_not_games(finished):
    _, results = finished
    by_network = results.to_frame().groupby("draw").leader_cost.mean()
    row = results.summary().loc["leader_cost"]
    assert (row.ci_low, row.ci_high) == pytest.approx(mean_interval(by_network))
    assert row["median"] == np.median(results["leader_cost"])
    assert row.left_out == 0


def test_csv_is_exact_and_never_overwrites(finished, tmp_path):
    _, results = finished
    results.to_csv(tmp_path / "games.csv")
    read = pd.read_csv(tmp_path / "games.csv", converters={"effort": float})
    np.testing.assert_array_equal(read.effort, results["effort"])
    with pytest.raises(FileExistsError):
        results.to_csv(tmp_path / "games.csv")


def test_damaged_chunks_are_noticed_and_redone_and_whole_ones_left(finished, copy):
    chunks = sorted(copy.glob("chunk-*.npz"))
    data = bytearray(chunks[0].read_bytes())
    data[data.index(finished[1]["effort"][3].tobytes())] ^= 1
    chunks[0].write_bytes(data)
    chunks[1].write_bytes(chunks[1].read_bytes()[:500])
    shutil.copy(chunks[2], chunks[3])
    untouched = chunks[2].stat().st_ino
    with pytest.raises(ValueError, match="3 of the 4 chunks"):
        sj.load_study(copy)
    assert list(sj.load_study(copy, partial=True)["game"]) == list(range(40, 60))
    with pytest.warns(UserWarning, match="damaged"):
        assert_same(STUDY.run(copy), finished[1])
    assert chunks[2].stat().st_ino == untouched


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_loses_no_finished_chunk(finished, tmp_path, monkeypatch, fault):
    def sync(_):
        if (tmp_path / "chunk-000001.npz").exists():
            raise fault

    with monkeypatch.context() as patch, pytest.raises(type(fault)):
        patch.setattr(os, "fsync", sync)
        STUDY.run(tmp_path, chunk_size=20)
    assert len(sj.load_study(tmp_path, partial=True)) == 40
    assert not list(tmp_path.glob("*.partial"))
    assert_same(STUDY.run(tmp_path), finished[1])


def test_other_settings_are_refused(copy):
    with pytest.raises(ValueError, match="seed was 5, and is now 6"):
        dataclasses.replace(STUDY, seed=6).run(copy)


def test_a_second_writer_is_refused(copy):
    with (
        filelock.FileLock(copy / ".writer-0.lock"),
        pytest.raises(ValueError, match=r"another process.*delete .*writer-0.lock"),
    ):
        STUDY.run(copy)


def test_a_folder_with_other_files_is_refused(copy, tmp_path):
    with pytest.raises(ValueError, match="holds other files"):
        STUDY.run(tmp_path)


def test_an_edited_manifest_is_refused(copy):
    manifest = copy / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"seed": 5', '"seed": 6'))
    with pytest.raises(ValueError, match="damaged or was edited"):
        sj.load_study(copy)


@pytest.mark.slow
def test_own_sampler_outcomes_and_gradients_with_failures_kept(tmp_path):
    def sampler(key, spread=1.0):
        shift = jax.random.uniform(key, minval=-spread, maxval=spread)
        return plain_game().replace(x0=plain_game().x0 + jax.numpy.where(shift < -0.5, np.nan, shift))

    study = sj.Study(sampler, 12, outcomes=lambda s: {"first_move": s.controls[0, 0]}, gradients=["epsilon"])
    with pytest.warns(sj.ConvergenceWarning, match="of 12 games did not converge"):
        results = study.run(tmp_path)
    assert len(results) == 12 > results.unconverged == results.summary().left_out["first_move"] > 0
    index = int(np.argmax(results["converged"]))
    up, down = (
        sj.solve(study.game(index).replace(epsilon=0.3 + h), tol=1e-13).controls[0, 0] for h in (1e-6, -1e-6)
    )
    assert results["d_first_move_d_epsilon"][index] == pytest.approx(float(up - down) / 2e-6, rel=1e-6)

    with pytest.warns(sj.ConvergenceWarning):
        assert_same(dataclasses.replace(study, source=lambda key: sampler(key)).run(tmp_path), results)
    with pytest.raises(ValueError, match=r"gives other rows: first_move of game"):
        dataclasses.replace(study, source=lambda key: sampler(key, 0.9)).run(tmp_path)


@pytest.mark.parametrize(
    ("source", "sweep", "networks"),
    [(sj.paper_game(), sj.Uniform(-0.5, 0.5), 1), (sj.RandomGames(), sj.Grid(np.linspace(0, 0.5, 7)), 111)],
)
@pytest.mark.cpu
def test_a_network_is_not_copied_for_each_game(source, sweep, networks):
    study = sj.Study(source, 777, parameters={"target": sweep}, strategy="jax")
    rows = RowProgram(study._plan.configurations[0].sampler, study._plan.recorder)
    runs = np.zeros(networks if networks > 1 else 777, np.uint32)
    program = (
        jax.jit(solve_round, static_argnums=3)
        .lower(runs, study._plan.configurations[0].shared, LaunchPlan(1, 777), rows)
        .as_text()
    )
    assert "777x96x" in program
    assert f"<{networks}x4x96xi32" in program
    assert "777x4x96xi32" not in program


def test_a_study_grows_without_touching_what_is_stored(finished, tmp_path):
    small = dataclasses.replace(STUDY, games=31)
    small.run(tmp_path, chunk_size=20)
    untouched = (tmp_path / "chunk-000000.npz").stat().st_ino
    assert_same(STUDY.run(tmp_path), finished[1])
    assert_same(sj.load_study(tmp_path), finished[1])
    assert (tmp_path / "chunk-000000.npz").stat().st_ino == untouched
    with pytest.raises(ValueError, match="games was 66, and is now 31"):
        small.run(tmp_path)


@pytest.mark.parametrize("last_written", [None, 1, 2])
def test_a_growth_that_fails_leaves_the_finished_study_and_loses_nothing(
    finished, tmp_path, monkeypatch, last_written
):
    small = dataclasses.replace(STUDY, games=31)
    before = small.run(tmp_path, chunk_size=20)
    write = Store.write

    def write_a_few(store, chunk, columns):
        if last_written is None or chunk > last_written:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(store, chunk, columns)

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(Store, "write", write_a_few)
        STUDY.run(tmp_path)
    with pytest.warns(UserWarning, match="began to grow") if last_written else contextlib.nullcontext():
        assert_same(sj.load_study(tmp_path), before)
    assert_same(small.run(tmp_path), before)
    assert len(sj.load_study(tmp_path, partial=True)) == {None: 31, 1: 40, 2: 60}[last_written]
    assert_same(STUDY.run(tmp_path), finished[1])
    assert_same(sj.load_study(tmp_path), finished[1])


def test_jaxs_other_random_stream_changes_no_game():
    key = jax.random.key(3)
    expected = STUDY.game(7).x0, STUDY.game(7).epsilon, STUDY.source(key).x0
    with jax.threefry_partitionable(False):
        again = dataclasses.replace(STUDY).game(7)
        np.testing.assert_equal(
            jax.device_get((again.x0, again.epsilon, STUDY.source(key).x0)), jax.device_get(expected)
        )


@pytest.mark.cpu
def test_out_of_memory_narrows_and_keeps_what_is_stored(finished, copy, monkeypatch):
    run = Launcher.run
    widest = 128

    def cramped(launcher, work):
        def fails_if_wide(plan):
            if plan.chunk_size > widest:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
            launcher.plan = LaunchPlan(plan.devices, 256)  # the last bits can follow the width
            try:
                return work(launcher.plan)
            finally:
                launcher.plan = plan

        return run(launcher, fails_if_wide)

    monkeypatch.setattr(Launcher, "run", cramped)
    (copy / "chunk-000002.npz").unlink()
    with pytest.warns(UserWarning, match="trying 128 games at a time"):
        assert_same(STUDY.run(copy), finished[1])
    (copy / "chunk-000002.npz").unlink()
    widest = 0
    warns = pytest.warns(UserWarning, match=r"out of memory|keeps its files of 20")
    with warns, pytest.raises(MemoryError, match="not even one game"):
        STUDY.run(copy, chunk_size=5)
    assert len(sj.load_study(copy, partial=True)) == 46


def test_a_failed_read_is_not_taken_for_damage(copy, monkeypatch):
    real = pathlib.Path.read_bytes

    def failing(path):
        if path.name == "chunk-000001.npz":
            raise OSError(errno.EIO, "Input/output error")
        return real(path)

    monkeypatch.setattr(pathlib.Path, "read_bytes", failing)
    for read in (sj.load_study, STUDY.run):
        with pytest.raises(OSError, match=r"Input/output error.*chunk-000001"):
            read(copy)


def test_bad_studies_are_named_before_any_work():
    family = sj.RandomGames(agents=8)
    for call, message in (
        (lambda: sj.Study(family, 9, parameters={"R": sj.Uniform(-1, 1)}), "R must be positive"),
        (lambda: sj.Study(family, 9, parameters={"terminal": sj.Grid([1, 2])}), "a swept parameter"),
        (lambda: sj.Study(family, 1, parameters={"R": sj.Grid([1, 2])}), "2 combinations"),
        (lambda: sj.Study(family, 10**12), "past the limit"),
        (lambda: sj.LogUniform(0, 1), "low > 0"),
        (lambda: STUDY.game(66), "only 66 games"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_compared_leaders_play_the_same_games_over_a_familys_setting(tmp_path):
    family = sj.RandomGames("blocks", agents=8, degree=2, opinions="leaning")
    parameters = {
        "horizon": 3,
        "Q": 1.0,
        "epsilon": 0.1,
        "mixing": sj.Grid([0.1, 0.6]),
        "reach": sj.Uniform(0.3, 1),
    }
    study = sj.Study(family, 12, parameters=parameters, compare=True, outcomes=["polarization"])
    results = study.run(tmp_path)
    frame = results.to_frame()
    game = study.game(11)
    assert frame.mixing.tolist() == [0.1, 0.6] * 6
    assert frame.reach.nunique() == 6
    assert "reach" not in results.outcomes
    assert frame.passive_leader_cost[11] == pytest.approx(Oracle(game).realised_cost(np.zeros((3, 2))))
    assert (
        frame.anticipating_leader_cost <= frame[["leader_cost", "passive_leader_cost"]].min(axis=1) + 1e-12
    ).all()
    np.testing.assert_allclose(frame.polarization, 8 * frame.variance)
    paired = (frame.leader_cost - frame.passive_leader_cost).groupby(frame.draw).mean()
    row = results.comparison().loc["leader_cost", "equilibrium - passive"]
    np.testing.assert_allclose([row.ci_low, row.ci_high], mean_interval(paired))
    drawn = (
        sj.plots.comparison(results, x="mixing", ax=Figure().subplots()).containers[0].lines[0].get_ydata()
    )
    np.testing.assert_allclose(
        drawn.astype(float), (frame.leader_cost - frame.passive_leader_cost).groupby(frame.mixing).mean()
    )


def test_a_setting_of_another_family_is_refused():
    with pytest.raises(ValueError, match="mixing is a setting of these random networks: blocks"):
        sj.Study(sj.RandomGames(), 4, parameters={"mixing": sj.Grid([0.1])})


def test_a_swept_setting_draws_the_familys_own_network():
    family = sj.RandomGames("blocks", agents=30)
    key = jax.random.key(0)
    fixed = dataclasses.replace(family, mixing=0.4, reach=0.8)(key)
    swept = family(key, mixing=0.4, reach=0.8)
    assert (fixed.network.to_scipy() != swept.network.to_scipy()).nnz == 0


def test_a_lock_left_behind_is_named_with_its_mend(copy, monkeypatch):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    (copy / ".writer-0.lock").write_text("")
    with pytest.raises(ValueError, match=r"delete .*\.writer-0\.lock"):
        STUDY.run(copy)


def test_a_source_that_ignores_its_key_is_one_draw(tmp_path):
    with pytest.warns(UserWarning, match="ignores its key.*NumPy"):
        results = sj.Study(lambda key: plain_game(), 6, parameters={"R": sj.Grid([1, 2])}).run(
            tmp_path, width=2
        )
    for each in (results, sj.load_study(tmp_path)):
        assert set(each["draw"]) == {0}
        assert each.summary().ci_low.isna().all()


def test_a_source_that_uses_its_key_is_not_taken_for_one_game():
    assert not Traced(lambda key: plain_game(R=1 + jax.random.uniform(key))).ignores_its_key()


@pytest.mark.cpu
def test_overlapping_rounds_change_no_bit_and_keep_the_callers_precision(tmp_path, monkeypatch):
    """A block's setting holds in its own thread alone. Files of 7 games cut through groups of 3."""

    def run(cores):
        monkeypatch.setattr(runner, "host_cores", lambda: cores)
        return study.run(tmp_path / str(cores), chunk_size=7, width=6)

    with jax.enable_x64(False):
        study = dataclasses.replace(STUDY, parameters=PARAMETERS | {"Q": 1.0})
        overlapping = run(2)
        assert overlapping["leader_cost"].dtype == np.float32
        assert_same(overlapping, run(1))
