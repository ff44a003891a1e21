"""The wait for an answer, with compiling counted: each call in a new process, with an empty cache."""

import re
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import stackjax as sj
from benchmarks import numpy_baseline
from benchmarks.measure import ROOT, Row, in_process, ratio, seconds, unlisted
from benchmarks.releases import NO_SLOWER, against, both_releases
from benchmarks.workloads import EASY, log_uniform, random_game

_CACHED = "After `enable_cache`, in a new process"
_ROUNDS = 3  # one cold start can be off by half


def _loss(shift: float) -> Callable[[Any], Any]:
    """A new function each time, which closes over a new value."""
    return lambda run: ((run.opinions[-1] - shift) ** 2).mean()


def _intervene(game: sj.Game, shift: float) -> Any:
    def objective(game: sj.Game) -> Any:
        return ((sj.steady_state(game, 0.9).opinions - shift) ** 2).mean()

    return sj.intervene(game, objective, budget=5 + shift, steps=50).value


def _cost(game: sj.Game) -> Any:
    return sj.solve(game).leader_cost


def _total_cost(values: dict[str, Any], game: sj.Game) -> Any:
    return sj.solve_batch(sj.vary(game, **values)).leader_cost.sum()


_JITTED_SOLVE = jax.jit(_cost)
_JITTED_GRADIENT = jax.jit(jax.grad(lambda R, game: _cost(game.replace(R=R))))
_JITTED_BATCH_GRADIENT = jax.jit(jax.grad(_total_cost))


def _study(_: sj.Game, shift: float) -> Any:
    sweeps = {name: sj.LogUniform(*ends) for name, ends in EASY.items()}
    with tempfile.TemporaryDirectory() as folder:
        return sj.Study(sj.RandomGames(), 256, round(10 * shift), parameters=sweeps).run(folder)[
            "leader_cost"
        ]


CALLS: dict[str, Callable[[sj.Game, float], Any]] = {
    "`solve`": lambda game, _: sj.solve(game),
    "`solve_batch` of 256": lambda game, _: sj.solve_batch(sj.vary(game, **log_uniform(256, EASY))),
    "`solve` under your own `jit`": lambda game, _: _JITTED_SOLVE(game),
    "Its gradient under `jit`": lambda game, _: _JITTED_GRADIENT(game.R, game),
    "The gradient of a batch of 256 under `jit`": lambda game, _: _JITTED_BATCH_GRADIENT(
        log_uniform(256, EASY), game
    ),
    "A `Study` of 256 random networks": _study,
    "`sensitivity`": lambda game, shift: sj.sensitivity(game, _loss(shift)),
    "`tune`, 10 steps": lambda game, shift: sj.tune(game, _loss(shift), ("R", "epsilon"), steps=10).loss,
    "`intervene`, 50 steps": _intervene,
    "`recruit` one": lambda game, shift: sj.recruit(game, 1, _loss(shift)).followers,
}


_SOONER = {name: 6 for name in CALLS if "`jit`" in name} | {"A `Study` of 256 random networks": 1.5}


def call_twice(name: str, cache: str | None = None) -> list[float]:
    """The second call has new weights, new values and a new loss."""
    if cache:
        sj.enable_cache(cache)
    first = random_game(0, target=0.5)
    second = first.replace(x0=np.asarray(first.x0)[::-1], R=0.7, epsilon=0.4)
    second = second.replace(network=first.network.with_weights(np.asarray(first.network.weights) * 2))
    return [
        seconds(lambda game=game, shift=shift: jax.block_until_ready(CALLS[name](game, shift)))
        for game, shift in ((first, 0.3), (second, 0.4))
    ]


def readme_example() -> float:
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    return seconds(lambda: exec(code, {}))


def large_sweep() -> float:
    games = sj.vary(random_game(0), **log_uniform(20_000, EASY))
    return seconds(lambda: jax.block_until_ready(sj.solve_batch(games)))


def kernels() -> list[int]:
    game = random_game(0)
    values = log_uniform(256, EASY)

    def sweep(values: Any, game: sj.Game) -> sj.Solution:
        return sj.solve_batch(sj.vary(game, **values))

    gradient = jax.grad(lambda *given: sweep(*given).leader_cost.sum())
    return [jax.jit(f).lower(values, game).compile().as_text().count(" fusion(") for f in (sweep, gradient)]


def numpy_game() -> float:
    games = [
        (g.network.to_scipy().toarray(), np.array(g.x0), np.array(g.v0)) for g in map(random_game, range(4))
    ]
    return seconds(lambda: [numpy_baseline.controls(*game, 1e-8) for game in games]) / len(games)


def _each_release(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    with both_releases() as releases:
        found = {release: call(function, *arguments) for release, call in releases.items()}
    return found["now"], found.get("before")


def first_answers(quick: bool) -> list[Row]:
    rows = []
    rounds = 1 if quick else _ROUNDS
    for name in list(CALLS)[: 1 if quick else None]:
        now, before = zip(*(_each_release(call_twice, name) for _ in range(rounds)), strict=True)
        with tempfile.TemporaryDirectory() as cache:
            _, (warm, _) = (in_process(call_twice, name, cache, cores=1) for _ in range(2))
        first, second = np.median(now, 0).tolist()
        times = {"First call": first, "Second call": second, _CACHED: warm}
        rows += [ratio(name, time, unit="s") | {"column": column} for column, time in times.items()]
        if all(before):
            extra = np.median(np.subtract(now, before), 0)
            sooner = np.median(np.divide(before, now), 0)[0]
            rows.append(against("times sooner", sooner, at_least=_SOONER.get(name)))
            rows.append(
                against(
                    "first call's extra time", extra[0], at_most=0.5 if name == "`solve`" else None, unit="s"
                )
            )
            rows.append(against("second call's extra time", extra[1], at_most=0.5, unit="s"))
    return rows


def waiting(quick: bool) -> list[Row]:
    """What else a user waits for, and when compiling has paid for itself."""
    first, again = in_process(call_twice, "`solve`" if quick else "`solve_batch` of 256", cores=1)
    theirs = in_process(numpy_game, cores=1)
    even = np.ceil((first - again) / (theirs - again / (1 if quick else 256)))
    rows = [ratio("A sweep beats NumPy, with compiling counted, from", float(even), unit="games")]
    if quick:
        return rows
    now, before = _each_release(large_sweep)
    rows += [
        ratio("The README's Python example", in_process(readme_example, cores=1), unit="s"),
        ratio("A sweep of 20,000 games, with compiling", now, unit="s"),
        *([against("time", now / before, at_most=NO_SLOWER)] if before else []),
    ]
    counts = in_process(kernels, cores=1)
    return [
        *rows,
        unlisted(ratio("A sweep compiles to", counts[0], at_most=270, unit="kernels")),
        unlisted(ratio("Its gradient compiles to", counts[1], at_most=500, unit="kernels")),
    ]
