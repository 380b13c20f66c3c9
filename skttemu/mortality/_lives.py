"""A table with a row per person, on the age scale, and the people in it who have a diagnosis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive, increasing
from skttemu._common.coding import merge_close
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import check_pieces, check_rows
from skttemu._common.types import Array
from skttemu._estimator.base import TableModel
from skttemu._estimator.pitfalls import check_causes_have_events
from skttemu._table.outcomes import read_causes
from skttemu._table.table import Intervals, Table

from ._kernels import lexis_totals

ALL = "all"


@dataclass
class Lives(Intervals):
    """`cause` is -1 for survivors. Without a cause column, `causes` is empty and every death has cause 0."""

    cause: Array
    causes: list[Any]
    weights: Array

    def take(self, rows: Array) -> "Lives":
        return Lives(
            self.start[rows], self.stop[rows], self.event[rows], self.cause[rows], self.causes, self.weights[rows]
        )


@dataclass
class Cases:
    rows: Array
    onset: Array

    def exposed(self, lives: Lives) -> Lives:
        """Their follow-up from diagnosis, or from entry if that is later."""
        own = lives.take(self.rows)
        own.start = np.maximum(own.start, self.onset)
        own.event = own.event & (own.stop > own.start)
        return own

    def deaths(self, lives: Lives, since: float = -np.inf, until: float = np.inf) -> pd.Series:
        """Their deaths between two ages, by cause and without weights."""
        own = self.exposed(lives)
        dies = own.event & (own.weights > 0) & (own.stop > since) & (own.stop <= until)
        counts = np.bincount(own.cause[dies], minlength=len(lives.causes) or 1)
        return pd.Series(counts, lives.causes or [ALL])

    def warn_of_instant_deaths(self, lives: Lives) -> None:
        count = int((lives.event[self.rows] & (lives.stop[self.rows] == self.onset)).sum())
        if count:
            warn(
                f"{count} people die at exactly their age at diagnosis, so they are never at risk as diagnosed and "
                "their deaths count in the population alone. Count the day of diagnosis as day 1 to keep them.",
                DataWarning,
            )


def check_one_row_each(table: Table) -> None:
    if len(table.people) < len(table):
        repeated = table.column(table.id_col).duplicated().to_numpy()
        first = table.people[table.person[repeated][0]]
        table.reject(repeated, table.id_col, f"a repeated person, such as {first}", "Give one row per person.")


def death_causes(table: Table, cause_col: str | None, event: Array) -> tuple[Array, list[Any]]:
    """Each person's cause as `Lives` holds it, and the causes."""
    if table.optional(cause_col, "cause") is None:
        return event.astype(np.int32) - 1, []
    codes, levels = read_causes(table, cause_col, event)
    if ALL in levels.tolist():
        raise ValueError(f"Column {cause_col!r} has a cause named {ALL!r}, which stands for all causes. Rename it.")
    return codes, levels.tolist()


class LivesModel(TableModel):
    """A final step that compares the diagnosed with their population."""

    onset_col: str | None
    start_col: str | None
    _compares_within_people = True  # a person must not be there twice

    def _read(self, table: Table, sample_weight: Any, *, needs_onset: bool = True) -> tuple[Lives, Cases]:
        check_one_row_each(table)
        given = table.intervals(self.start_col, self.stop_col, self.event_col)
        table.reject(given.start < 0, self.start_col, "a negative age", "start and stop are ages.")
        start, stop, cases = self._read_onsets(table, given, needs_onset)
        cause, causes = self._read_causes(table, given.event)
        weights = table.weights(self._column_names().get("weight_col"), sample_weight)
        lives = Lives(start, stop, given.event, cause, causes, weights)
        cases.warn_of_instant_deaths(lives)
        return lives, cases

    def _read_onsets(self, table: Table, given: Intervals, needed: bool) -> tuple[Array, Array, Cases]:
        """The ages at entry, exit and diagnosis, made equal where they differ by rounding alone."""
        onset = given.start  # without the column, everyone is diagnosed as they enter
        if needed or table.optional(self.onset_col, "onset") is not None:
            onset = table.numbers(self.onset_col, missing=True)
        rows = np.flatnonzero(~np.isnan(onset))
        if not len(rows):
            raise ValueError(f"Nobody is diagnosed: column {self.onset_col!r} is missing on every row.")
        precision = table.precision(self.start_col, self.stop_col, self.onset_col)
        merged = merge_close(np.concatenate([given.start, given.stop, onset[rows]]), precision)
        start, stop, onset = np.split(merged, [len(table), 2 * len(table)])
        table.reject(onset < 0, self.onset_col, "a negative age", "It is the age at diagnosis.", rows)
        remedy = "It is the age at diagnosis; leave it missing if that comes after follow-up."
        table.reject(onset > stop[rows], self.onset_col, "a diagnosis after the end of follow-up", remedy, rows)
        return start, stop, Cases(rows, onset)

    def _read_causes(self, table: Table, event: Array) -> tuple[Array, list[Any]]:
        cause_col = self._column_names().get("cause_col")
        self._check_once(check_causes_have_events, table, cause_col, self.event_col)
        codes, seen = death_causes(table, cause_col, event)
        causes = self._learn("causes", lambda: seen)
        if causes != seen:  # a resample may lack a rare one
            codes = np.append(pd.Index(causes).get_indexer(seen), -1).astype(np.int32)[codes]
        return codes, causes


def check_calendar_is_covered(periods: Array, last: float) -> None:
    if last > periods[-1] + np.diff(periods).max(initial=1) + 1e-6:
        warn(f"Follow-up runs to {last:.1f}; the rates of {periods[-1]:g} are carried on.", DataWarning)


def band_limits(name: str, breaks: Any, low: float, high: float) -> Array:
    """Lower limits as given, or those of bands of one width that cover `low` to `high`."""
    if np.ndim(breaks):
        limits = increasing(name, breaks)
        if not len(limits):
            raise ValueError(f"{name} is empty. Give the bands' lower limits, or one number for their width.")
        return limits
    check_positive(name, breaks)
    check_pieces(f"{name}={breaks:g}", (high - low) / breaks)
    first = np.floor(low / breaks * (1 + 1e-12))
    return np.arange(first, max(np.ceil(high / breaks - 1e-9), first + 1)) * float(breaks)


def tabulate(
    lives: Lives, ages: Array, periods: Array | None = None, birth: Array | None = None,
    group: Array | None = None, n_groups: int = 1,
) -> tuple[Array, Array]:  # fmt: skip
    """Events and person-years by group, age and period, whose last bands are open."""
    size = len(lives.start)
    birth = np.zeros(size) if birth is None else birth
    group = np.zeros(size, np.int32) if group is None else group
    calendar = np.zeros(1) if periods is None else periods
    check_rows("Crossing age_breaks with period_breaks", np.full(n_groups * len(ages), len(calendar)))
    # A band from minus infinity catches what lies before the first.
    edges = [np.r_[-np.inf, limits, np.inf] for limits in (ages, calendar)]
    events, years = lexis_totals(lives.start, lives.stop, lives.event, lives.weights, birth, group, n_groups, *edges)
    for name, early, limits in (("age", years[:, 0], ages), ("period", years[:, :, 0], periods)):
        if limits is not None and early.any():
            raise ValueError(
                f"{early.sum():g} person-years lie before the first {name} band, which begins at {limits[0]:g}. "
                "Add a lower band, or start follow-up later."
            )
    return events[:, 1:, 1:], years[:, 1:, 1:]
