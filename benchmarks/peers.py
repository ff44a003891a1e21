"""stackjax beside other libraries: QP solvers on the plain model, and NashOpt on the paper's game."""

import importlib.util
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stackjax as sj
from benchmarks import plain_peers as plain
from benchmarks.measure import Row, compiled, interleaved, ratio, require, seconds, timing
from benchmarks.plain_peers import Model, Setting

_LIBRARIES = ("daqp", "piqp", "qpax", "nashopt")
_SIZES = ((96, 2, 20, 256), (2000, 10, 50, 16))  # followers, leaders, steps and networks
_SHORTEST_TIMING = 0.05  # seconds
Entries = dict[str, Callable[[], Any]]


def _race(entries: Entries, agreement: float, rounds: int) -> dict[str, float]:
    """Each one's time. They must all give the same numbers, and a peer that is far behind is timed once."""
    expected = entries["stackjax"]()
    for name, run in entries.items():
        error = np.abs(np.asarray(run()) - expected).max() / np.abs(expected).max()
        require(error <= agreement, f"{name} differs from stackjax by {error:.1e}")
    once = {name: seconds(run) for name, run in entries.items()}
    best_peer = min(time for name, time in once.items() if name != "stackjax")
    close = [name for name in entries if name == "stackjax" or once[name] < min(3 * best_peer, 1)]
    calls = {name: max(1, int(_SHORTEST_TIMING / once[name])) for name in close}
    repeated = {
        name: partial(lambda name: [entries[name]() for _ in range(calls[name])], name) for name in close
    }
    return once | {name: time / calls[name] for name, time in interleaved(repeated, rounds).items()}


def _answer(solution: sj.Solution) -> tuple[jax.Array, ...]:
    return solution.controls, solution.leader_cost, solution.converged


