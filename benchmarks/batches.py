"""Batches and single games beside the last release, in processes that take turns."""

import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import stackjax as sj
from benchmarks.measure import Row, compiled, interleaved, ratio, require, seconds, timing, unlisted
from benchmarks.releases import NO_SLOWER, against, both_releases
from benchmarks.workloads import EASY, HARD, log_uniform, random_game, random_games

TOL = 1e-8
BATCHES = {  # each case's label in the manual, if it is listed there
    "one network": "an easy sweep on one network",
    "one network, with the gradient": "the same, with its gradient in R and ε",
    "hard, collective": "a hard sweep, collective objective",
    "hard, individual": "a hard sweep, individual objective",
    "a network each": "a network for each game",
    "a network each, by vmap": None,
    "256 easy": None,
    "254 easy and 2 hard": None,
}
SINGLES = {
    "100 agents": {"agents": 100},
    "100 agents, with the gradient": {"agents": 100},
    "100 agents, with the gradient in every input": {"agents": 100},
    "1,000 agents": {"agents": 1000},
    "10,000 agents": {"agents": 10_000},
    "100,000 agents": {"agents": 100_000},
    "horizon 200": {"horizon": 200},
    "1,000 agents with 50 ties each": {"agents": 1000, "degree": 50},
    "16 leaders": {"leaders": 16},
    "500 agents with 200 ties each": {"agents": 500, "degree": 200},
    "200 leaders": {"leaders": 200},
    "100,000 agents with hubs": {"agents": 100_000, "heavy_tailed": True},
    "100,000 agents and a fixed openness": {"agents": 100_000, "openness": 0.8},
    "horizon 500 and a fixed openness": {"horizon": 500, "openness": 0.8},
}
NETWORKS = {  # a family, its followers and the games in a batch
    f"{family}, {followers + 2:,} agents{more}": (family, followers, count)
    for family in ("paper", "preferential")
    for followers, count in ((96, 256), (998, 24))
    for more in ("", ", with the gradient")
}
_programs: dict[str, Any] = {}


def _case(name: str, count: int) -> tuple[Any, Any]:
    """A function that gives solutions, and its argument."""
    batch = partial(sj.solve_batch, tol=TOL)
    if name in SINGLES:
        game = random_game(0, **SINGLES[name])
        if "gradient" not in name or "every input" in name:
            return partial(sj.solve, tol=TOL), game
        return lambda values: sj.solve(game.replace(**values), tol=TOL), {
            "R": game.R,
            "epsilon": game.epsilon,
        }
    if name in NETWORKS:
        family, followers, most = NETWORKS[name]
        keys = jax.random.split(jax.random.key(0), min(count, most))
        games = jax.jit(jax.vmap(sj.RandomGames(family, followers, opinions="leaning")))(keys)
        return lambda values: batch(sj.vary(games, **values)), log_uniform(len(keys), EASY)
    if name.startswith("a network each"):
        return jax.vmap(partial(sj.solve, tol=TOL)) if "vmap" in name else batch, random_games(count)
    if "easy" in name:
        values = log_uniform(256, EASY) | {"Q": np.full(256, 0.1)}
        for place in (7, 200) if "hard" in name else ():
            values["Q"][place] = 1
            values["R"][place] = 1e-3
            values["epsilon"][place] = 1e-3
        return partial(batch, chunk_size=256), sj.vary(random_game(0, objective="individual"), **values)
    game = random_game(0, objective="individual" if "individual" in name else "collective")
    values = log_uniform(count, HARD if "hard" in name else EASY)
    return (
        (lambda values: batch(sj.vary(game, **values)), values)
        if "gradient" in name
        else (batch, sj.vary(game, **values))
    )


def prepare(name: str, count: int) -> dict[str, Any]:
    solver, argument = _case(name, count)

    def total(argument: Any) -> tuple[jax.Array, sj.Solution]:
        return (solutions := solver(argument)).leader_cost.sum(), solutions

    function = jax.grad(total, has_aux=True, allow_int=True) if "gradient" in name else total
    jax.clear_caches()
    compile_s = seconds(lambda: _programs.update({name: jax.jit(function).lower(argument).compile()}))
    scratch = _programs[name].memory_analysis().temp_size_in_bytes
    _programs[name] = partial(_programs[name], argument)
    solutions = _programs[name]()[1]
    require(solutions.converged.all(), f"a game did not converge in {name}")
    return {"compile_s": compile_s, "scratch": scratch, "costs": np.ravel(solutions.leader_cost).tolist()}


def run(name: str) -> float:
    return seconds(lambda: jax.block_until_ready(_programs[name]()))


