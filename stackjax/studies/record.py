"""What a study plays on one game, and what it records of that."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stackjax.analysis.loss_gradient import FloatFields, float_fields
from stackjax.analysis.outcomes import DEFAULT_OUTCOMES, call_on_run, named_outcome
from stackjax.model.costs import camp_costs, leader_costs, nearest_to
from stackjax.model.game import Game, aims_of, given_fields, has_rivals
from stackjax.model.padding import with_true_range
from stackjax.model.results import Path, Solution
from stackjax.model.world import with_model, with_numbers
from stackjax.runtime.strategy import choose_strategy
from stackjax.simulation.baselines import Baselines
from stackjax.simulation.simulate import run_policy
from stackjax.solvers.equilibria import equilibria
from stackjax.solvers.options import choose_config
from stackjax.solvers.solve import solve
from stackjax.studies.columns import (
    AIM,
    BOOKKEEPING,
    CAMP_COST,
    CAMP_SHARE,
    LEADER_COST,
    OPTIONAL_PARAMETERS,
    PARAMETER_COLUMNS,
    leader_in,
    leader_of,
    of_leader,
)
from stackjax.studies.sampler import Sample, Scenario, with_parameters

Row = dict[str, Array]
Outcomes = Callable[..., Any] | Sequence[str] | None

# Names that no outcome may have. The last two are np.savez's own.
_RESERVED = (*BOOKKEEPING, "Q", "R", "epsilon", "target", "file", "allow_pickle")
DIFFERENTIABLE = (*PARAMETER_COLUMNS, *OPTIONAL_PARAMETERS)
_MOST_PULLED_BACK = 8  # numbers among the outcomes; with more, forward mode measures faster


class Runs(NamedTuple):
    """The runs that need no code of the user's, and so can be played on a padded game."""

    run: Path  # under the paper's leaders
    slopes: dict[str, FloatFields]  # of that run, in each differentiated parameter
    counts: Row
    baselines: dict[str, Path]
    derivatives: Row  # of the outcomes, if they were pulled back; there are then no slopes


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Plays a study's game, and makes its row. The fields are those of `Study`.

    In a padded game, `real` marks the followers who are not padding.
    """

    outcomes: Outcomes
    gradients: Sequence[str]
    baselines: Sequence[str]
    trajectories: bool
    equilibria: bool
    options: tuple[tuple[str, Any], ...]  # of `solve`
    taken: tuple[str, ...] = ()  # the names of the columns for the keywords of a user's source

    @property
    def strategy(self) -> str:
        return dict(self.options)["strategy"]

    def play(self, sample: Sample, real: Array | None = None, may_pull_back: bool = False) -> Runs:
        """`may_pull_back` allows reverse mode, which measures faster only where games share a network."""
        game = sample.game
        world, model, _ = self._as_played(sample.scenario)
        if real is not None and world is not None:
            world = with_numbers(world, noise=jnp.where(real, world.noise, 0))
        options = dict(self.options)
        baselines = Baselines(world=world, model=model, key=sample.seed, options=options)

        def under_equilibrium(values: Row) -> tuple[FloatFields, tuple[Game, Path, Array]]:
            own = with_parameters(game, values)
            if real is not None:  # padding follows the target
                own = own.replace(x0=jnp.where(real, own.x0, own.target))
            if real is not None and own.openness is not None:
                own = own.replace(openness=jnp.where(real, own.openness, 0))
            run, iterations = baselines.equilibrium(own)
            return float_fields(run), (own, run, iterations)

        values = {name: _differentiated(game, name) for name in self.gradients}
        slopes: dict[str, FloatFields] = {}
        derivatives: Row = {}

        def outcomes(values: Row) -> tuple[Row, tuple[Game, Path, Array]]:
            _, played = under_equilibrium(values)
            return self._differentiable_outcomes(sample.game, values, played[1], real), played

        if not values:
            _, (game, run, iterations) = under_equilibrium(values)
        elif may_pull_back and baselines.is_plain and self._gains_by_pulling_back(game, real):
            by_outcome, (game, run, iterations) = jax.jacrev(outcomes, has_aux=True)(values)
            derivatives = {
                f"d_{outcome}_d_{name}": each[name] for outcome, each in by_outcome.items() for name in values
            }
        else:
            by_field, (game, run, iterations) = jax.jacfwd(under_equilibrium, has_aux=True)(values)
            slopes = {name: {field: each[name] for field, each in by_field.items()} for name in values}
        counts = {"iterations": iterations}
        if self.equilibria:
            counts["equilibria"] = equilibria(
                game, run, 1, tol=options["tol"], strategy=self.strategy
            ).count.max()
        return Runs(
            run=run,
            slopes=slopes,
            derivatives=derivatives,
            counts=counts,
            baselines={name: baselines.under(game, name, run) for name in self.baselines},
        )

    def _as_played(self, scenario: Scenario) -> Scenario:
        """Policies get the model of `model_error` from their world. The baselines alone need no world."""
        if scenario.model is None or not scenario.policies:
            return scenario
        return scenario._replace(world=with_model(scenario.world, scenario.model), model=None)

    def _gains_by_pulling_back(self, game: Game, real: Array | None) -> bool:
        """The kernel's reverse mode pays for each outcome, and JAX's forward mode for each parameter."""
        options = dict(self.options)
        config = choose_config(game, options["method"], strategy=self.strategy)
        if not choose_strategy(config.strategy).is_fused:
            return False
        shapes = jax.eval_shape(lambda: self._differentiable_outcomes(game, {}, solve(game, **options), real))
        return sum(each.size for each in shapes.values()) <= _MOST_PULLED_BACK

    def _differentiable_outcomes(self, game: Game, values: Row, run: Path, real: Array | None) -> Row:
        row = self._measure(with_parameters(game, values), run, real)
        return {name: value for name, value in row.items() if self._has_derivative(name, value)}

    def row(self, sample: Sample, runs: Runs, real: Array | None = None) -> Row:
        """The game's scalar parameters, its outcomes and their derivatives, and how its solve ended."""
        game, scenario, seed, swept = sample
        scenario = self._as_played(scenario)
        run = runs.run
        row = self._measure(game, run, real) | self._derivatives(game, runs, real)
        row |= _scalars(game, PARAMETER_COLUMNS) | {"converged": run.converged, "status": run.status.max()}
        under_policies = {
            name: run_policy(game, policy, None, scenario.world, seed)[0]
            for name, policy in scenario.policies.items()
        }
        compared = [
            self._compared(name, game, path, real) for name, path in (runs.baselines | under_policies).items()
        ]
        # Only some studies have these columns, so their names are not reserved, and an outcome may clash.
        inputs = (
            swept | _scalars(game, OPTIONAL_PARAMETERS) | ({} if callable(self.outcomes) else _aims(game))
        )
        for columns in (runs.counts, inputs, *compared, self._over_time(run, real)):
            if taken := columns.keys() & row.keys():
                raise ValueError(
                    f"the outcome {min(taken)} has the name of a column that the study adds; rename it"
                )
            row |= columns
        return row

    def _derivatives(self, game: Game, runs: Runs, real: Array | None) -> Row:
        """The derivative of each outcome in each parameter, both through the run and directly."""

        def outcomes(values: Row, floats: FloatFields) -> Row:
            return self._differentiable_outcomes(game, values, dataclasses.replace(runs.run, **floats), real)

        row = dict(runs.derivatives)
        for name, slope in runs.slopes.items():
            value = _differentiated(game, name)
            point = ({name: value}, float_fields(runs.run))
            _, derivatives = jax.jvp(outcomes, point, ({name: jnp.ones_like(value)}, slope))
            row |= {f"d_{outcome}_d_{name}": each for outcome, each in derivatives.items()}
        return row

    def _has_derivative(self, name: str, value: Array) -> bool:
        is_a_count = leader_in(name, CAMP_SHARE) is not None  # which only ever jumps
        return value.dtype.kind == "f" and not is_a_count

    def _compared(self, leaders: str, game: Game, path: Path, real: Array | None) -> Row:
        """The float outcomes under other leaders; NaN where their run failed."""
        return {
            f"{leaders}_{name}": jnp.where(path.converged, value, jnp.nan)
            for name, value in (self._measure(game, path, real) | self._over_time(path, real)).items()
            if value.dtype.kind == "f" and (callable(self.outcomes) or name != "mean_initial")
        }

    def _measure(self, game: Game, run: Path, real: Array | None) -> Row:
        if not callable(self.outcomes):
            usual = _usual(self.outcomes or (), game, run, real) | _of_rivals(game, run)
            # The user's column keeps its name.
            return {f"final_{name}" if name in self.taken else name: value for name, value in usual.items()}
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


