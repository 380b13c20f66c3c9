"""Censoring weights for a bootstrap replicate, from person counts."""

import threading
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import groupby
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.competing import Causes
from skttemu._estimator.refitting import BaselineWeights, ClonePeriodWeights, RowFactorWeights, Weights, WeightsByCauses
from skttemu._estimator.resampling import Resampling
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.kernels.refits import add_cumulative_rates, apply_probabilities, factored_rates
from skttemu._numerics.refits import CheckRefitter, LogisticRefitter, RateRefitter
from skttemu._table.columns import UNIFORM
from skttemu.trial._learners.mechanisms import CensoringModel, Kind, Mechanism, RiskRows, Stage
from skttemu.trial._learners.regression import Regression
from skttemu.trial._learners.shared_rows import SharedRows

from ._kernels import multiply_copies
from .clones.arrays import Clones
from .factors import WeightFactors, start_check_factor, start_rate_factor
from .products import WeightProduct


class _Refit:
    """One model, with its people and rows in the order of its refitter."""

    def __init__(self, model: Regression, refitter: LogisticRefitter, risk: RiskRows, product: WeightProduct) -> None:
        self.mechanism = model.mechanism
        self.natural = model.mechanism.timing != UNIFORM
        self.near = model.solution
        self.typical_weight = model.typical_weight
        first_rows = risk.runs.first[refitter.people]
        self.person = risk.person[first_rows]
        self.clone = product.clone_of(risk.at[first_rows])

    def add_to(self, factors: WeightFactors, counts: Array, earlier: Array) -> None:
        """`counts` has a value for each of its people. `earlier` is from `WeightProduct.weights_before`."""
        raise NotImplementedError

    def _fit_counts(self, counts: Array, earlier: Array) -> Array:
        """A weight that is the same in all of a clone's rows acts as its count does."""
        return counts * earlier[self.clone] if self.mechanism.stage is Stage.AFTER_STARTING else counts


class _ProbabilityRefit(_Refit):
    """A logistic model."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: WeightProduct) -> None:
        # Between spans a check concerns one moment, at which few may fail.
        if product.has_spans and model.mechanism.kind is Kind.CHECK:
            self.refitter: LogisticRefitter = CheckRefitter(design, ~risk.stay, risk.weight, model.events_by_column)
        else:
            self.refitter = LogisticRefitter(design)
        super().__init__(model, self.refitter, risk, product)
        rows = self.refitter.rows
        self.stay = risk.stay[rows].astype(np.uint8)
        self.target = product.slots(risk.target[rows])
        self.weight = None if (risk.weight == 1).all() else risk.weight[rows]
        self.at = risk.at[rows] if self.mechanism.reweighted and self.mechanism.stage is Stage.EXITS else None
        self.chance = None if risk.chance is None else risk.chance[rows]

    def add_to(self, factors: WeightFactors, counts: Array, earlier: Array) -> None:
        weight = self.weight
        if self.at is not None:
            weight = earlier[self.at] * (1.0 if weight is None else weight)
        coef = self.refitter.refit(self.stay, weight, self._fit_counts(counts, earlier), self.near, self.typical_weight)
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
            factors.jump[self.target] *= start_check_factor(self.natural, self.stay, self.chance, probability)


class _SharedRefit(_ProbabilityRefit):
    """A logistic model of rows that several of a person's trials share."""

    def __init__(
        self, model: Regression, design: BlockDesign, risk: RiskRows, shared: SharedRows, product: WeightProduct
    ) -> None:
        super().__init__(model, design, shared.risk, product)
        self.own_row = np.arange(len(self.stay), dtype=np.uint32)
        self.of_copy = np.argsort(self.refitter.rows).astype(np.uint32)[shared.of_copy]
        self.target = product.slots(risk.target)

    def add_to(self, factors: WeightFactors, counts: Array, earlier: Array) -> None:
        coef = self.refitter.refit(self.stay, self.weight, counts, self.near, self.typical_weight)
        factor = np.ones(len(self.stay))
        drawn = np.flatnonzero(counts > 0)
        apply_probabilities(*self.refitter.arrays, coef, drawn, self.own_row, not self.mechanism.numerator, factor)
        multiply_copies(factors.jump, self.target, factor, self.of_copy)


