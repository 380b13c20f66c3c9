"""Cox's partial likelihood, its derivatives and residuals, each in one pass over the rows."""

from dataclasses import dataclass

import numpy as np

from skttemu._common.types import Array

from .glm import mean_positive_weight
from .kernels import cox as kernels
from .newton import Solution, independent_columns, maximise
from .risk_sets import RiskSets

# Rows whose working arrays fit in the processor's cache.
_BLOCK = 2**13
_SHORT_SPAN = 8  # slots, on average: adding a row to each is then quicker than running sums


def _weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right."""
    result = np.zeros((left.shape[1], right.shape[1]))
    for i in range(0, len(weights), _BLOCK):
        result += kernels.scaled_rows(left[i : i + _BLOCK], weights[i : i + _BLOCK]).T @ right[i : i + _BLOCK]
    return result


@dataclass
class _Strata:
    """Some whole strata. Risk-set sums have the total risk as their first column."""

    slots: slice
    X: Array
    level: Array
    n_levels: int
    weights: Array
    offset: Array | float
    spans: tuple[Array, Array, Array, Array]
    event_weight: Array
    copies: Array

    def __post_init__(self) -> None:
        self.levelled = np.flatnonzero(self.level >= 0)
        self.event_rows = np.flatnonzero(self.spans[2])
        self.event_slot = self.spans[1][self.event_rows] - 1
        self.event_weights = self.weights[self.event_rows]
        lo, hi = self.spans[:2]
        n_members = int((hi - lo).sum(dtype=np.int64))
        self.members = None
        if not self.n_levels and n_members <= _SHORT_SPAN * len(lo):
            self.members = kernels.list_members(lo, hi, n_members)
            # The sums over events matter only where Efron's rule has a tie to break.
            is_tied = self.copies[self.event_slot] > 1
            self.tied_members = np.column_stack([self.event_rows[is_tied], self.event_slot[is_tied]]).astype(np.uint32)

    def sums(self, coef: Array) -> tuple[Array, Array, Array, Array, Array]:
        """By row, the linear predictor and weighted risk; by slot, the two risk-set sums and the tie terms."""
        p = self.X.shape[1]
        eta = self.X @ coef[:p]
        if isinstance(self.offset, np.ndarray):
            eta += self.offset
        eta[self.levelled] += coef[p:][self.level[self.levelled]]
        risk = np.exp(eta) if coef.any() or isinstance(self.offset, np.ndarray) else np.ones(len(eta))
        risk *= self.weights
        if self.members is not None:
            at_risk, tied = (np.zeros((len(self.copies), p + 1)) for _ in range(2))
            kernels.add_listed(self.X, risk, self.members, at_risk)
            kernels.add_listed(self.X, risk, self.tied_members, tied)
        else:
            at_risk, tied = kernels.risk_set_sums(self.X, self.level, len(coef), risk, *self.spans)
        return eta, risk, at_risk, tied, kernels.tie_terms(at_risk[:, 0], tied[:, 0], self.event_weight, self.copies)

    def evaluate(self, coef: Array, slot_weight: Array | None) -> tuple[float, Array, Array, Array, Array]:
        """The log likelihood, gradient, information, the columns' sums of squares, and the hazard jumps."""
        eta, risk, at_risk, tied, terms = self.sums(coef)
        observed = self.event_weights
        if slot_weight is not None:
            terms = terms * slot_weight[self.slots]
            observed = observed * slot_weight[self.slots][self.event_slot]
        log_total, jump, spared, square, mixed, spared_square = terms
        value = observed @ eta[self.event_rows] - log_total.sum()

        # The information is the covariance of the columns in each risk set: their mean squares less their squared
        # means.
        expected = kernels.while_at_risk(jump, spared, *self.spans)
        expected *= risk
        squares = self._gram(expected)
        squared_means = _weighted_product(at_risk, square, at_risk)
        ties = np.flatnonzero(spared_square)
        if len(ties):  # Efron's rule takes a part of the tied events out of each mean
            cross = _weighted_product(at_risk[ties], mixed[ties], tied[ties])
            squared_means += _weighted_product(tied[ties], spared_square[ties], tied[ties]) - cross - cross.T

        surplus = expected
        surplus[self.event_rows] -= observed
        by_level = np.bincount(self.level[self.levelled], surplus[self.levelled], self.n_levels)
        gradient = -np.append(surplus @ self.X, by_level)
        return value, gradient, squares - squared_means[1:, 1:], np.diag(squares), jump

    def _gram(self, weights: Array) -> Array:
        p = self.X.shape[1]
        rows = self.levelled
        gram = np.zeros((p + self.n_levels,) * 2)
        gram[:p, :p] = _weighted_product(self.X, weights, self.X)
        if self.n_levels:
            level = self.level[rows]
            weights = weights[rows]
            gram[p:, p:] = np.diag(np.bincount(level, weights, self.n_levels))
            for j in range(p):
                gram[p:, j] = gram[j, p:] = np.bincount(level, weights * self.X[rows, j], self.n_levels)
        return gram

    def residuals(self, coef: Array, kind: str) -> Array:
        eta, _, at_risk, tied, (_, jump, spared, square, mixed, spared_square) = self.sums(coef)
        expected = kernels.while_at_risk(jump, spared, *self.spans) * np.exp(eta)
        if kind == "martingale":
            return self.spans[2] - expected

        def blend(of_all: Array, of_tied: Array) -> Array:
            return of_all[:, None] * at_risk[:, 1:] - of_tied[:, None] * tied[:, 1:]

        mean = blend(jump, spared) / self.event_weight[:, None]
        if kind == "schoenfeld":
            return (self.X - mean[self.spans[1] - 1]) * self.spans[2][:, None]
        drift = blend(square, mixed), blend(mixed, spared_square)
        return kernels.score_residuals(self.X, np.exp(eta), expected, *drift, mean, *self.spans)