def _compare(cases: Sequence[str], count: int, repeats: int) -> tuple[list[Row], dict[str, list[float]]]:
    """The rows, and each case's time in every round. Cases take turns, as some ratios compare them."""
    with both_releases() as releases:
        facts = {
            name: {release: call(prepare, name, count) for release, call in releases.items()}
            for name in cases
        }
        rounds = [
            {name: {release: call(run, name) for release, call in releases.items()} for name in cases}
            for _ in range(repeats)
        ]
    ours = {name: [times[name]["now"] for times in rounds] for name in cases}
    rows = []
    for name in cases:
        now = facts[name]["now"]
        label = name if name in NETWORKS else BATCHES.get(name, f"one game: {name}")
        each = statistics.median(ours[name]) / len(now["costs"])
        row = timing(label or name, each, compile_s=now["compile_s"])
        rows.append(row if label else unlisted(row))
        if before := facts[name].get("before"):
            agreeing = np.isclose(now["costs"], before["costs"], rtol=1e-5)
            require(agreeing.mean() > 0.9, "the releases disagree")
            slower = _median_ratio(ours[name], [times[name]["before"] for times in rounds])
            most = NO_SLOWER if name not in NETWORKS else 1 / 1.4 if "gradient" in name else 1 / 1.5
            rows.append(against("time", slower, at_most=most))
            rows.append(against("compiling", now["compile_s"] / before["compile_s"], at_most=NO_SLOWER))
            rows.append(against("scratch memory", now["scratch"] / before["scratch"]))
    return rows, ours


def _median_ratio(times: Sequence[float], baselines: Sequence[float]) -> float:
    return float(np.median(np.divide(times, baselines)))


def batches(quick: bool) -> list[Row]:
    if quick:
        return _compare(list(BATCHES)[:1], 12, 1)[0]
    rows, times = _compare(list(BATCHES), 512, 7)
    return [
        *rows,
        unlisted(
            ratio(
                "a sweep's gradient, over its solve",
                _median_ratio(times["one network, with the gradient"], times["one network"]),
                at_most=4,
            )
        ),
        ratio(
            "the time of `vmap`, over that of `solve_batch`",
            _median_ratio(times["a network each, by vmap"], times["a network each"]),
            at_most=1.3,
        ),
        ratio(
            "the time with 2 hard games among 256, over that without",
            _median_ratio(times["254 easy and 2 hard"], times["256 easy"]),
            at_most=1.5,
        ),
    ]


def fixed_openness(quick: bool) -> list[Row]:
    """The plain model beside the paper's game, on the same network and the same Q and R."""
    count = 12 if quick else 512
    cases = {
        "an easy sweep": (EASY, {}),
        "a hard sweep": (HARD, {}),
        "a hard sweep with a lookahead of 5": (HARD, {"lookahead": 5}),
    }
    rows = []
    for name, (ranges, changes) in list(cases.items())[: 1 if quick else None]:
        papers = sj.vary(random_game(0, **changes), **log_uniform(count, ranges))
        solver = partial(sj.solve_batch, tol=TOL)
        plain = jax.jit(solver).lower(papers.replace(openness=0.5)).compile()
        runs = {} if quick else {"paper": compiled(solver, papers)[0]}
        for openness in (0.5, 1.0):
            games = papers.replace(openness=openness)
            require(plain(games).converged.all(), f"a game did not converge in {name}")
            runs[f"{openness:g}"] = partial(
                lambda run, games: jax.block_until_ready(run(games)), plain, games
            )
        times = interleaved(runs, 1 if quick else 7)
        baseline = times.pop("paper", np.nan)
        rows += [
            ratio(name, time / baseline, at_most=1) | {"column": f"Openness {openness}"}
            for openness, time in times.items()
        ]
    return rows


def singles(quick: bool) -> list[Row]:
    return _compare(list(SINGLES)[: 1 if quick else None], 1, 1 if quick else 5)[0]


def networks(quick: bool) -> list[Row]:
    """Batches in which each game has a network of its own."""
    return _compare(list(NETWORKS)[: 1 if quick else None], 4 if quick else 256, 1 if quick else 9)[0]


def spread(quick: bool) -> list[Row]:
    """The time of an iteration with each weight, over that with Q alone."""
    game = random_game(0, 12 if quick else 100_000, horizon=10)
    weights = {"polarization_weight": 1.5, "disagreement_weight": 2.5}  # and the most that each may take
    games = {"Q": game} | {name: game.replace(**{name: 0.1}) for name in weights}
    runs = {name: compiled(partial(sj.solve, tol=TOL), each)[0] for name, each in games.items()}
    # An iteration takes as long as its plan is.
    stages = {name: int(run().iterations @ np.arange(game.horizon, 0, -1)) for name, run in runs.items()}
    times = {name: time / stages[name] for name, time in interleaved(runs, 1 if quick else 9).items()}
    return [
        ratio(f"an iteration with `{name}`, over one with Q alone", times[name] / times["Q"], at_most=most)
        for name, most in weights.items()
    ]
