"""What a study plays on one game, and what it records of that."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stackjax.analysis.loss_gradient import Floats, floats_of
from stackjax.analysis.outcomes import LOSSES, scalar_outcome
from stackjax.model.costs import leader_costs
from stackjax.model.game import Game, has_rivals
from stackjax.model.padding import with_true_range
from stackjax.model.results import Path, Solution
from stackjax.model.world import with_numbers
from stackjax.simulation.anticipate import ANTICIPATING_COST, improve_on, plan_stopping
from stackjax.solvers.solve import solve
from stackjax.solvers.equilibria import EQUILIBRIA_COST, equilibria
from stackjax.simulation.random_keys import Use, key_for
from stackjax.simulation.policies import believed, equilibrium, passive
from stackjax.simulation.simulate import play_out
from stackjax.studies.sampler import Drawn
from stackjax.studies.results import BOOKKEEPING, SWEEPABLE

Row = dict[str, Array]
Outcomes = Callable[..., Any] | Sequence[str] | None

_RESERVED = (*BOOKKEEPING, *SWEEPABLE[:4], "file", "allow_pickle")  # the last two are np.savez's own
_MOST_RIVALS = 12  # whose costs each get a column
_GRADIENT_COST = 4  # roughly, in solves


class Played(NamedTuple):
    """The runs that need no code of the user's, and so can be played on a padded game."""

    run: Path  # under the paper's leaders
    slopes: dict[str, Floats]  # of that run, in each differentiated parameter
    counts: Row
    baselines: dict[str, Path]


@dataclasses.dataclass(frozen=True)
class Recorder:
    """The fields are those of `Study`. `real` marks the followers who are no padding, if there is any."""

    outcomes: Outcomes
    gradients: Sequence[str]
    baselines: Sequence[str]
    trajectories: bool
    equilibria: bool
    options: tuple[tuple[str, Any], ...]  # of `solve`

    @property
    def strategy(self) -> str:
        return dict(self.options)["strategy"]

    def play(self, drawn: Drawn, real: Array | None = None) -> Played:
        (game, cast, seed, _), options = drawn, dict(self.options)
        if arrays := sorted(name for name in self.gradients if name not in _scalars(game)):
            raise ValueError(f"gradients needs scalar parameters, and {', '.join(arrays)} is no scalar here")
        world, is_plain = cast.world, cast.world is None and cast.model is None
        if real is not None and world is not None:
            world = with_numbers(world, noise=jnp.where(real, world.noise, 0))

        def under_equilibrium(values: Row) -> tuple[Floats, tuple[Game, Path, Array]]:
            own = game.replace(**values)
            own = own if real is None else own.replace(x0=jnp.where(real, own.x0, own.target))
            if is_plain:
                run = solve(own, **options)
                return floats_of(run), (own, run, run.iterations.sum())
            path, iterations = play_out(own, equilibrium(cast.model, **options), None, world, seed)
            return floats_of(path), (own, path, iterations)

        values = {name: getattr(game, name) for name in self.gradients}
        found, (game, run, iterations) = (
            jax.jacfwd(under_equilibrium, has_aux=True) if values else under_equilibrium
        )(values)
        counts = {"iterations": iterations}
        if self.equilibria:
            counts["equilibria"] = equilibria(
                game, run, 1, tol=options["tol"], strategy=self.strategy
            ).count.max()

        def under(leaders: str) -> Path:
            if leaders == "passive":
                return play_out(game, passive(), None, world, None if is_plain else seed)[0]
            model = game if is_plain else believed(game, cast.model, key_for(seed, Use.MEMORY))
            start = run if is_plain else solve(model, **options)
            plan = improve_on(model, start, plan_stopping(game.x0.dtype), self.strategy)
            if is_plain:
                return plan
            path, _ = play_out(game, plan.controls, None, world, seed)  # planned once, and then kept to
            return dataclasses.replace(path, converged=path.converged & plan.converged)

        slopes = {name: {field: found[field][name] for field in found} for name in values}
        return Played(run, slopes, counts, {leaders: under(leaders) for leaders in self.baselines})

    def row(self, drawn: Drawn, played: Played, real: Array | None = None) -> Row:
        """The game's scalar parameters, its outcomes and their derivatives, and how its solve ended."""
        (game, cast, seed, swept), run = drawn, played.run

        def floats_at(values: Row, floats: Floats) -> Row:
            row = self._measure(game.replace(**values), dataclasses.replace(run, **floats), real)
            return {name: value for name, value in row.items() if value.dtype.kind == "f"}

        row = self._measure(game, run, real)
        for name, slope in played.slopes.items():
            value = getattr(game, name)
            _, found = jax.jvp(
                floats_at, ({name: value}, floats_of(run)), ({name: jnp.ones_like(value)}, slope)
            )
            row |= {f"d_{outcome}_d_{name}": each for outcome, each in found.items()}
        row |= _scalars(game) | {"converged": run.converged, "status": run.status.max()}
        own = {name: play_out(game, each, None, cast.world, seed)[0] for name, each in cast.policies.items()}
        extras = [self._compared(name, game, path, real) for name, path in (played.baselines | own).items()]
        for extra in (played.counts, swept, *extras, self._over_time(run, real)):
            if taken := extra.keys() & row.keys():
                raise ValueError(
                    f"the outcome {min(taken)} has the name of a column that the study adds; rename it"
                )
            row |= extra
        return row

    def _compared(self, leaders: str, game: Game, path: Path, real: Array | None) -> Row:
        """The float outcomes under other leaders; NaN where their run failed."""
        return {
            f"{leaders}_{name}": jnp.where(path.converged, value, jnp.nan)
            for name, value in (self._measure(game, path, real) | self._over_time(path, real)).items()
            if value.dtype.kind == "f" and (callable(self.outcomes) or name != "mean_initial")
        }

    def _measure(self, game: Game, run: Path, real: Array | None) -> Row:
        if not callable(self.outcomes):
            return _usual(self.outcomes or (), game, run, real)
        try:
            return _own(self.outcomes, game, run)
        except AttributeError as error:
            if isinstance(run, Solution):
                raise
            raise ValueError(
                f"to compare, or in a world, outcomes may use only what every kind of run has: {error}"
            ) from None

    def _over_time(self, run: Path, real: Array | None) -> Row:
        if not self.trajectories:
            return {}
        counted = None if real is None else real[None]
        kept = {
            "mean_opinion": jnp.mean(run.opinions, 1, where=counted),
            "spread": jnp.std(run.opinions, 1, where=counted),
            "leader_opinions": run.leader_opinions,
            "mean_openness": jnp.mean(run.openness, 1, where=counted),
        }
        return kept | ({"cost_to_go": run.cost_to_go} if isinstance(run, Solution) else {})

    def cost(self) -> float:
        """Of a row, roughly, in solves."""
        extras = ANTICIPATING_COST * ("anticipating" in self.baselines) + EQUILIBRIA_COST * self.equilibria
        return 1 + _GRADIENT_COST * bool(self.gradients) + extras


