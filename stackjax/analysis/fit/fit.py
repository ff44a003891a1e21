"""`fit`: the parameters behind observed waves of opinion, with their errors, beside simpler models."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stackjax._caller import option, outside_stackjax
from stackjax._warnings import ConvergenceWarning
from stackjax.analysis.fit.covariates import covariates_of
from stackjax.analysis.fit.draws import Specification, Uncertainty
from stackjax.analysis.fit.estimator import Estimate, Estimator, plain_estimator
from stackjax.analysis.fit.panel import Panel, panel_of
from stackjax.analysis.fit.permutation_test import permutation_test
from stackjax.analysis.fit.plain_model import everyone, ties_of
from stackjax.analysis.fit.result import Fitted
from stackjax.analysis.sensitivity import PARAMETERS
from stackjax.analysis.tune import parameter_names
from stackjax.model.game import Game, require_single
from stackjax.model.target import require_target
from stackjax.numerics.inputs import one_of, refuse_labels, whole_number
from stackjax.numerics.pytrees import replace_unchecked
from stackjax.solvers.options import refuse_unknown_options

_FAR_FROM_DATA = 10  # standard deviations


def fit(
    game: Game | Sequence[Game],
    observed: Any,
    params: str | Sequence[str] | None = None,
    *,
    first_wave: str = "noisy",
    covariates: Any = None,
    clusters: Sequence[Any] | None = None,
    shuffles: int = 99,
    hold_out: int = 0,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Any,
) -> Fitted:
    """Estimate the model's parameters from panel data, by nonlinear least squares.

    The model starts from the first wave of answers, and predicts each later wave. Print the result's
    `summary()` to see the estimates.

    Noise in a first wave that is taken as exact looks like influence, through regression to the mean. So by
    default the first wave is noisy, like the others. No fit separates influence from homophily.

    Args:
        game: one game, or a list of groups of any sizes that share the parameters. A wave is one step, so the
            horizon must reach the last wave. Any fixed openness of the game is ignored.
        observed: the answers, (waves, N), with NaN or a mask where one is missing. For several groups, a list
            of those. If the leaders' answers follow as last columns, the plain model takes them as their
            moves. `Case.observed` reads them from a file.
        params: "openness" alone, for the plain Friedkin-Johnsen model. Or any of the game's scalars "Q", "R"
            and "epsilon". There is no default.
        first_wave: "noisy" estimates the initial opinions too, and "exact" takes the first wave for them. The
            result also holds the other fit. Missing initial opinions are always estimated.
        covariates: a data frame, dict or array with a row for each follower, or a list with one for each
            group. The logit of the openness, or the logarithm of epsilon, is linear in its columns. A column
            of words gets dummies against its first level, and so does an unordered pandas category of three
            levels or more.
        clusters: a label for each group, for cluster-robust standard errors. By default each group is a
            cluster.
        shuffles: the number of permutations in the permutation test of the network.
        hold_out: how many of the last waves to leave out of the fit. The result says how well they are
            predicted.
        bounds: (low, high) for any parameter, by its name.
        options: passed to `solve`.

    Returns:
        A `Fitted`. It has the estimates in `params`, with their `errors` and `intervals`, and the fitted
        `game`. `draws` samples games from the estimate's uncertainty.

    Examples:
        >>> waves = sj.simulate(game, openness=0.4).opinions
        >>> round(sj.fit(game, waves, "openness").params["openness"], 3)
        0.4
    """
    refuse_unknown_options(fit, options)
    one_of("first_wave", first_wave, ("exact", "noisy"))
    if params is None:
        raise ValueError(
            'say what to fit: params="openness" for the plain Friedkin-Johnsen model, '
            'or any of the game\'s "Q", "R" and "epsilon", like params=["R", "epsilon"]'
        )
    is_list = isinstance(game, list | tuple)
    names = parameter_names(params, (*PARAMETERS, "openness"))
    games, waves = _groups(game, observed) if is_list else _groups([game], [observed])
    if (plain := "openness" in names) and len(names) > 1:
        raise ValueError(
            "openness is the plain model's only parameter; fit it by itself, or fit Q, R and epsilon"
        )
    exact = panel_of(games, waves, hold_out)
    views = {"exact": exact, "noisy": dataclasses.replace(exact, noisy=True)}
    columns = covariates_of(covariates, exact.sizes.tolist())
    steps = len(exact.observed) - 1
    _check_sizes(games, waves, exact, names, list(columns), hold_out)
    labels = _clusters(clusters, exact)
    panel = views[first_wave]
    games = games if plain else _as_played(games, exact)
    ties = ties_of(games, steps)
    fixed = plain_estimator(ties or everyone(games, steps), {}, {})
    specification = Specification(
        games=games, panel=panel, names=names, bounds=dict(bounds or {}), covariates=columns, options=options
    )
    estimator = specification.estimator()
    found = {"exact": estimator.estimate(exact, labels)}
    found["noisy"] = estimator.estimate(views["noisy"], labels, found["exact"].best.point)
    is_fixed = plain and not columns and not bounds
    influence = found["noisy"] if is_fixed else fixed.estimate(views["noisy"], labels)
    main = found[first_wave]
    other = found["noisy" if first_wave == "exact" else "exact"]

    rivals = {"model": main.best.predicted, "no_change": np.broadcast_to(panel.first, panel.observed.shape)}
    rivals["openness"] = (main.best if is_fixed else fixed.search(panel)[0]).predicted
    if ties:
        rivals["everyone"] = plain_estimator(everyone(games, steps), {}, {}).search(panel)[0].predicted
    errors = {name: panel.rmse(each) for name, each in rivals.items()}
    held_out = {name: panel.held_out_rmse(each) for name, each in rivals.items() if hold_out}
    share = None
    shuffles = whole_number("shuffles", shuffles, 0)
    if not ties:  # everyone hears everyone, which no shuffle changes
        shuffles = 0
    if ties and shuffles:
        errors["shuffled"], later, share = permutation_test(ties, panel, shuffles)
        held_out |= {"shuffled": later} if hold_out else {}
    parts: tuple[Any, ...] = (
        _fitted_games(games, panel, main, estimator),
        *map(panel.by_group, (panel.observed, main.best.predicted)),
    )
    fitted_game, seen, predicted = parts if is_list else (part[0] for part in parts)
    fitted = Fitted(
        params=main.params,
        errors=main.errors,
        rmse=errors.pop("model"),
        baselines=errors,
        held_out=held_out,
        at_limit=main.at_limit,
        unidentified=tuple(name for name, error in main.errors.items() if not np.isfinite(error)),
        game=fitted_game,
        observed=seen,
        predicted=predicted,
        n_fitted=panel.n_fitted,
        converged=main.converged,
        intervals=main.intervals,
        first_wave=first_wave,
        other={name: getattr(other, name) for name in ("params", "errors", "intervals", "at_limit")},
        influence=(influence.params["openness"], *influence.intervals["openness"]),
        shuffles=shuffles,
        shuffled_share=share,
        n_clusters=main.n_clusters,
        _uncertainty=Uncertainty(
            specification=specification,
            point=main.best.point,
            first=main.best.predicted[0],
            noise=panel.rmse(main.best.predicted),
            spread=main.spread,
        ),
    )
    _warn(fitted, found, estimator, 0 if labels is None else int(labels.max()) + 1)
    return fitted


def _groups(games: Any, waves: Any) -> tuple[list[Game], list[Any]]:
    if not games or not hasattr(waves, "__len__") or len(waves) != len(games):
        raise ValueError(f"there are {len(games)} games; give one or more, and a list with the waves of each")
    for game in games:
        require_single(game, "fit")
    return [replace_unchecked(game, openness=None) for game in games], list(waves)


def _check_sizes(
    games: list[Game], waves: list[Any], panel: Panel, names: list[str], covariates: list[str], hold_out: int
) -> None:
    if clash := set(covariates) & {*PARAMETERS, "openness"}:
        raise ValueError(f"a covariate cannot be called {min(clash)}, as a parameter is; rename it")
    if panel.degrees_of_freedom <= (count := len(names) + len(covariates)):
        raise ValueError(
            f"fitting {count} parameters needs more than {panel.degrees_of_freedom} opinions "
            "after each person's first; "
            f"there are {len(panel.observed)} waves, of which {hold_out} are held out"
        )
    for game, own in zip(games, waves, strict=True):
        if game.horizon < len(own) - 1 and (names != ["openness"] or game.network.n_steps):
            raise ValueError(
                f"{len(own)} waves need a horizon of at least {len(own) - 1}, not {game.horizon}"
            )


def _clusters(labels: Sequence[Any] | None, panel: Panel) -> np.ndarray | None:
    """Each follower's cluster, as a number."""
    if labels is None:
        return panel.groups if len(panel.sizes) > 1 else None
    refuse_labels("clusters", labels)
    if isinstance(labels, str) or len(labels) != len(panel.sizes):
        raise ValueError(f"clusters needs a label for each of the {len(panel.sizes)} groups")
    if missing := [g for g, label in enumerate(labels) if np.any(pd.isna(label)) or not str(label).strip()]:
        raise ValueError(
            f"clusters has no label for {len(missing):,} of the groups (the first is group {missing[0]}); "
            "give each one a label, which may be its own"
        )
    names, numbers = np.unique(list(map(str, labels)), return_inverse=True)
    if len(names) < 2:
        raise ValueError("clustered errors need two clusters or more, and every group has the same label")
    return numbers[panel.groups]


