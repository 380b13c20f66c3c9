"""Censoring models from other libraries, and cross-fitting."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._core.base import TableModel
from .._core.formula import Formula
from .._core.newton import independent_columns
from .._core.outcomes import structured_outcome
from .._core.runs import Runs
from .._core.table import check_positive
from .._core.types import Array
from ._clones import Mechanism, RiskRows
from ._logistic import ConstantStay, LogisticStay


def external_model(model: Any, formula: Formula, mechanism: Mechanism, folds: pd.DataFrame | None) -> Any:
    """The unfitted model of staying uncensored that the user's `model` and `cv` ask for."""
    if model is None:
        result: Any = LogisticStay(formula, mechanism)
    elif hasattr(model, "predict_proba"):
        result = ClassifierStay(model, formula)
    elif isinstance(model, TableModel) and hasattr(model, "ties"):
        result = CoxStay(model, formula, mechanism)
    elif hasattr(model, "predict_survival_function"):
        result = SurvivalStay(model, formula, mechanism)
    else:
        raise ValueError(
            f"model={type(model).__name__} gives no probabilities. Use a classifier with predict_proba, a "
            "survival model with predict_survival_function, or StratifiedCox."
        )
    return result if folds is None else CrossFitted(result, formula, folds)


def person_folds(cv: Any, people: pd.Index, origin: Array | None) -> pd.DataFrame:
    """Each id's fold, and the person that it is a bootstrap copy of."""
    source = np.arange(len(people)) if origin is None else origin[people.to_numpy().astype(int)]
    distinct, source = np.unique(source, return_inverse=True)
    fold = np.full(len(distinct), -1)
    if hasattr(cv, "split"):
        splits = cv.split(distinct, groups=distinct) if "Group" in type(cv).__name__ else cv.split(distinct)
    else:
        check_positive("cv", cv, whole=True)
        splits = KFold(cv, shuffle=True, random_state=0).split(distinct)
    held_out = [test for _, test in splits]
    if not np.array_equal(np.sort(np.concatenate(held_out)), np.arange(len(distinct))):
        raise ValueError("cv must hold out every person exactly once, as KFold and GroupKFold do.")
    for number, test in enumerate(held_out):
        fold[test] = number
    return pd.DataFrame({"fold": fold[source], "source": source}, index=people)


def _subset(risk: RiskRows, chosen: Array) -> RiskRows:
    arrays = {
        name: getattr(risk, name)[chosen] for name in ("rows", "at", "person", "period", "stay", "weight", "target")
    }
    return replace(risk, runs=Runs(risk.person[chosen]), **arrays)


class CrossFitted:
    """Known people get the model that never saw them; new people, the mean of all the models."""

    def __init__(self, template: Any, formula: Formula, folds: pd.DataFrame) -> None:
        self.template, self.formula, self.folds = template, formula, folds

    def fit_predict(self, risk: RiskRows) -> Array:
        self.formula.terms(risk.table, risk.rows)  # knots and levels are common to the folds
        fold = self.folds["fold"].to_numpy()[risk.person]
        self.models = []
        for number in range(self.folds["fold"].max() + 1):
            train = _subset(risk, fold != number)
            train.person = self.folds["source"].to_numpy()[train.person]
            constant = train.stay.all() or not train.stay.any()
            self.models.append(ConstantStay(float(train.stay.all())) if constant else copy.copy(self.template))
            self.models[-1].fit_predict(train)
        return self.predict(risk)

    def predict(self, risk: RiskRows) -> Array:
        fold = self.folds["fold"].reindex(risk.table.people, fill_value=-1).to_numpy()[risk.person]
        total = np.zeros(len(fold))
        for number, model in enumerate(self.models):
            chosen = (fold == number) | (fold < 0)
            if chosen.any():
                total[chosen] += model.predict(_subset(risk, chosen))
        return total / np.where(fold < 0, len(self.models), 1)


