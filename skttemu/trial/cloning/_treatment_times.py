"""From each person's times of starting and stopping treatment to dated rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skttemu._common.coding import TIE_TOLERANCE
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array
from skttemu._table.pieces import end_columns, pieces_of
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines
from skttemu._table.treatment import read_treatment


def with_treatment_rows(
    table: Table, lines: Timelines, names: Mapping[str, str | None], began_col: str, ended_col: str | None
) -> Table:
    """The table under standard names, with new rows where treatment starts and stops."""
    began, ended = _read_times(table, lines, began_col, ended_col, [names["start_col"], names["stop_col"]])
    drug_col = table.optional(names["treatment_col"], "treatment")
    if drug_col is not None:
        has_drug = read_treatment(table, drug_col, comparators=True)[0][lines.rows] > 0
        remedy = f"Make the two columns agree, or drop {drug_col!r} if it does not name drugs."
        table.reject(has_drug & np.isinf(began), began_col, "a treatment but no time of starting", remedy, lines.rows)
        table.reject(~has_drug & (began < lines.stop), drug_col, "a start but no treatment", remedy, lines.rows)

    # Each row has a part before treatment, one on it and one after it. Most of them are empty.
    edges = np.column_stack([lines.start, began, ended, lines.stop]).clip(lines.start[:, None], lines.stop[:, None])
    line, part = np.nonzero(np.diff(edges) > 0)
    frame = table.standardised(names)
    result = pieces_of(
        frame, end_columns(table, frame, None), lines.rows[line], edges[line, part], edges[line, part + 1]
    )
    treated = part == 1
    if drug_col is None or result["treatment"].dtype.kind in "biuf":
        result["treatment"] = treated.astype(np.int8) * (1 if drug_col is None else result["treatment"].fillna(0))
    else:
        result["treatment"] = pd.Series(result["treatment"], dtype="category").where(treated)
    return Table(result)


def _read_times(
    table: Table, lines: Timelines, began_col: str, ended_col: str | None, time_cols: list[str | None]
) -> tuple[Array, Array]:
    """For each of `lines`, its person's two times; infinite for never."""
    began = _time_of(table, lines, began_col)
    ended = np.full(len(began), np.inf) if ended_col is None else _time_of(table, lines, ended_col)
    precision = table.precision(began_col, ended_col, *time_cols)
    began, ended = (_on_row_ends(times, lines, precision) for times in (began, ended))
    table.reject(
        began < 0, began_col, "a start before time zero",
        "Leave out people who were already treated. For those who never start, leave it missing.", lines.rows,
    )  # fmt: skip
    table.reject(
        np.isfinite(ended) & (ended <= began), ended_col, "a stop that does not follow a start",
        "Treatment covers (start, stop], so one day of it stops a day after it starts.", lines.rows,
    )  # fmt: skip
    too_late = int((lines.event & np.isfinite(began) & (began >= lines.stop)).sum())
    if too_late:
        warn(
            f"{too_late} people start treatment at or after the time of their event, and count as untreated. A start "
            f"on day 1 is time 0, and an event on day 1 is time 1: check that {began_col!r} is counted that way.",
            DataWarning,
        )
    return began, ended


def _on_row_ends(times: Array, lines: Timelines, precision: float) -> Array:
    """Times that differ from their row's start or stop by rounding alone, made equal to it."""
    for end in (lines.start, lines.stop):
        slack = np.maximum(2 * TIE_TOLERANCE * lines.stop.max(), 2 * precision * end)
        times = np.where(np.abs(times - end) <= slack, end, times)
    return times


def _time_of(table: Table, lines: Timelines, name: str) -> Array:
    column = table.column(name)
    # A missing time and an infinite one both say never.
    finite = Table(table.frame.assign(**{name: column.mask(column.isin([np.inf]))}), table.id_col)
    times = np.nan_to_num(finite.numbers(name, missing=True), nan=np.inf)[lines.rows]
    table.reject(
        times != lines.runs.spread(times[lines.runs.first]), name, "a time unlike that on the person's first row",
        "Give each person one time, or describe their treatment with rows.", lines.rows,
    )  # fmt: skip
    return times
