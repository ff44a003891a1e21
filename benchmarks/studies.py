"""What a study costs beyond its solves, and how it uses cores and memory."""

import os
import tempfile

import jax

import stackjax as sj
from benchmarks.hardware import devices
from benchmarks.measure import (
    Row,
    compiled,
    gain_from_a_second_core,
    in_process,
    interleaved,
    peak_gib,
    ratio,
    require,
    seconds,
)


def _study(games: int, small: bool) -> sj.Study:
    family = sj.RandomGames(agents=12 if small else 96, opinions="leaning")
    return sj.Study(family, games, parameters={"horizon": 3 if small else 20})


def _run(study: sj.Study) -> None:
    with tempfile.TemporaryDirectory() as folder:
        require(not study.run(folder, progress=False).unconverged, "a game did not converge")


def overhead(games: int, small: bool) -> float:
    study = _study(games, small)
    bare, _ = compiled(sj.solve_batch, sj.stack([study.game(i) for i in range(games)]))
    with tempfile.TemporaryDirectory() as folder:
        stored = study.run(folder, progress=False)["leader_cost"]
    require(jax.numpy.allclose(stored, bare().leader_cost, rtol=1e-9), "the study and solve_batch disagree")
    times = interleaved({"bare": bare, "study": lambda: _run(study)}, 1 if small else 5)
    return times["bare"] / times["study"]


def duration(games: int) -> float:
    return seconds(lambda: _run(_study(games, False)))


def peak(games: int) -> float:
    _run(_study(games, False))
    return peak_gib()


def studies(quick: bool) -> list[Row]:
    share = in_process(overhead, 16 if quick else 2048, quick, cores=1)
    rows = [
        ratio("a study's speed, with drawing and storing, over that of `solve_batch`", share, at_least=0.8)
    ]
    if quick:
        return rows
    cores = min(2, os.cpu_count() or 1)
    if in_process(devices)["backend"] == "cpu" and cores == 2:
        gain = gain_from_a_second_core(duration, 4096, rounds=21)
        rows.append(ratio("its speed on two cores, over that on one", gain, at_least=1.7))
    small, large = (in_process(peak, games, cores=cores) for games in (20_000, 200_000))
    return [
        *rows,
        ratio("its peak memory at 20,000 games", small, unit="GiB"),
        ratio("its peak memory at 200,000 games, over that at 20,000", large / small, at_most=1.2),
    ]