def _scalars(game: Game) -> Row:
    return {
        name: value for name in SWEEPABLE if (value := getattr(game, name)) is not None and not value.ndim
    }


def _usual(named: Sequence[str], game: Game, run: Path, real: Array | None) -> Row:
    if real is not None:  # at the mean, padding changes no mean, range, or sum of squares about the mean
        mean = jnp.mean(run.opinions, 1, where=real[None], keepdims=True)
        run = with_true_range(
            dataclasses.replace(run, opinions=jnp.where(real[None], run.opinions, mean)), game.v0
        )
    row = {name: scalar_outcome("each of outcomes", name)(game, run) for name in (*LOSSES, *named)}
    if real is not None:
        row["disagreement"] = jnp.var(run.opinions[-1], where=real)
        row |= {"controversy": jnp.sum(run.opinions[-1] ** 2, where=real)} if "controversy" in row else {}
    if has_rivals(game) and game.n_leaders <= _MOST_RIVALS:
        row |= {f"cost_of_leader_{j + 1}": cost for j, cost in enumerate(leader_costs(game, run))}
    flags = {"brackets_target": run.brackets_target, "left_range": run.left_range}
    return {"mean_initial": run.opinions[0].mean()} | row | flags


def _own(outcomes: Callable[..., Any], game: Game, run: Path) -> Row:
    values = outcomes(run, game) if _takes_the_game(outcomes) else outcomes(run)
    values = values if isinstance(values, Mapping) else {"outcome": values}
    for name in values:
        if not (isinstance(name, str) and name.isidentifier()) or name[0] == "_" or name in _RESERVED:
            raise ValueError(
                f"an outcome cannot be called {name!r}; use letters, digits and _, and no column's name"
            )
    return {name: jnp.asarray(value) for name, value in values.items()}


def _takes_the_game(outcomes: Callable[..., Any]) -> bool:
    """Only if it must, since a second argument with a default is how a lambda holds a value."""
    try:
        inspect.signature(outcomes).bind(None)
    except TypeError:
        return True
    except ValueError:  # it has no signature to read
        pass
    return False


def about_the_search(outcomes: Outcomes, game: Game) -> set[str]:
    """The columns that follow how a game was solved, which differs between releases and machines."""
    known = {"iterations", "status", "equilibria"}
    if not callable(outcomes):
        return known
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solve, game))
    other = dataclasses.replace(blank, iterations=77 * blank.iterations, residual=0 * blank.residual)
    first, second = _own(outcomes, game, blank), _own(outcomes, game, other)
    return known | {name for name in first if not np.array_equal(first[name], second[name], equal_nan=True)}


def column_order(names: Collection[str], inputs: Sequence[str] = ()) -> list[str]:
    """Bookkeeping, parameters, outcomes, then derivatives."""
    leading = [name for name in dict.fromkeys((*BOOKKEEPING, *inputs, *SWEEPABLE)) if name in names]
    return leading + sorted(set(names) - set(leading), key=lambda name: (name.startswith("d_"), name))
