"""Censoring weights for a bootstrap replicate, from person counts."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.resampling import Resampling
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.kernels.refits import add_cumulative_rates, apply_probabilities, factored_rates
from skttemu._numerics.refits import CheckSweep, RateSweep, Sweep
from skttemu._table.columns import UNIFORM

from ._clones import Clones
from ._mechanisms import Kind, Mechanism, RiskRows, Steps, start_check_factor, start_rate_factor
from ._products import DatedProduct, PeriodProduct
from ._regression import Constant, Regression


class _ProbabilityRefit:
    """A logistic model, with its rows in the order of its sweep."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: PeriodProduct) -> None:
        self.mechanism, self.near, self.unit = model.mechanism, model.solution, model.unit
        # With exact times a check concerns one moment, at which few may fail.
        at_one_moment = isinstance(product, DatedProduct) and self.mechanism.kind is Kind.CHECK
        self.sweep = CheckSweep(design, ~risk.stay, risk.weight) if at_one_moment else Sweep(design)
        rows = self.sweep.rows
        self.person = risk.person[risk.runs.first][self.sweep.people]
        self.stay, self.target = risk.stay[rows].astype(np.uint8), product.slots(risk.target[rows])
        self.weight = None if (risk.weight == 1).all() else risk.weight[rows]
        self.so_far = product.so_far(risk.at[rows]) if self.mechanism.follows_adherence else None
        self.chance = None if risk.chance is None else risk.chance[rows]

    def add_to(self, steps: Steps, counts: Array, per_clone: Array) -> None:
        weight = self.weight
        if self.so_far is not None:
            weight = self.so_far(steps, per_clone) * (1.0 if weight is None else weight)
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

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: DatedProduct) -> None:
        assert risk.exposure is not None
        self.mechanism, self.near, self.unit, self.product = model.mechanism, model.solution, model.unit, product
        self.sweep = RateSweep(design, ~risk.stay, risk.exposure, risk.weight)
        first_rows = risk.runs.first[self.sweep.people]
        self.person = risk.person[first_rows]
        self.start_slots = product.slots(risk.at[~risk.stay])
        self.time_left = None if risk.time_left is None else risk.time_left[~risk.stay]
        self.rows: Array | None = None
        if self.mechanism.grows_weight and len(design.dense_columns):
            self.rows = risk.target[self.sweep.rows]
        elif self.mechanism.grows_weight:
            lived = risk.exposure > 0
            n_cells = design.cell_block.shape[0]
            self.cells, self.column = product.add_factored_model(risk.at[lived], design.cell[lived], n_cells)
            self.clone = np.searchsorted(product.bounds, risk.at[first_rows], side="right") - 1

    def add_to(self, steps: Steps, counts: Array, per_clone: Array) -> None:
        sweep, drawn = self.sweep, np.flatnonzero(counts > 0)
        coef = sweep.refit_rates(counts, self.near, self.unit)
        if self.rows is not None:
            add_cumulative_rates(*sweep.arrays, coef, drawn, sweep.time, self.rows, self.product.growth_of(steps))
        elif self.mechanism.grows_weight:
            by_cell, by_clone = steps.cell_rate[self.cells], steps.clone_rate[:, self.column]
            factored_rates(*sweep.arrays, coef, drawn, self.clone, by_cell, by_clone)
        if self.time_left is not None:
            rate = np.exp(np.clip(sweep.event_rows @ coef, -100, 100))
            steps.jump[self.start_slots] *= start_rate_factor(self.mechanism.timing != UNIFORM, self.time_left, rate)


class WeightReplicator:
    def __init__(self, clones: Clones, product: PeriodProduct, truncate: float | None) -> None:
        self.product, self.truncate = product, truncate
        self.people, self.person = clones.table.people, clones.periods.person[clones.runs.first]
        self.refits: list[_ProbabilityRefit | _RateRefit] = []
        self.constants: list[tuple[Mechanism, RiskRows, Array]] = []
        self.buffers: dict[int, Steps] = {}

    def finish(self, resampling: Resampling, cap_floor: float) -> "WeightReplicator":
        """A replicate's cap is nearly always above `cap_floor`, so only the values above that need sorting."""
        self.position, self.cap_floor = resampling.positions(self.people), cap_floor
        return self

    def add_model(
        self, mechanism: Mechanism, model: Constant | Regression, risk: RiskRows, design: BlockDesign | None = None
    ) -> None:
        if isinstance(model, Constant):
            if mechanism.is_start and len(risk.rows):
                # With nothing to fit, a model of starting still moves weight, and alike in every replicate.
                self.constants.append((mechanism, replace(risk, table=None), model.predict(risk)))  # type: ignore[arg-type]
            return
        design = design or model.design(risk)
        if isinstance(self.product, DatedProduct) and mechanism.is_rate:
            self.refits.append(_RateRefit(model, design, risk, self.product))
        else:
            self.refits.append(_ProbabilityRefit(model, design, risk, self.product))
        self.refits.sort(key=lambda refit: refit.mechanism.stage)

    def __call__(self, counts: Array, weights: Array | None) -> Any:
        counts = counts[self.position]
        per_clone, floor = counts[self.person], np.inf if self.truncate is None else self.cap_floor
        result = self.product.replicate(self._steps(counts, per_clone), per_clone, self.truncate, floor)
        if result is None:
            result = self.product.replicate(self._steps(counts, per_clone), per_clone, self.truncate, 0.0)
        return result

    def _steps(self, counts: Array, per_clone: Array) -> Steps:
        # A buffer per thread: fresh pages for each replicate would have the threads queue in the kernel.
        thread = threading.get_ident()
        steps = self.buffers[thread] = self.product.blank_steps(self.buffers.get(thread))
        for constant in self.constants:
            self.product.enter(steps, *constant)
        for refit in self.refits:
            if (own := counts[refit.person]).any():
                refit.add_to(steps, own, per_clone)
        return steps
