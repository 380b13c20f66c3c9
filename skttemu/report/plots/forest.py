"""Forest plots: a line for each estimate, with its counts on the left and its figures on the right."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import collect_warnings
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.results.summary import first_ratio, is_ratio, key_columns
from skttemu.report._events import events_beside, exposure_terms
from skttemu.report._words import (
    LIMITS,
    SHARES,
    column_words,
    count_text,
    interval_text,
    measure_words,
    p_text,
    time_words,
)
from skttemu.report.labels import label, level_label

from ._axes import BLACK, axes, check_scale, literal, mark_no_effect, result_table, row_labels, rows_of, with_wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE = "Estimate (95% CI)"
_TEST = "P, heterogeneity"
_FONT_SIZE = 9
_LETTER = 5.9  # a letter's width in points, on the wide side
_GAP = 12
_PLOT_WIDTH = 3.0


@dataclass
class ForestLine:
    """`row` is one of a summary; a heading has none. `cells` is the text beside the plot, by column."""

    name: str
    row: Mapping[str, Any] | None = None
    cells: dict[str, str] = field(default_factory=dict)


@with_wording
def plot_forest(
    result: Any,
    *,
    measure: str | None = None,
    sort: bool = False,
    per: float = 1,
    where: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot estimates with their intervals, a line each: terms, outcomes, or the settings of a grid.

    Each estimate is written beside its line. So are its events, unweighted, if the fit is given and not its table:
    those of an arm and of the reference arm, or those with a term and without it. A risk before the horizon gets none.

    Parameters
    ----------
    result : anything with a ``summary()``, or that table
        A :class:`SubgroupAnalysis` gets its tests of heterogeneity too.
    measure : str, optional
        By default, the first ratio in the table.
    sort : bool
        Order by estimate.
    per : float
        Give a probability, or a difference of two, per this many people, such as 100 or 10,000.
    where : dict, optional
        Plot a part of the summary, such as ``{"outcome": "suicide"}``. A list allows any of its values.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        Those of the plot.
    """
    table = result_table(result).reset_index(drop=True)
    measure = measure or first_ratio(table)
    check_scale(per, measure)
    rows = rows_of(table, measure, where)
    rows = rows.sort_values("estimate") if sort else rows
    analysis = describe(result)
    subgroups = analysis.subgroups
    if subgroups is not None:
        return draw_forest(subgroup_lines(rows, subgroups.counts, subgroups.heterogeneity()), per, ax)
    return draw_forest(lines_of(analysis, table, rows, with_reference=not sort), per, ax)


def forest_lines(rows: pd.DataFrame, events: list[str]) -> list[ForestLine]:
    """`rows` are some of a table's, whose index counts from zero. `events` has text for each of that table's rows."""
    has_blocks = "outcome" in rows.columns and 1 < rows["outcome"].nunique() < len(rows)
    names = pd.Series(row_labels(rows, ["outcome"] if has_blocks else []), rows.index)
    lines = []
    for outcome, block in rows.groupby("outcome", sort=False, dropna=False) if has_blocks else [(None, rows)]:
        if has_blocks:
            lines.append(ForestLine(literal(label(outcome))))
        for place, row in zip(block.index, block.to_dict("records"), strict=True):
            lines.append(ForestLine(names[place], row, {"Events": events[place]}))
    return lines


def lines_of(
    analysis: Analysis, table: pd.DataFrame, rows: pd.DataFrame, with_reference: bool = True
) -> list[ForestLine]:
    """`rows` are some of `table`, the analysis's summary."""
    lines = forest_lines(rows, _events(analysis, table))
    rates = analysis.model.rates
    return lines if rates is None or not with_reference else _with_reference(lines, rates)


def _events(analysis: Analysis, table: pd.DataFrame) -> list[str]:
    if analysis.grid is None:
        return events_beside(analysis.model, table)
    with collect_warnings():  # the grid's own summary has given them
        return [cell for part in analysis.parts.values() for cell in events_beside(part.model, part.summary())]


def _with_reference(lines: list[ForestLine], rates: pd.DataFrame) -> list[ForestLine]:
    """Put a Poisson model's reference level in its place among the others."""
    levels = exposure_terms(rates)
    shown = {levels[line.row["term"]]: k for k, line in enumerate(lines) if line.row and line.row["term"] in levels}
    missing = [level for level in rates.index if level not in shown]
    if len(missing) != 1 or len(shown) < 2:
        return lines
    column = rates.index.name
    cells = {"Events": count_text(rates["events"].loc[missing[0]]), _ESTIMATE: "1 (reference)"}
    row = {**(lines[0].row or {}), "estimate": 1.0, "ci_lower": np.nan, "ci_upper": np.nan}
    reference = ForestLine(literal(f"{column_words(column)}: {level_label(column, missing[0])}"), row, cells)
    place = min(shown.values()) + rates.index.get_loc(missing[0])
    return [*lines[:place], reference, *lines[place:]]