class _Features:
    """The formula's columns, less those that are constant or aliased in the training rows."""

    def __init__(self, formula: Formula, risk: RiskRows, rows: Array) -> None:
        self.formula = formula
        formula.terms(risk.table, risk.rows)
        matrix, names = formula.matrix(risk.table, rows)
        matrix -= matrix[0].copy()
        matrix -= matrix.mean(axis=0)
        self.kept = independent_columns(matrix.T @ matrix)
        self.names = [name for name, kept in zip(names, self.kept, strict=True) if kept]

    def __call__(self, risk: RiskRows, rows: Array) -> pd.DataFrame:
        return pd.DataFrame(self.formula.matrix(risk.table, rows)[0][:, self.kept], columns=self.names)


def _fit_arguments(model: Any, weight: Array, person: Array) -> dict[str, Array]:
    arguments = {"groups": person} if "Group" in type(getattr(model, "cv", None)).__name__ else {}
    if np.ptp(weight) > 0:
        name, final = "sample_weight", model
        while isinstance(final, Pipeline) or hasattr(final, "refit"):
            if isinstance(final, Pipeline):
                name = name.removesuffix("sample_weight") + f"{final.steps[-1][0]}__sample_weight"
            final = final.steps[-1][1] if isinstance(final, Pipeline) else final.estimator
        if not has_fit_parameter(final, "sample_weight"):
            raise ValueError(f"The rows are weighted, but {type(final).__name__}.fit takes no sample_weight.")
        arguments["sample_weight" if get_config()["enable_metadata_routing"] else name] = weight / weight.mean()
    return arguments


class ClassifierStay:
    """The classes are 1 for staying and 0 for being censored."""

    def __init__(self, model: Any, formula: Formula) -> None:
        self.model, self.formula = model, formula

    def fit_predict(self, risk: RiskRows) -> Array:
        arguments = _fit_arguments(self.model, risk.weight, risk.person)
        # Constant columns stay, since the user's model may pick columns by name.
        features = self._features(risk)
        self.fitted = clone(self.model).fit(features, risk.stay.astype(int), **arguments)
        return self.fitted.predict_proba(features)[:, 1]

    def predict(self, risk: RiskRows) -> Array:
        return self.fitted.predict_proba(self._features(risk))[:, 1]

    def _features(self, risk: RiskRows) -> pd.DataFrame:
        matrix, names = self.formula.matrix(risk.table, risk.rows)
        return pd.DataFrame(matrix, columns=names)


class _HazardStay:
    """A continuous-time model, put on the grid of periods.

    Censoring times are heavily tied there, and exp(-hazard) would overstate the chance of staying. So the
    model gives each row's relative hazard, and each period's level is fitted by maximum likelihood. A rule
    that applies in one period only has no time to model, and gets logistic regression.
    """

    def __init__(self, model: Any, formula: Formula, mechanism: Mechanism) -> None:
        self.model, self.formula, self.mechanism = model, formula, mechanism

    def fit_predict(self, risk: RiskRows) -> Array:
        self.logistic = LogisticStay(self.formula, self.mechanism) if risk.runs.sizes.max() == 1 else None
        if self.logistic is not None:
            return self.logistic.fit_predict(risk)
        self._fit(risk)
        hazard, step = self._hazard(risk), risk.runs.position()
        self.level = np.array(
            [_level(hazard[step == k], risk.stay[step == k], risk.weight[step == k]) for k in range(step.max() + 1)]
        )
        return self._stay(hazard, step)

    def predict(self, risk: RiskRows) -> Array:
        if self.logistic is not None:
            return self.logistic.predict(risk)
        return self._stay(self._hazard(risk), risk.runs.position())

    def _stay(self, hazard: Array, step: Array) -> Array:
        return np.exp(-hazard * np.append(self.level, 0.0)[np.minimum(step, len(self.level))])

    def _fit(self, risk: RiskRows) -> None:
        raise NotImplementedError

    def _hazard(self, risk: RiskRows) -> Array:
        raise NotImplementedError


