"""Censoring weights for a bootstrap replicate, from person counts."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.refitting import BaselineWeights, Weights
from skttemu._estimator.resampling import Resampling
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.kernels.refits import add_cumulative_rates, apply_probabilities, factored_rates
from skttemu._numerics.refits import CheckRefitter, LogisticRefitter, RateRefitter
from skttemu._table.columns import UNIFORM
from skttemu.trial.weights._learners.regression import Regression
from skttemu.trial.weights._learners.shared_rows import SharedRows

from ._clones import Clones
from ._kernels import multiply_copies
from ._mechanisms import CensoringModel, Kind, Mechanism, RiskRows, WeightFactors, start_check_factor, start_rate_factor
from ._products import DatedProduct, PeriodProduct


class _ProbabilityRefit:
    """A logistic model, with its rows in the order of its refitter."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: PeriodProduct) -> None:
        self.mechanism = model.mechanism
        self.near = model.solution
        self.typical_weight = model.typical_weight
        # With exact times a check concerns one moment, at which few may fail.
        at_one_moment = isinstance(product, DatedProduct) and self.mechanism.kind is Kind.CHECK
        self.refitter = CheckRefitter(design, ~risk.stay, risk.weight) if at_one_moment else LogisticRefitter(design)
        rows = self.refitter.rows
        self.person = risk.person[risk.runs.first][self.refitter.people]
        self.stay = risk.stay[rows].astype(np.uint8)
        self.target = product.slots(risk.target[rows])
        self.weight = None if (risk.weight == 1).all() else risk.weight[rows]
        self.so_far = product.so_far(risk.at[rows]) if self.mechanism.follows_adherence else None
        self.chance = None if risk.chance is None else risk.chance[rows]

    def add_to(self, factors: WeightFactors, counts: Array, per_clone: Array) -> None:
        weight = self.weight
        if self.so_far is not None:
            weight = self.so_far(factors, per_clone) * (1.0 if weight is None else weight)
        coef = self.refitter.refit(self.stay, weight, counts, self.near, self.typical_weight)
        people = np.flatnonzero(counts > 0)
        if self.chance is None:
            apply_probabilities(
                *self.refitter.arrays, coef, people, self.target, not self.mechanism.numerator, factors.jump
            )
            return
        probability = np.ones(len(self.stay))
        own_row = np.arange(len(self.stay), dtype=np.uint32)
        apply_probabilities(*self.refitter.arrays, coef, people, own_row, False, probability)
        with np.errstate(all="ignore"):  # in the rows of those who were not drawn
            factors.jump[self.target] *= start_check_factor(self.stay, self.chance, probability)


class _SharedRefit(_ProbabilityRefit):
    """A logistic model of rows that several of a person's trials share."""

    def __init__(
        self, model: Regression, design: BlockDesign, risk: RiskRows, shared: SharedRows, product: PeriodProduct
    ) -> None:
        super().__init__(model, design, shared.risk, product)
        self.own_row = np.arange(len(self.stay), dtype=np.uint32)
        self.of_copy = np.argsort(self.refitter.rows).astype(np.uint32)[shared.of_copy]
        self.target = product.slots(risk.target)

    def add_to(self, factors: WeightFactors, counts: Array, per_clone: Array) -> None:
        coef = self.refitter.refit(self.stay, self.weight, counts, self.near, self.typical_weight)
        factor = np.ones(len(self.stay))
        drawn = np.flatnonzero(counts > 0)
        apply_probabilities(*self.refitter.arrays, coef, drawn, self.own_row, not self.mechanism.numerator, factor)
        multiply_copies(factors.jump, self.target, factor, self.of_copy)


