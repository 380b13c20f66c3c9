"""Cox's partial likelihood, its derivatives and residuals, each in one pass over the rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skttemu._common.types import Array

from .glm import mean_positive_weight
from .kernels import cox as kernels
from .kernels import lanes
from .newton import Solution, independent_columns, maximise
from .risk_sets import RiskSets

# Rows whose working arrays fit in the processor's cache.
_BLOCK = 2**15
_SHORT_SPAN = 8  # slots, on average: adding a row to each is then quicker than running sums


def _products(width: int, *factors: tuple[Array, Array, Array]) -> Array:
    """The lower triangle of the sum of left' diag(weights) right. What stands above it means nothing."""
    result = lanes.padded(width, width)
    for left, weights, right in factors:
        kernels.add_products(left, weights, right, width, result)
    return result[:, :width]


class _Evaluation(NamedTuple):
    log_likelihood: float
    gradient: Array
    information: Array  # its lower triangle
    sum_of_squares: Array  # of each column
    expected_events: float


@dataclass
class _Strata:
    """Some whole strata. Risk-set sums have the total risk as their first column."""

    slots: slice
    X: Array
    level: Array
    n_levels: int
    weights: Array
    offset: Array | float
    spans: kernels.Spans
    event_weight: Array
    copies: Array

    def __post_init__(self) -> None:
        lo, hi, event, _ = self.spans
        self.levelled = np.flatnonzero(self.level >= 0)
        n_members = int(hi.sum(dtype=np.int64) - lo.sum(dtype=np.int64))
        kind = np.dtype(np.uint16 if max(len(lo), len(self.copies)) <= 2**16 else np.uint32)
        self.members = kernels.list_members(lo, hi, n_members, kind) if n_members <= _SHORT_SPAN * len(lo) else None
        # The sums over events matter only where Efron's rule has a tie to break.
        self.ties = np.flatnonzero(self.copies > 1)
        self.tied_members = kernels.list_tied(hi, event, self.copies > 1, kind)

    @cached_property
    def at_events(self) -> tuple[Array, float]:
        """Left to the first evaluation, which has just brought the rows into the cache."""
        return self._totals(self.weights * self.spans.event)

    def _totals(self, weights: Array) -> tuple[Array, float]:
        """The weighted sums of the columns, and of the offset."""
        by_level = np.bincount(self.level[self.levelled], weights[self.levelled], self.n_levels)
        offset = float(weights @ self.offset) if isinstance(self.offset, np.ndarray) else 0.0
        return np.append(weights @ self.X, by_level), offset

    def sums(self, coef: Array) -> tuple[Array, Array, Array, Array, tuple[float, Array]]:
        """By row, the linear predictor and weighted risk; the sums by slot and by tie; and the tie terms."""
        p = self.X.shape[1]
        eta = self.X @ coef[:p] if coef.any() else np.zeros(len(self.X))
        if isinstance(self.offset, np.ndarray):
            eta += self.offset
        if self.n_levels:
            eta[self.levelled] += coef[p:][self.level[self.levelled]]
        risk = np.empty(len(eta))
        kernels.weighted_exp(eta, self.weights, risk)
        at_risk, tied = lanes.padded(len(self.copies), 1 + len(coef)), lanes.padded(len(self.ties), 1 + len(coef))
        if self.members is None:
            kernels.risk_set_sums(self.X, self.level, risk, self.spans, lanes.zeros(2 * len(self.copies)), at_risk)
        else:
            kernels.add_listed(self.X, self.level, risk, self.members, at_risk)
        kernels.add_listed(self.X, self.level, risk, self.tied_members, tied)
        return eta, risk, at_risk, tied, kernels.tie_terms(at_risk, tied, self.event_weight, self.copies)

    def evaluate(self, coef: Array, slot_weight: Array | None, hazard: Array) -> _Evaluation:
        """The baseline's jumps go to these strata's slots of `hazard`."""
        _, risk, at_risk, tied, (log_at_risk, terms) = self.sums(coef)
        observed, offset = self.at_events
        value = observed @ coef + offset - log_at_risk
        if slot_weight is not None:
            terms *= slot_weight[self.slots]
            observed = self._totals(self.weights * self.spans.event * slot_weight[self.slots][self.spans.hi - 1])[0]
        jump, spared, square, mixed, spared_square = terms
        hazard[self.slots] = jump

        # The information is the covariance of the columns in each risk set: their mean squares less their squared
        # means. Efron's rule takes a part of the tied events out of each mean.
        expected = kernels.while_at_risk(jump, spared, self.spans)
        expected *= risk
        squares = self._gram(expected)
        of_ties, less = at_risk[self.ties], -mixed[self.ties]
        efron = (tied, spared_square[self.ties], tied), (of_ties, less, tied), (tied, less, of_ties)
        squared_means = _products(1 + len(coef), (at_risk, square, at_risk), *efron)
        means = squared_means[1:, 0]  # since the first column's mean is 1
        information = squares - squared_means[1:, 1:]
        return _Evaluation(value, observed - means, information, np.diag(squares), expected.sum())

    def _gram(self, weights: Array) -> Array:
        p = self.X.shape[1]
        rows = self.levelled
        gram = np.zeros((p + self.n_levels,) * 2)
        gram[:p, :p] = _products(p, (self.X, weights, self.X))
        if self.n_levels:
            level = self.level[rows]
            weights = weights[rows]
            gram[p:, p:] = np.diag(np.bincount(level, weights, self.n_levels))
            for j in range(p):
                gram[p:, j] = np.bincount(level, weights * self.X[rows, j], self.n_levels)
        return gram

    def residuals(self, coef: Array, kind: str) -> Array:
        eta, _, at_risk, tied, (_, (jump, spared, square, mixed, spared_square)) = self.sums(coef)
        expected = kernels.while_at_risk(jump, spared, self.spans) * np.exp(eta)
        if kind == "martingale":
            return self.spans.event - expected

        def blend(of_all: Array, of_tied: Array) -> Array:
            result = of_all[:, None] * at_risk[:, 1 : 1 + len(coef)]
            result[self.ties] -= of_tied[self.ties, None] * tied[:, 1 : 1 + len(coef)]
            return result

        mean = blend(jump, spared) / self.event_weight[:, None]
        if kind == "schoenfeld":
            return (self.X - mean[self.spans.hi - 1]) * self.spans.event[:, None]
        drift = blend(square, mixed), blend(mixed, spared_square)
        return kernels.score_residuals(self.X, np.exp(eta), expected, *drift, mean, self.spans)


