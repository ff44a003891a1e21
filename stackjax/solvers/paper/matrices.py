"""`dynamics`: the paper's matrices A, B and d."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stackjax.model.game import Game, require_single
from stackjax.model.problem import fixed_openness, prepare
from stackjax.numerics.inputs import Numbers, as_real
from stackjax.runtime.primitive import isolated


def dynamics(
    game: Game, openness: Numbers | None = None, step: int | None = None
) -> tuple[
    Float[Array, "followers followers"], Float[Array, "followers leaders"], Float[Array, " followers"]
]:
    """The linear system x+ = A x + B u + d that the leaders plan on, with x measured from the target.

    Args:
        game: one game.
        openness: a value for each follower, (N,). By default it is the game's fixed openness.
        step: for a time-varying network, which step's ties to use.

    Returns:
        The paper's A (N, N), B (N, m) and d (N,).

    Examples:
        >>> A, B, d = sj.dynamics(game, np.full(3, 0.5))
        >>> print(A[0], B[0])
        [0.   0.25 0.  ] [0.25 0.  ]
    """
    require_single(game, "dynamics")
    game.network.at(step)  # type: ignore[arg-type]  # refuses a step that a changing network lacks
    if (openness := fixed_openness(game) if openness is None else openness) is None:
        raise ValueError("dynamics needs an openness; give one, or a game that has one")
    openness = as_real("openness", openness)
    if openness.shape != game.x0.shape:
        raise ValueError(f"openness has shape {openness.shape}; give one value a follower, {game.x0.shape}")
    return isolated(_dynamics, game, jnp.asarray(openness, game.x0.dtype), np.int32(step or 0))


@jax.jit
def _dynamics(
    game: Game, openness: Float[Array, " followers"], step: Int[Array, ""]
) -> tuple[
    Float[Array, "followers followers"], Float[Array, "followers leaders"], Float[Array, " followers"]
]:
    problem = prepare(game).at(step % game.horizon)
    A, B, d = problem.matrices(openness)
    return A, B, d * jnp.where(problem.valid, problem.unit, jnp.nan)
