"""Censoring weights for a bootstrap replicate, from person counts."""

import threading
from dataclasses import replace

import numpy as np

from ..._core.clones import DatedWeights
from ..._core.columns import UNIFORM
from ..._core.kernels.sweep import add_cumulative_rates, apply_probabilities
from ..._core.sweep import RateSweep, Sweep
from ..._core.types import Array
from ._clones import Clones
from ._mechanisms import Kind, Mechanism, RiskRows, Steps, start_check_factor, start_rate_factor
from ._products import Factors, PeriodProduct, add_to_steps
from ._regression import Regression


class _ProbabilityRefit:
    """A logistic model, with its rows in the order of its sweep."""

    def __init__(self, model: Regression, risk: RiskRows, position: Array) -> None:
        self.mechanism, self.near, self.unit = model.mechanism, model.solution, model.unit
        self.sweep = Sweep(model.design(risk))
        rows = self.sweep.rows
        self.person = position[risk.person[risk.runs.first]][self.sweep.people]
        self.stay, self.target = risk.stay[rows].astype(np.uint8), risk.target[rows]
        self.weight = None if (risk.weight == 1).all() else risk.weight[rows]
        self.at = risk.at[rows] if self.mechanism.follows_adherence else None
        self.chance = None if risk.chance is None else risk.chance[rows]

    def add_to(self, steps: Steps, counts: Array, adherence: Array | None) -> None:
        weight = self.weight
        if self.at is not None and adherence is not None:
            weight = adherence[self.at] * (1.0 if weight is None else weight)
        coef = self.sweep.refit(self.stay, weight, counts, self.near, self.unit)
        people = np.flatnonzero(counts > 0)
        if self.chance is None:
            apply_probabilities(*self.sweep.arrays, coef, people, self.target, not self.mechanism.numerator, steps.jump)
            return
        probability, own_row = np.ones(len(self.stay)), np.arange(len(self.stay), dtype=np.uint32)
        apply_probabilities(*self.sweep.arrays, coef, people, own_row, False, probability)
        with np.errstate(all="ignore"):  # in the rows of those who were not drawn
            steps.jump[self.target] *= start_check_factor(self.stay, self.chance, probability)


class _RateRefit:
    """A Poisson model, likewise."""

    def __init__(self, model: Regression, risk: RiskRows, position: Array) -> None:
        assert risk.exposure is not None
        self.mechanism, self.near, self.unit = model.mechanism, model.solution, model.unit
        self.sweep = RateSweep(model.design(risk), ~risk.stay, risk.exposure, risk.weight)
        self.person = position[risk.person[risk.runs.first]][self.sweep.people]
        self.target = risk.target[self.sweep.rows]
        self.event_target = risk.target[~risk.stay]
        self.time_left = None if risk.time_left is None else risk.time_left[~risk.stay]

    def add_to(self, steps: Steps, counts: Array, adherence: Array | None) -> None:
        sweep, natural = self.sweep, self.mechanism.timing != UNIFORM
        coef = sweep.refit_rates(counts, self.near, self.unit)
        if self.mechanism.kind is Kind.RATE or not natural:
            add_cumulative_rates(*sweep.arrays, coef, np.flatnonzero(counts > 0), sweep.time, self.target, steps.growth)
        if self.time_left is not None:
            rate = np.exp(np.clip(sweep.event_rows @ coef, -100, 100))
            steps.jump[self.event_target] *= start_rate_factor(natural, self.time_left, rate)


class WeightReplicator:
    def __init__(
        self, clones: Clones, product: PeriodProduct, position: Array, truncate: float | None, cap_floor: float
    ) -> None:
        """A replicate's cap is nearly always above `cap_floor`, so only the values above that need sorting."""
        self.product, self.position, self.truncate, self.cap_floor = product, position, truncate, cap_floor
        periods = clones.periods
        self.person = position[periods.person[clones.runs.first]]
        self.order = None if periods.in_order else np.argsort(periods.rows)
        self.event_order = np.argsort(periods.rows[periods.event])
        self.refits: list[_ProbabilityRefit | _RateRefit] = []
        self.constants: list[tuple[Mechanism, RiskRows, Array]] = []
        self.buffers: dict[int, Steps] = {}

    def add_model(self, model: Regression, risk: RiskRows) -> None:
        kind = _RateRefit if model.mechanism.is_rate else _ProbabilityRefit
        self.refits.append(kind(model, risk, self.position))
        # Loss needs the adherence weights, unstabilised.
        self.refits.sort(key=lambda refit: (refit.mechanism.numerator, refit.mechanism.follows_adherence))

    def add_constant(self, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
        """A model of starting that has nothing to fit may still move weight, and does so alike in every replicate."""
        self.constants.append((mechanism, replace(risk, table=None), fitted))  # type: ignore[arg-type]

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        factors = self._factors(counts, np.inf if self.truncate is None else self.cap_floor)
        cap = np.inf if self.truncate is None else factors.quantile(self.truncate)
        if cap is None:
            factors = self._factors(counts, 0.0)
            cap = factors.quantile(self.truncate or 1.0)
        weight, time_factor = self.product.weights(factors, cap or np.inf)
        if self.order is not None:
            weight = weight[self.order]
        if time_factor is None:
            return weight
        dated = weight.view(DatedWeights)
        dated.time_factor = time_factor[self.event_order]
        return dated

    def _factors(self, counts: Array, floor: float) -> Factors:
        # A buffer per thread: fresh pages for each replicate would have the threads queue in the kernel.
        thread = threading.get_ident()
        steps = self.buffers[thread] = self.product.blank_steps(self.buffers.get(thread))
        per_clone, adherence = counts[self.person], None
        for constant in self.constants:
            add_to_steps(steps, *constant)
        for refit in self.refits:
            if refit.mechanism.follows_adherence and adherence is None:
                adherence = self.product.accumulate(Steps(steps.jump.copy(), steps.growth), per_clone).mean
            if (own := counts[refit.person]).any():
                refit.add_to(steps, own, adherence)
        return self.product.accumulate(steps, per_clone, floor)
