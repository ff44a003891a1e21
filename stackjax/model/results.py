"""What `simulate`, `solve` and `anticipate` return."""

import dataclasses
import enum
import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int

from stackjax._caller import outside_stackjax
from stackjax._warnings import ConvergenceWarning
from stackjax.migrations.pickles import public
from stackjax.model.game import Game
from stackjax.model.printing import is_known, printout
from stackjax.model.problem import Problem, opinion_bounds, shown_openness
from stackjax.numerics.inputs import checked_index, is_traced
from stackjax.runtime.exporting import exportable


class Status(enum.IntEnum):
    """How one step ended. The codes are stored in files, so they never change.

    Examples:
        >>> sj.Status(int(sj.solve(game).status[0])).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_ITER = 1
    REPLY_FAILED = 2
    NOT_FINITE = 3
    INVALID_INPUT = 4
    BAD_MOVE = 5


_ADVICE = {
    Status.MAX_ITER: "the iteration cap was reached; raise max_iter or tol. "
    "If you chose float32 or another method, try float64 and the default method",
    Status.REPLY_FAILED: "a player's best response was not found; use float64, or a larger R or epsilon",
    Status.NOT_FINITE: "a value became NaN or infinite; rescale the opinions and weights, or use float64",
    Status.INVALID_INPUT: "the input is invalid; build the game outside jit, vmap and grad to see why. "
    "If you gave a World a rule for ties, its weights must be finite, "
    "and not negative unless the network is signed",
    Status.BAD_MOVE: "the policy's move was NaN or infinite",
}


def explain(status: Int[ArrayLike, "..."]) -> str:
    """The gravest cause of failure among these codes, with what to do about it."""
    return _ADVICE[Status(int(np.max(status)))]


@public
@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """One run of a game with N followers, m leaders and n steps. Opinions are in your own units.

    Attributes:
        opinions: the followers' opinions, (n + 1, N), starting with x0.
        openness: the followers' openness at each step, (n, N).
        controls: the leaders' moves u, (n, m).
        leader_opinions: the opinions v0 + u that the leaders voiced, (n, m).
        follower_cost: the followers' cost at each step, (n,).
        leader_cost: the leaders' cost over the whole run.
        target: the game's target.
        brackets_target: whether the target always lay between two leaders, which is the paper's Assumption 1.
        left_range: whether a leader ever left the range of all the initial opinions.
        status: a code of `Status` for each step, (n,).
        converged: whether every step's status is `CONVERGED`.

    Examples:
        >>> sj.simulate(game).opinions.shape
        (5, 3)
    """

    opinions: Float[Array, "*batch horizon_plus_1 followers"]
    openness: Float[Array, "*batch horizon followers"]
    controls: Float[Array, "*batch horizon leaders"]
    leader_opinions: Float[Array, "*batch horizon leaders"]
    follower_cost: Float[Array, "*batch horizon"]
    leader_cost: Float[Array, "*batch"]
    target: Float[Array, "*batch"]
    brackets_target: Bool[Array, "*batch"]
    left_range: Bool[Array, "*batch"]
    status: Int[Array, "*batch horizon"]
    converged: Bool[Array, "*batch"]

    def __getitem__(self, index: Any) -> Self:
        """One run of a batch. A slice, a mask or a list of numbers gives a smaller batch."""
        if not np.ndim(self.converged):
            raise TypeError("one run has no entries, as a batch of runs has; read its fields by name")
        index = checked_index(index, len(self.converged))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)

    def __repr__(self) -> str:
        title = type(self).__name__
        shape: tuple[int, ...] = getattr(self.openness, "shape", ())
        if len(shape) >= 2 and hasattr(self.controls, "shape"):
            batch = f"{' x '.join(map(str, shape[:-2]))} games of " if len(shape) > 2 else ""
            title += (
                f": {batch}{shape[-1]:,} followers, {self.controls.shape[-1]:,} leaders, {shape[-2]:,} steps"
            )
        failed = is_known(self.status) and np.any(self.status)
        means = (
            np.asarray(self.opinions).mean(-1)[..., [0, -1]].T
            if is_known(self.opinions) and len(shape) >= 2
            else None
        )
        return printout(
            title,
            converged=self.converged,
            cause=explain(self.status) if failed else None,
            leader_cost=self.leader_cost,
            **{name: getattr(self, name, None) for name in ("equilibrium_cost", "passive_cost")},
            **{"mean opinion": None if means is None else dict(zip(("first", "last"), means, strict=True))},
            controls=self.controls,
            left_range=self.left_range,
        )


@public
@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Path):
    """A run in which each step is an equilibrium. It has all the fields of a `Path`, and these.

    Attributes:
        cost_to_go: the cost of the leaders' plan at each step, (n,).
        iterations: at each step, the iterations of the search that ended it, (n,).
        residual: at each step, the fixed-point residual that `solve` compares with `tol`, (n,).

    Examples:
        >>> print(f"{sj.solve(game).cost_to_go[0]:.2f}")
        0.83
    """

    cost_to_go: Float[Array, "*batch horizon"]
    iterations: Int[Array, "*batch horizon"]
    residual: Float[Array, "*batch horizon"]


@public
@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Path):
    """A run whose moves locally minimise the leader cost. It has all the fields of a `Path`, and these.

    Attributes:
        equilibrium_cost: the leader cost under `solve`, or NaN if that failed.
        passive_cost: the leader cost if the leaders never move.
        iterations: how often the search evaluated the leader cost.

    Examples:
        >>> plan = sj.anticipate(game)
        >>> print(plan.leader_cost < plan.equilibrium_cost)
        True
    """

    equilibrium_cost: Float[Array, "*batch"]
    passive_cost: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]


def assemble_path(
    game: Game,
    problem: Problem,
    x_next: Float[Array, "horizon followers"],
    y: Float[Array, "horizon followers"],
    u: Float[Array, "horizon leaders"],
    status: Int[Array, " horizon"],
    error: Float[Array, " horizon"] | float = 0,
) -> Path:
    """Build a path from each step's outcome in the problem's units, the moves being right to `error`."""
    # No number from an invalid game can pass for an answer.
    nan_if_invalid = jnp.where(problem.valid, 1, jnp.nan)
    unit = problem.unit * nan_if_invalid
    follower_cost = jax.vmap(problem.follower_cost)(x_next, y) * unit * unit
    x = jnp.concatenate([problem.x0[None], x_next[:-1]])
    running = jax.vmap(lambda x, u, ties: problem.during(ties).running_cost(x, u))(x, u, problem.ties_by_step)
    leader_cost = (running.sum() + problem.terminal_cost(x_next[-1], y[-1])) * unit * unit
    finite = jnp.isfinite(follower_cost + leader_cost)
    status = jnp.where(finite | (status > 0), status, Status.NOT_FINITE.value)
    status = jnp.where(problem.valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)

    eps = jnp.finfo(u.dtype).eps
    initial = jnp.concatenate([problem.x0, problem.v0])
    reached = problem.v0[None] + u
    lowest = reached.min(1, initial=jnp.inf)
    highest = reached.max(1, initial=-jnp.inf)
    slack = 8 * eps * jnp.abs(initial).max() + error
    v = game.v0[None] + u * unit
    if (bounds := opinion_bounds(game)) is not None:
        # v0 + (low - v0) need not be low.
        rounding = jax.lax.stop_gradient(jnp.clip(v, bounds[0][None], bounds[1][None]) - v)
        v += jnp.where(jnp.abs(rounding) <= 8 * eps * (jnp.abs(v) + jnp.abs(game.v0)[None]), rounding, 0)
    return Path(
        opinions=jnp.concatenate([game.x0[None], x_next * unit + game.target]),
        openness=shown_openness(game, y) * nan_if_invalid,
        controls=u * unit,
        leader_opinions=v,
        follower_cost=follower_cost,
        leader_cost=leader_cost,
        target=game.target,
        brackets_target=((lowest <= slack) & (highest >= -slack)).all() & problem.valid,
        left_range=((lowest < initial.min() - slack) | (highest > initial.max() + slack)).any(),
        status=status,
        converged=(status == Status.CONVERGED.value).all(),
    )


def require_run_of(game: Game, run: Path) -> None:
    if not isinstance(run, Path):
        raise ValueError(
            f"solution must be a result of solve, simulate or anticipate; got {type(run).__name__}"
        )
    expected = ((game.horizon, game.n_regular), (game.horizon, game.n_leaders))
    if (found := (run.openness.shape, run.controls.shape)) != expected:
        raise ValueError(
            f"solution has openness and controls of shapes {found}, but this game's are {expected}"
        )


def warn_if_failed(path: Path, caller: str) -> None:
    """Warn about a concrete result that did not converge. A traced one can only carry its status."""
    if not is_traced(path.status):
        warn_of(jax.device_get(path.status), caller)


def warn_of(status: Int[np.ndarray, "*batch horizon"], caller: str) -> None:
    if not status.any():
        return
    failed = np.flatnonzero(status if status.ndim == 1 else status.any(-1))
    unit = "steps" if status.ndim == 1 else "games"
    where = f"{len(failed)} of {len(status)} {unit} (the first has index {failed[0]})"
    cause = explain(status[failed[0]] if status.ndim == 1 else status)  # later steps fail in its wake
    warnings.warn(
        f"{caller} did not converge in {where}: {cause}", ConvergenceWarning, stacklevel=outside_stackjax()
    )