class _RateRefit(_Refit):
    """A Poisson model."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: WeightProduct) -> None:
        assert risk.exposure is not None
        self.refitter = RateRefitter(design, ~risk.stay, risk.exposure, risk.weight, model.events_by_column)
        super().__init__(model, self.refitter, risk, product)
        self.product = product
        self.start_slots = product.slots(risk.at[~risk.stay])
        self.time_left = None if risk.time_left is None else risk.time_left[~risk.stay]
        self.rows: Array | None = None
        if self.mechanism.grows_weight and len(design.dense_columns):
            self.rows = risk.target[self.refitter.rows]
        elif self.mechanism.grows_weight:
            lived = risk.exposure > 0
            n_cells = design.cell_block.shape[0]
            self.cells, self.column = product.add_factored_model(risk.at[lived], design.cell[lived], n_cells)

    def add_to(self, factors: WeightFactors, counts: Array, earlier: Array) -> None:
        refitter = self.refitter
        drawn = np.flatnonzero(counts > 0)
        coef = refitter.refit_rates(self._fit_counts(counts, earlier), self.near, self.typical_weight)
        if coef is None:  # nobody who was drawn has the event
            return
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
            factors.jump[self.start_slots] *= start_rate_factor(self.natural, self.time_left, rate)


class WeightReplicator:
    def __init__(self, clones: Clones, product: WeightProduct, truncate: float | None) -> None:
        self.product = product
        self.truncate = truncate
        self.people = clones.table.people
        self.person = clones.table.person_of(clones.periods.timeline[clones.runs.first])
        self.refits: list[_Refit] = []
        self.constants: list[tuple[Mechanism, RiskRows, Array]] = []
        # Memory for each thread: fresh pages for each replicate would have the threads queue in the kernel.
        self.buffers: dict[int, tuple[WeightFactors, Array]] = {}

    def finish(self, resampling: Resampling, main: Causes, cap_floors: dict[Causes, float]) -> "WeightReplicator":
        """`main` holds the competing causes of `sample_weight`. A replicate's cap is nearly always above its floor."""
        self.position = resampling.positions(self.people)
        self.main = main
        self.cap_floors = cap_floors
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
        else:
            self.refits.append(
                (_RateRefit if mechanism.is_rate else _ProbabilityRefit)(model, design, risk, self.product)
            )
        self.refits.sort(key=lambda refit: refit.mechanism.stage)

    def __call__(self, counts: Array, weights: Weights) -> Any:
        counts = counts[self.position]
        per_clone = counts[self.person]
        common, room = self._blank_buffers()
        parts = self._factors(common, counts, per_clone)

        @cache
        def weights_for(causes: Causes) -> ClonePeriodWeights:
            factors = reduce(WeightFactors.times, [part for own, part in parts.items() if own <= causes])
            own_room = room if causes == self.main else np.empty(len(room))
            return self.product.replicate(factors, per_clone, self.truncate, self.cap_floors.get(causes, 0.0), own_room)

        return weights_for(self.main) if len(parts) == 1 else WeightsByCauses(weights_for, self.main)

    def _blank_buffers(self) -> tuple[WeightFactors, Array]:
        thread = threading.get_ident()
        if thread not in self.buffers:
            self.buffers[thread] = self.product.blank_factors(), np.empty(self.product.period_bounds[-1])
        factors, room = self.buffers[thread]
        factors.jump[:] = 1.0
        factors.growth[:] = 0.0
        factors.cell_rate[:] = 0.0
        return factors, room

    def _factors(self, common: WeightFactors, counts: Array, per_clone: Array) -> dict[Causes, WeightFactors]:
        """By competing causes; `common` takes those that every outcome needs."""
        parts = {frozenset[str](): common}
        for constant in self.constants:
            self.product.enter(common, *constant)
        for stage, found in groupby(self.refits, lambda refit: refit.mechanism.stage):
            refits = list(found)
            is_reweighted = any(refit.mechanism.reweighted for refit in refits)
            earlier = self.product.weights_before(stage, common, per_clone) if is_reweighted else np.zeros(0)
            for refit in refits:
                causes = refit.mechanism.causes
                if causes not in parts:
                    parts[causes] = self.product.blank_factors(common)
                own = counts[refit.person]
                if own.any():
                    refit.add_to(parts[causes], own, earlier)
        return parts


@dataclass
class AfterPropensity:
    """Loss weights times those of treatment. `fixed` holds the latter, if no earlier step refits them."""

    loss: WeightReplicator
    fixed: BaselineWeights | RowFactorWeights | None

    def __call__(self, counts: Array, weights: Weights) -> Any:
        own = self.loss(counts, None)
        weights = self.fixed or weights
        if not isinstance(weights, (BaselineWeights, RowFactorWeights)):
            raise ValueError(
                "A step between PropensityWeighter and IPCWeighter changes the weights. Set path='general'."
            )
        return replace(weights, others=own)
