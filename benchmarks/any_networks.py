"""Networks of many sizes, and from plain Python. Each figure counts compiling, in a new process."""

import tempfile

import networkx as nx
import numpy as np

import stackjax as sj
from benchmarks.measure import Row, in_process, peak_gib, ratio, seconds, unlisted
from benchmarks.releases import NO_SLOWER, against, both_releases
from benchmarks.workloads import random_game


def _sizes(count: int) -> list[sj.Game]:
    return [random_game(size, size) for size in np.linspace(50, 500, 100).astype(int).tolist()[:count]]


def loop(count: int) -> float:
    games = _sizes(count)
    return seconds(lambda: [bool(sj.solve(game).converged) for game in games])


def listed(count: int) -> float:
    games = _sizes(count)
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: sj.Study(games, count).run(folder))


def _make(seed: int) -> sj.Game:
    return sj.load_game(nx.gnm_random_graph(98, 196, seed=seed), "leaning", seed=seed).game


def generated(count: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: sj.Study(sj.from_seeds(_make), count).run(folder)), peak_gib()


def made_then_solved(count: int) -> float:
    games: list[sj.Game] = []
    making = seconds(lambda: games.extend(map(_make, range(count))))
    batch = sj.stack(games)
    return making + seconds(lambda: np.asarray(sj.solve_batch(batch).leader_cost))


def any_networks(quick: bool) -> list[Row]:
    count, graphs = (2, 20) if quick else (100, 10_000)
    with both_releases() as releases:
        studies = {name: call(listed, count) for name, call in releases.items() if name == "now" or not quick}
    rows = [
        ratio(f"a study of {count} networks of 50 to 500 agents, with compiling", studies["now"], unit="s")
    ]
    if "before" in studies:
        rows.append(against("the study", studies["now"] / studies["before"], at_most=NO_SLOWER))
    if quick:
        return rows
    with both_releases() as releases:
        loops = {release: call(loop, count) for release, call in releases.items()}
    rows.append(ratio("a loop of `solve` over those networks, with compiling", loops["now"], unit="s"))
    if before := loops.get("before"):
        rows += [against("the loop", loops["now"] / before, at_most=NO_SLOWER)]
    (time, memory), (_, less) = (in_process(generated, size, cores=1) for size in (graphs, graphs // 10))
    apart = in_process(made_then_solved, graphs, cores=1)
    return [
        *rows,
        ratio(
            "the time of a study of 10,000 networkx graphs, over making them and solving a batch",
            time / apart,
            at_most=1.3,
        ),
        unlisted(ratio("its peak memory, over that of 1,000 graphs", memory / less, at_most=1.2)),
    ]
