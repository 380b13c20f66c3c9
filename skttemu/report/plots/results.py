"""Plots of any result table: curves, forests and specification curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._estimator.steps import find_step
from skttemu._estimator.summary import PROBABILITIES, is_contrast, is_ratio, key_columns
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report._text import short_names, value_texts
from skttemu.report.labels import label, time_label

from ._axes import axes, colour, literal, log_axis, need_step, result_table, rows_of, title
from .subgroups import subgroup_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _choices(rows: pd.DataFrame, leave_out: tuple[str, ...]) -> list[list[str]]:
    """For each key column that differs between rows, the rows' values as text."""
    text = {name: value_texts(rows[name]) for name in key_columns(rows) if name not in leave_out}
    varying = [name for name in text if len(set(text[name])) > 1] or ["term"]
    prefixes = [
        "" if name in ("term", "outcome", "by") else f"{short}=" for name, short in short_names(varying).items()
    ]
    return [[prefix + label(value) for value in text[name]] for name, prefix in zip(varying, prefixes, strict=True)]


def _labels(rows: pd.DataFrame, leave_out: tuple[str, ...]) -> list[str]:
    return [literal(", ".join(labels)) for labels in zip(*_choices(rows, leave_out), strict=True)]


def _chosen_rows(result: Any, measure: str | None) -> tuple[pd.DataFrame, str]:
    table = result_table(result)
    chosen = measure or str(next(filter(is_ratio, table["measure"]), table["measure"].iloc[0]))
    return rows_of(table, chosen), chosen


def plot_curves(
    result: Any,
    *,
    measure: str = "risk",
    bands: bool = True,
    at_risk: bool = False,
    per: float = 1,
    ax: "Axes | None" = None,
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
    per : float
        Give a probability, or a difference of two, per this many people, such as 100 or 10,000.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    rows = rows_of(result_table(result, "all"), measure).dropna(subset="time")
    check_positive("per", per)
    if per != 1 and measure not in (*PROBABILITIES, "risk_difference"):
        raise ValueError(f"per scales probabilities and their differences, not {measure!r}.")
    ax = axes(ax)
    labels = _labels(rows, ("measure", "time"))
    origin = getattr(find_step(result, "origin_"), "origin_", 0.0)
    for number, (name, curve) in enumerate(rows.groupby(np.array(labels), sort=False)):
        values = curve.sort_values("time")[["time", "estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float)
        stepped = measure in (*PROBABILITIES, "risk_difference", "risk_ratio")
        if stepped and not is_ratio(measure) and values[0, 0] > origin:
            values = np.vstack([[origin, *[float(measure == "survival")] * 3], values])
        time, estimate, lower, upper = (values * [1, per, per, per]).T
        ax.plot(time, estimate, color=colour(number), label=name, drawstyle="steps-post" if stepped else "default")
        if bands:
            shade: dict[str, Any] = {"color": colour(number), "alpha": 0.18}
            ax.fill_between(time, lower, upper, step="post" if stepped else None, lw=0, **shade)
            if stepped:  # the last step has no width
                ax.vlines(time[-1], lower[-1], upper[-1], lw=6, **shade)
    if is_contrast(measure):
        ax.axhline(float(is_ratio(measure)), color="grey", lw=0.8)
    scale = "" if per == 1 else ", %" if per == 100 else f" per {per:,.10g}"
    ax.set(xlabel=literal(time_label()), ylabel=title(measure) + scale)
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
        drop = -46 - 13 * number
        style["color"] = colour(number)
        ax.annotate(literal(group), (0, 0), (-14, drop), xycoords="axes fraction", ha="right", **style)
        for tick, count in zip(ticks, counts[group], strict=True):
            ax.annotate(f"{count:,.0f}", (tick, 0), (0, drop), xycoords=("data", "axes fraction"), ha="center", **style)


def plot_forest(result: Any, *, measure: str | None = None, sort: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Plot estimates with their intervals, a line each: terms, outcomes, or the settings of a grid.

    Parameters
    ----------
    result : anything with a ``summary()``, or that table
        A :class:`SubgroupAnalysis` gets its counts, estimates and tests of heterogeneity beside the plot.
    measure : str, optional
        By default, the first ratio in the table.
    sort : bool
        Order by estimate.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    rows, measure = _chosen_rows(result, measure)
    rows = rows.sort_values("estimate") if sort else rows
    if isinstance(result, SubgroupAnalysis):
        return subgroup_forest(rows, result.counts_, result.heterogeneity(), ax)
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


def plot_specifications(result: Any, *, measure: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot a large grid's estimates in order, above a chart of the choices behind each.

    Parameters
    ----------
    result : fitted SensitivityAnalysis, or its summary
    measure : str, optional
        By default, the first ratio in the table.
    ax : matplotlib Axes, optional
        It shows the estimates, and gives up its lower part to the chart.

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    rows, measure = _chosen_rows(result, measure)
    order = np.argsort(rows["estimate"].to_numpy(), kind="stable")
    choices = _choices(rows, ("measure",))
    lines = [(k, level) for k, choice in enumerate(choices) for level in dict.fromkeys(choice)]
    ax, rows, place = axes(ax, 3 + 0.22 * len(lines), 8.5), rows.iloc[order], np.arange(len(rows))
    ax.vlines(place, rows["ci_lower"], rows["ci_upper"], color=colour(0), alpha=0.5)
    ax.plot(place, rows["estimate"], "s", color=colour(0), ms=3)
    if is_contrast(measure):
        ax.axhline(float(is_ratio(measure)), color="grey", lw=0.8)
    if is_ratio(measure):
        ax.set_yscale("log")
        log_axis(ax.yaxis)
    ax.set(ylabel=title(measure), xticks=[])
    if (cell := ax.get_subplotspec()) is None:
        raise ValueError("ax must be a subplot, as plt.subplots() makes.")
    halves = cell.subgridspec(2, 1, height_ratios=[12, len(lines)])
    ax.set_subplotspec(halves[0])
    chart = ax.figure.add_subplot(halves[1], sharex=ax)
    for line, (k, level) in enumerate(lines):
        chosen = place[np.array(choices[k])[order] == level]
        chart.plot(chosen, np.full(len(chosen), line), "s", color=colour(k + 1), ms=3)
    chart.set_yticks(range(len(lines)), [literal(level) for _, level in lines], fontsize=9)
    chart.set(xlabel="Settings, in order of their estimate", ylim=(len(lines) - 0.5, -0.5))
    chart.spines[["top", "right"]].set_visible(False)
    return ax
