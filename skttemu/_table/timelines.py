"""Each person's rows in order of time, checked for overlaps and gaps."""

from dataclasses import dataclass

import numpy as np

from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array

from .table import SPLIT_PEOPLE, Intervals, Table


@dataclass
class Timelines(Intervals):
    """A table's non-empty rows in order of person and time. `rows` holds their positions in the table."""

    rows: Array
    runs: Runs


def read_timelines(
    table: Table, start_col: str | None, stop_col: str | None, event_col: str, *, terminal: bool, gaps: bool
) -> Timelines:
    """Sort and check rows that may not overlap. Rows of no length hold no time and are left out."""
    given = table.intervals(start_col, stop_col, event_col)
    rows = sort_order(table.timeline, given.start)
    rows = rows[(given.stop > given.start)[rows]]
    name = start_col if start_col in table.frame.columns else stop_col
    table.reject(np.full(len(table), len(rows) == 0), name, "no length", "Check the start and stop columns.")
    runs = Runs(table.timeline[rows])
    lines = Timelines(given.start[rows], given.stop[rows], given.event[rows], rows, runs)
    if len(runs) < table.n_timelines:
        warn(
            f"{table.n_timelines - len(runs)} people have no follow-up time (stop equals start) and are left out.",
            DataWarning,
        )
    step = lines.start - runs.previous(lines.stop, np.nan)
    table.reject(
        step < 0, name, "an interval that overlaps or repeats an earlier one of the same person",
        "Merge or remove the duplicates, or check id_col.", rows,
    )  # fmt: skip
    if not gaps:
        table.reject(
            step > 0, name, "a gap before it", "Add untreated rows, or end follow-up there." + SPLIT_PEOPLE, rows
        )
    if terminal:
        check_terminal(table, event_col, lines.event, runs, rows)
    return lines


def read_timelines_from_zero(table: Table, start_col: str | None, stop_col: str | None, event_col: str) -> Timelines:
    """Unbroken follow-up from time zero to a first event at the latest."""
    lines = read_timelines(table, start_col, stop_col, event_col, terminal=True, gaps=False)
    table.reject(
        lines.runs.is_first & (lines.start != 0), start_col, "a first interval that does not start at 0",
        "Measure time from each person's time zero." + SPLIT_PEOPLE, lines.rows,
    )  # fmt: skip
    return lines


def check_terminal(table: Table, event_col: str, event: Array, runs: Runs, rows: Array) -> None:
    if (event & ~runs.is_last).any():
        table.reject(
            runs.sum_before(event) > 0, event_col, "follow-up after a terminal event",
            "End each person's rows at their first event.", rows,
        )  # fmt: skip
