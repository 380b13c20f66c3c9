"""All the censoring models of a trial: fitting them in turn, and the weights that they give."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import groupby

import numpy as np
import pandas as pd

from skttemu._common.memory import release_freed_memory
from skttemu._common.types import Array
from skttemu._estimator.competing import Causes
from skttemu.trial._learners.mechanisms import CensoringModel, Mechanism, RiskRows, Stage
from skttemu.trial._learners.regression import Regression
from skttemu.trial._truncation import Tail

from ._replicates import WeightReplicator
from ._risk_sets import at_risk
from .clones.arrays import Clones
from .factors import WeightFactors
from .products import RowWeights, WeightProduct

# A replicate's cap is looked for among this many times as many of the largest weights as are truncated.
_CAP_SEARCH = 1.5


class CensoringModels:
    """Each mechanism's fitted model, and the cap on the weights of each set of competing causes."""

    def __init__(self, mechanisms: list[Mechanism], truncate: float | None) -> None:
        self.mechanisms = mechanisms
        self.truncate = truncate
        self.fitted: dict[Mechanism, CensoringModel] = {}
        self.counts: dict[Mechanism, tuple[int, int]] = {}  # the rows at risk, and those censored
        self.caps: dict[Causes, float] = {}
        self.cap_floors: dict[Causes, float] = {}

    def fit(
        self,
        clones: Clones,
        model_for: Callable[[Mechanism, RiskRows], CensoringModel],
        can_reweight: Callable[[Stage], bool],
        for_replicates: bool,
    ) -> tuple["GatheredFactors", WeightReplicator | None]:
        """`can_reweight` says whether a stage's models may be fitted under the weights that the earlier ones give.

        A replicator that is made along the way is handed each model's design, which is costly to build again.
        """
        factors = GatheredFactors(WeightProduct(clones, self.mechanisms))
        replicator = WeightReplicator(clones, factors.product, self.truncate) if for_replicates else None
        for stage, found in groupby(sorted(self.mechanisms, key=lambda each: each.stage), lambda each: each.stage):
            mechanisms = list(found)
            earlier = None
            if any(each.reweighted for each in mechanisms) and can_reweight(stage):
                earlier = factors.product.weights_before(stage, factors.common)
            for mechanism in mechanisms:
                given = risk = at_risk(clones, mechanism)
                if earlier is not None and mechanism.reweighted:
                    # After starting, those weights are by clone.
                    places = factors.product.clone_of(given.at) if stage is Stage.AFTER_STARTING else given.at
                    risk = replace(given, weight=given.weight * earlier[places])
                    del places
                self._fit_one(mechanism, model_for(mechanism, risk), risk, given, factors, replicator)
                del given, risk  # before the next model's are made
                release_freed_memory(len(clones.arm))
        return factors, replicator

    def _fit_one(
        self, mechanism: Mechanism, model: CensoringModel, risk: RiskRows, given: RiskRows, factors: "GatheredFactors",
        replicator: WeightReplicator | None,
    ) -> None:  # fmt: skip
        """`given` is `risk` under the table's own weights."""
        self.fitted[mechanism] = model
        design = shared = None
        if isinstance(model, Regression):
            shared = model.shared_rows(risk)
            distinct = risk if shared is None else shared.risk
            design = model.design(distinct)
            release_freed_memory(len(distinct.rows))
            fitted = model.fit_predict(distinct, design)
            factors.enter(mechanism, risk, fitted if shared is None else fitted[shared.of_copy])
        else:
            factors.enter(mechanism, risk, model.fit_predict(risk))
        if replicator is not None:
            replicator.add_model(mechanism, model, given, design, shared)
        if not mechanism.numerator:
            self.counts[mechanism] = len(risk.rows), int((~risk.stay).sum())

    def choose_cap(self, factors: "GatheredFactors", causes: Causes) -> None:
        self.caps[causes] = np.inf
        if self.truncate is not None:
            values = factors.at_period_ends(causes)
            tail = Tail(values, np.ones(len(values)), len(values))
            self.cap_floors[causes] = tail.quantile(max(1 - _CAP_SEARCH * (1 - self.truncate), 0)) or 0.0
            self.caps[causes] = tail.quantile(self.truncate) or np.inf

    def predict(self, clones: Clones) -> "GatheredFactors":
        factors = GatheredFactors(WeightProduct(clones, self.mechanisms))
        for mechanism in self.mechanisms:
            risk = at_risk(clones, mechanism)
            if len(risk.rows):
                factors.enter(mechanism, risk, self.fitted[mechanism].predict(risk))
        return factors

    def replicator(self, clones: Clones) -> WeightReplicator:
        replicator = WeightReplicator(clones, WeightProduct(clones, self.mechanisms), self.truncate)
        for mechanism, model in self.fitted.items():
            replicator.add_model(mechanism, model, at_risk(clones, mechanism))
        return replicator

    def score(self, clones: Clones, extra_weight: Array) -> float:
        total = 0.0
        trials = 0.0
        for mechanism in self.counts:
            risk = at_risk(clones, mechanism)
            if len(risk.rows):
                weights = risk.weight * extra_weight[risk.rows]
                log_likelihood, own_trials = _log_likelihood(risk, self.fitted[mechanism].predict(risk))
                total += weights[weights > 0] @ log_likelihood[weights > 0]
                trials += weights @ own_trials
        return float(total / trials) if trials else 0.0

    def coefficients(self, with_scale: bool) -> pd.DataFrame:
        records = []
        for mechanism in self.mechanisms:
            model = self.fitted[mechanism]
            if isinstance(model, Regression) and not mechanism.numerator:
                scale = (
                    "log rate" if mechanism.is_rate else "log odds at instants" if mechanism.at_instants else "log odds"
                )
                key = {"arm": mechanism.arm, "rule": mechanism.rule, "scale": scale}
                records += [key | row for row in model.coefficients.to_dict("records")]
        keys = ["arm", "rule", "scale"] if with_scale else ["arm", "rule"]
        return pd.DataFrame(records, columns=[*keys, "term", "estimate", "std_error"])


