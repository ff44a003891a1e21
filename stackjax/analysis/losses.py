"""Scalar outcomes of a run, for `tune`, `sensitivity` and studies. Each takes a solution, path or plan."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from stackjax.model.results import Path
from stackjax.numerics.inputs import as_real

__all__ = ["effort", "fit_to", "leader_cost", "mean_final", "misfit", "target_distance", "variance"]


def leader_cost(solution: Path) -> Array:
    """What the leaders paid over the whole run.

    Args:
        solution: a result of `solve`, `simulate` or `anticipate`.

    Returns:
        A scalar.

    Examples:
        >>> print(sj.losses.leader_cost(sj.solve(game)).round(3))
        0.719
    """
    return solution.leader_cost


def mean_final(solution: Path) -> Array:
    """The followers' mean opinion at the end.

    Args:
        solution: a result of `solve`, `simulate` or `anticipate`.

    Returns:
        A scalar.

    Examples:
        >>> print(sj.losses.mean_final(sj.solve(game)).round(3))
        0.02
    """
    return jnp.mean(solution.opinions[-1])


def target_distance(solution: Path) -> Array:
    """The squared distance of the final mean opinion from the target.

    Args:
        solution: a result of `solve`, `simulate` or `anticipate`.

    Returns:
        A scalar.

    Examples:
        >>> print(sj.losses.target_distance(sj.solve(game)).round(4))
        0.0004
    """
    return (mean_final(solution) - solution.target) ** 2


def variance(solution: Path) -> Array:
    """The variance of the followers' final opinions.

    Args:
        solution: a result of `solve`, `simulate` or `anticipate`.

    Returns:
        A scalar.

    Examples:
        >>> print(sj.losses.variance(sj.solve(game)).round(3))
        0.037
    """
    return jnp.var(solution.opinions[-1])


def effort(solution: Path) -> Array:
    """The sum of the leaders' squared moves.

    Args:
        solution: a result of `solve`, `simulate` or `anticipate`.

    Returns:
        A scalar.

    Examples:
        >>> print(sj.losses.effort(sj.solve(game)).round(3))
        0.023
    """
    return jnp.sum(solution.controls**2)


def misfit(solution: Path, observed: Any) -> Array:
    """The mean squared error of a run against observations.

    Args:
        solution: a result of `solve`, `simulate` or `anticipate`.
        observed: another run, whose opinions and moves both count. Or opinions alone, (n + 1, N), with NaN
            where nothing was observed.

    Returns:
        A scalar.

    Examples:
        >>> solution = sj.solve(game)
        >>> print(sj.losses.misfit(solution, solution.opinions + 0.5).round(6))
        0.25
    """
    if isinstance(observed, Path):
        return misfit(solution, observed.opinions) + _mean_square(
            "controls", solution.controls, observed.controls
        )
    return _mean_square("opinions", solution.opinions, jnp.asarray(as_real("observed", observed)))


def fit_to(observed: Any) -> Callable[[Path], Array]:
    """Make a loss that is the `misfit` against one observed run.

    Args:
        observed: as for `misfit`.

    Returns:
        A function of a solution, for `tune`.

    Examples:
        >>> solution = sj.solve(game)
        >>> print(sj.losses.fit_to(solution)(solution))
        0.0
    """
    observed = observed if isinstance(observed, Path) else as_real("observed", observed)

    def fit(solution: Path) -> Array:
        return misfit(solution, observed)

    fit.__name__ = "misfit"
    return fit


def _mean_square(name: str, values: Array, observed: Array) -> Array:
    if observed.shape != values.shape:
        raise ValueError(
            f"the observed {name} have shape {observed.shape}, but the game's have {values.shape}"
        )
    seen = ~jnp.isnan(observed)
    return jnp.sum(jnp.where(seen, values - observed, 0) ** 2) / seen.sum(dtype=values.dtype)