class PartialLikelihood:
    """Arrays have a value for each of `sets.rows`.

    `level` numbers one of `n_levels` further indicator columns, or is -1, so that exposure by age costs no
    more than exposure. `copies` says how many rows each stands for under Efron's rule.
    """

    def __init__(
        self, sets: RiskSets, X: Array, weights: Array, *, efron: bool, offset: Array | float = 0.0,
        copies: Array | None = None, level: Array | None = None, n_levels: int = 0,
    ) -> None:  # fmt: skip
        self.X = X
        self.weights = weights
        self.width = X.shape[1] + n_levels
        self.event = sets.event & (weights > 0)
        self.event_weight = sets.events(weights)
        tied = np.ones(len(sets.time))  # under Breslow's rule, the events of a slot count as one
        if efron:
            each_counts_once = copies is None and (weights == 1).all()
            tied = (
                self.event_weight if each_counts_once else sets.events(self.event * (1.0 if copies is None else copies))
            )
        self.parts = []
        for slots, rows in sets.blocks(_BLOCK):
            shift = np.int32(slots.start)
            spans = (sets.lo[rows] - shift, sets.hi[rows] - shift, self.event[rows], sets.first[slots])
            levels = np.zeros(0, np.int32) if level is None else level[rows]
            shifted = offset[rows] if isinstance(offset, np.ndarray) else offset
            by_slot = self.event_weight[slots], tied[slots]
            self.parts.append(_Strata(slots, X[rows], levels, n_levels, weights[rows], shifted, spans, *by_slot))

    def __call__(self, coef: Array, slot_weight: Array | None = None) -> tuple[float, Array, Array]:
        """The log likelihood, gradient and information, with each slot's part times `slot_weight`.

        Leaves the baseline hazard's jumps in `hazard`.
        """
        with np.errstate(all="ignore"):
            *summed, jumps = zip(*(part.evaluate(coef, slot_weight) for part in self.parts), strict=True)
            value, gradient, information, self.sum_of_squares = (np.sum(values, axis=0) for values in summed)
        self.hazard = np.concatenate(jumps)
        return value if np.isfinite(value) else -np.inf, gradient, information

    def solve(self, start: Array | None = None) -> Solution:
        """Leaves the likelihood at `start`, zero by default, in `at_start`."""
        start = np.zeros(self.width) if start is None else start
        self.at_start = self(start)
        kept = independent_columns(self.at_start[2], self.sum_of_squares)
        extent = np.ones(self.width)
        extent[: self.X.shape[1]] = kernels.column_extent(self.X)

        def objective(coef: Array) -> tuple[float, Array, Array]:
            return self.at_start if np.array_equal(coef, start) else self(coef)

        return maximise(objective, start, kept, extent, mean_positive_weight(self.weights[self.event]))

    def residuals(self, coef: Array, kind: str) -> Array:
        """Unweighted residuals: "martingale", "score", or "schoenfeld" (zero on rows without an event)."""
        parts = [part.residuals(coef, kind) for part in self.parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