def _cost_by(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """It computes the moves too."""
    run, _ = compiled(function, *jax.device_put(arguments))
    return lambda: run()[1]


def _contests(models: list[Model], setting: Setting) -> dict[str, tuple[Entries, float]]:
    """Each contest's entries, and how closely they must agree."""
    games = [plain.as_game(model, setting) for model in models]
    libraries = (
        {"DAQP": plain.by_daqp, "PIQP": plain.by_piqp} if setting.bounds else {"NumPy": plain.by_cholesky}
    )
    in_jax = "qpax" if setting.bounds else "JAX"
    one = partial(plain.in_jax, setting=setting)

    def looped(models: list[Model]) -> Entries:
        return {
            name: partial(
                lambda solver: [plain.in_numpy(each, setting, solver)[1] for each in models], solver
            )
            for name, solver in libraries.items()
        }

    def gradient_of(last_opinions: Callable[..., jax.Array], given: Any) -> Callable[[], Any]:
        """In R and in every openness. The cost's own gradient would need no solve."""
        gradient = jax.grad(lambda values, given: jnp.sum(last_opinions(*values, given) ** 2))
        return _cost_by(gradient, (np.float64(plain.R), models[0].openness), given)

    def ours(price: jax.Array, openness: jax.Array, game: sj.Game) -> jax.Array:
        return sj.solve(game.replace(R=price, openness=openness)).opinions[-2] - plain.TARGET

    def theirs(price: jax.Array, openness: jax.Array, model: Model) -> jax.Array:
        return one(model._replace(openness=openness), price=price)[2]

    single = {
        "stackjax": _cost_by(lambda game: _answer(sj.solve(game)), games[0]),
        in_jax: _cost_by(one, models[0]),
    }
    batch = {"stackjax": _cost_by(lambda games: _answer(sj.solve_batch(games)), sj.stack(games))}
    if len(models[0].x0) < 500:  # past that, JAX is the slowest peer for one game
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
        batch[in_jax] = _cost_by(partial(jax.lax.map, one, batch_size=16), stacked)
    gradients = {"stackjax": gradient_of(ours, games[0]), in_jax: gradient_of(theirs, models[0])}
    return {
        "one game": (single | looped(models[:1]), 1e-7),
        f"{len(models)} networks": (batch | looped(models), 1e-7),
        "a gradient": (gradients, 1e-3 if setting.bounds else 1e-8),  # qpax smooths its derivative
    }


def _plain_model(quick: bool) -> list[Row]:
    rows = []
    leads = []
    for followers, leaders, steps, count in [(12, 2, 4, 2)] if quick else _SIZES:
        models = [plain.draw(seed, followers, leaders) for seed in range(count)]
        free = Setting(steps, np.linspace(-1, 1, leaders) - plain.TARGET)
        voiced = plain.in_numpy(models[0], free, plain.by_cholesky)[0] + free.v0
        # The upper bound holds about half of the moves.
        bounded = free._replace(bounds=(-1 - plain.TARGET, 1.02 * float(np.median(voiced))))
        for setting in [bounded] if quick else (free, bounded):
            for contest, (entries, agreement) in _contests(models, setting).items():
                times = _race(entries, agreement, 1 if quick else 9)
                ours = times.pop("stackjax")
                best = min(times, key=times.get)
                name = f"{followers:,} followers, {'bounds' if setting.bounds else 'no bounds'}: {contest}"
                leads.append(times[best] / ours)
                rows += [
                    timing(name, ours, column="stackjax"),
                    timing(name, times[best], column="The best peer") | {"note": best},
                    ratio(name, leads[-1], at_least=1) | {"column": "Our lead"},
                ]
    mean = ratio("the geometric mean of these", statistics.geometric_mean(leads), at_least=1.5)
    return [*rows, mean | {"column": "Our lead"}]


def _by_nashopt(game: sj.Game) -> tuple[float, float]:
    """The leaders' cost, and the seconds in NashOpt's root finder alone, without its compiling."""
    from nashopt import GNEP
    from nashopt.nonlinear import gnep_base

    N, m = game.n_regular, game.n_leaders
    W = jnp.asarray(game.network.to_scipy().toarray())
    x0, v0 = game.x0 - game.target, game.v0 - game.target
    spent = []
    find_root = gnep_base.root

    def timed_root(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        found = find_root(*arguments, **options)
        spent.append(time.perf_counter() - start)
        return found

    def after(x: jax.Array, move: jax.Array, openness: jax.Array) -> jax.Array:
        return openness * (W @ jnp.r_[x, v0 + move]) + (1 - openness) * x0

    def leader_cost(x: jax.Array, choices: jax.Array) -> jax.Array:
        moves, openness = choices[:-N].reshape(-1, m), choices[-N:]
        _, opinions = jax.lax.scan(lambda x, move: (after(x, move, openness), x), x, moves)
        return (game.Q * jnp.sum(opinions**2) + game.R * jnp.sum(moves**2)) / 2

    def follower_cost(x: jax.Array, choices: jax.Array) -> jax.Array:
        return (
            after(x, choices[:m], choices[-N:]).sum() ** 2 + game.epsilon * jnp.sum(choices[-N:] ** 2)
        ) / 2

    x = x0
    cost = 0.0
    guess = np.r_[np.zeros(game.horizon * m), np.full(N, 0.5)]
    for _ in range(game.horizon):
        unbounded = np.full(len(guess) - N, np.inf)
        costs = [partial(leader_cost, x), partial(follower_cost, x)]
        step = GNEP(
            [len(unbounded), N], costs, lb=np.r_[-unbounded, np.zeros(N)], ub=np.r_[unbounded, np.ones(N)]
        )
        with mock.patch.object(gnep_base, "root", timed_root):
            choices = np.asarray(step.solve(guess, verbose=0, max_nfev=2000).x)
        cost += float(game.Q * x @ x + game.R * choices[:m] @ choices[:m]) / 2
        x = after(x, choices[:m], choices[-N:])
        guess = choices[m:]
    return cost, sum(spent)


def _papers_game(quick: bool) -> list[Row]:
    game = sj.paper_game().replace(target=plain.TARGET, horizon=2 if quick else 20)
    ours = _cost_by(lambda game: _answer(sj.solve(game)), game)
    cost, theirs = _by_nashopt(game)
    require(np.isclose(cost, ours(), rtol=1e-8), "NashOpt reaches another cost")
    our_time = interleaved({"ours": ours}, 50)["ours"]
    name = "the paper's game, in which the followers choose"
    return [
        timing(name, our_time, column="stackjax"),
        timing(name, theirs, column="The best peer") | {"note": "NashOpt"},
        ratio(name, theirs / our_time) | {"column": "Our lead"},
    ]


def peers(quick: bool) -> list[Row]:
    if missing := [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]:
        print(f"peers: SKIPPED, for want of {', '.join(missing)}; the extra peers has them", file=sys.stderr)
        return []
    return _plain_model(quick) + _papers_game(quick)
