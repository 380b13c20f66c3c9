"""Matched sets of cases and controls, and the odds ratios that they give under any weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._estimator.estimates import Estimate
from skttemu._estimator.regression import ratio_estimate
from skttemu._numerics.glm import mean_positive_weight
from skttemu._numerics.newton import Solution, independent_columns, maximise

from ._kernels import conditional_logit


@dataclass
class OddsRatios:
    """The adjusted model; the exposure's model alone, if there are other terms; and Mantel and Haenszel's ratio."""

    names: list[str]
    exposure_names: list[str]
    adjusted: Solution
    crude: Solution | None
    pooled: float | None
    # The full data's fit adds these.
    covariance: Array | None = None
    crude_covariance: Array | None = None
    pooled_error: float = np.nan

    def estimates(self) -> list[Estimate]:
        found = [ratio_estimate("odds_ratio", self.names, self.adjusted, self.covariance)]
        if self.crude is not None:
            found.append(ratio_estimate("crude_odds_ratio", self.exposure_names, self.crude, self.crude_covariance))
        if self.pooled is not None:
            pooled = np.array([self.pooled])
            found.append(
                Estimate("mantel_haenszel_odds_ratio", self.exposure_names, pooled, std_error=self.pooled_error)
            )
        return found


@dataclass
class MatchedSets:
    """Rows in order of set. `X` is measured from each set's first row, which changes no estimate."""

    rows: Array
    runs: Runs
    names: list[str]
    X: Array
    case: Array
    weights: Array  # by set
    exposure: Array  # which columns make up the exposure
    exposed: Array | None  # by row, if the exposure is one 0/1 column

    def evaluate(self, coef: Array, weights: Array) -> tuple[float, Array, Array]:
        """The log likelihood, each set's score, and the information."""
        return conditional_logit(self.X, self.case, self.runs.bounds, weights, coef)

    def solve(self, weights: Array) -> OddsRatios:
        crude = None if self.exposure.all() else self._maximise(np.ascontiguousarray(self.X[:, self.exposure]), weights)
        pooled = None if self.exposed is None else self._mantel_haenszel(weights)
        exposure_names = [name for name, chosen in zip(self.names, self.exposure, strict=True) if chosen]
        return OddsRatios(self.names, exposure_names, self._maximise(self.X, weights), crude, pooled)

    def replicate(self, weights: Array, copies: Array) -> list[Estimate]:
        return self.solve(weights).estimates()

    def _maximise(self, X: Array, weights: Array) -> Solution:
        def objective(coef: Array) -> tuple[float, Array, Array]:
            value, scores, information = conditional_logit(X, self.case, self.runs.bounds, weights, coef)
            return value, scores.sum(axis=0), information

        start = np.zeros(X.shape[1])
        kept = independent_columns(objective(start)[2])
        return maximise(objective, start, kept, np.abs(X).max(axis=0), mean_positive_weight(weights))

    def two_by_two(self) -> Array:
        """By set: exposed cases, unexposed cases, exposed controls, unexposed controls."""
        cells = [(self.case == case) & (self.exposed == exposed) for case in (1, 0) for exposed in (1, 0)]
        return np.add.reduceat(np.array(cells, dtype=float), self.runs.first, axis=1)

    def _mantel_haenszel(self, weights: Array) -> float:
        a, b, c, d = self.two_by_two()
        with np.errstate(all="ignore"):
            return (weights @ (a * d / self.runs.sizes)) / (weights @ (b * c / self.runs.sizes))

    def mantel_haenszel_error(self, cluster: Array | None) -> float:
        """The standard error of the log odds ratio. `cluster` has a code for each set."""
        a, b, c, d = self.two_by_two()
        n = self.runs.sizes
        weights = self.weights
        # The letters are those of Robins, Breslow and Greenland.
        r = a * d / n
        s = b * c / n
        p = weights * (a + d) / n
        q = weights * (b + c) / n
        above = weights @ r
        below = weights @ s
        with np.errstate(all="ignore"):
            influence = r / above - s / below
            if cluster is not None:
                variance = (np.bincount(cluster, weights * influence) ** 2).sum()
            elif (a + b).max() == 1:  # from the spread between sets, as a person's dates may be dependent
                variance = weights @ influence**2
            else:  # their formula, which also suits a few large sets
                variance = (p @ r / above**2 + (p @ s + q @ r) / (above * below) + q @ s / below**2) / 2
            return np.sqrt(variance)

    def counts(self) -> pd.Series:
        """How many sets there are, and how many of them can tell anything."""
        varies = np.logical_or.reduceat(self.X.any(axis=1), self.runs.first)
        counts = {"sets": len(self.runs), "cases": self.case.sum(), "informative": (self.is_mixed() & varies).sum()}
        if self.exposed is not None:
            a, b, c, d = self.two_by_two()
            counts["discordant, case exposed"] = (a * d > 0).sum()
            counts["discordant, case unexposed"] = (b * c > 0).sum()
        return pd.Series(counts, name="count")

    def is_mixed(self) -> Array:
        """The sets that have weight, a case and a control."""
        cases = np.add.reduceat(self.case.astype(int), self.runs.first)
        return (cases > 0) & (cases < self.runs.sizes) & (self.weights > 0)
