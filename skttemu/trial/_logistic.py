"""The logistic model of staying uncensored."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from .._core.design import BlockDesign
from .._core.formula import Formula
from .._core.glm import fit_logistic, typical
from .._core.table import Table
from .._core.types import Array
from ._clones import Mechanism, RiskRows

PERIOD_TERM = "(period)"


class ConstantStay:
    """For a rule that everyone keeps, or everyone breaks."""

    def __init__(self, probability: float) -> None:
        self.probability = probability

    def fit_predict(self, risk: RiskRows) -> Array:
        return self.predict(risk)

    def predict(self, risk: RiskRows) -> Array:
        return np.full(len(risk.rows), self.probability)


class LogisticStay:
    def __init__(self, formula: Formula, mechanism: Mechanism) -> None:
        self.formula, self.mechanism = formula, mechanism

    def design(self, risk: RiskRows) -> BlockDesign:
        if self.mechanism.numerator:
            frame = risk.table.frame[self._covariates(risk.table)].take(risk.rows)
            frame[PERIOD_TERM] = pd.Categorical(risk.period)
            risk = replace(risk, table=Table(frame, None), rows=np.arange(len(frame)))
        return BlockDesign.from_terms(self.formula.terms(risk.table, risk.rows), risk.runs, risk.period)

    def _covariates(self, table: Table) -> list[str]:
        return [name for name in self.formula.columns(table) if name != PERIOD_TERM]

    def fit_predict(self, risk: RiskRows) -> Array:
        design = self.design(risk)
        self.unit = typical(risk.weight)
        self.solution = fit_logistic(design, risk.stay, risk.weight)
        self.solution.warn(design.names, str(self.mechanism))
        uncentre = design.uncentring()
        self.coef = uncentre @ self.solution.coef
        stay, covariance = expit(design.dot(self.solution.coef)), self.solution.covariance
        if self.mechanism.is_loss:  # its weights are not frequencies
            scores = design.sums_by(risk.weight * (risk.stay - stay), np.arange(len(risk.runs)), len(risk.runs))
            covariance = covariance @ (scores.T @ scores) @ covariance
        variance = np.diag(uncentre @ covariance @ uncentre.T)
        self.coefficients = pd.DataFrame(
            {
                "term": design.names,
                "estimate": np.where(self.solution.kept, self.coef, np.nan),
                "std_error": np.where(self.solution.kept, np.sqrt(np.abs(variance)), np.nan),
            }
        )
        return stay

    def predict(self, risk: RiskRows) -> Array:
        design = self.design(risk)
        return expit(design.dot(design.centred(self.coef)))
