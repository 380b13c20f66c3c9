"""Where an estimate is supported: over which times enough of a group are at risk.

A curve, and any area or sum under it, takes the hazard as zero where nobody is at risk, and leaps where one of a few
has the event. Each estimator asks here for those stretches, and warns of those that can change its answer.
"""

from dataclasses import dataclass

import numpy as np

from skttemu._common.coding import are_whole
from skttemu._common.types import Array
from skttemu._table.frames import SINGLE_PRECISION

ENOUGH_AT_RISK = 10


@dataclass(frozen=True)
class AtRisk:
    """`counts[k]` are at risk in the stretch from `edges[k]` to the next edge. The last count is zero."""

    edges: Array
    counts: Array

    @classmethod
    def of(cls, start: Array, stop: Array, weights: Array) -> "AtRisk":
        edges, edge = np.unique(np.append(start, stop), return_inverse=True)
        change = np.bincount(edge, np.append(weights, -weights), len(edges))
        return cls(edges, change.cumsum().round(9))  # rounded, so that an empty stretch holds exactly zero

    @classmethod
    def of_people(cls, start: Array, stop: Array, weights: Array) -> "AtRisk":
        """Whole weights count people. Any others say how much a person matters, and not how many there are."""
        return cls.of(start, stop, weights if are_whole(weights) else 1.0 * (weights > 0))

    def at(self, times: Array) -> Array:
        """A row that stops at one of these times is at risk then, however that time was rounded."""
        slack = np.where(times % 1 == 0, 1e-9, SINGLE_PRECISION) * np.abs(times)
        return np.append(0.0, self.counts)[np.searchsorted(self.edges, times - slack)]

    @property
    def first(self) -> float:
        return float(self.edges[self.counts > 0].min(initial=np.inf))

    @property
    def last(self) -> float:
        return float(self.edges[1:][self.counts[:-1] > 0].astype(float).max(initial=-np.inf))

    def stretches_below(self, least: float, begin: float, end: float) -> Array:
        """The (from, to) of each longest stretch between `begin` and `end` in which fewer than `least` are at risk."""
        edges = np.clip(np.r_[-np.inf, self.edges, np.inf], begin, end)
        is_thin = np.r_[False, np.append(0.0, self.counts) < least, False]
        stretches = edges[np.flatnonzero(np.diff(is_thin))].reshape(-1, 2)
        return stretches[stretches[:, 1] > stretches[:, 0]]
