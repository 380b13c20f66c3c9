"""Models of the treatment at time zero. Each gives a probability for every person and arm."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.glm import mean_positive_weight
from skttemu._numerics.newton import Solution, independent_columns, maximise, quasi_newton
from skttemu._table.table import Table
from skttemu.trial._learners.classifier import feature_table, fit_copy
from skttemu.trial._learners.cross_fitting import FoldModels

_KNOWN_LATER = ("treatment", "event", "stop", "cause")


@dataclass
class Entries:
    """Each timeline at its time zero."""

    table: Table
    rows: Array
    person: Array
    arm: Array
    weight: Array  # the user's own
    arms: pd.Index

    def take(self, chosen: Array) -> "Entries":
        by_entry = {name: getattr(self, name)[chosen] for name in ("rows", "person", "arm", "weight")}
        return replace(self, **by_entry)


class ScoreModel(Protocol):
    def fit(self, entries: Entries) -> Self: ...

    def predict(self, entries: Entries) -> Array: ...


class Multinomial:
    """The likelihood of a multinomial logit. Its coefficients are those of each arm but the first, in turn."""

    def __init__(self, design: BlockDesign, arm: Array, n_arms: int) -> None:
        self.design = design
        self.is_in_arm = np.arange(n_arms)[:, None] == arm

    def probabilities(self, coef: Array) -> Array:
        """A row for each arm."""
        odds = np.ones(self.is_in_arm.shape)
        for arm, own in enumerate(coef.reshape(len(odds) - 1, -1), start=1):
            odds[arm] = np.exp(np.clip(self.design.dot(own), -300, 300))
        return odds / odds.sum(axis=0)

    def gradient(self, probability: Array, weight: Array) -> Array:
        residuals = (self.is_in_arm[1:] - probability[1:]) * weight
        return np.concatenate([self.design.transpose_dot(residual) for residual in residuals])

    def fit(self, weight: Array, typical_weight: float) -> Solution:
        others = range(1, len(self.is_in_arm))

        def objective(coef: Array) -> tuple[float, Array, Array]:
            p = self.probabilities(coef)
            information = np.block(
                [[self.design.gram(weight * p[a] * ((a == b) - p[b])) for b in others] for a in others]
            )
            return float(xlogy(self.is_in_arm * weight, p).sum()), self.gradient(p, weight), information

        kept = np.tile(independent_columns(self.design.gram(weight)), len(others))
        return maximise(
            objective, np.zeros(len(kept)), kept, np.tile(self.design.extent(), len(others)), typical_weight
        )

    def refit(self, weight: Array, near: Solution, typical_weight: float) -> Array:
        """The probabilities under weights that are close to those of `near`."""
        coef = None
        if not near.infinite.any():
            coef = quasi_newton(lambda at: self.gradient(self.probabilities(at), weight), near, typical_weight)
        return self.probabilities(self.fit(weight, typical_weight).coef if coef is None else coef)


class LogisticScores:
    """Logistic regression, which is multinomial for more than two arms."""

    def __init__(self, formula: Formula, name: str) -> None:
        self.formula = formula
        self.name = name

    def likelihood(self, entries: Entries) -> Multinomial:
        terms = self.formula.terms(entries.table, entries.rows)
        design = BlockDesign.from_terms(terms, Runs(np.arange(len(entries.rows))))
        return Multinomial(design, entries.arm, len(entries.arms))

    def fit(self, entries: Entries) -> Self:
        likelihood = self.likelihood(entries)
        design = likelihood.design
        n_others = len(entries.arms) - 1
        self.typical_weight = mean_positive_weight(entries.weight)
        self.solution = likelihood.fit(entries.weight, self.typical_weight)
        self.solution.warn(design.names * n_others, self.name)
        uncentre = np.kron(np.eye(n_others), design.uncentring())
        known = np.where(self.solution.kept, 1.0, np.nan)
        self.coef = uncentre @ self.solution.coef
        covariance = self.solution.covariance
        if entries.table.has_trials:  # a person's trials are not independent
            residuals = (likelihood.is_in_arm - likelihood.probabilities(self.solution.coef))[1:] * entries.weight
            scores = np.hstack([design.sums_by(own, entries.person, entries.person.max() + 1) for own in residuals])
            covariance = covariance @ (scores.T @ scores) @ covariance
        error = np.sqrt(np.abs(np.diag(uncentre @ covariance @ uncentre.T)))
        self.coefficients = pd.DataFrame(
            {
                "arm": entries.arms[1:].repeat(len(design.names)),
                "term": design.names * n_others,
                "estimate": self.coef * known,
                "std_error": error * known,
            }
        )
        return self

    def predict(self, entries: Entries) -> Array:
        likelihood = self.likelihood(entries)
        by_arm = self.coef.reshape(len(entries.arms) - 1, -1)
        return likelihood.probabilities(np.concatenate([likelihood.design.centred(own) for own in by_arm]))


class ClassifierScores:
    """A scikit-learn classifier, whose classes are the arms' numbers."""

    def __init__(self, model: Any, formula: Formula, group: Array) -> None:
        if isinstance(model, type):
            raise ValueError(f"model is the class {model.__name__}. Pass an instance, {model.__name__}().")
        self.model = model
        self.formula = formula
        self.group = group  # for each person, what an inner cross-validation keeps together

    def fit(self, entries: Entries) -> Self:
        features = feature_table(self.formula, entries.table, entries.rows)
        self.fitted = fit_copy(self.model, features, entries.arm, entries.weight, self.group[entries.person])
        if not hasattr(self.fitted, "predict_proba"):
            raise ValueError(f"model={type(self.model).__name__} gives no probabilities: it has no predict_proba.")
        return self

    def predict(self, entries: Entries) -> Array:
        features = feature_table(self.formula, entries.table, entries.rows)
        return np.asarray(self.fitted.predict_proba(features), dtype=float).T


class CrossFittedScores(FoldModels):
    def fit(self, entries: Entries) -> Self:
        self.models = []
        for train in self.training_sets(entries):
            if len(np.unique(train.arm)) < len(entries.arms):
                raise ValueError("One fold holds all the people of an arm. Use fewer arms, or leave out cv.")
            self.models.append(copy.copy(self.template).fit(train))
        return self


def score_model(model: Any, formula: Formula, table: Table, group: Array) -> ScoreModel:
    """Logistic regression, or the user's classifier. `group` is what an inner cross-validation keeps together."""
    for name in formula.columns(table):
        if name in _KNOWN_LATER:
            raise ValueError(f"Column {name!r} is not known before treatment is chosen, so it cannot predict it.")
    if model is None or not any(formula.structure):  # with no covariates, every model is a share
        return LogisticScores(formula, "the model of treatment")
    return ClassifierScores(model, formula, group)


def coefficients_of(scores: ScoreModel) -> pd.DataFrame:
    """Another library's model has none."""
    none = pd.DataFrame(columns=["arm", "term", "estimate", "std_error"])
    return scores.coefficients if isinstance(scores, LogisticScores) else none
