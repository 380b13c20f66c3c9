"""Cox's partial likelihood, its derivatives and residuals, each in one pass over the rows."""

from dataclasses import dataclass

import numpy as np

from .._core.glm import typical
from .._core.kernels import cox as kernels
from .._core.newton import Solution, independent_columns, maximise
from .._core.types import Array
from ._risk_sets import RiskSets

_BLOCK = 2**13


def weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right, a cache-sized block at a time."""
    result = np.zeros((left.shape[1], right.shape[1]))
    for i in range(0, len(weights), _BLOCK):
        result += (left[i : i + _BLOCK].T * weights[i : i + _BLOCK]) @ right[i : i + _BLOCK]
    return result


def centre_within(X: Array, stratum: Array, n_strata: int, used: Array) -> Array:
    """Subtract each stratum's mean in place, exactly for a column that is constant there. Returns the means."""
    example = np.zeros(n_strata, np.intp)
    example[stratum[used]] = np.flatnonzero(used)
    centre, size = X[example], np.maximum(np.bincount(stratum, used, n_strata), 1)
    for j in range(X.shape[1]):
        column = X[:, j] - centre[:, j][stratum]
        mean = np.bincount(stratum, column * used, n_strata) / size
        X[:, j] = column - mean[stratum]
        centre[:, j] += mean
    return centre


@dataclass
class _Sums:
    eta: Array
    relative_risk: Array
    at_risk: Array
    tied: Array
    terms: Array


class PartialLikelihood:
    """Arrays have a value for each of `sets.rows`.

    `level` numbers one of `n_levels` further indicator columns, or is -1, so that exposure by age costs no
    more than exposure. `copies` says how many rows each stands for under Efron's rule.
    """

    def __init__(
        self, sets: RiskSets, X: Array, weights: Array, *, efron: bool, offset: Array | float = 0.0,
        copies: Array | None = None, level: Array | None = None, n_levels: int = 0,
    ) -> None:  # fmt: skip
        self.sets, self.X, self.weights, self.offset = sets, X, weights, offset
        self.level, self.n_levels = np.zeros(0, np.int32) if level is None else level, n_levels
        self.levelled = np.flatnonzero(self.level >= 0)
        self.width = X.shape[1] + n_levels
        self.event = sets.event & (weights > 0)
        self.event_rows = np.flatnonzero(self.event)
        self.spans = (sets.lo, sets.hi, self.event, sets.first)
        self.event_weight = sets.events(weights)
        self.copies = np.ones(len(sets.time))
        if efron:
            self.copies = sets.events(self.event * (1.0 if copies is None else copies))

    def _sums(self, coef: Array) -> _Sums:
        p = self.X.shape[1]
        eta = self.X @ coef[:p] + self.offset
        eta[self.levelled] += coef[p:][self.level[self.levelled]]
        relative_risk = np.exp(np.minimum(eta, 700))
        at_risk, tied = kernels.risk_set_sums(self.X, self.level, self.width, relative_risk * self.weights, *self.spans)
        terms = kernels.tie_terms(at_risk[:, 0].copy(), tied[:, 0].copy(), self.event_weight, self.copies)
        return _Sums(eta, relative_risk, at_risk[:, 1:], tied[:, 1:], terms)

    def __call__(self, coef: Array, slot_weight: Array | None = None) -> tuple[float, Array, Array]:
        """The log likelihood, gradient and information, with each slot's part times `slot_weight`."""
        with np.errstate(all="ignore"):
            sums, rows = self._sums(coef), self.event_rows
            terms, observed = sums.terms, self.weights[rows]
            if slot_weight is not None:
                terms, observed = terms * slot_weight, observed * slot_weight[self.sets.hi[rows] - 1]
            expected = kernels.while_at_risk(terms[1], terms[2], *self.spans)
            expected *= sums.relative_risk * self.weights
            information = self._gram(expected)
            self.sum_of_squares = np.diag(information).copy()
            information -= weighted_product(sums.at_risk, terms[3], sums.at_risk)
            shared = np.flatnonzero(terms[5])
            mixed = weighted_product(sums.at_risk[shared], terms[4][shared], sums.tied[shared])
            information += mixed + mixed.T - weighted_product(sums.tied[shared], terms[5][shared], sums.tied[shared])
            expected[rows] -= observed
            by_level = np.bincount(self.level[self.levelled], expected[self.levelled], self.n_levels)
            value = observed @ sums.eta[rows] - terms[0].sum()
        usable = np.isfinite(value) and sums.eta.max(initial=0, where=self.weights > 0) < 700
        return value if usable else -np.inf, -np.append(expected @ self.X, by_level), information

    def _gram(self, weights: Array) -> Array:
        p, rows = self.X.shape[1], self.levelled
        gram = np.zeros((self.width, self.width))
        gram[:p, :p] = weighted_product(self.X, weights, self.X)
        if self.n_levels:
            level, weights = self.level[rows], weights[rows]
            gram[p:, p:] = np.diag(np.bincount(level, weights, self.n_levels))
            for j in range(p):
                gram[p:, j] = gram[j, p:] = np.bincount(level, weights * self.X[rows, j], self.n_levels)
        return gram

    def solve(self, start: Array | None = None) -> Solution:
        """Leaves the likelihood at `start`, zero by default, in `at_start`."""
        start = np.zeros(self.width) if start is None else start
        self.at_start = self(start)
        kept = independent_columns(self.at_start[2], self.sum_of_squares)
        extent = np.append(
            np.maximum(self.X.max(axis=0, initial=0), -self.X.min(axis=0, initial=0)), [1] * self.n_levels
        )

        def objective(coef: Array) -> tuple[float, Array, Array]:
            return self.at_start if np.array_equal(coef, start) else self(coef)

        return maximise(objective, start, kept, extent, typical(self.weights[self.event_rows]))

    def hazard(self, coef: Array) -> Array:
        """By slot, the jump of the baseline hazard."""
        return self._sums(coef).terms[1]

    def residuals(self, coef: Array, kind: str) -> Array:
        """Unweighted residuals: "martingale", "score", or "schoenfeld" (zero on rows without an event)."""
        sums = self._sums(coef)
        _, jump, spared, square, mixed, spared_square = sums.terms
        expected = kernels.while_at_risk(jump, spared, *self.spans) * sums.relative_risk
        if kind == "martingale":
            return self.event - expected
        rows, result = self.event_rows, np.zeros(self.X.shape, order="F")
        slot = self.sets.hi[rows] - 1
        for j, (at_risk, tied) in enumerate(zip(sums.at_risk.T, sums.tied.T, strict=True)):
            if kind == "score":
                drift = square * at_risk - mixed * tied, mixed * at_risk - spared_square * tied
                result[:, j] = kernels.while_at_risk(*drift, *self.spans) * sums.relative_risk - expected * self.X[:, j]
            result[rows, j] += self.X[rows, j] - (jump * at_risk - spared * tied)[slot] / self.event_weight[slot]
        return result
