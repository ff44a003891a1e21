"""Run by `test_first_use`: is a function traced once, if it is the first of stackjax's that a process uses?

Each gets a fork of this process, in which nothing but JAX and the bare package has been imported.
"""

import importlib
import os
import sys
import traceback

for module in sys.argv[1].split():
    importlib.import_module(module)
jax = sys.modules["jax"]
sj = sys.modules["stackjax"]
jnp = jax.numpy


def game(x):
    network = sj.Network.from_matrix([[0, 1, 1], [1, 0, 1]])
    return sj.Game(network, jnp.stack([x, 2 * x]), [-1], horizon=2)


def run(x):
    return sj.simulate(game(x), openness=0.5)


# `x` is a traced number.
CALLS = {
    "Game": game,
    "Network": lambda x: sj.Network.from_matrix(jnp.full((2, 3), x)),
    "RandomGames": lambda x: sj.RandomGames(agents=8)(jax.random.key(0)),
    "World": lambda x: sj.World(noise=x),
    "algorithm1": lambda x: sj.algorithm1(game(x)),
    "anticipate": lambda x: sj.anticipate(game(x)),
    "backward_recursion": lambda x: sj.backward_recursion(x * jnp.eye(2), jnp.ones((2, 1)), 1.0, 1.0, 2),
    "box_qp": lambda x: sj.box_qp(x * jnp.eye(2), jnp.ones(2)),
    "dynamics": lambda x: sj.dynamics(game(x), jnp.ones(2)),
    "equilibria": lambda x: sj.equilibria(game(x), run(x)),
    "leader_costs": lambda x: sj.leader_costs(game(x), run(x)),
    "load_game": lambda x: (
        sj.load_game(importlib.import_module("networkx").path_graph(4), [-0.1, 0.2, 0.3, 0.4]).game
    ),
    "losses": lambda x: sj.losses.effort(run(x)),
    "measures": lambda x: sj.measures.polarization(jnp.full(2, x)),
    "paper_game": lambda x: sj.paper_game(),
    "policies": lambda x: sj.simulate(game(x), sj.policies.equilibrium()),
    "reset": lambda x: sj.reset(game(x)),
    "simulate": run,
    "social_power": lambda x: sj.social_power(game(x), 0.5),
    "solve": lambda x: sj.solve(game(x)),
    "solve_batch": lambda x: sj.solve_batch(sj.stack([game(x)] * 2)),
    "stack": lambda x: sj.stack([game(x)] * 2),
    "steady_state": lambda x: sj.steady_state(game(x), 0.5),
    "step": lambda x: sj.step(game(x), sj.reset(game(x)), [0.1]),
    "vary": lambda x: sj.vary(game(x), R=jnp.ones(2)),
    "verify": lambda x: sj.verify(game(x), run(x)),
}


def count_traces(name):
    """Tracing is all that JAX's cache is asked for, so nothing is compiled."""
    traces = []

    @jax.jit
    def function(x):
        traces.append(name)
        return CALLS[name](x)

    function.trace(0.5)
    function.trace(0.5)
    return len(traces)


def everything_else(x):
    """Every module that can load late, ours or a dependency's."""
    for name in sj.__all__:
        getattr(sj, name)
    for module in ("chex", "jaxopt", "optax"):
        importlib.import_module(module)
    return x


CALLS["everything else"] = everything_else

for name in sys.argv[2:] or CALLS:
    if child := os.fork():
        os.waitpid(child, 0)
        continue
    try:
        print(f"{name}: {count_traces(name)}", flush=True)
    except Exception:
        print(f"{name}: {traceback.format_exc()!r}", flush=True)
    os._exit(0)
