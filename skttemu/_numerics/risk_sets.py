"""Which rows are at risk at which event times."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skttemu._common.coding import ranked
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._numerics.kernels.cox import slots_at_risk
from skttemu._table.table import Intervals


@dataclass
class RiskSets:
    """A slot is an event time in a stratum. Only `rows` are at risk in any, each in slots `lo` to `hi` - 1."""

    time: Array
    stratum: Array
    rows: Array
    lo: Array
    hi: Array
    event: Array

    @classmethod
    def of(cls, intervals: Intervals, stratum: Array | None = None, used: Any = True) -> "RiskSets":
        """The risk sets of the `used` rows, which come out in order of stratum."""
        stratum = np.zeros(len(intervals.stop), np.int32) if stratum is None else stratum.astype(np.int32, copy=False)
        events = np.flatnonzero(intervals.event & used)
        rank, times = ranked(intervals.stop[events])
        keys = stratum[events].astype(np.int64) * len(times) + rank
        keys = np.sort(keys.astype(np.int32) if keys.max(initial=0) < 2**31 else keys)  # narrow ones sort faster
        owner, rank = np.divmod(keys[Runs(keys).is_first], max(len(times), 1))
        time = times[rank]
        bounds = np.append(0, np.bincount(owner, minlength=stratum.max(initial=0) + 1).cumsum())
        lo, hi = slots_at_risk(time, bounds, stratum, intervals.start, intervals.stop)
        rows = np.flatnonzero((lo < hi) & used)
        if (stratum[1:] < stratum[:-1]).any():
            rows = rows[np.argsort(stratum[rows], kind="stable")]
        return cls(time, owner, rows, lo[rows], hi[rows], intervals.event[rows])

    def blocks(self, size: int) -> Iterator[tuple[slice, slice]]:
        """Whole strata, about `size` rows at a time: their slots and their rows."""
        if not len(self.time) or self.stratum[0] == self.stratum[-1]:
            yield slice(0, len(self.time)), slice(0, len(self.rows))
            return
        of_row = self.stratum[self.lo]
        cuts = np.append(np.unique(of_row[::size]), self.stratum[-1] + 1)
        slots = np.searchsorted(self.stratum, cuts)
        rows = np.searchsorted(of_row, cuts)
        for k in range(len(cuts) - 1):
            yield slice(slots[k], slots[k + 1]), slice(rows[k], rows[k + 1])

    @cached_property
    def first(self) -> Array:
        """The slots that begin a stratum."""
        return Runs(self.stratum).is_first

    def at_risk(self, weights: Array) -> Array:
        """By slot, the sum of the weights of `rows`."""
        size = len(self.time) + 1
        return np.cumsum(np.bincount(self.lo, weights, size) - np.bincount(self.hi, weights, size))[:-1]

    def events(self, weights: Array) -> Array:
        return np.bincount(self.hi, weights * self.event, len(self.time) + 1)[1:]
