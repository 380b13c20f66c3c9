"""Matched sets of cases and controls, and the odds ratios that they give under any weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._estimator.regression import ratio_estimate
from skttemu._estimator.results.estimates import Estimate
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
                Estimate("mantel_haenszel_odds_ratio", self.exposure_names[:1], pooled, std_error=self.pooled_error)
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
    kubota: bool
    of_case: Array | None = None  # by set, if some are those of time controls

    def with_time_controls(self, of_case: Array) -> "MatchedSets":
        """Each column acts in the cases' sets alone, and a copy of it in all sets takes the trend.

        A confounder raises the odds of the event, but not of a time control's date, so the two share no coefficient.
        """
        X = np.hstack([self.X * self.runs.spread(of_case)[:, None], self.X])
        names = self.names + [f"{name} (trend)" for name in self.names]
        return replace(self, X=X, names=names, exposure=np.tile(self.exposure, 2), of_case=of_case)

    @property
    def exposure_names(self) -> list[str]:
        return [name for name, chosen in zip(self.names, self.exposure, strict=True) if chosen]

    def evaluate(self, coef: Array, weights: Array) -> tuple[float, Array, Array]:
        """The log likelihood, each set's score, and the information."""
        return self._likelihood(self.X, weights)(coef)

    def _likelihood(self, X: Array, weights: Array) -> Callable[[Array], tuple[float, Array, Array]]:
        if not self.kubota:
            return lambda coef: conditional_logit(X, self.case, self.runs.bounds, weights, coef)
        offset, weights = self._kubota_offsets(weights)
        with_offset = np.column_stack([X, offset])

        def evaluate(coef: Array) -> tuple[float, Array, Array]:
            value, scores, information = conditional_logit(
                with_offset, self.case, self.runs.bounds, weights, np.append(coef, 1.0)
            )
            return value, scores[:, :-1], information[:-1, :-1]

        return evaluate

    def _kubota_offsets(self, weights: Array) -> tuple[Array, Array]:
        """The logarithm of each date's weight, and the sets' weights with zero where exposure never changes."""
        a, b, c, d = self.two_by_two()
        n_exposed = a + c
        n_unexposed = b + d
        weights = weights * (n_exposed > 0) * (n_unexposed > 0) * (a + b)
        with np.errstate(all="ignore"):
            ratio = (weights @ (b * n_exposed) / (weights @ b)) / (weights @ (a * n_unexposed) / (weights @ a))
        # With one kind of discordant set only, the odds ratio is 0 or infinite under any weights.
        ratio = ratio if np.isfinite(ratio) else 1.0
        alike = np.where(self.exposed == 1, self.runs.spread(n_exposed) / ratio, self.runs.spread(n_unexposed))
        return -np.log(alike), weights

    def solve(self, weights: Array) -> OddsRatios:
        crude = None if self.exposure.all() else self._maximise(np.ascontiguousarray(self.X[:, self.exposure]), weights)
        pooled = None if self.exposed is None else self._mantel_haenszel(weights)
        return OddsRatios(self.names, self.exposure_names, self._maximise(self.X, weights), crude, pooled)

    def replicate(self, weights: Array, copies: Array) -> list[Estimate]:
        return self.solve(weights).estimates()

    def _maximise(self, X: Array, weights: Array) -> Solution:
        likelihood = self._likelihood(X, weights)

        def objective(coef: Array) -> tuple[float, Array, Array]:
            value, scores, information = likelihood(coef)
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
            ratios = [
                (own @ (a * d / self.runs.sizes)) / (own @ (b * c / self.runs.sizes)) for own in self._by_kind(weights)
            ]
            return ratios[0] if self.of_case is None else ratios[0] / ratios[1]

    def _by_kind(self, weights: Array) -> list[Array]:
        """The weights of the cases' sets, and those of the time controls' if there are any."""
        return [weights] if self.of_case is None else [weights * self.of_case, weights * ~self.of_case]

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
            if self.of_case is not None:
                of_cases, of_controls = (r / (own @ r) - s / (own @ s) for own in self._by_kind(weights))
                influence = np.where(self.of_case, of_cases, -of_controls)
            if cluster is not None:
                variance = (np.bincount(cluster, weights * influence) ** 2).sum()
            elif (
                (a + b).max() == 1 or self.of_case is not None
            ):  # from the spread between sets, as a person's dates may be dependent
                variance = weights @ influence**2
            else:  # their formula, which also suits a few large sets
                variance = (p @ r / above**2 + (p @ s + q @ r) / (above * below) + q @ s / below**2) / 2
            return np.sqrt(variance)

    def counts(self) -> pd.Series:
        """How many sets there are, and how many of them can tell anything."""
        varies = np.logical_or.reduceat(self.X.any(axis=1), self.runs.first)
        counts = {"sets": len(self.runs), "cases": self.case.sum(), "informative": (self.is_mixed() & varies).sum()}
        of_case = np.ones(len(self.runs), bool) if self.of_case is None else self.of_case
        if self.of_case is not None:
            counts["cases"] = self.case[self.runs.spread(of_case)].sum()
            counts["time controls"] = (~of_case).sum()
        if self.exposed is not None:
            a, b, c, d = self.two_by_two()[:, of_case]
            counts["discordant, case exposed"] = (a * d > 0).sum()
            counts["discordant, case unexposed"] = (b * c > 0).sum()
        return pd.Series(counts, name="count")

    def is_mixed(self) -> Array:
        """The sets that have weight, a case and a control."""
        cases = np.add.reduceat(self.case.astype(int), self.runs.first)
        return (cases > 0) & (cases < self.runs.sizes) & (self.weights > 0)
