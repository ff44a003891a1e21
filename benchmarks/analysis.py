"""The steady state, interventions and recruiting, each beside what a SciPy user would write."""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import stackjax as sj
from benchmarks.measure import (
    Row,
    compiled,
    in_process,
    interleaved,
    peak_gib,
    ratio,
    require,
    seconds,
    timing,
    unlisted,
)
from benchmarks.releases import NO_SLOWER, against, both_releases
from benchmarks.workloads import random_game, real_network

OPENNESS = 0.9
TOL = 1e-10
_twitter = partial(real_network, "twitter_delhi", "edges_twitter.txt", 548, 3638)


def _by_scipy(A: Any, x0: np.ndarray, v0: np.ndarray, solver: Any) -> np.ndarray:
    """From raw weights, as ours is. The system is never formed, which is the quicker."""
    total = A.sum(1)
    y = np.where(total > 0, OPENNESS, 0)
    scale = y / np.where(total > 0, total, 1)
    Ar = A[:, : len(x0)]
    system = scipy.sparse.linalg.LinearOperator(Ar.shape, lambda x: x - scale * (Ar @ x), dtype=float)
    return solver(system, (1 - y) * x0 + scale * (A @ np.r_[0 * x0, v0]), rtol=TOL)[0]


def settle_peak(agents: int) -> float:
    require(sj.steady_state(random_game(0, agents, degree=5), OPENNESS).converged, "it did not settle")
    return peak_gib()


def steady(quick: bool) -> list[Row]:
    game = random_game(0, agents := 300 if quick else 10**6, degree=5)

    def spread(weights: jax.Array, game: sj.Game) -> jax.Array:
        changed = game.replace(network=game.network.with_weights(weights))
        return sj.measures.polarization(sj.steady_state(changed, OPENNESS, tol=TOL).opinions)

    ours, _ = compiled(lambda game: sj.steady_state(game, OPENNESS, tol=TOL).opinions, game)
    given = (game.network.to_scipy(), np.asarray(game.x0), np.asarray(game.v0))
    others = {
        name: partial(_by_scipy, *given, getattr(scipy.sparse.linalg, name))
        for name in ("bicgstab", "cgs", "tfqmr", "gmres")
    }
    exact = np.asarray(sj.steady_state(game, OPENNESS, tol=1e-14).opinions)
    errors = {name: np.abs(run() - exact).max() for name, run in (others | {"ours": ours}).items()}
    require(errors["ours"] < 1e-9, "the steady state is not accurate")
    others = {name: run for name, run in others.items() if errors[name] < 1e-7}
    gradient, _ = compiled(jax.grad(spread), game.network.weights, game)
    times = interleaved({"ours": ours, "gradient": gradient, **others}, 1 if quick else 3)
    best = min(others, key=times.get)
    return [
        timing(f"the steady state of {agents:,} agents", times["ours"]),
        ratio(f"its time, over that of SciPy's fastest, {best}", times["ours"] / times[best], at_most=1),
        unlisted(ratio("its largest error, over SciPy's", errors["ours"] / errors[best])),
        ratio("its gradient in every weight", times["gradient"] / times["ours"], at_most=3, unit="solves"),
        unlisted(ratio("peak memory", in_process(settle_peak, agents), at_most=2, unit="GiB")),
    ]


def _calm(game: sj.Game, budget: float, **options: Any) -> Any:
    return sj.intervene(game, "polarization", budget=budget, openness="degree", symmetric=True, **options)


def intervene_at_scale() -> list[float]:
    game = sj.load_game(
        real_network("brightkite", "out.loc-brightkite_edges", 58_228, 214_078), "random", "none"
    ).game
    found = []
    time = seconds(lambda: found.append(_calm(game, 1000, steps=100)))
    require(found[0].value < found[0].values[0], "nothing was gained")
    return [peak_gib(), time]


