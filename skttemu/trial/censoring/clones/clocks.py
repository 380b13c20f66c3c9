"""The clocks by which many people can be censored at one instant.

Visits keep the time of follow-up, refills that since one's own start of treatment, and 31 December the calendar's.
"""

from dataclasses import dataclass

import numpy as np

from skttemu._common.types import Array
from skttemu._table.columns import INDEX_DATE_COL, TRIAL_COL
from skttemu._table.dates import days
from skttemu._table.frames import take_rows
from skttemu._table.periods import Periods
from skttemu._table.table import Table
from skttemu._table.treatment import drug_codes

FOLLOW_UP = "follow-up"
TREATMENT = "time on treatment"
_TRIALS = "time of the trials"


@dataclass
class Clock:
    """It shows the time of follow-up plus an offset, which is set anew at some sorted rows and NaN while it stands."""

    set_at: Array  # they include each clone's first
    offset: Array

    def offset_at(self, rows: Array) -> Array:
        return self.offset[np.searchsorted(self.set_at, rows, side="right") - 1]

    def renumbered(self, new_row: Array) -> "Clock":
        return Clock(new_row[self.set_at], self.offset)


def read_clocks(table: Table, periods: Periods) -> dict[str, Clock]:
    first = periods.runs.first
    clocks = {FOLLOW_UP: Clock(first, np.zeros(len(first))), TREATMENT: _since_start(table, periods)}
    origins = _origins(table, periods.rows[first])
    return clocks | {name: Clock(first, offset) for name, offset in origins.items()}


def _since_start(table: Table, periods: Periods) -> Clock:
    """It begins again with each spell of treatment, and with a change of drug."""
    drug = periods.sort(drug_codes(table))
    set_at = np.flatnonzero(periods.runs.is_first | ((drug > 0) & (drug != np.roll(drug, 1))))
    return Clock(set_at, np.where(drug[set_at] > 0, -periods.start[set_at], np.nan))


def _origins(table: Table, first_rows: Array) -> dict[str, Array]:
    """Each clone's time zero on the clocks that everyone shares. A clock that means nothing merely finds no instant."""
    frame = table.frame
    origins = {}
    if table.has_trials and TRIAL_COL in frame.columns and frame[TRIAL_COL].dtype.kind in "iuf":
        origins[_TRIALS] = frame[TRIAL_COL].to_numpy(float)[first_rows]
    if INDEX_DATE_COL in frame.columns and frame[INDEX_DATE_COL].dtype.kind not in "biuf":
        try:
            index_day = days(Table(take_rows(frame, first_rows, [INDEX_DATE_COL]), None), INDEX_DATE_COL, missing=True)
        except ValueError:  # a column of that name that holds no dates
            return origins
        if _TRIALS in origins:
            origins["calendar, across trials"] = index_day + origins[_TRIALS]
        origins["calendar"] = index_day
    return origins
