"""Figures of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from stackjax.analysis.fit.result import BASELINES
from stackjax.numerics.arrays import one_of
from stackjax.numerics.pytrees import fields_of
from stackjax.plots.style import GREY, OPINION, axes, legend, line, literal, quantity, short, target_line

if TYPE_CHECKING:
    from stackjax.analysis.fit.result import Fitted


def _side_by_side(fitted: "Fitted") -> tuple[np.ndarray, np.ndarray]:
    observed, predicted = (
        np.hstack(each) if isinstance(each, list) else each for each in (fitted.observed, fitted.predicted)
    )
    return observed, predicted


def _target(fitted: "Fitted") -> float | None:
    targets = {
        float(game.target) for game in (fitted.game if isinstance(fitted.game, list) else [fitted.game])
    }
    return None if "openness" in fitted.params or len(targets) > 1 else targets.pop()


def _rows(ax: Axes, names: Any) -> None:
    ax.set_yticks(range(len(names)), list(map(short, names)), fontsize="small")
    literal(ax.get_yticklabels())
    ax.set_ylim(len(names) - 0.5, -0.5)


def estimates(fits: "Fitted | Mapping[str, Fitted]", name: str | None = None, ax: Axes | None = None) -> Axes:
    """A parameter with its 95% interval, under both views of the first wave.

    Args:
        fits: a result of `fit`, or several by name.
        name: the parameter; by default the first.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sj.plots.estimates(sj.fit(game, sj.solve(game).opinions, "openness"))
    """
    fits = fits if isinstance(fits, Mapping) else {"": fits}
    known = next(iter(fits.values())).params
    name = name or next(iter(known))
    one_of("name", name, known)
    label = {"openness": "openness (share, 0 to 1)", "Q": "Q", "R": "R", "epsilon": "epsilon"}.get(
        name, f"coefficient of {name}"
    )
    has_covariates = known.keys() - {"openness", "Q", "R", "epsilon"}
    label += ", where the covariates are 0" if has_covariates and name in ("openness", "epsilon") else ""
    ax = axes(ax, "Estimates, with 95% intervals", label)
    for number, view in enumerate(("exact", "noisy")):
        own = [fields_of(each) if each.first_wave == view else each.other for each in fits.values()]
        values = np.array([each["params"][name] for each in own])
        low, high = np.transpose([each["intervals"][name] for each in own])
        style: dict[str, Any] = line(number) | {
            "linestyle": "none",
            "capsize": 3,
            "label": f"first wave {view}",
        }
        ax.errorbar(
            values,
            np.arange(len(own)) + 0.24 * number - 0.12,
            xerr=np.abs([values - low, high - values]),
            **style,
        )
    if name in ("Q", "R", "epsilon"):
        ax.set_xscale("log")
    else:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0.5)
    _rows(ax, fits)
    legend(ax)
    return ax


def baselines(fits: "Fitted | Mapping[str, Fitted]", ax: Axes | None = None) -> Axes:
    """The fit's error beside that of each simpler account.

    Args:
        fits: a result of `fit`, or several by name.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sj.plots.baselines(sj.fit(game, sj.solve(game).opinions, "openness"))
    """
    fits = fits if isinstance(fits, Mapping) else {"": fits}
    ax = axes(ax, f"Errors, first wave {next(iter(fits.values())).first_wave}", "RMSE (opinion units)")
    series = {}
    for name, each in fits.items():
        series[short(name) or "fitted waves"] = {"model": each.rmse} | each.baselines
        series |= {f"{short(name)} held out".strip(): each.held_out} if each.held_out else {}
    shown = [name for name in BASELINES if any(name in errors for errors in series.values())]
    for number, (label, errors) in enumerate(series.items()):
        places = np.arange(len(shown)) + 0.5 * ((number + 0.5) / len(series) - 0.5)
        style: dict[str, Any] = line(number + 2) | {"linestyle": "none", "label": label}  # unlike the views
        ax.plot([errors.get(name, np.nan) for name in shown], places, **style)
    ax.locator_params(axis="x", nbins=4)
    _rows(ax, [BASELINES[name] for name in shown])
    legend(ax)
    return ax


def fitted_opinions(fitted: "Fitted", ax: Axes | None = None) -> Axes:
    """Each observed opinion after the first wave, against the model's. A perfect fit lies on the diagonal.

    Args:
        fitted: a result of `fit`.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> fitted = sj.fit(game, sj.solve(game).opinions, "openness")
        >>> ax = sj.plots.fitted_opinions(fitted)
    """
    answers, predicted = _side_by_side(fitted)
    ax = axes(
        ax,
        "Observed against fitted",
        f"fitted {OPINION}",
        f"observed {OPINION}",
    )
    parts = {"fitted waves": slice(1, fitted.n_fitted), "held-out waves": slice(fitted.n_fitted, None)}
    for number, (label, waves) in enumerate(parts.items()):
        if (observed := answers[waves]).size:
            style: dict[str, Any] = line(number) | {
                "linestyle": "none",
                "alpha": 0.6,
                "fillstyle": "none" if number else "full",
            }
            ax.plot(
                predicted[waves].ravel(),
                observed.ravel(),
                **style,
                label=label,
                rasterized=observed.size > 5000,
            )
    middle = float(np.nanmean(answers))
    ax.axline((middle, middle), slope=1, color=GREY, linewidth=0.8, label="perfect fit", zorder=1)
    legend(ax)
    return ax


def fitted_waves(fitted: "Fitted", ax: Axes | None = None) -> Axes:
    """The mean opinion in each wave, observed and fitted, over the followers who were observed in it.

    Args:
        fitted: a result of `fit`.
        ax: where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> fitted = sj.fit(game, sj.solve(game).opinions, "openness")
        >>> ax = sj.plots.fitted_waves(fitted)
    """
    answers, predicted = _side_by_side(fitted)
    ax = axes(ax, "Mean of those observed", "wave", quantity("mean_opinion"))
    seen = ~np.isnan(answers)
    waves = np.flatnonzero(seen.any(1))
    for number, (label, values) in enumerate({"observed": answers, "fitted": predicted}.items()):
        ax.plot(waves + 1, np.mean(values[waves], 1, where=seen[waves]), **line(number), label=label)
    target_line(ax, _target(fitted))
    if fitted.n_fitted < len(seen):
        ax.axvspan(
            fitted.n_fitted + 0.5, len(seen) + 0.2, color=GREY, alpha=0.12, linewidth=0, label="held out"
        )
    ax.locator_params(axis="x", integer=True)
    legend(ax, 3)
    return ax
