"""The specification curve of a large grid."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.results.summary import first_ratio
from skttemu.report._text import value_texts
from skttemu.report._words import measure_words
from skttemu.report.labels import label

from ._axes import axes, cause_colour, choices, colour, literal, mark_no_effect, result_table, rows_of, with_wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = 1.5  # between outcomes, in settings


@with_wording
def plot_specifications(result: Any, *, measure: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot a large grid's estimates in order, above a chart of the choices behind each.

    Outcomes, and the causes that a grid varies, answer different questions, so each has a block of its own.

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
    table = result_table(result)
    measure = measure or first_ratio(table)
    rows = rows_of(table, measure)
    apart = [name for name in rows.columns if str(name).rpartition("__")[2] in ("outcome", "cause")]
    block, outcomes = pd.factorize(np.array(_outcomes(rows, apart), dtype=object))
    order = np.lexsort([rows["estimate"].to_numpy(), block])
    varied = list(choices(rows, apart).values())
    settings = [np.array(words)[order] for words in varied]
    levels = [(k, level) for k, words in enumerate(varied) for level in dict.fromkeys(words)]
    rows = rows.iloc[order]
    block = block[order]
    place = np.arange(len(rows)) + _GAP * block

    ax = axes(ax, 3.2 + 0.22 * len(levels), 8.5)
    for number, outcome in enumerate(outcomes):
        own = block == number
        shade = cause_colour(outcome, outcomes) if len(outcomes) > 1 else colour(0)
        ax.vlines(place[own], rows["ci_lower"][own], rows["ci_upper"][own], color=shade, alpha=0.5)
        ax.plot(place[own], rows["estimate"][own], "s", color=shade, ms=4)
        if len(outcomes) > 1:
            name = literal(
                textwrap.fill(label(outcome, "any cause" if outcome == "all" else None), max(100 // len(outcomes), 10))
            )
            ax.text(
                place[own].mean(), 1.02, name, transform=ax.get_xaxis_transform(), ha="center", color=shade, fontsize=9
            )
    mark_no_effect(ax, measure, "y")
    ax.set(ylabel=literal(measure_words(measure)), xticks=[])
    chart = _chart_below(ax, levels, settings, place)
    for edge in place[1:][np.diff(block) > 0] - (1 + _GAP) / 2:
        for each in (ax, chart):
            each.axvline(edge, color="#bbbbbb", lw=0.8)
    return ax


def _outcomes(rows: pd.DataFrame, names: list[Any]) -> list[str]:
    """The name of each row's outcome. A cause of None is any cause, and a dict's outcomes have their own names."""
    found = ["all"] * len(rows)
    for name in sorted(names, key=lambda name: name == "outcome"):
        for k, (value, text) in enumerate(zip(rows[name], value_texts(rows[name]), strict=True)):
            if isinstance(value, (list, tuple)):
                found[k] = ", ".join(map(label, value))
            elif not isinstance(value, dict) and pd.notna(value) and text != "None":
                found[k] = text
    return found


def _chart_below(ax: "Axes", levels: list[tuple[int, str]], settings: list[Array], place: Array) -> "Axes":
    """A line for each level of each choice, with a mark under the estimates that have it."""
    cell = ax.get_subplotspec()
    if cell is None:
        raise ValueError("ax must be a subplot, as plt.subplots() makes.")
    halves = cell.subgridspec(2, 1, height_ratios=[12, len(levels)])
    ax.set_subplotspec(halves[0])
    chart = ax.figure.add_subplot(halves[1], sharex=ax)
    for line, (k, level) in enumerate(levels):
        chosen = place[settings[k] == level]
        chart.plot(chosen, np.full(len(chosen), line), "s", color="#555555", ms=4)
        if k % 2 == 0:
            chart.axhspan(line - 0.5, line + 0.5, color="#f0f0f0", lw=0, zorder=0)
    chart.set_yticks(range(len(levels)), [literal(level) for _, level in levels], fontsize=9)
    chart.set(xlabel="Settings, in order of their estimate", ylim=(len(levels) - 0.5, -0.5))
    chart.spines[["top", "right"]].set_visible(False)
    return chart
