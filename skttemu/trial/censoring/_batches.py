"""The weights of a batch of replicates. Where it pays, they share one sweep over the clones' rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.refitting import CloneWeights
from skttemu._numerics.kernels import lanes
from skttemu.trial._learners.mechanisms import Stage

from ._kernels import Tally
from .factors import WeightFactors
from .products import WeightProduct


@dataclass
class _Sweep:
    """One of every drawn clone, with weights held at the floor. That of a batch has a column for each replicate."""

    tally: Tally
    largest: Array
    at_exit: Array

    def of_replicate(self, k: int) -> "_Sweep":
        tally = self.tally._replace(counts=self.tally.counts[:, k], totals=self.tally.totals[:, k])
        return _Sweep(tally, self.largest[:, k], self.at_exit[:, k])

    def is_for(self, first_cell: Array, n_cells: int) -> bool:
        own = self.tally
        return len(own.totals) == n_cells and (
            own.first_cell is first_cell or np.array_equal(own.first_cell, first_cell)
        )


@dataclass
class Batch:
    """For one set of competing causes. A replicate's numbers do not depend on which others are in its batch."""

    product: WeightProduct
    counts: list[Array]  # of each replicate, by clone
    factors_of: Callable[[int], WeightFactors]  # they last until the next call
    can_share: list[bool]
    stacked: Callable[[], WeightFactors]  # the factors of all that can
    truncate: float | None = None
    floor: float = np.inf  # a replicate's cap is nearly always above it
    _shared: list[_Sweep] = field(default_factory=list)
    _latest: tuple[int, _Sweep, tuple[Array, Array]] | None = None  # several outcome models may ask the same

    def weights(self, k: int) -> CloneWeights:
        return CloneWeights(self.product.first_rows, partial(self._in_cells, k), partial(self._by_row, k))

    def weights_before(self, stage: Stage, k: int) -> Array:
        if stage is Stage.AFTER_STARTING and self.can_share[k]:
            weights = self._after_starting[:, k]
            # Those who were not drawn may have any weight, but their count of zero must cancel it.
            return weights if np.isfinite(weights).all() else np.where(self.counts[k] > 0, weights, 0.0)
        return self.product.weights_before(stage, self.factors_of(k), self.counts[k])

    @cached_property
    def _stack(self) -> WeightFactors:
        return self.stacked()

    @cached_property
    def _after_starting(self) -> Array:
        return self.product.weights_before(Stage.AFTER_STARTING, self._stack)

    def _in_cells(self, k: int, first_cell: Array, n_cells: int, counts: Array) -> tuple[Array, Array]:
        counts = np.ascontiguousarray(counts, float)
        if self._latest is not None:
            whose, sweep, result = self._latest
            if whose == k and sweep.is_for(first_cell, n_cells) and np.array_equal(sweep.tally.counts, counts):
                return result
        # With many cells, the totals of a whole batch would take too much memory.
        if self.can_share[k] and n_cells <= len(counts) and np.array_equal(counts, self.counts[k]):
            factors, sweep = self._stack.of_replicate(k), self._sweep_together(first_cell, n_cells).of_replicate(k)
        else:
            factors = self.factors_of(k)
            tally = Tally(first_cell, counts, self.floor, np.zeros(n_cells))
            sweep = _Sweep(tally, *self.product.follow(factors, np.flatnonzero(self.counts[k] > 0), tally)[:2])
        totals, cap = sweep.tally.totals, np.inf
        if self.truncate is not None:
            # Few clones reach the floor, so only those are read again, and held at the cap instead.
            cap, clones = self.product.cap(factors, self.counts[k], sweep.largest, self.truncate, self.floor)
            at_floor, at_cap = (Tally(first_cell, counts, limit, np.zeros(n_cells)) for limit in (self.floor, cap))
            for tally in (at_floor, at_cap):
                self.product.follow(factors, clones, tally)
            totals = (totals - at_floor.totals) + at_cap.totals
        with np.errstate(invalid="ignore"):  # for those who were not drawn
            self._latest = k, sweep, (totals, self.product.at_event(sweep.at_exit, cap))
        return self._latest[2]

    def _sweep_together(self, first_cell: Array, n_cells: int) -> _Sweep:
        found = next((sweep for sweep in self._shared if sweep.is_for(first_cell, n_cells)), None)
        if found is None:
            tally = Tally(first_cell, lanes.packed(self.counts), self.floor, lanes.zeros(n_cells))
            found = _Sweep(tally, *self.product.follow(self._stack, self.product.everyone, tally)[:2])
            self._shared.append(found)
        return found

    def _by_row(self, k: int) -> Array:
        factors, counts, cap = self.factors_of(k), self.counts[k], np.inf
        if self.truncate is not None:
            largest = self.product.follow(factors, np.flatnonzero(counts > 0)).largest
            cap = self.product.cap(factors, counts, largest, self.truncate, self.floor)[0]
        with np.errstate(all="ignore"):  # in the rows of those who were not drawn
            return self.product.for_table(self.product.row_weights(factors, cap))[0]
