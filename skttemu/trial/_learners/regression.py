"""The built-in censoring models: logistic regression for a probability, and Poisson regression for a rate."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.flag_totals import ColumnTotals
from skttemu._numerics.formula.factors import Coded
from skttemu._numerics.formula.formula import Formula, Term
from skttemu._numerics.glm import fit_logistic, fit_rate, mean_positive_weight
from skttemu._numerics.newton import Solution
from skttemu._table.columns import ARM_COL
from skttemu._table.frames import take_rows
from skttemu._table.table import Table
from skttemu.trial._learners.mechanisms import Mechanism, RiskRows

from .shared_rows import SharedRows

PERIOD_TERM = "(period)"
_NEXT_TO_CERTAIN = 1e6  # odds of being censored, or censorings in a period


class Constant:
    """For a rule that everyone keeps, or everyone breaks."""

    def __init__(self, value: float) -> None:
        self.value = value

    def fit_predict(self, risk: RiskRows) -> Array:
        return self.predict(risk)

    def predict(self, risk: RiskRows) -> Array:
        return np.full(len(risk.rows), self.value)


class Regression:
    """It predicts each row's probability of staying or, for a rate, its events per unit of time."""

    def __init__(self, formula: Formula, mechanism: Mechanism) -> None:
        self.formula = formula
        self.mechanism = mechanism

    def shared_rows(self, risk: RiskRows) -> SharedRows | None:
        if not risk.table.has_trials:
            return None
        return SharedRows.find(
            risk, self.mechanism, [name for name in self.formula.columns(risk.table) if name != PERIOD_TERM]
        )

    def design(self, risk: RiskRows) -> BlockDesign:
        if self.mechanism.numerator:
            covariates = [name for name in self.formula.columns(risk.table) if name != PERIOD_TERM]
            frame = take_rows(risk.table.frame, risk.time_zero_row[risk.timeline], covariates)
            if ARM_COL in covariates:  # the one column in which a timeline's clones differ
                frame[ARM_COL] = risk.table.frame[ARM_COL].array.take(risk.rows)
            frame[PERIOD_TERM] = pd.Categorical.from_codes(*encode(pd.Series(risk.period, copy=False)))
            risk = replace(risk, table=Table(frame, None), rows=np.arange(len(frame)))
        by_period = None if risk.exposure is None else (["start", "stop"], risk.period)
        terms = self.formula.terms(risk.table, risk.rows, alike=by_period, timelines=risk.runs)
        if risk.stratum is not None:
            terms.insert(1, Term("stratum", [Coded(risk.stratum_names, risk.stratum_columns, risk.stratum)]))
        return BlockDesign.from_terms(terms, risk.runs, risk.period)

    def fit_predict(self, risk: RiskRows, design: BlockDesign | None = None) -> Array:
        design = design or self.design(risk)
        self.typical_weight = mean_positive_weight(risk.weight)
        if risk.exposure is None:
            self.solution = fit_logistic(design, risk.stay, risk.weight)
        else:
            self.solution = fit_rate(design, risk.weight * ~risk.stay, risk.weight * risk.exposure, self.typical_weight)
        fitted = self._respond(design.dot(self.solution.coef))
        self._warn(risk, fitted, design.names)
        self.totals = ColumnTotals.of(design, risk.weight, ~risk.stay, is_rate=risk.exposure is not None)
        covariance = self.solution.covariance
        # Weights of adherence are not frequencies, and a person's trials are not independent.
        if self.mechanism.reweighted or (risk.table.has_trials and not self.mechanism.numerator):
            person, people = pd.factorize(risk.person[risk.runs.first])
            residual = risk.stay - fitted if risk.exposure is None else ~risk.stay - fitted * risk.exposure
            scores = design.sums_by(risk.weight * residual, person, len(people))
            covariance = covariance @ (scores.T @ scores) @ covariance
        uncentre = design.uncentring()
        self.coef = uncentre @ self.solution.coef
        self.coefficients = _coefficients(design.names, self.solution, self.coef, uncentre @ covariance @ uncentre.T)
        return fitted

    def predict(self, risk: RiskRows) -> Array:
        design = self.design(risk)
        return self._respond(design.dot(design.centred(self.coef)))

    def _warn(self, risk: RiskRows, fitted: Array, names: list[str]) -> None:
        """An infinite coefficient does harm where some are certain to be censored, since nobody stands in for them."""
        solution = self.solution
        if solution.infinite.any() and self.mechanism.may_be_sparse:
            own = fitted[risk.weight > 0]
            highest = own.max() * risk.period_length if self.mechanism.is_rate else 1 / max(own.min(), 1e-300)
            if highest < _NEXT_TO_CERTAIN:
                solution = replace(solution, infinite=0 * solution.infinite)
        solution.warn(names, str(self.mechanism))

    def _respond(self, predictor: Array) -> Array:
        return np.exp(np.minimum(predictor, 100)) if self.mechanism.is_rate else expit(predictor)


def _coefficients(names: list[str], solution: Solution, coef: Array, covariance: Array) -> pd.DataFrame:
    known = np.where(solution.kept, 1.0, np.nan)
    error = np.sqrt(np.abs(np.diag(covariance)))
    return pd.DataFrame({"term": names, "estimate": coef * known, "std_error": error * known})