class GatheredFactors:
    """The factors of one table's weights, gathered model by model. `causes` are the competing ones to weight for."""

    def __init__(self, product: WeightProduct) -> None:
        self.product = product
        self.common = product.blank_factors()
        # By competing causes, and apart for numerators, since the checks concern the unstabilised weights.
        self.parts: dict[tuple[Causes, bool], WeightFactors] = {(frozenset(), False): self.common}

    def enter(self, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
        key = mechanism.causes, mechanism.numerator
        if key not in self.parts:
            self.parts[key] = self.product.blank_factors(self.common)
        self.product.enter(self.parts[key], mechanism, risk, fitted)

    def unstabilised(self, causes: Causes) -> Array:
        return self.product.inverse(self._combined(causes, stabilised=False))

    def at_period_ends(self, causes: Causes) -> Array:
        """All the values that a cap is a quantile of."""
        return self.product.inverse(self._combined(causes, stabilised=True))[self.product.counted]

    def capped(self, causes: Causes, cap: float) -> RowWeights:
        return self.product.row_weights(self._combined(causes, stabilised=True), cap)

    def _combined(self, causes: Causes, stabilised: bool) -> WeightFactors:
        wanted = [part for (own, above), part in self.parts.items() if own <= causes and (stabilised or not above)]
        return reduce(WeightFactors.times, wanted)


def _log_likelihood(risk: RiskRows, fitted: Array) -> tuple[Array, Array]:
    """Each row's part of it, and the checks or periods that the row stands for."""
    with np.errstate(all="ignore"):
        if risk.exposure is None:
            return np.log(np.where(risk.stay, fitted, 1 - fitted)), np.ones(len(fitted))
        events = np.where(risk.stay, 0.0, np.log(fitted * risk.period_length))
        return events - np.where(risk.exposure > 0, fitted * risk.exposure, 0.0), risk.exposure / risk.period_length
