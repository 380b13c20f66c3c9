"""From probabilities of treatment to weights: the one routine of the fit, `transform` and replicates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.exceptions import EmptyArmError
from skttemu._common.types import Array
from skttemu._estimator.refitting import BaselineWeights, Weights
from skttemu.trial._truncation import Tail

from ._scores import Entries, LogisticScores

POPULATIONS = ["everyone", "treated", "overlap"]


def tilt(population: str, probability: Array) -> Array:
    """How much people with these probabilities count in the population that is asked about."""
    if population == "treated":
        return probability[1:].sum(axis=0)
    if population == "overlap":
        with np.errstate(divide="ignore"):
            return 1 / (1 / probability).sum(axis=0)
    return np.ones(probability.shape[1])


def uncapped_weights(population: str, arm: Array, probability: Array, numerator: Array | None) -> Array:
    own = arm, np.arange(len(arm))
    with np.errstate(divide="ignore", invalid="ignore"):
        return tilt(population, probability) * (1.0 if numerator is None else numerator[own]) / probability[own]


def cap_at(share: float | None, weight: Array, counts: Array) -> float:
    """The quantile of the weights, each repeated `counts` times."""
    if share is None:
        return np.inf
    drawn = counts > 0
    return Tail(weight[drawn], counts[drawn], float(counts.sum())).quantile(share) or np.inf


@dataclass
class WeightRule:
    population: str
    truncate: float | None


class PropensityReplicator:
    def __init__(self, entries: Entries, models: list[LogisticScores], rule: WeightRule, position: Array) -> None:
        """`models` are the denominator, and the numerator if there is one. `position` is each person's count."""
        self.refits = [(model.likelihood(entries), model.solution, model.typical_weight) for model in models]
        self.rule = rule
        self.arms = entries.arms
        self.arm = entries.arm
        self.entry_weight = entries.weight
        self.position = position[entries.person]
        self.timeline = entries.table.timeline
        self.given = entries.table.weights("sample_weight")

    def __call__(self, counts: Array, weights: Weights) -> BaselineWeights:
        copies = counts[self.position] * (self.entry_weight > 0)
        check_arms_have_people(self.arms, self.arm, copies)
        probability, *numerator = (
            likelihood.refit(self.entry_weight * copies, near, typical) for likelihood, near, typical in self.refits
        )
        factor = uncapped_weights(self.rule.population, self.arm, probability, numerator[0] if numerator else None)
        factor = np.minimum(factor, cap_at(self.rule.truncate, factor, copies))
        factor[copies == 0] = 0.0
        population = self.entry_weight * tilt("overlap", probability) if self.rule.population == "overlap" else None
        return BaselineWeights(self.given, factor, self.timeline, population)


def check_arms_have_people(arms: pd.Index, arm: Array, weight: Array) -> None:
    for name, total in zip(arms.tolist(), np.bincount(arm, weight, len(arms)), strict=True):
        if not total:
            raise EmptyArmError(f"Arm {name!r} is empty: nobody with any weight has that treatment at time zero.")