def interventions(quick: bool) -> list[Row]:
    game = sj.load_game(_twitter(), "random", "none").game
    count = 5 if quick else 200
    budget = 40
    size = game.n_regular
    x0 = np.asarray(game.x0)
    first, second = (np.asarray(ends, np.int64) for ends in (game.network.listeners, game.network.speakers))
    pairs = np.unique((first * size + second)[(first < second) & (second < size)])
    chosen = np.random.default_rng(0).choice(pairs, count, replace=False)
    mask = np.isin(np.minimum(first, second) * size + np.maximum(first, second), chosen)
    A = (game.network.to_scipy() > 0).astype(float)
    B = (
        scipy.sparse.eye_array(size).tocsc()[:, chosen // size]
        - scipy.sparse.eye_array(size).tocsc()[:, chosen % size]
    )
    base = scipy.sparse.diags_array(1 + A.sum(1)) - A

    def polarization(parts: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the rises and the falls of the chosen weights, with its exact gradient."""
        factor = scipy.linalg.cho_factor((base + B * (parts[:count] - parts[count:]) @ B.T).toarray())
        z = scipy.linalg.cho_solve(factor, x0)
        slope = -2 * (B.T @ scipy.linalg.cho_solve(factor, z - z.mean())) * (B.T @ z)
        return size * z.var(), np.r_[slope, -slope]

    def theirs(method: str) -> float:
        spending = scipy.optimize.LinearConstraint(np.full(2 * count, 2.0), ub=budget)
        bounds = scipy.optimize.Bounds(0, np.repeat([np.inf, 1], count))
        options = {
            "jac": True,
            "bounds": bounds,
            "constraints": spending,
            "tol": 1e-10,
            "options": {"maxiter": 1000},
        }
        return scipy.optimize.minimize(polarization, np.zeros(2 * count), method=method, **options).fun

    values: dict[str, float] = {}
    runs = {"ours": lambda: _calm(game, budget, mask=mask).value} | {
        m: partial(theirs, m) for m in ("SLSQP", "trust-constr")
    }
    times = {
        name: seconds(lambda name=name, run=run: values.update({name: run()})) for name, run in runs.items()
    }
    rows = [timing(f"`intervene` on {count} edges of {size} agents, with compiling", times["ours"])]
    for method in ("SLSQP", "trust-constr"):
        excess = values["ours"] / values[method] - 1
        rows.append(
            unlisted(
                ratio(
                    f"the share by which its polarization exceeds {method}'s", excess, at_most=1e-9, unit=""
                )
            )
        )
        rows.append(ratio(f"its speed-up on SciPy's {method}", times[method] / times["ours"], at_least=1))
    if not quick:
        peak, time = in_process(intervene_at_scale)
        rows += [
            unlisted(ratio("peak memory, for all 214,078 edges of brightkite", peak, at_most=2, unit="GiB")),
            ratio(
                "100 steps of `intervene` on all 214,078 edges of brightkite, with compiling", time, unit="s"
            ),
        ]
    return rows


def rewire(agents: int) -> tuple[float, float]:
    game = random_game(0, agents, leaders=0, degree=5)
    found = []
    change = partial(sj.intervene, game, "polarization", budget=10, norm=2, openness="degree")
    time = seconds(lambda: found.append(change()))
    require(found[0].reason == "converged", "the intervention did not converge")
    return time, found[0].value


def large_intervention(quick: bool) -> list[Row]:
    agents = 50 if quick else 100_000
    with both_releases() as releases:
        calls = {"now": releases["now"]} if quick else releases
        rounds = [
            {release: call(rewire, agents) for release, call in calls.items()}
            for _ in range(2 if quick else 8)
        ]
    times, values = (
        {release: np.median([each[release][k] for each in rounds[1:]]) for release in calls} for k in (0, 1)
    )
    rows = [
        timing(
            f"a second `intervene` with `norm=2`, on {agents:,} agents and {5 * agents:,} edges", times["now"]
        )
    ]
    if "before" in times:
        require(np.isclose(values["now"], values["before"], rtol=1e-10), "the releases disagree")
        rows.append(against("time", times["now"] / times["before"], at_most=NO_SLOWER))
    return rows


def recruit_by(method: str, quick: bool) -> tuple[float, list[str]]:
    """In a process of its own, so that each side compiles for itself. The graph is read once."""
    graph = sj.read_graph(np.c_[np.arange(5), np.arange(1, 6)] if quick else _twitter())
    x0 = np.random.default_rng(0).beta(3, 2, len(graph.ids)) * 2 - 1
    chosen = []
    load = partial(sj.load_game, graph, x0, horizon=2 if quick else 20)
    case = load()

    def by_loop() -> None:
        first_run = sj.solve(case.game)
        for _ in range(1 if quick else 3):
            rest = [name for name in case.follower_ids if name not in chosen]
            terms = case.game.Q * np.sum((first_run.opinions[:-1] - case.game.target) ** 2, 0) / 2
            own = dict(zip(case.follower_ids, terms.tolist(), strict=True))
            # With its own term put back, a recruit gains nothing by ceasing to be counted.
            costs = [
                float(sj.solve(load([*case.leader_ids, *chosen, name]).game).leader_cost) + own[name]
                for name in rest
            ]
            chosen.append(rest[np.argmin(costs)])

    def at_once() -> None:
        chosen.extend(case.follower_ids[i] for i in sj.recruit(case.game, 1 if quick else 3).followers)

    return seconds(by_loop if method == "loop" else at_once), chosen


def recruiting(quick: bool) -> list[Row]:
    (ours, chosen), (loop, expected) = (
        in_process(recruit_by, method, quick, cores=1) for method in ("recruit", "loop")
    )
    require(chosen == expected, "the recruits differ")
    return [
        ratio("`recruit` 3 of 546 followers, with compiling", ours, unit="s"),
        ratio("its speed-up on a loop of `load_game` and `solve`", loop / ours, at_least=5),
    ]
