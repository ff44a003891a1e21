"""Policies and worlds, beside `solve_batch` and NDlib."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import stackjax as sj
from benchmarks.measure import Row, compiled, interleaved, ratio, require, unlisted
from benchmarks.workloads import EASY, log_uniform, random_game

_CHUNK = 256  # as in solve_batch


def _in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda items, *shared: jax.lax.map(lambda item: function(item, *shared), items, batch_size=_CHUNK)


def _noisy(item: Any, game: sj.Game, gain: Any, **polls: Any) -> jax.Array:
    policy = sj.policies.proportional(gain)
    world = sj.World(noise=0.05, **polls)
    return sj.simulate(game.replace(**item[0]), policy, world=world, key=item[1]).leader_cost


def _sweeps(count: int) -> list[Row]:
    game = random_game(0)
    values = log_uniform(count, EASY)
    keys = jax.random.split(jax.random.key(0), count)

    def papers(values: Any, game: sj.Game) -> jax.Array:
        return sj.simulate(game.replace(**values), sj.policies.equilibrium()).leader_cost

    noisy = _in_chunks(_noisy)
    runs = {
        "batch": compiled(
            lambda values, game: sj.solve_batch(sj.vary(game, **values)).leader_cost, values, game
        )[0],
        "papers": compiled(_in_chunks(papers), values, game)[0],
        "noisy": compiled(noisy, (values, keys), game, 0.5)[0],
        "polls": compiled(
            _in_chunks(partial(_noisy, polled=20, poll_noise=0.1, delay=2)), (values, keys), game, 0.5
        )[0],
        "gradient": compiled(jax.grad(lambda *given: noisy(*given).sum(), 2), (values, keys), game, 0.5)[0],
    }
    require(np.allclose(runs["papers"](), runs["batch"]()), "the policy and the batch disagree")
    times = interleaved(runs, 7)
    polls = ratio(
        "the time of a proportional policy under polls, over that without",
        times["polls"] / times["noisy"],
        at_most=3,
    )
    return [polls] + [
        ratio(f"the time of {name}, over that of `solve_batch`", times[key] / times["batch"], at_most=most)
        for key, name, most in (
            ("papers", "the paper's leaders as a policy", 1.3),
            ("noisy", "a proportional policy under noise", 0.4),
            ("gradient", "that policy and its gradient", 1.0),
        )
    ]


def _camps(count: int) -> list[Row]:
    games = {
        aims: sj.vary(random_game(0, aims=aims), **log_uniform(count, EASY)) for aims in (None, (-0.8, 0.8))
    }
    runs = {aims: compiled(sj.solve_batch, each)[0] for aims, each in games.items()}
    plain, rivals = (float(run().iterations.sum(1).mean()) for run in runs.values())
    quick, slow = interleaved(runs, 7).values()
    return [
        ratio("iterations with two camps, over those without", rivals / plain),
        ratio(
            "the time of an iteration with two camps, over one without",
            slow / rivals / (quick / plain),
            at_most=1.6,
        ),
    ]


def _confidence(agents: int) -> list[Row]:
    """NDlib's iteration updates as many random agents as there are, one after another."""
    import networkx as nx
    from ndlib.models.ModelConfig import Configuration
    from ndlib.models.opinions import HKModel

    graph = nx.gnm_random_graph(agents, 5 * agents, seed=0)
    settings = Configuration()
    settings.add_model_parameter("epsilon", 0.3)
    (model := HKModel(graph)).set_initial_status(settings)
    model.iteration()
    game = sj.load_game(graph, dict(model.status), "none", horizon=50).game
    world = sj.World(confidence=0.3)
    ours, _ = compiled(lambda game: sj.simulate(game, openness=1, world=world).opinions, game)
    times = interleaved({"ours": ours, "theirs": lambda: model.iteration(node_status=False)}, 9)
    speed = times["theirs"] * game.horizon / times["ours"]
    return [ratio(f"speed-up on NDlib's bounded confidence, {agents:,} agents", speed, at_least=100)]


def _growth(agents: int) -> list[Row]:
    world = sj.World(0.05, 3, 0.5)
    policy = sj.policies.proportional(0.5)
    run = jax.jit(lambda game: sj.simulate(game, policy, world=world, key=jax.random.key(0)))
    games = {
        "base": random_game(0, agents),
        "agents": random_game(0, 10 * agents),
        "steps": random_game(0, agents, horizon=200),
    }
    programs = {name: run.lower(game).compile() for name, game in games.items()}
    plans = {name: program.memory_analysis() for name, program in programs.items()}
    memory = {name: plan.temp_size_in_bytes + plan.output_size_in_bytes for name, plan in plans.items()}
    times = interleaved({n: lambda n=n: jax.block_until_ready(programs[n](games[n])) for n in games}, 5)
    return [
        unlisted(
            ratio(f"{what} in a world, with ten times the {name}", sizes[name] / sizes["base"], at_most=15)
        )
        for name in ("agents", "steps")
        for what, sizes in (("time", times), ("memory", memory))
    ]


def policies(quick: bool) -> list[Row]:
    return _confidence(30) if quick else [*_sweeps(512), *_camps(512), *_confidence(1000), *_growth(1000)]