def _scalars(game: Game, names: Sequence[str]) -> Row:
    given = given_fields(game)
    return {name: given[name] for name in names if name in given and not given[name].ndim}


def _differentiated(game: Game, name: str) -> Array:
    """The value of a parameter that `gradients` names."""
    if (leader := leader_of(name)) is not None and leader < game.n_leaders and game.R.ndim < 2:
        return jnp.broadcast_to(game.R, game.v0.shape)[leader]
    if (value := getattr(game, name, None)) is None or value.ndim:
        mend = "; with an R for each leader, ask for R[0] and so on" if name == "R" else ""
        raise ValueError(f"gradients needs scalar parameters, and {name} is not a scalar here{mend}")
    return value


def _aims(game: Game) -> Row:
    """A column for each leader's aim, which shows the leaders who are in one camp."""
    return _by_leader(AIM, aims_of(game)) if has_rivals(game) else {}


def _by_leader(stem: str, values: Float[Array, " leaders"]) -> Row:
    return {of_leader(stem, leader): value for leader, value in enumerate(values)}


def _usual(named: Sequence[str], game: Game, run: Path, real: Array | None) -> Row:
    if real is not None:  # at the mean, padding changes no mean, range, or sum of squares about the mean
        mean = jnp.mean(run.opinions, 1, where=real[None], keepdims=True)
        run = with_true_range(
            dataclasses.replace(run, opinions=jnp.where(real[None], run.opinions, mean)), game.v0
        )
    row = {
        name: named_outcome("each of outcomes", name)(game, run, real) for name in (*DEFAULT_OUTCOMES, *named)
    }
    flags = {"brackets_target": run.brackets_target, "left_range": run.left_range}
    return {"mean_initial": run.opinions[0].mean()} | row | flags


