"""Which rows are at risk at which event times."""

from dataclasses import dataclass

import numpy as np

from .._core.runs import Runs
from .._core.table import Intervals
from .._core.types import Array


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
    def of(cls, intervals: Intervals, stratum: Array) -> "RiskSets":
        times = np.unique(intervals.stop[intervals.event])
        base = stratum.astype(np.int64) * (len(times) + 1)
        entry, leaving = (base + np.searchsorted(times, t, side="right") for t in (intervals.start, intervals.stop))
        keys = np.unique(leaving[intervals.event])
        if stratum.any():
            entry, leaving = (np.searchsorted(keys, key, side="right") for key in (entry, leaving))
        rows = np.flatnonzero(entry < leaving)
        owner, rank = np.divmod(keys, len(times) + 1)
        lo, hi = entry[rows].astype(np.int32), leaving[rows].astype(np.int32)
        return cls(times[rank - 1], owner, rows, lo, hi, intervals.event[rows])

    @property
    def first(self) -> Array:
        """The slots that begin a stratum."""
        return Runs(self.stratum).is_first

    def at_risk(self, weights: Array) -> Array:
        """By slot, the sum of the weights of `rows`."""
        size = len(self.time) + 1
        return np.cumsum(np.bincount(self.lo, weights, size) - np.bincount(self.hi, weights, size))[:-1]

    def events(self, weights: Array) -> Array:
        return np.bincount(self.hi[self.event] - 1, weights[self.event], len(self.time))
