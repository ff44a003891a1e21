"""Figures of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from stackjax.analysis.fit.result import BASELINES
from stackjax.numerics.inputs import one_of
from stackjax.numerics.pytrees import fields_of
from stackjax.plots.style import GREY, OPINION, axes, legend, line, literal, quantity, short, target_line

if TYPE_CHECKING:
    from stackjax.analysis.fit.result import Fitted

_COSTS = ("Q", "R", "epsilon")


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


def _estimate_label(names: list[str], known: list[str]) -> str:
    own = {"openness": "openness (share, 0 to 1)"} | {name: name for name in _COSTS}
    at_0 = set(known) - own.keys() and {"openness", "epsilon"} & set(names)
    if len(names) > 1:
        return "estimate (in each row's own units)" + (
            f"\n{min(at_0)} is for covariates of 0" if at_0 else ""
        )
    return own.get(names[0], f"coefficient of {names[0]}") + (", where the covariates are 0" if at_0 else "")


def _draw_estimate(
    ax: Axes, view: Mapping[str, Any], name: str, height: float, style: dict[str, Any]
) -> None:
    """An unidentified value means nothing, so words stand for it. An arrow marks an interval with no end."""
    across = ax.get_yaxis_transform()
    if np.isinf(view["errors"][name]):
        ax.text(
            0.5, height, "not identified", transform=across, color=style["color"], ha="center", va="center"
        )
        return
    value = view["params"][name]
    lengths = np.abs(np.subtract(view["intervals"][name], value))
    is_open = ~np.isfinite(lengths) | [name in _COSTS and view["intervals"][name][0] == 0, False]
    ax.errorbar(value, height, xerr=np.where(is_open, 0, lengths)[:, None], **style, capsize=3)
    for side in np.flatnonzero(is_open):
        arrow = {"arrowstyle": "<-", "color": style["color"]}
        ax.annotate("", (value, height), (side, height), textcoords=across, arrowprops=arrow)


def estimates(fits: "Fitted | Mapping[str, Fitted]", name: str | None = None, ax: Axes | None = None) -> Axes:
    """The parameters with their 95% intervals, for an exact and for a noisy first wave.

    Args:
        fits: a result of `fit`, or several by name.
        name: the only parameter to draw; by default all.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.estimates(sj.fit(game, sj.solve(game).opinions, "openness"))
    """
    fits = fits if isinstance(fits, Mapping) else {"": fits}
    known = list(dict.fromkeys(each for fitted in fits.values() for each in fitted.params))
    if name is not None:
        one_of("name", name, known)
    names = known if name is None else [name]
    rows = [
        (each, label, fitted) for each in names for label, fitted in fits.items() if each in fitted.params
    ]
    ax = axes(ax, "Estimates, with 95% intervals", _estimate_label(names, known))
    for number, view in enumerate(("exact", "noisy")):
        style: dict[str, Any] = line(number) | {"linestyle": "none"}
        ax.errorbar([], [], xerr=[], **style, capsize=3, label=f"first wave {view}")
        for place, (each, _, fitted) in enumerate(rows):
            own = fields_of(fitted) if fitted.first_wave == view else fitted.other
            _draw_estimate(ax, own, each, place + 0.24 * number - 0.12, style)
    if set(names) <= set(_COSTS):
        ax.set_xscale("log")
    else:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0.5)
        ax.xaxis.set_major_formatter("{x:.3g}")  # a shared power of ten would hide under the label
    _rows(
        ax, [label if len(names) == 1 else ": ".join(filter(None, (label, each))) for each, label, _ in rows]
    )
    legend(ax)
    return ax


def baselines(fits: "Fitted | Mapping[str, Fitted]", ax: Axes | None = None) -> Axes:
    """The fit's error beside that of each simpler model.

    Args:
        fits: a result of `fit`, or several by name.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> ax = sj.plots.baselines(sj.fit(game, sj.solve(game).opinions, "openness"))
    """
    fits = fits if isinstance(fits, Mapping) else {"": fits}
    ax = axes(ax, f"Errors, first wave {next(iter(fits.values())).first_wave}", "RMSE (opinion units)")
    series = {}
    for name, each in fits.items():
        series[short(name) or "fitted waves"] = each.rmse_by_model()
        series |= (
            {f"{short(name)} held out".strip(): each.rmse_by_model(held_out=True)} if each.held_out else {}
        )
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
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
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
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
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
