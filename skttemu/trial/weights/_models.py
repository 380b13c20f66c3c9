"""All the censoring models of a trial: fitting them in turn, and the weights that they give."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu.trial.weights._learners.regression import Regression

from ._checks import check_positivity
from ._clones import Clones
from ._mechanisms import CensoringModel, Mechanism, RiskRows, WeightFactors
from ._products import RowWeights, Tail, product_for
from ._replicates import WeightReplicator

# A replicate's cap is looked for among this many times as many of the largest weights as are truncated.
_CAP_SEARCH = 1.5


class CensoringModels:
    """Each mechanism's fitted model, and the cap on the weights."""

    def __init__(self, mechanisms: list[Mechanism], truncate: float | None) -> None:
        self.mechanisms = mechanisms
        self.truncate = truncate
        self.fitted: dict[Mechanism, CensoringModel] = {}
        self.counts: dict[Mechanism, tuple[int, int]] = {}  # the rows at risk, and those censored
        self.cap = np.inf
        self.cap_floor = 0.0

    def fit(
        self,
        clones: Clones,
        model_for: Callable[[Mechanism, RiskRows], CensoringModel],
        can_reweight: bool,
        replicator: WeightReplicator | None,
    ) -> "GatheredFactors":
        """`can_reweight` says whether a model may be fitted under the weights that the earlier ones give.

        A `replicator` is handed each model's design, which is costly to build again.
        """
        weights = GatheredFactors(clones, self.mechanisms)
        for mechanism in sorted(self.mechanisms, key=lambda each: each.stage):
            given = risk = clones.at_risk(mechanism)
            if mechanism.follows_adherence and can_reweight:
                risk = replace(given, weight=given.weight * weights.so_far(given.at))
            model = self.fitted[mechanism] = model_for(mechanism, risk)
            design = shared = None
            if isinstance(model, Regression):
                shared = model.shared_rows(risk)
                distinct = risk if shared is None else shared.risk
                design = model.design(distinct)
                fitted = model.fit_predict(distinct, design)
                weights.enter(mechanism, risk, fitted if shared is None else fitted[shared.of_copy])
                del distinct, fitted
            else:
                weights.enter(mechanism, risk, model.fit_predict(risk))
            if replicator is not None:
                replicator.add_model(mechanism, model, given, design, shared)
            if not mechanism.numerator:
                self.counts[mechanism] = len(risk.rows), int((~risk.stay).sum())
            del given, risk, design, shared  # before the next model's are made
        return weights

    def choose_cap(self, weights: "GatheredFactors") -> None:
        if self.truncate is not None:
            tail = weights.tail()
            self.cap_floor = tail.quantile(max(1 - _CAP_SEARCH * (1 - self.truncate), 0)) or 0.0
            self.cap = tail.quantile(self.truncate) or np.inf

    def predict(self, clones: Clones) -> RowWeights:
        weights = GatheredFactors(clones, self.mechanisms)
        for mechanism in self.mechanisms:
            risk = clones.at_risk(mechanism)
            if len(risk.rows):
                weights.enter(mechanism, risk, self.fitted[mechanism].predict(risk))
        check_positivity(clones, weights.unstabilised())
        return weights.capped(self.cap)

    def replicator(self, clones: Clones) -> WeightReplicator:
        """One that has the models that are fitted so far."""
        replicator = WeightReplicator(clones, product_for(clones, self.mechanisms), self.truncate)
        for mechanism, model in self.fitted.items():
            replicator.add_model(mechanism, model, clones.at_risk(mechanism))
        return replicator

    def score(self, clones: Clones, extra_weight: Array) -> float:
        total = 0.0
        trials = 0.0
        for mechanism in self.counts:
            risk = clones.at_risk(mechanism)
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
                scale = "log rate" if mechanism.is_rate else "log odds"
                key = {"arm": mechanism.arm, "rule": mechanism.rule, "scale": scale}
                records += [key | row for row in model.coefficients.to_dict("records")]
        keys = ["arm", "rule", "scale"] if with_scale else ["arm", "rule"]
        return pd.DataFrame(records, columns=[*keys, "term", "estimate", "std_error"])


class GatheredFactors:
    """The factors of one table's weights, gathered model by model."""

    def __init__(self, clones: Clones, mechanisms: list[Mechanism]) -> None:
        self.product = product_for(clones, mechanisms)
        self.inverse = self.product.blank_factors()
        # Kept apart, since the checks concern the unstabilised weights.
        self.numerator: WeightFactors | None = None

    def enter(self, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
        factors = self.inverse
        if mechanism.numerator:
            factors = self.numerator = self.numerator or self.product.blank_factors()
        self.product.enter(factors, mechanism, risk, fitted)

    def so_far(self, at: Array) -> Array:
        return self.product.so_far(at)(self.inverse, None)

    def unstabilised(self) -> Array:
        return self.product.inverse(self.inverse)

    def tail(self) -> Tail:
        return self.product.tail(self._stabilised())

    def capped(self, cap: float) -> RowWeights:
        return self.product.row_weights(self._stabilised(), cap)

    def _stabilised(self) -> WeightFactors:
        if self.numerator is None:
            return self.inverse
        return replace(self.inverse, jump=self.inverse.jump * self.numerator.jump)


def _log_likelihood(risk: RiskRows, fitted: Array) -> tuple[Array, Array]:
    """Each row's part of it, and the checks or periods that the row stands for."""
    with np.errstate(all="ignore"):
        if risk.exposure is None:
            return np.log(np.where(risk.stay, fitted, 1 - fitted)), np.ones(len(fitted))
        events = np.where(risk.stay, 0.0, np.log(fitted * risk.period_length))
        return events - np.where(risk.exposure > 0, fitted * risk.exposure, 0.0), risk.exposure / risk.period_length