class _RateRefit:
    """A Poisson model, likewise."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: DatedProduct) -> None:
        assert risk.exposure is not None
        self.mechanism = model.mechanism
        self.near = model.solution
        self.typical_weight = model.typical_weight
        self.product = product
        self.refitter = RateRefitter(design, ~risk.stay, risk.exposure, risk.weight)
        first_rows = risk.runs.first[self.refitter.people]
        self.person = risk.person[first_rows]
        self.start_slots = product.slots(risk.at[~risk.stay])
        self.time_left = None if risk.time_left is None else risk.time_left[~risk.stay]
        self.rows: Array | None = None
        if self.mechanism.grows_weight and len(design.dense_columns):
            self.rows = risk.target[self.refitter.rows]
        elif self.mechanism.grows_weight:
            lived = risk.exposure > 0
            n_cells = design.cell_block.shape[0]
            self.cells, self.column = product.add_factored_model(risk.at[lived], design.cell[lived], n_cells)
            self.clone = np.searchsorted(product.bounds, risk.at[first_rows], side="right") - 1

    def add_to(self, factors: WeightFactors, counts: Array, per_clone: Array) -> None:
        refitter = self.refitter
        drawn = np.flatnonzero(counts > 0)
        coef = refitter.refit_rates(counts, self.near, self.typical_weight)
        if self.rows is not None:
            add_cumulative_rates(
                *refitter.arrays, coef, drawn, refitter.time, self.rows, self.product.growth_of(factors)
            )
        elif self.mechanism.grows_weight:
            by_cell = factors.cell_rate[self.cells]
            by_clone = factors.clone_rate[:, self.column]
            factored_rates(*refitter.arrays, coef, drawn, self.clone, by_cell, by_clone)
        if self.time_left is not None:
            rate = np.exp(np.clip(refitter.event_rows @ coef, -100, 100))
            factors.jump[self.start_slots] *= start_rate_factor(self.mechanism.timing != UNIFORM, self.time_left, rate)


class WeightReplicator:
    def __init__(self, clones: Clones, product: PeriodProduct, truncate: float | None) -> None:
        self.product = product
        self.truncate = truncate
        self.people = clones.table.people
        self.person = clones.table.person_of(clones.periods.timeline[clones.runs.first])
        self.refits: list[_ProbabilityRefit | _RateRefit] = []
        self.constants: list[tuple[Mechanism, RiskRows, Array]] = []
        self.buffers: dict[int, WeightFactors] = {}

    def finish(self, resampling: Resampling, cap_floor: float) -> "WeightReplicator":
        """A replicate's cap is nearly always above `cap_floor`, so only the values above that need sorting."""
        self.position = resampling.positions(self.people)
        self.cap_floor = cap_floor
        return self

    def add_model(
        self,
        mechanism: Mechanism,
        model: CensoringModel,
        risk: RiskRows,
        design: BlockDesign | None = None,
        shared: SharedRows | None = None,
    ) -> None:
        if not isinstance(model, Regression):  # then it is a constant
            if mechanism.is_start and len(risk.rows):
                # With nothing to fit, a model of starting still moves weight, and alike in every replicate.
                self.constants.append((mechanism, replace(risk, table=None), model.predict(risk)))  # type: ignore[arg-type]
            return
        if design is None:
            shared = model.shared_rows(risk)
            design = model.design(risk if shared is None else shared.risk)
        if shared is not None:
            self.refits.append(_SharedRefit(model, design, risk, shared, self.product))
        elif isinstance(self.product, DatedProduct) and mechanism.is_rate:
            self.refits.append(_RateRefit(model, design, risk, self.product))
        else:
            self.refits.append(_ProbabilityRefit(model, design, risk, self.product))
        self.refits.sort(key=lambda refit: refit.mechanism.stage)

    def __call__(self, counts: Array, weights: Weights) -> Any:
        counts = counts[self.position]
        per_clone = counts[self.person]
        floor = np.inf if self.truncate is None else self.cap_floor
        result = self.product.replicate(self._factors(counts, per_clone), per_clone, self.truncate, floor)
        if result is None:
            result = self.product.replicate(self._factors(counts, per_clone), per_clone, self.truncate, 0.0)
        return result

    def _factors(self, counts: Array, per_clone: Array) -> WeightFactors:
        # A buffer per thread: fresh pages for each replicate would have the threads queue in the kernel.
        thread = threading.get_ident()
        factors = self.buffers[thread] = self.product.blank_factors(self.buffers.get(thread))
        for constant in self.constants:
            self.product.enter(factors, *constant)
        for refit in self.refits:
            if (own := counts[refit.person]).any():
                refit.add_to(factors, own, per_clone)
        return factors


@dataclass
class AfterPropensity:
    """Loss weights times those of treatment. `fixed` holds the latter, if no earlier step refits them."""

    loss: WeightReplicator
    fixed: BaselineWeights | None

    def __call__(self, counts: Array, weights: Weights) -> Any:
        own = self.loss(counts, None)
        weights = self.fixed or weights
        if not isinstance(weights, BaselineWeights):
            raise ValueError(
                "A step between PropensityWeighter and IPCWeighter changes the weights. Set path='general'."
            )
        return replace(weights, others=own)
