"""Peak memory on large networks. Each case has a process of its own, and includes building the game."""

import jax

import stackjax as sj
from benchmarks.measure import Row, peak_gib, ratio, require
from benchmarks.releases import NO_SLOWER, against, both_releases
from benchmarks.workloads import random_game

CASES = ((200_000, False, 2), (1_000_000, False, 8), (100_000, True, 4))  # agents, with a gradient, GiB


def peak(agents: int, gradient: bool) -> float:
    game = random_game(0, agents, degree=5, heavy_tailed=True)

    def cost(game: sj.Game) -> tuple[jax.Array, jax.Array]:
        solution = sj.solve(game, tol=1e-8)
        return solution.leader_cost, solution.converged

    if gradient:
        slopes, converged = jax.grad(cost, has_aux=True, allow_int=True)(game)
        require(jax.numpy.isfinite(slopes.network.weights).all(), "the gradient is not finite")
    else:
        _, converged = cost(game)
    require(converged, "the game did not converge")
    return peak_gib()


def memory(quick: bool) -> list[Row]:
    rows = []
    for agents, gradient, limit in ((300, False, 2),) if quick else CASES:
        with both_releases(cores=None) as callers:
            peaks = {side: call(peak, agents, gradient) for side, call in callers.items()}
        work = "gradient in every input" if gradient else "solve"
        name = f"peak memory of a {work}, {agents:,} agents and {5 * agents:,} edges"
        rows.append(ratio(name, peaks["now"], at_most=limit, unit="GiB"))
        if "before" in peaks:
            rows.append(against("peak memory", peaks["now"] / peaks["before"], at_most=NO_SLOWER))
    return rows
