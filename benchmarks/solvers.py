"""Who is fastest at the paper's size, and what a gradient and float32 cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stackjax as sj
from benchmarks import numpy_baseline
from benchmarks.measure import Row, compiled, interleaved, ratio, require, timing, unlisted
from benchmarks.workloads import random_game, random_games

TOL = 1e-8


def routes(quick: bool) -> list[Row]:
    count, few = (4, 1) if quick else (256, 4)
    default, default_compile = compiled(partial(sj.solve_batch, tol=TOL), random_games(count))
    paper_route = partial(
        sj.solve_batch, tol=TOL, method="alternating", leader="riccati", follower="projected_gradient"
    )
    paper, paper_compile = compiled(paper_route, random_games(few))
    arrays = [
        (g.network.to_scipy().toarray(), np.array(g.x0), np.array(g.v0)) for g in map(random_game, range(few))
    ]

    def in_numpy() -> np.ndarray:
        return np.array([numpy_baseline.controls(*game, TOL) for game in arrays])

    require(default().converged.all() and paper().converged.all(), "a game did not converge")
    for other in (in_numpy(), paper().controls):
        require(np.abs(default().controls[:few] - other).max() < 10 * TOL, "the routes disagree")
    times = interleaved({"default": default, "paper": paper, "numpy": in_numpy}, 1 if quick else 7)
    ours = times["default"] / count
    theirs = times["numpy"] / few
    return [
        unlisted(timing("the default", ours, compile_s=default_compile, axis="solver", at="default")),
        timing(
            "one game by `algorithm1`, the paper's method",
            times["paper"] / few,
            compile_s=paper_compile,
            axis="solver",
            at="paper's route",
        ),
        unlisted(timing("the paper's algorithm in NumPy", theirs, axis="solver", at="NumPy")),
        ratio(
            "speed-up of a batch of different networks on the paper's method in NumPy",
            theirs / ours,
            at_least=70,
        ),
    ]


def gradients(quick: bool) -> list[Row]:
    games = random_games(2, agents=12, horizon=3) if quick else random_games(64)

    def cost(games: sj.Game) -> jax.Array:
        return sj.solve_batch(games, tol=TOL).leader_cost.sum()

    def by_weights(values: dict[str, jax.Array], games: sj.Game) -> jax.Array:
        return cost(games.replace(**values))

    single = jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if leaf.dtype == jnp.float64 else leaf, games)
    programs = {
        "solve": compiled(partial(sj.solve_batch, tol=TOL), games),
        "solve in float32": compiled(sj.solve_batch, single),
        "gradient in every input": compiled(jax.value_and_grad(cost, allow_int=True), games),
    }
    if not quick:
        values = {"Q": jnp.array(0.1), "R": jnp.array(1.0), "epsilon": jnp.array(1.0)}
        programs["gradient in Q, R and ε"] = compiled(jax.value_and_grad(by_weights), values, games)
    runs = {name: run for name, (run, _) in programs.items()}
    exact = runs["solve"]()
    rough = runs["solve in float32"]()
    require(
        rough.converged.all() and np.abs(rough.controls - exact.controls).max() < 1e-4,
        "the precisions disagree",
    )
    require(np.isclose(runs["gradient in every input"]()[0], exact.leader_cost.sum()), "the values disagree")
    times = interleaved(runs, 1 if quick else 15)
    axis = "precision and gradient"
    count = len(games.x0)
    return [
        *(
            unlisted(timing(name, times[name] / count, compile_s=programs[name][1], axis=axis, at=name))
            for name in runs
        ),
        *(
            ratio(f"the time of a {name}, over that of a solve", times[name] / times["solve"], at_most=4)
            for name in list(runs)[1:]
        ),
    ]


def simulation(quick: bool) -> list[Row]:
    """The plain Friedkin-Johnsen model, beside NDlib's."""
    game = random_game(0, 30 if quick else 1000, horizon=20)
    openness = 0.7
    game = game.replace(network=game.network.from_matrix(game.network.to_scipy() > 0))  # NDlib has no weights
    ours, compile_s = compiled(lambda game: sj.simulate(game, 0.0, openness).opinions[-1], game)
    theirs = _ndlib(game, openness)
    require(np.abs(ours() - theirs()).max() < 1e-12, "the simulations disagree")
    times = interleaved({"ours": ours, "theirs": theirs}, 1 if quick else 9)
    return [
        unlisted(timing("`simulate`", times["ours"], compile_s=compile_s, axis="simulator", at="stackjax")),
        unlisted(timing("NDlib's FJModel", times["theirs"], axis="simulator", at="NDlib")),
        ratio("speed-up of `simulate` on NDlib's `FJModel`, 1,000 agents", times["theirs"] / times["ours"]),
    ]


def _ndlib(game: sj.Game, openness: float) -> Callable[[], Any]:
    import networkx as nx
    from ndlib.models.ModelConfig import Configuration
    from ndlib.models.opinions import FJModel

    listeners, speakers = game.network.to_scipy().nonzero()
    initial = dict(enumerate(np.concatenate([game.x0, game.v0]).tolist()))
    graph = nx.DiGraph(zip(speakers.tolist(), listeners.tolist(), strict=True))
    model = FJModel(graph)
    settings = Configuration()
    for node in graph:
        settings.add_node_configuration("stubbornness", node, 1 - openness)
    model.set_initial_status(settings)

    def run() -> np.ndarray:
        model.status = dict(initial)
        model.initial_status = initial
        model.actual_iteration = 1
        model.iteration_bunch(game.horizon, node_status=False)
        return np.array([model.status[node] for node in range(game.n_regular)])

    return run
