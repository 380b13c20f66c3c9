"""Plots of any result table: curves and forests."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.summary import PROBABILITIES, is_contrast, is_ratio, key_columns
from ._axes import axes, colour, find_step, literal, log_axis, need_step, result_table, rows_of, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _labels(rows: pd.DataFrame, leave_out: tuple[str, ...]) -> list[str]:
    """A label per row, from the key columns that differ between rows."""
    text = rows[[name for name in key_columns(rows) if name not in leave_out]].astype(object).map(_short)
    varying = [name for name in text if text[name].nunique() > 1] or ["term"]
    parts = [text[name] if name in ("term", "outcome") else f"{name.split('__')[-1]}=" + text[name] for name in varying]
    return [literal(", ".join(labels)) for labels in zip(*parts, strict=True)]


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def plot_curves(
    result: Any, *, measure: str = "risk", bands: bool = True, at_risk: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Plot a measure over time, with pointwise bands.

    Parameters
    ----------
    result : fitted estimator, Pipeline or Bootstrap, or its ``summary(times="all")``
    measure : str
        Such as ``"risk"``, ``"survival"``, ``"risk_difference"`` or ``"cumulative_incidence"``.
    bands : bool
        Shade the intervals.
    at_risk : bool
        Write an :class:`ExtendedKaplanMeier`'s numbers at risk under the plot.
    ax : matplotlib Axes, optional
    """
    rows, ax = rows_of(result_table(result, "all"), measure).dropna(subset="time"), axes(ax)
    labels = _labels(rows, ("measure", "time"))
    origin = getattr(find_step(result, "origin_"), "origin_", 0.0)
    for number, (label, curve) in enumerate(rows.groupby(np.array(labels), sort=False)):
        values = curve.sort_values("time")[["time", "estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float)
        stepped = measure in (*PROBABILITIES, "risk_difference", "risk_ratio")
        if stepped and not is_ratio(measure) and values[0, 0] > origin:
            values = np.vstack([[origin, *[float(measure == "survival")] * 3], values])
        time, estimate, lower, upper = values.T
        ax.plot(time, estimate, color=colour(number), label=label, drawstyle="steps-post" if stepped else "default")
        if bands:
            shade: dict[str, Any] = {"color": colour(number), "alpha": 0.18}
            ax.fill_between(time, lower, upper, step="post" if stepped else None, lw=0, **shade)
            if stepped:  # the last step has no width
                ax.vlines(time[-1], lower[-1], upper[-1], lw=6, **shade)
    if is_contrast(measure):
        ax.axhline(float(is_ratio(measure)), color="grey", lw=0.8)
    ax.set(xlabel="Time", ylabel=title(measure))
    ax.legend(frameon=False)
    if at_risk:
        _write_at_risk(ax, need_step(result, "at_risk", "ExtendedKaplanMeier"))
    return ax


def _write_at_risk(ax: "Axes", model: Any) -> None:
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if max(low, model.origin_) <= tick <= high]
    counts = model.at_risk(ticks)
    style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": 9, "annotation_clip": False}
    ax.annotate("At risk", (0, 0), (-14, -32), xycoords="axes fraction", ha="right", **style)
    for number, group in enumerate(counts.columns):
        drop, style["color"] = -46 - 13 * number, colour(number)
        ax.annotate(literal(group), (0, 0), (-14, drop), xycoords="axes fraction", ha="right", **style)
        for tick, count in zip(ticks, counts[group], strict=True):
            ax.annotate(f"{count:,.0f}", (tick, 0), (0, drop), xycoords=("data", "axes fraction"), ha="center", **style)


def plot_forest(result: Any, *, measure: str | None = None, sort: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Plot estimates with their intervals, a line each: terms, outcomes, or the settings of a grid.

    Parameters
    ----------
    result : anything with a ``summary()``, or that table
    measure : str, optional
        By default, the first ratio in the table.
    sort : bool
        Order by estimate, as in a specification curve.
    ax : matplotlib Axes, optional
    """
    table = result_table(result)
    measure = measure or next(filter(is_ratio, table["measure"]), table["measure"].iloc[0])
    rows = rows_of(table, measure)
    rows = rows.sort_values("estimate") if sort else rows
    labels = _labels(rows, ("measure",))
    ax = axes(ax, 1.3 + 0.3 * len(rows), 5 + 0.075 * max(map(len, labels)))
    place = np.arange(len(rows))
    ax.hlines(place, rows["ci_lower"], rows["ci_upper"], color=colour(0))
    ax.plot(rows["estimate"], place, "s", color=colour(0), ms=5)
    if is_contrast(measure):
        ax.axvline(float(is_ratio(measure)), color="grey", lw=0.8)
    if is_ratio(measure):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    ax.set_yticks(place, labels)
    ax.set(xlabel=title(measure), ylim=(len(rows) - 0.5, -0.5))
    return ax
