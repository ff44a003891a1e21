"""The losses and measures that can be given by name."""

import inspect
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis import losses, measures
from stackjax.model.batching import one_game
from stackjax.model.costs import camp_cost
from stackjax.model.game import Game, has_rivals
from stackjax.model.notes import SHARED_COST
from stackjax.model.printing import is_known
from stackjax.model.results import Path
from stackjax.numerics.inputs import one_of

ScalarOutcome = Callable[..., Array]  # (game, solution, *data) -> scalar


class NamedOutcome(NamedTuple):
    """An outcome that can be given by name, as a function of the run or of the final opinions."""

    label: str  # for a figure, with its units
    of_run: Callable[[Path], Array] | None = None
    of_opinions: Callable[[Game, Array], Array] | None = None  # which a steady state has too
    # Of a padded game's final opinions and who is real. Needed only if padding at the mean would change it.
    of_padded: Callable[[Array, Array], Array] | None = None
    of_game_and_run: Callable[[Game, Path], Array] | None = None

    def __call__(self, game: Game, run: Path, real: Array | None = None) -> Array:
        if real is not None and self.of_padded is not None:
            return self.of_padded(run.opinions[-1], real)
        if self.of_game_and_run is not None:
            return self.of_game_and_run(game, run)
        if self.of_run is not None:
            return self.of_run(run)
        assert self.of_opinions is not None
        return self.of_opinions(game, run.opinions[-1])


OUTCOMES = {
    "leader_cost": NamedOutcome("leader cost (cost units)", of_run=losses.leader_cost),
    "mean_final": NamedOutcome(
        "final mean opinion (opinion units)",
        of_opinions=lambda game, opinions: opinions.mean(),
    ),
    "target_distance": NamedOutcome(
        "distance from target (opinion units²)",
        of_opinions=lambda game, opinions: (opinions.mean() - game.target) ** 2,
    ),
    "variance": NamedOutcome(
        "final variance (opinion units²)",
        of_opinions=lambda game, opinions: opinions.var(),
        of_padded=lambda opinions, real: opinions.var(where=real),
    ),
    "effort": NamedOutcome("leaders' effort (opinion units²)", of_run=losses.effort),
    "polarization": NamedOutcome(
        "polarization (opinion units²)", of_opinions=lambda game, opinions: measures.polarization(opinions)
    ),
    "edge_disagreement": NamedOutcome(
        "edge disagreement (weight × opinion²)",
        of_opinions=lambda game, opinions: measures.edge_disagreement(game.network, opinions),
    ),
    "controversy": NamedOutcome(
        "controversy (opinion units²)",
        of_opinions=lambda game, opinions: measures.controversy(opinions),
        of_padded=lambda opinions, real: jnp.sum(opinions**2, where=real),
    ),
}
DEFAULT_OUTCOMES = ("leader_cost", "mean_final", "target_distance", "variance", "effort")  # of a study
OF_OPINIONS = {name: outcome.of_opinions for name, outcome in OUTCOMES.items() if outcome.of_opinions}


def named_outcome(role: str, name: str) -> NamedOutcome:
    if isinstance(name, str) and (found := re.fullmatch(r"camp_cost\[(0|[1-9]\d*)\]", name)):
        return NamedOutcome(name, of_game_and_run=partial(_cost_of_camp, int(found[1])))
    one_of(role, name, OUTCOMES)
    return OUTCOMES[name]


def _cost_of_camp(leader: int, game: Game, run: Path) -> Array:
    if leader >= game.n_leaders:
        raise ValueError(f"there is no leader {leader}, counting from 0: the game has {game.n_leaders}")
    return jnp.asarray(camp_cost(game, run, [leader]))


def camp_cost_name(leader: int) -> str:
    return f"camp_cost[{leader}]"


def camps_in(game: Game) -> dict[int, float]:
    """Each camp's first leader and its aim, if there are rivals. Of a batch, in the first game with any."""
    if not has_rivals(one_game(game, "a loss") if game.is_batch else game) or not is_known(game.aims):
        return {}
    for aims in np.atleast_2d(np.asarray(game.aims)).tolist():
        if len(set(aims)) > 1:
            return {aims.index(aim): aim for aim in dict.fromkeys(aims)}
    return {}


def no_shared_cost(choices: Iterable[str], for_all: str) -> ValueError:
    return ValueError(
        f"rival leaders share no cost, so say which camp's is meant: {' or '.join(choices)}. "
        f"{for_all} gives {SHARED_COST}"
    )


def default_loss(role: str, games: Iterable[Game]) -> str:
    """The leaders' cost, if they have one in common. A game may be a batch."""
    for camps in filter(None, map(camps_in, games)):
        choices = (f'{role}="{camp_cost_name(leader)}" (aim {aim:g})' for leader, aim in camps.items())
        raise no_shared_cost(choices, f'{role}="leader_cost"')
    return "leader_cost"


def scalar_outcome(role: str, outcome: str | Callable[..., Array]) -> ScalarOutcome:
    """Look up a named outcome, or make a function of the user's refuse to return anything but a scalar."""
    if callable(outcome):
        return lambda game, run, *data: as_scalar(
            role, outcome(run, *data) if data else call_on_run(outcome, run, game)
        )
    named = named_outcome(role, outcome)
    return lambda game, solution: named(game, solution)


def call_on_run(function: Callable[..., Any], run: Path, game: Game) -> Any:
    """Call a user's loss, with the game only if it requires a second argument.

    A second argument with a default does not count, since that is how a lambda holds a value.
    """
    # A wrapper that only passes its arguments on, as `jax.jit` does, needs what it wraps.
    signature = _own_signature(inspect.unwrap(function, stop=lambda each: _own_signature(each) is not None))
    return function(run, game) if signature is not None and _needs_two(signature) else function(run)


def _needs_two(signature: inspect.Signature) -> bool:
    def accepts(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    return accepts(2) and not accepts(1)


def _own_signature(function: Callable[..., Any]) -> inspect.Signature | None:
    """A function's signature, or None if it has none or only passes its arguments on."""
    if isinstance(function, jax.stages.Wrapped):  # which reports the innermost function's
        return None
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:
        return None
    first = next(iter(signature.parameters.values()), None)
    return None if first is not None and first.kind is first.VAR_POSITIONAL else signature


def name_of(outcome: Any, otherwise: str) -> str:
    """What to call it in a figure."""
    name = outcome if isinstance(outcome, str) else getattr(outcome, "__name__", "")
    return name if name.isidentifier() else otherwise


def as_scalar(role: str, value: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape or value.dtype.kind != "f":
        raise ValueError(f"{role} must return a float scalar, got {value.dtype} of shape {value.shape}")
    return value
