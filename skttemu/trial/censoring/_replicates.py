"""Censoring weights for a bootstrap replicate, from person counts."""

import threading
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from itertools import groupby
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.competing import Causes
from skttemu._estimator.refitting import BaselineWeights, ClonePeriodWeights, RowFactorWeights, Weights, WeightsByCauses
from skttemu._estimator.resampling import Replicator, Resampling
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.kernels import lanes
from skttemu.trial._learners.mechanisms import CensoringModel, Mechanism, RiskRows, Stage
from skttemu.trial._learners.regression import Regression
from skttemu.trial._learners.shared_rows import SharedRows

from ._refits import ProbabilityRefit, RateRefit, Refit, Refitted, SharedRefit
from .clones.arrays import Clones
from .factors import WeightFactors
from .products import WeightProduct


class WeightReplicator:
    def __init__(self, clones: Clones, product: WeightProduct, truncate: float | None) -> None:
        self.product = product
        self.truncate = truncate
        self.people = clones.table.people
        self.person = clones.table.person_of(clones.periods.timeline[clones.runs.first]).astype(np.intp)
        self.refits: list[Refit] = []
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
        refit: Refit
        if shared is not None:
            refit = SharedRefit(model, design, risk, shared, self.product)
        else:
            refit = (RateRefit if mechanism.is_rate else ProbabilityRefit)(model, design, risk, self.product)
        del refit.refitter.rows
        self.refits.append(refit)
        self.refits.sort(key=lambda refit: refit.mechanism.stage)

    def __call__(self, counts: Array, weights: Weights) -> Any:
        return self.for_batch([counts])[0](counts, None)

    def for_batch(self, counts: list[Array]) -> list[Replicator]:
        """Refit the models of these replicates together, stage by stage, and give a way to each one's weights."""
        counts = [each[self.position] for each in counts]
        models: list[dict[Refit, Refitted]] = [{} for _ in counts]
        in_lanes = lanes.packed(counts)
        for stage, refits in groupby(self.refits, lambda refit: refit.mechanism.stage):
            before = [dict(each) for each in models]
            earlier = partial(self._weights_before, stage, before, counts)
            if stage is Stage.AFTER_STARTING:  # these are by clone, and small enough to keep for the next model
                earlier = cache(earlier)  # type: ignore[assignment]
            for refit in refits:
                for own, refitted in zip(models, refit.fit(in_lanes, earlier, len(counts)), strict=True):
                    own[refit] = refitted
        return [partial(self._weights, own, drawn) for own, drawn in zip(models, counts, strict=True)]

    def _weights_before(self, stage: Stage, models: list[dict[Refit, Refitted]], counts: list[Array], k: int) -> Array:
        """Those of replicate `k`. A model that failed is passed over here, and fails the replicate later."""
        arms = {refit.mechanism.arm for refit in self.refits if refit.mechanism.stage is stage}
        needed: dict[Refit, Refitted] = {
            refit: fitted
            for refit, fitted in models[k].items()
            if refit.mechanism.arm in arms and not isinstance(fitted, ArithmeticError)
        }
        common, room = self._blank_buffers()
        self._factors(common, needed, counts[k])
        return self.product.weights_before(stage, common, counts[k].take(self.person), room)

    def _weights(self, models: dict[Refit, Refitted], counts: Array, *_: Any) -> Any:
        """`counts` are in this table's order. The caller's own say the same."""
        per_clone = counts.take(self.person)
        common, room = self._blank_buffers()
        parts = self._factors(common, models, counts)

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

    def _factors(
        self, common: WeightFactors, models: dict[Refit, Refitted], counts: Array
    ) -> dict[Causes, WeightFactors]:
        """By competing causes; `common` takes those that every outcome needs."""
        parts = {frozenset[str](): common}
        for constant in self.constants:
            self.product.enter(common, *constant)
        for refit, fitted in models.items():
            if isinstance(fitted, ArithmeticError):
                raise fitted
            causes = refit.mechanism.causes
            if causes not in parts:
                parts[causes] = self.product.blank_factors(common)
            if fitted is not None:
                refit.add_to(parts[causes], fitted, counts)
        return parts


@dataclass
class AfterPropensity:
    """Loss weights times those of treatment. `fixed` holds the latter, if no earlier step refits them."""

    loss: Any  # a `WeightReplicator`, or one of the replicators that it gives for a batch
    fixed: BaselineWeights | RowFactorWeights | None

    def for_batch(self, counts: list[Array]) -> list[Replicator]:
        return [replace(self, loss=each) for each in self.loss.for_batch(counts)]

    def __call__(self, counts: Array, weights: Weights) -> Any:
        own = self.loss(counts, None)
        weights = self.fixed or weights
        if not isinstance(weights, (BaselineWeights, RowFactorWeights)):
            raise ValueError(
                "A step between PropensityWeighter and IPCWeighter changes the weights. Set path='general'."
            )
        return replace(weights, others=own)