class PartialLikelihood:
    """Arrays have a value for each of `sets.rows`.

    `level` numbers one of `n_levels` further indicator columns, or is -1, so that exposure by age costs no
    more than exposure. `copies` says how many rows each stands for under Efron's rule.
    """

    def __init__(
        self, sets: RiskSets, X: Array, weights: Array, *, efron: bool, offset: Array | float = 0.0,
        copies: Array | None = None, level: Array | None = None, n_levels: int = 0,
    ) -> None:  # fmt: skip
        self.X = X = np.ascontiguousarray(X, float)
        self.weights = weights
        self.width = X.shape[1] + n_levels
        self.event = sets.event & (weights > 0)
        self.event_weight = sets.events(weights)
        if not efron:
            tied = np.ones(len(sets.time))  # under Breslow's rule, the events of a slot count as one
        elif copies is None and (weights == 1).all():
            tied = self.event_weight
        else:
            tied = sets.events(self.event * (1.0 if copies is None else copies))
        self.hazard = np.empty(len(sets.time))
        self.parts = []
        for slots, rows in sets.blocks(_BLOCK):
            shift = np.int32(slots.start)
            spans = kernels.Spans(sets.lo[rows] - shift, sets.hi[rows] - shift, self.event[rows], sets.first[slots])
            levels = np.zeros(0, np.int32) if level is None else level[rows]
            shifted = offset[rows] if isinstance(offset, np.ndarray) else offset
            by_slot = self.event_weight[slots], tied[slots]
            self.parts.append(_Strata(slots, X[rows], levels, n_levels, weights[rows], shifted, spans, *by_slot))

    def __call__(self, coef: Array, slot_weight: Array | None = None) -> tuple[float, Array, Array]:
        """The log likelihood; and its gradient and information, with each slot's part times `slot_weight`.

        Writes the baseline hazard's jumps over those in `hazard`.
        """
        with np.errstate(all="ignore"):
            summed = zip(*(part.evaluate(coef, slot_weight, self.hazard) for part in self.parts), strict=True)
            value, gradient, lower, self.sum_of_squares, self.expected_events = (np.sum(each, 0) for each in summed)
        return value if np.isfinite(value) else -np.inf, gradient, np.tril(lower) + np.tril(lower, -1).T

    def solve(self, start: Array | None = None) -> Solution:
        """Leaves the likelihood at `start`, zero by default, in `at_start`."""
        start = np.zeros(self.width) if start is None else start
        self.at_start = self(start)
        kept = independent_columns(self.at_start[2], self.sum_of_squares)
        extent = np.ones(self.width)
        extent[: self.X.shape[1]] = kernels.column_extent(self.X)
        typical_weight = mean_positive_weight(self.weights.compress(self.event))
        solution = maximise(self, start, kept, extent, typical_weight, self.at_start)
        # The rows expect as many events as they have, unless risks differ by more than the running sums can hold.
        has_its_digits = np.isclose(self.expected_events, self.event_weight.sum(), rtol=1e-7, atol=0)
        solution.converged &= bool(has_its_digits or solution.infinite.any())
        return solution

    def residuals(self, coef: Array, kind: str) -> Array:
        """Unweighted residuals: "martingale", "score", or "schoenfeld" (zero on rows without an event)."""
        parts = [part.residuals(coef, kind) for part in self.parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