def _as_played(games: list[Game], panel: Panel) -> list[Game]:
    """The games that the game model plays, in which the leaders start from their first wave."""
    steps = len(panel.observed) - 1
    level = outside_stackjax()
    for game in games:
        require_target(game)
    if (panel.leader_opinions != panel.leader_opinions[:1]).any():
        message = "the game chooses its leaders' moves itself, so their later waves are left out of its fit"
        warnings.warn(message, stacklevel=level)
    if longer := [game.horizon for game in games if game.horizon > steps and game.lookahead is None]:
        warnings.warn(
            f"the leaders plan to the game's horizon of {longer[0]}, past the last wave, which changes "
            f"the estimates. The command line's default is to end with the waves, at a horizon of {steps}",
            stacklevel=level,
        )
    firsts = np.split(panel.leader_opinions[0], np.cumsum([game.n_leaders for game in games])[:-1])
    return [
        game if np.array_equal(game.v0, v0) else game.replace(v0=v0)
        for game, v0 in zip(games, firsts, strict=True)
    ]


def _fitted_games(games: list[Game], panel: Panel, found: Estimate, estimator: Estimator) -> list[Game]:
    values = estimator.values_at(found.best.point) | {"x0": found.best.predicted[0]}
    shared = {name: float(value) for name, value in values.items() if not np.ndim(value)}
    own = {name: value for name, value in values.items() if name not in shared}
    parts = zip(games, *map(panel.by_group, own.values()), strict=True)
    return [game.replace(**shared, **dict(zip(own, each, strict=True))) for game, *each in parts]