def subgroup_lines(rows: pd.DataFrame, counts: pd.DataFrame, tests: pd.DataFrame) -> list[ForestLine]:
    """`rows` holds one measure's estimates. Each column gets a heading with its test, and a line per level."""
    measure = rows["measure"].iloc[0]
    apart = [name for name in key_columns(rows) if name not in ("by", "subgroup") and rows[name].nunique() > 1]
    same_in_all = [name for name in ("outcome", "term") if name in rows.columns and name not in apart]
    tests = tests[(tests[["measure", *same_in_all]] == (measure, *rows[same_in_all].iloc[0])).all(axis=1)]
    sizes = {(row["by"], row["subgroup"]): row for row in counts.to_dict("records")}
    events = "Events, any cause" if "outcome" in rows.columns else "Events"
    lines = []
    for (by, *keys), block in rows.groupby(["by", *apart], sort=False, dropna=False):
        p_values = tests["p_value"][(tests[["by", *apart]] == (by, *keys)).all(axis=1)]
        heading = literal(", ".join([column_words(by), *(level_label("arm", key) for key in keys)]))
        lines.append(ForestLine(heading, cells={_TEST: "".join(map(p_text, p_values[:1]))}))
        for row in block.to_dict("records"):
            size = sizes.get((by, row["subgroup"]), {})
            cells = {"People": count_text(size.get("people")), events: count_text(size.get("events"))}
            lines.append(ForestLine(literal(level_label(by, row["subgroup"])), row, cells))
    return lines


def draw_forest(lines: list[ForestLine], per: float = 1, ax: "Axes | None" = None, shade: str = BLACK) -> "Axes":
    rows = pd.DataFrame({place: line.row for place, line in enumerate(lines) if line.row is not None}).T
    measure = rows["measure"].iloc[0]
    cells = [{_ESTIMATE: interval_text(line.row, per) if line.row else ""} | line.cells for line in lines]
    columns = pd.DataFrame(cells).fillna("")
    columns = columns.loc[:, (columns != "").any()]
    if "Events" in columns and columns["Events"].str.contains(" vs ").any():
        columns = columns.rename(columns={"Events": "Events vs reference"})
    widths = {name: _GAP + _LETTER * max(1.1 * len(name), *map(len, column)) for name, column in columns.items()}
    label_width = 1.05 * _LETTER * max(len(line.name) for line in lines)
    ax = axes(ax, 1.1 + 0.27 * len(lines), _PLOT_WIDTH + (label_width + sum(widths.values())) / 72)

    values = rows[LIMITS].to_numpy(dtype=float) * per
    # What an axis cannot hold, such as a ratio of zero, is still in the text.
    estimate, lower, upper = np.where(np.isfinite(values) & ((values > 0) | (not is_ratio(measure))), values, np.nan).T
    ax.hlines(rows.index, lower, upper, color=shade)
    ax.plot(estimate, rows.index, "s", color=shade, ms=5)
    mark_no_effect(ax, measure, "x")

    left = right = 0.0
    for name in [name for name in (_ESTIMATE, _TEST) if name in widths]:
        _write_column(ax, name, columns[name], right + _GAP)
        right += widths[name]
    for name in reversed([name for name in widths if name not in (_ESTIMATE, _TEST)]):
        _write_column(ax, name, columns[name], -left - _GAP)
        left += widths[name]
    ax.set_yticks(range(len(lines)), [line.name for line in lines], fontsize=_FONT_SIZE)
    for text, line in zip(ax.get_yticklabels(), lines, strict=True):
        text.set_fontweight("normal" if line.row else "bold")
    ax.tick_params(axis="y", length=0, pad=left + _GAP)
    ax.spines["left"].set_visible(False)
    times = rows["time"].dropna().unique()
    when = f", at {time_words(times[0])}" if len(times) == 1 and measure.startswith(("risk", "rmst", *SHARES)) else ""
    ax.set(xlabel=literal(measure_words(measure, per) + when), ylim=(len(lines) - 0.5, -1.5))
    return ax


def _write_column(ax: "Axes", heading: str, texts: pd.Series, offset: float) -> None:
    """`offset` is in points: from the plot's right edge if it is positive, and else from its left."""
    style: dict[str, Any] = {
        "xycoords": ("axes fraction", "data"),
        "textcoords": "offset points",
        "annotation_clip": False,
    }
    style |= {"ha": "left" if offset > 0 else "right", "va": "center", "fontsize": _FONT_SIZE}
    ax.annotate(heading, (float(offset > 0), -1), (offset, 0), weight="bold", **style)
    for line, text in texts[texts != ""].items():
        ax.annotate(text, (float(offset > 0), line), (offset, 0), **style)
