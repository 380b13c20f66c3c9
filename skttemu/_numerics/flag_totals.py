"""What a replicate's totals tell of its flags, the columns that hold nothing but 0 and 1.

A resample changes a rare flag's events by a large share, and those of other columns by little. So it is in the flags
that a search from the fit to the full data meets a curved gradient and an outdated Hessian. Both are mended as if each
flag stood alone. That moves no root, and saves a quarter of the sweeps or more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skttemu._common.types import Array

from .design import BlockDesign
from .newton import Solution

_ROUNDING = 1e-9  # of a sum over many rows
_AS_GOOD_AS_INFINITE = 28.0  # about where a search for an infinite coefficient ends


class ColumnTotals(NamedTuple):
    """Weighted sums of each column, in the full data or with a row for each replicate."""

    events: Array  # over the rows that have an event
    most_events: Array | float  # over all rows; a rate sets no such limit

    @classmethod
    def of(cls, design: BlockDesign, weights: Array, event: Array, is_rate: bool) -> "ColumnTotals":
        return cls(design.transpose_dot(weights * event), np.inf if is_rate else design.transpose_dot(weights))

    @property
    def information(self) -> Array:
        """For a flag alone, n p (1 - p), or the events of a rate. Zero if none of its rows has an event, or all do."""
        with np.errstate(all="ignore"):
            share_without = 1 - self.events / self.most_events
            return np.where(share_without > _ROUNDING, self.events * share_without, 0.0)

    def scores(self, expected: Array, flags: Array) -> Array:
        """Observed less expected events. For `flags` the difference is of log odds, where it is nearly linear."""
        information = self.information  # as a factor, it keeps the slope at the root
        with np.errstate(all="ignore"):
            without_event = (1 - self.events / self.most_events) / (1 - expected / self.most_events)
            straightened = information * np.log(self.events / expected / without_event)
        return np.where(flags & (information > 0), straightened, self.events - expected)


def starts_of_replicates(
    near: Solution, usual: ColumnTotals, observed: ColumnTotals, flags: Array, sign: int
) -> list[Solution]:
    """Where each search begins, and with which inverse Hessian. `sign` is 1 if a coefficient raises the events."""
    information = observed.information
    # Where none of a flag's drawn rows has an event, or all do, a search would take dozens of steps toward infinity.
    separates = flags & near.kept & (information == 0) & (observed.most_events > 0)
    infinite = sign * np.where(observed.events > 0, _AS_GOOD_AS_INFINITE, -_AS_GOOD_AS_INFINITE)
    coefs = np.where(separates, infinite, near.coef)
    variance_ratios = np.ones_like(information)
    np.divide(usual.information, information, out=variance_ratios, where=flags & (information > 0))
    return [
        replace(near, coef=coef, covariance=near.covariance * np.outer(scale, scale))
        for coef, scale in zip(coefs, np.sqrt(variance_ratios), strict=True)
    ]