def _warn(fitted: Fitted, found: dict[str, Estimate], estimator: Estimator, clusters_given: int) -> None:
    messages = []
    count = len(fitted.params)
    if clusters_given and (informative := fitted.n_clusters or 1) < clusters_given:
        messages.append(
            f"{clusters_given - informative:,} of the {clusters_given:,} clusters say nothing of the "
            "parameters, as dropouts and people alone do, and are not counted"
            + ("" if fitted.n_clusters else "; so the errors take the answers as independent")
        )
    if fitted.unidentified and fitted.n_clusters and fitted.n_clusters <= count:
        messages.append(
            f"no standard error is finite, because there are too few clusters: {count} parameters need "
            f"at least {count + 1}, and there are {fitted.n_clusters}. Cluster more finely, or fit fewer "
            "covariates"
        )
    elif fitted.unidentified:
        ratio = " Only the ratio of Q to R changes any move, so Q was held; fit R alone for its error."
        messages.append(
            f"the data cannot tell apart values of {', '.join(fitted.unidentified)}, "
            f"so no standard error is finite there.{ratio if estimator.held else ''}"
        )
    if fitted.at_limit:
        messages.append(
            f"{', '.join(fitted.at_limit)} ended on a limit, where a standard error does not hold"
        )
    own = found[fitted.first_wave].at_means
    intercept = estimator.names[-1] if estimator.design else None
    if estimator.design and intercept and estimator.design.distance_to_zero > _FAR_FROM_DATA:
        messages.append(
            f"{intercept} and its error are for covariates of 0, which lie far outside the data, so they "
            f"say little. At the covariates' means it is {own[intercept][0]:.4g}. Centre the covariates"
        )
    for name, (value, error) in own.items() if fitted.first_wave == "exact" else ():
        exact, noisy = (found[view].at_means[name][0] for view in ("exact", "noisy"))
        if abs(exact - noisy) > max(2 * error, 1e-4 * abs(value)):
            where = " at the covariates' means" if name == intercept else ""
            messages.append(
                f"{name}{where} is {exact:.4g} if the first wave is exact, and {noisy:.4g} if it is noisy "
                f"too. Noise in a first wave looks like influence; {option('first_wave')} chooses"
            )
    if domination := fitted.domination():
        messages.append(domination)
    for message in messages:
        warnings.warn(message, stacklevel=outside_stackjax())
    if not fitted.converged:
        message = "fit ran out of evaluations, so its estimates may not be a minimum"
        warnings.warn(message, ConvergenceWarning, stacklevel=outside_stackjax())
