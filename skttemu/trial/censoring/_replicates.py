"""Censoring weights for a bootstrap replicate, from person counts."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.competing import Causes
from skttemu._estimator.refitting import BaselineWeights, RowFactorWeights, Weights, WeightsByCauses
from skttemu._estimator.resampling import Replicator, Resampling
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.kernels import lanes
from skttemu.trial._learners.mechanisms import CensoringModel, Mechanism, RiskRows, Stage
from skttemu.trial._learners.regression import Regression
from skttemu.trial._learners.shared_rows import SharedRows

from ._batches import Batch
from ._refits import ProbabilityRefit, RateRefit, Refit, Refitted, SharedRefit
from .clones.arrays import Clones
from .factors import WeightFactors
from .products import WeightProduct

Models = dict[Refit, Refitted]  # those of one replicate
_WORTH_SHARING = 100_000  # rows; a batch's sweep is compiled apart from a single one


class WeightReplicator:
    def __init__(self, clones: Clones, product: WeightProduct, truncate: float | None) -> None:
        self.product = product
        self.truncate = truncate
        self.people = clones.table.people
        self.person = clones.table.person_of(clones.periods.timeline[clones.runs.first]).astype(np.intp)
        self.refits: list[Refit] = []
        self.constants: list[tuple[Mechanism, RiskRows, Array]] = []
        # Memory for each thread: fresh pages for each replicate would have the threads queue in the kernel.
        self.buffers: dict[tuple[int, str], WeightFactors] = {}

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
        per_clone = [each.take(self.person) for each in counts]
        models: list[Models] = [{} for _ in counts]
        in_lanes = lanes.packed(counts)
        for stage, found in groupby(self.refits, lambda refit: refit.mechanism.stage):
            refits = list(found)
            before = [_needed_by(refits, each) for each in models]
            earlier = partial(self._batch(before, counts, per_clone, None).weights_before, stage)
            if stage is Stage.AFTER_STARTING:  # these are by clone, and small enough to keep for the next model
                earlier = cache(earlier)  # type: ignore[assignment]
            for refit in refits:
                for own, refitted in zip(models, refit.fit(in_lanes, earlier, len(counts)), strict=True):
                    own[refit] = refitted
        batch_for = cache(partial(self._batch, models, counts, per_clone))
        return [partial(self._weights, batch_for, own, k) for k, own in enumerate(models)]

    def _weights(self, batch_for: Callable[[Causes], Batch], models: Models, k: int, *_: Any) -> Any:
        """The caller's own counts say the same as the batch's."""
        for fitted in models.values():
            if isinstance(fitted, ArithmeticError):
                raise fitted
        if not any(refit.mechanism.causes for refit in models):
            return batch_for(self.main).weights(k)
        return WeightsByCauses(lambda causes: batch_for(causes).weights(k), self.main)

    def _batch(self, models: list[Models], counts: list[Array], per_clone: list[Array], causes: Causes | None) -> Batch:
        """Weighted for these competing causes. None stands for the weights under which a later stage is fitted."""
        product = self.product
        can_share = [causes in (None, self.main) and self._can_share(each) for each in models]

        def factors_of(k: int) -> WeightFactors:
            return self._enter(self._buffer("one", product.blank_factors), models[k], counts[k], causes)

        def stacked() -> WeightFactors:
            # The earlier stages are over before the main weights are asked for, so one buffer serves both.
            stack = self._buffer("batch", product.blank_batch)
            for k in np.flatnonzero(can_share).tolist():
                self._enter(stack.of_replicate(k), models[k], counts[k], causes)
            return stack

        batch = Batch(product, per_clone, factors_of, can_share, stacked)
        if self.truncate is None or causes is None:
            return batch
        return replace(batch, truncate=self.truncate, floor=self.cap_floors.get(causes, 0.0))

    def _can_share(self, models: Models) -> bool:
        """Whether a replicate's factors are few enough to keep for a whole batch, and it has all of them."""
        if not self.product.has_spans or len(self.product.time) < _WORTH_SHARING:
            return False
        has_failed = any(isinstance(fitted, ArithmeticError) for fitted in models.values())
        needs_growth = any(refit.needs_growth(fitted) for refit, fitted in models.items())
        return not (has_failed or needs_growth or any(mechanism.grows_weight for mechanism, *_ in self.constants))

    def _buffer(self, name: str, make: Callable[[], WeightFactors]) -> WeightFactors:
        key = threading.get_ident(), name
        if key not in self.buffers:
            self.buffers[key] = make()
        return self.buffers[key]

    def _enter(self, factors: WeightFactors, models: Models, counts: Array, causes: Causes | None) -> WeightFactors:
        factors.clear()
        for constant in self.constants:
            self.product.enter(factors, *constant)
        for refit, fitted in models.items():
            if refit.mechanism.causes <= (causes or frozenset()) and not isinstance(fitted, ArithmeticError | None):
                refit.add_to(factors, fitted, counts)
        return factors


def _needed_by(refits: list[Refit], earlier: Models) -> Models:
    """A model that failed is passed over here, and fails the replicate later."""
    arms = {refit.mechanism.arm for refit in refits}
    return {
        refit: fitted
        for refit, fitted in earlier.items()
        if refit.mechanism.arm in arms and not isinstance(fitted, ArithmeticError)
    }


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