def _of_rivals(game: Game, run: Path) -> Row:
    """For each leader: what it and its camp paid, and the share of the followers who end nearest its aim."""
    if not has_rivals(game):
        return {}
    return (
        _by_leader(LEADER_COST, leader_costs(game, run))
        | _by_leader(CAMP_COST, camp_costs(game, run))
        | _by_leader(CAMP_SHARE, nearest_to(aims_of(game), run.opinions[-1]).mean(1, dtype=game.x0.dtype))
    )


def _own(outcomes: Callable[..., Any], game: Game, run: Path) -> Row:
    values = call_on_run(outcomes, run, game)
    values = values if isinstance(values, Mapping) else {"outcome": values}
    for name in values:
        if not (isinstance(name, str) and name.isidentifier()) or name[0] == "_" or name in _RESERVED:
            raise ValueError(
                f"an outcome cannot be called {name!r}; use letters, digits and _, and no column's name"
            )
    return {name: jnp.asarray(value) for name, value in values.items()}


def solver_dependent_columns(outcomes: Outcomes, game: Game) -> set[str]:
    """The columns that follow how a game was solved, which differs between releases and machines."""
    known = {"iterations", "status", "equilibria"}
    if not callable(outcomes):
        return known
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solve, game))
    other = dataclasses.replace(blank, iterations=77 * blank.iterations, residual=0 * blank.residual)
    first = _own(outcomes, game, blank)
    second = _own(outcomes, game, other)
    return known | {name for name in first if not np.array_equal(first[name], second[name], equal_nan=True)}
