"""Models of time to censoring, put on the grid of periods."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn.pipeline import Pipeline

from skttemu._common.types import Array
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.newton import independent_columns
from skttemu._table.outcomes import structured_outcome
from skttemu.trial._learners.mechanisms import Mechanism, RiskRows

from .classifier import fit_copy
from .regression import Regression

_MOMENT = 1e-4  # in periods


def is_lifelines_regression(model: Any) -> bool:
    """Some of them show their methods only once fitted. Asking by name saves importing the library."""
    names = {kind.__name__ for kind in type(model).__mro__ if kind.__module__.startswith("lifelines")}
    if "CoxTimeVaryingFitter" in names:
        raise ValueError("CoxTimeVaryingFitter predicts no survival. For time-varying covariates use StratifiedCox().")
    return "RegressionFitter" in names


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


def _survival_curves(fitted: Any, features: Any) -> Any:
    while not hasattr(fitted, "predict_survival_function") or isinstance(fitted, Pipeline):
        if isinstance(fitted, Pipeline) and len(fitted) > 1:
            features = fitted[:-1].transform(features)
        fitted = fitted[-1] if isinstance(fitted, Pipeline) else fitted.best_estimator_
    return fitted.predict_survival_function(features)


def _steps(risk: RiskRows) -> Array:
    """Each row's period, counted from its clone's first one at risk."""
    return (
        risk.runs.position() if risk.exposure is None else risk.period - risk.runs.spread(risk.period[risk.runs.first])
    )


class _HazardStay:
    """A continuous-time model, put on the grid of periods.

    Censoring times are heavily tied there, and exp(-hazard) would overstate the chance of staying. So the
    model gives each row's relative hazard, and each period's level is fitted by maximum likelihood. A rule
    that applies in one period only has no time to model, and gets the built-in regression. So do instants, which
    have intercepts of their own.
    """

    def __init__(self, model: Any, formula: Formula, mechanism: Mechanism) -> None:
        self.model = model
        self.formula = formula
        self.mechanism = mechanism

    def fit_predict(self, risk: RiskRows) -> Array:
        step = _steps(risk)
        self.regression = (
            Regression(self.formula, self.mechanism) if step.max() == 0 or self.mechanism.at_instants else None
        )
        if self.regression is not None:
            return self.regression.fit_predict(risk)
        self._fit(risk)
        hazard = self._hazard(risk)
        if risk.exposure is None:
            levels = [
                _level(hazard[step == k], risk.stay[step == k], risk.weight[step == k]) for k in range(step.max() + 1)
            ]
            self.level = np.array(levels)
        else:
            events = np.bincount(step, risk.weight * ~risk.stay)
            expected = np.bincount(step, risk.weight * hazard * risk.exposure)
            self.level = np.divide(events, expected, out=np.where(events > 0, 1e300, 0.0), where=expected > 0)
        return self._respond(hazard, risk)

    def predict(self, risk: RiskRows) -> Array:
        if self.regression is not None:
            return self.regression.predict(risk)
        return self._respond(self._hazard(risk), risk)

    def _respond(self, hazard: Array, risk: RiskRows) -> Array:
        rate = hazard * np.append(self.level, 0.0)[np.minimum(_steps(risk), len(self.level))]
        return np.exp(-rate) if risk.exposure is None else rate

    def _fit(self, risk: RiskRows) -> None:
        raise NotImplementedError

    def _hazard(self, risk: RiskRows) -> Array:
        raise NotImplementedError


def _level(hazard: Array, stay: Array, weight: Array) -> float:
    left = ~stay & (hazard > 0)
    exposure = weight[stay] @ hazard[stay]
    events = weight[left].sum()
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
        self.features = _Features(self.formula, risk, risk.rows)
        features = self.features(risk, risk.rows).set_axis(self._names(), axis=1)
        if risk.start is None or risk.exposure is None:
            start = risk.runs.position()
            stop = start + 1
        else:
            # A deviation comes a moment into its row, when the others' rows of that day are in force too.
            start = risk.start
            stop = start + np.maximum(risk.exposure, _MOMENT * risk.period_length)
        rows = features.assign(start=start, stop=stop, event=~risk.stay, sample_weight=risk.weight)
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
        return risk.time_zero_row[risk.timeline[risk.runs.first]]

    def _fit(self, risk: RiskRows) -> None:
        baseline = self._baseline(risk)
        self.formula.terms(risk.table, np.concatenate([risk.rows, baseline]))
        self.features = _Features(self.formula, risk, baseline)
        features = self.features(risk, baseline)
        weight = risk.weight[risk.runs.first]
        time = _steps(risk)[risk.runs.last] + 1.0
        event = ~risk.stay[risk.runs.last]
        self.times = np.arange(1.0, time.max() + 1)
        self.first_time = time.min()
        if is_lifelines_regression(self.model):
            rows = features.assign(**{"(time)": time, "(censored)": event})
            options = {"weights_col": "(weight)"} if np.ptp(weight) > 0 else {}
            rows = rows.assign(**{"(weight)": weight}) if options else rows
            with warnings.catch_warnings():  # it concerns standard errors, which are not used
                warnings.filterwarnings("ignore", ".*weights are not integers")
                self.fitted = copy.deepcopy(self.model).fit(rows, "(time)", "(censored)", **options)
        else:
            y = structured_outcome(event, time)
            self.fitted = fit_copy(self.model, features, y, weight, risk.group[risk.runs.first])

    def _hazard(self, risk: RiskRows) -> Array:
        features = self.features(risk, self._baseline(risk))
        if is_lifelines_regression(self.model):
            survival = self.fitted.predict_survival_function(features, times=self.times)
            survival = survival[features.index].to_numpy().T  # a stratified model returns them by stratum
            # Before the first time that it saw, lifelines repeats the value at that time.
            survival = np.where(self.times < self.first_time, 1.0, survival)
        else:
            curves = _survival_curves(self.fitted, features)
            steps = np.searchsorted(curves[0].x, self.times, side="right")
            survival = np.array([np.r_[1.0, curve.a * curve.y + curve.b][steps] for curve in curves])
        with np.errstate(all="ignore"):
            hazard = np.diff(-np.log(survival), axis=1, prepend=0.0)
        step = np.minimum(_steps(risk), len(self.times) - 1)
        hazard = hazard[risk.runs.spread(np.arange(len(risk.runs))), step]
        # A curve that reaches zero says certain censoring; the positivity check reports who stayed anyway.
        return np.nan_to_num(hazard, nan=1e6, posinf=1e6)
