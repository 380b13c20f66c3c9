"""Censoring weights for a bootstrap replicate, from person counts."""

import threading

import numpy as np

from .._core.kernels import weights as kernels
from .._core.kernels.sweep import apply_probabilities
from .._core.sweep import Sweep
from .._core.types import Array
from ._clones import Clones, RiskRows
from ._logistic import LogisticStay


class _Refit:
    """One censoring model, with its rows in the order of its sweep."""

    def __init__(self, model: LogisticStay, risk: RiskRows, position: Array) -> None:
        self.sweep = Sweep(model.design(risk))
        rows = self.sweep.rows
        self.person = position[risk.person[risk.runs.first]][self.sweep.people]
        self.stay, self.target = risk.stay[rows].astype(np.uint8), risk.target[rows]
        self.weight = None if (risk.weight == 1).all() else risk.weight[rows]
        # For a model of loss, the rows whose adherence weights it takes.
        self.at = risk.at[rows] if model.mechanism.is_loss else None
        self.divide, self.near, self.unit = not model.mechanism.numerator, model.solution, model.unit


class WeightReplicator:
    def __init__(
        self, clones: Clones, models: list[tuple[LogisticStay, RiskRows]], position: Array, truncate: float | None
    ) -> None:
        models = sorted(models, key=lambda pair: (pair[0].mechanism.numerator, pair[0].mechanism.is_loss))
        self.refits = [_Refit(model, risk, position) for model, risk in models]
        self.bounds = clones.runs.bounds
        self.person = position[clones.periods.person[clones.runs.first]]
        # One byte a row where the weights only mark who is at risk: these sweeps are bound by memory.
        marks = ((clones.weight == 0) | (clones.weight == 1)).all()
        self.weight = clones.weight.astype(np.uint8) if marks else clones.weight
        self.order = None if clones.periods.in_order else np.argsort(clones.periods.rows)
        self.truncate, self.floor = truncate, 0.0
        self.buffers: dict[int, Array] = {}
        if truncate is not None:
            # A replicate's cap is nearly always above this, so only the values above it need sorting.
            everyone = np.arange(len(self.person))
            factor = self._factors(np.ones(position.max() + 1), everyone)
            kernels.cumulative_product(factor, self.bounds, everyone)
            self.floor = float(np.quantile(factor[self.weight > 0], max(1 - 1.5 * (1 - truncate), 0)))
            self.buffers.clear()

    def _factors(self, counts: Array, drawn: Array) -> Array:
        """Each row's own factor of the weight."""
        # A buffer per thread: fresh pages for each replicate would have the threads queue in the kernel.
        if (thread := threading.get_ident()) not in self.buffers:
            self.buffers[thread] = np.empty(len(self.weight) + 1)
        factor = self.buffers[thread]
        factor[:] = 1.0
        adherence = None
        for refit in self.refits:
            own, weight = counts[refit.person], refit.weight
            if refit.at is not None:
                if adherence is None:
                    adherence = factor.copy()
                    kernels.cumulative_product(adherence, self.bounds, drawn)
                weight = adherence[refit.at] * (1.0 if weight is None else weight)
            if own.any():
                coef = refit.sweep.refit(refit.stay, weight, own, refit.near, refit.unit)
                people = np.flatnonzero(own > 0)
                apply_probabilities(*refit.sweep.arrays, coef, people, refit.target, refit.divide, factor)
        return factor[:-1]

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        per_clone = counts[self.person]
        drawn = np.flatnonzero(per_clone > 0)
        factor = self._factors(counts, drawn)
        cap = np.inf
        if self.truncate is None:
            kernels.cumulative_product(factor, self.bounds, drawn)
        else:
            cap = self._accumulate_and_find_cap(factor, drawn, per_clone, self.truncate)
        kernels.cap_and_scale(factor, self.weight, self.bounds, drawn, cap)
        return factor if self.order is None else factor[self.order]

    def _accumulate_and_find_cap(self, factor: Array, drawn: Array, counts: Array, share: float) -> float:
        """R's type 7 quantile of the rows at risk, each repeated as often as its person was drawn."""
        for floor, first in ((self.floor, True), (0.0, False)):
            values, times, total = kernels.upper_tail(factor, self.weight, self.bounds, drawn, counts, floor, first)
            rank = (total - 1) * share - (total - times.sum())
            if rank >= 0:
                break
        order = np.argsort(values)
        around = np.searchsorted(np.cumsum(times[order]), [np.floor(rank), np.ceil(rank)], side="right")
        low, high = values[order[np.minimum(around, len(order) - 1)]]
        return float(low + (rank - np.floor(rank)) * (high - low))
