"""The outcome model's table as sorted periods, cut into them first if it has a row per person."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import check_rows
from skttemu._common.types import Array
from skttemu._estimator.pitfalls import lone_long_follow_up
from skttemu._table.clones import is_cloned
from skttemu._table.columns import INCOMING_COL, POPULATION_COL
from skttemu._table.frames import take_rows
from skttemu._table.grid import Grid
from skttemu._table.outcomes import events_of
from skttemu._table.periods import Periods
from skttemu._table.table import Table
from skttemu._table.timelines import read_timelines_from_zero
from skttemu.timeline.periods import PeriodSplitter
from skttemu.trial._dated_rows import cut_at_period_ends

_MOST_NATURAL_PERIODS = 100
_DEFAULT_PERIODS = 20


@dataclass
class OutcomeRows:
    """`arm` and `weights` are in the order of `periods`."""

    table: Table
    periods: Periods
    arm: Array
    weights: Array
    source: Array | None = None  # if the user's rows were cut, the one that each of the table's comes from

    @cached_property
    def clone_timeline(self) -> Array:
        return self.periods.timeline[self.periods.runs.first]

    @cached_property
    def first_row(self) -> Array:
        """For each timeline, a row of the table at its time zero."""
        rows = np.zeros(self.table.n_timelines, int)
        rows[self.clone_timeline] = self.periods.rows[self.periods.runs.first]
        return rows

    def population(self) -> Array:
        """Each timeline's weight in the population that risks are standardised over."""
        table = self.table
        if POPULATION_COL in table.frame.columns:
            return table.numbers(POPULATION_COL)[self.first_row]
        if is_cloned(table):
            # A clone that is censored at once has no weight, yet belongs to the population at time zero.
            given = table.optional(INCOMING_COL, INCOMING_COL)
            return np.ones(table.n_timelines) if given is None else table.weights(given)[self.first_row]
        return (np.bincount(self.periods.timeline, self.weights) > 0).astype(float)

    def events(self, cause_col: str, cause: Any) -> Array:
        """The sorted rows that have an event of this cause."""
        periods = self.periods
        return periods.sort(events_of(self.table, cause_col, periods.unsort(periods.event), cause))

    def mean_fraction_of_event_period(self) -> float:
        """The mean share of their last period that those with an event live through."""
        lived = self.periods.reached(np.flatnonzero(self.periods.event & (self.weights > 0)))
        return float(lived.mean()) if len(lived) else 1.0


def grid_for_times(stop: Array, period_length: float | None) -> Grid:
    """The grid for a table that has only each person's last time."""
    if period_length is not None:
        check_positive("period_length", period_length)
        check_rows(f"period_length={period_length:g}", np.ceil(stop / period_length))
        return Grid(period_length)
    divisor = np.gcd.reduce(stop.astype(np.int64)) if np.array_equal(stop, np.round(stop)) else 0
    length = divisor if stop.max() <= _MOST_NATURAL_PERIODS * divisor else stop.max() / _DEFAULT_PERIODS
    return Grid(float(length) or 1.0)


def cut_into_periods(table: Table, grid: Grid, stop_col: str, event_col: str, start_col: str) -> tuple[Table, Array]:
    """The table with a row per period and a new `start_col`, and the row that each comes from."""
    id_col = table.id_col or "(id)"
    people = pd.DataFrame(
        {
            "id": np.arange(len(table)) if table.id_col is None else table.column(id_col).array,
            "row": np.arange(len(table)),
            "stop": table.column(stop_col).array,
            "event": table.column(event_col).array,
        }
    )
    pieces = PeriodSplitter(grid.length).set_output(transform="default").fit_transform(people)
    source = pieces["row"].to_numpy()
    frame = take_rows(table.frame, source)
    for name, standard in {id_col: "id", start_col: "start", stop_col: "stop", event_col: "event"}.items():
        frame[name] = pieces[standard]
    return Table(frame, id_col), source


def cut_dated_rows(table: Table, grid: Grid, start_col: str, stop_col: str, event_col: str) -> tuple[Table, Array]:
    """The table with each row within one period, and the row that each comes from."""
    lines = read_timelines_from_zero(table, start_col, stop_col, event_col)
    problem = lone_long_follow_up(lines.stop[lines.runs.last], stop_col)
    if problem:
        warn(problem.replace("set horizon=", "end follow-up at "), DataWarning)
    pieces = cut_at_period_ends(table, lines, grid, np.inf)
    frame = take_rows(table.frame, pieces.rows)
    frame[start_col] = pieces.start
    frame[stop_col] = pieces.stop
    frame[event_col] = pieces.event
    id_col = table.id_col or "(id)"
    if table.id_col is None:
        frame[id_col] = pieces.rows
    return Table(frame, id_col), pieces.rows
