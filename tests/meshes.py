"""Run by `test_meshes`, on four devices: each solver and its gradient, under each way to share out work."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import stackjax as sj
from tests.games import known_game

jax.config.update("jax_enable_x64", True)
GAME = known_game()


def differentiable(t, shared):
    game = GAME.replace(R=t, epsilon=shared)
    return (
        sj.solve(game).leader_cost
        + sj.simulate(game, t).leader_cost
        + sj.steady_state(game, t * shared).opinions[0]
        + sj.social_power(game, t).power[0]
        + sj.box_qp(jnp.eye(2) * t, -jnp.ones(2) * shared).y[0]
        + sj.backward_recursion(jnp.eye(2) * t, jnp.ones((2, 1)), shared, 1.0, 2).K.sum()
        + sj.dynamics(game, jnp.full(3, t))[2][0]
    )


def everything(t, shared):
    game = GAME.replace(R=t, epsilon=shared)
    plan = sj.anticipate(game)
    batch = sj.solve_batch(sj.vary(game, Q=jnp.array([1.0, 2.0])))
    others = (
        sj.verify(game, plan).leaders[0] + sj.equilibria(game, plan).cost_to_go[0, 0] + batch.leader_cost[1]
    )
    return plan.passive_cost + others + sj.algorithm1(game).leader_cost


def policies(t, shared):
    def mine(seen):
        return sj.policies.equilibrium()(seen) - t * seen.opinions.mean()

    world = sj.World(shared, 2, 1.0, 0.1)
    key = jax.random.key(0)
    return sum(
        sj.simulate(GAME, each, None, world, key).leader_cost for each in (mine, sj.policies.proportional(t))
    )


def check(function, with_gradient, ways):
    values = np.array([[0.1, 0.3], [0.5, 0.9]])
    shared = np.float64(0.2)
    mapped = jax.vmap(jax.vmap(function, (0, None)), (0, None))

    def run(mapped, values):
        def total(*given):
            return (each := mapped(*given)).sum(), each

        found = jax.jit(jax.grad(total, (0, 1), has_aux=True) if with_gradient else total)(values, shared)
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])

    expected = run(mapped, values)
    for way, names, kind in ways:
        mesh = jax.make_mesh(
            (2,) * len(names), tuple(names), (kind,) * len(names), devices=jax.devices()[: 2 ** len(names)]
        )
        spec = PartitionSpec(*names)
        shared_out = jax.shard_map(mapped, mesh=mesh, in_specs=(spec, PartitionSpec()), out_specs=spec)
        with jax.set_mesh(mesh):
            found = run(
                shared_out if way == "shard_map" else mapped,
                jax.device_put(values, NamedSharding(mesh, spec)),
            )
        np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=f"{way} over {names}")


if __name__ == "__main__":
    two_axes = [("shard_map", "ab", AxisType.Auto), ("explicit", "ab", AxisType.Explicit)]
    if sys.argv[1] == "gradients":
        check(
            differentiable,
            True,
            [("shard_map", "a", AxisType.Explicit), two_axes[1]],
        )
    elif sys.argv[1] == "policies":
        check(policies, True, two_axes)
    else:
        check(everything, False, two_axes)