def _level(hazard: Array, stay: Array, weight: Array) -> float:
    left = ~stay & (hazard > 0)
    exposure, events = weight[stay] @ hazard[stay], weight[left].sum()
    if events == 0 or exposure == 0:
        return 0.0 if events == 0 else 1e300

    def score(log_level: float) -> float:
        total = np.exp(log_level) * hazard[left]
        return float(weight[left] @ (hazard[left] * np.exp(-total) / -np.expm1(-total)) - exposure)

    upper = np.log(events / exposure)
    return float(np.exp(brentq(score, upper - 50, upper + 1, xtol=1e-13)))


class CoxStay(_HazardStay):
    def _fit(self, risk: RiskRows) -> None:
        if self.model.strata is not None:
            raise ValueError("A Cox model for the weights cannot have strata. Put those columns in its formula.")
        if self.model.formula is not None:
            self.formula = Formula(self.model.formula)
        self.features = _Features(self.formula, risk, risk.rows)
        features = self.features(risk, risk.rows).set_axis(self._names(), axis=1)
        step = risk.runs.position()
        rows = features.assign(start=step, stop=step + 1, event=~risk.stay, sample_weight=risk.weight)
        self.fitted = type(self.model)(self._names(), ties=self.model.ties).fit(rows) if self._names() else None

    def _names(self) -> list[str]:
        return [f"covariate {name}" for name in self.features.names]

    def _hazard(self, risk: RiskRows) -> Array:
        if self.fitted is None:
            return np.ones(len(risk.rows))
        return np.exp(self.fitted.predict(self.features(risk, risk.rows).set_axis(self._names(), axis=1)))


class SurvivalStay(_HazardStay):
    """Time counts the periods at risk of the rule; covariates are those of the person's time zero."""

    def _baseline(self, risk: RiskRows) -> Array:
        start = risk.table.numbers("start")
        first = np.flatnonzero(start == start.min())
        ids = risk.table.person
        row_of = np.zeros(len(risk.table.people), int)
        row_of[ids[first]] = first
        return row_of[ids[risk.rows[risk.runs.first]]]

    def _fit(self, risk: RiskRows) -> None:
        baseline = self._baseline(risk)
        self.formula.terms(risk.table, np.concatenate([risk.rows, baseline]))
        self.features = _Features(self.formula, risk, baseline)
        features, weight = self.features(risk, baseline), risk.weight[risk.runs.first]
        time, event = risk.runs.sizes.astype(float), ~risk.stay[risk.runs.last]
        self.times = np.arange(1.0, time.max() + 1)
        if self._is_lifelines:
            rows = features.assign(**{"(time)": time, "(censored)": event})
            options = {"weights_col": "(weight)", "robust": True} if np.ptp(weight) > 0 else {}
            rows = rows.assign(**{"(weight)": weight}) if options else rows
            self.fitted = copy.deepcopy(self.model).fit(rows, "(time)", "(censored)", **options)
        else:
            y = structured_outcome(event, time)
            arguments = _fit_arguments(self.model, weight, risk.person[risk.runs.first])
            self.fitted = clone(self.model).fit(features, y, **arguments)

    @property
    def _is_lifelines(self) -> bool:
        return any(kind.__module__.startswith("lifelines") for kind in type(self.model).__mro__)

    def _hazard(self, risk: RiskRows) -> Array:
        features = self.features(risk, self._baseline(risk))
        if self._is_lifelines:
            survival = self.fitted.predict_survival_function(features, times=self.times).to_numpy().T
        else:
            curves = self.fitted.predict_survival_function(features)
            steps = np.searchsorted(curves[0].x, self.times, side="right")
            survival = np.array([np.r_[1.0, curve.a * curve.y + curve.b][steps] for curve in curves])
        with np.errstate(all="ignore"):
            hazard = np.diff(-np.log(survival), axis=1, prepend=0.0)
        step = np.minimum(risk.runs.position(), len(self.times) - 1)
        hazard = hazard[risk.runs.spread(np.arange(len(risk.runs))), step]
        # A curve that reaches zero says certain censoring; the positivity check reports who stayed anyway.
        return np.nan_to_num(hazard, nan=1e6, posinf=1e6)
