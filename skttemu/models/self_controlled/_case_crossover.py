"""Conditional logistic regression for case-crossover and matched sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster, ratio_rows, sandwich
from skttemu._estimator.resampling import Replicator, Resampling, row_positions
from skttemu._estimator.summary import result_rows
from skttemu._numerics.glm import typical
from skttemu._numerics.newton import Solution, independent_columns, maximise
from skttemu._table.runs import Runs, lies_within
from skttemu._table.table import Table, stack

from ._kernels import conditional_logit


@dataclass
class _Sets:
    """Rows in order of set. `X` is measured from each set's first row."""

    rows: Array
    runs: Runs
    X: Array
    case: Array
    weights: Array  # by set
    exposure: Array  # which columns make up the exposure
    exposed: Array | None  # by row, if the exposure is one 0/1 column

    def evaluate(self, coef: Array, weights: Array) -> tuple[float, Array, Array]:
        return conditional_logit(self.X, self.case, self.runs.bounds, weights, coef)

    def solve(self, weights: Array, crude: bool = False) -> Solution:
        X = np.ascontiguousarray(self.X[:, self.exposure]) if crude else self.X

        def objective(coef: Array) -> tuple[float, Array, Array]:
            value, scores, information = conditional_logit(X, self.case, self.runs.bounds, weights, coef)
            return value, scores.sum(axis=0), information

        start = np.zeros(X.shape[1])
        return maximise(
            objective, start, independent_columns(objective(start)[2]), np.abs(X).max(axis=0), typical(weights)
        )

    def two_by_two(self) -> Array:
        """By set: exposed cases, unexposed cases, exposed controls, unexposed controls."""
        cells = [(self.case == case) & (self.exposed == exposed) for case in (1, 0) for exposed in (1, 0)]
        return np.add.reduceat(np.array(cells, dtype=float), self.runs.first, axis=1)

    def mantel_haenszel(self, weights: Array, cluster: Array | None = None) -> tuple[float, float]:
        """The odds ratio, and the standard error of its log. `cluster` has a code for each set."""
        a, b, c, d = self.two_by_two()
        n = self.runs.sizes
        r, s, p, q = a * d / n, b * c / n, weights * (a + d) / n, weights * (b + c) / n
        above, below = weights @ r, weights @ s
        with np.errstate(all="ignore"):
            influence = r / above - s / below
            if cluster is not None:
                variance = (np.bincount(cluster, weights * influence) ** 2).sum()
            elif (a + b).max() == 1:  # from the spread between sets, as a person's dates may be dependent
                variance = weights @ influence**2
            else:  # by Robins, Breslow and Greenland, which also suits a few large sets
                variance = (p @ r / above**2 + (p @ s + q @ r) / (above * below) + q @ s / below**2) / 2
            return above / below, np.sqrt(variance)


class CaseCrossoverCLR(RegressionModel):
    r"""Conditional logistic regression, by the exact likelihood.

    A set with :math:`m` cases contributes :math:`\exp(\sum_{cases} x'\beta)` over the sum of that quantity
    for all its subsets of :math:`m` rows. The exposure is the ``treatment`` term, or else the first.

    The likelihood takes a person's dates as exchangeable. With several control dates and an exposure that
    lasts, they are not, and the odds ratio can be biased away from 1. The Mantel-Haenszel odds ratio needs
    only that exposure has no time trend, so :meth:`summary` gives it too.

    Parameters
    ----------
    formula : str or list of str
        The exposure and the time-varying covariates.
    strata : str or list of str
        The matched sets, by default each person's rows. With recurrent events use the sampler's ``"case_set"``,
        and ``cluster="id"``.
    cluster : str or list of str, optional
        Make ``covariance_`` robust to dependence within these groups of sets.
    id_col, event_col, weight_col : str
        The table's own names for the standard columns. A weight must be the same throughout its set.

    Attributes
    ----------
    coef_, covariance_, model_covariance_ : Series, DataFrame, DataFrame
        Log odds ratios, NaN for a column that is aliased or constant within sets, and their covariance.
    log_likelihood_, null_log_likelihood_ : float
        At the estimate, and at zero.
    sets_ : Series
        The number of sets, of cases, and of sets that carry information. For a 0/1 exposure, also the
        discordant sets with an exposed case and an unexposed control, and the reverse.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CaseCrossoverCLR
    >>> pairs = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "event": [1, 0] * 3, "treatment": [1, 0, 1, 0, 0, 1]})
    >>> CaseCrossoverCLR("treatment").fit(pairs).summary()["estimate"].round(6).tolist()
    [2.0, 2.0]
    """

    stop_col = None

    def __init__(
        self,
        formula: Columns,
        *,
        strata: Columns = "id",
        cluster: Columns | None = None,
        id_col: str | None = "id",
        event_col: str = "event",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.strata = strata
        self.cluster = cluster
        self.id_col = id_col
        self.event_col = event_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """``odds_ratio`` by term; the exposure's ``crude_odds_ratio`` and ``mantel_haenszel_odds_ratio``.

        The crude ratio is given if there are other terms. With one case per set, or with ``cluster``, the
        Mantel-Haenszel limits allow for dependence between a person's dates.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        tables = [ratio_rows("odds_ratio", self._names, self._solution, self.covariance_.to_numpy(), level)]
        if self._crude is not None:
            tables.append(ratio_rows("crude_odds_ratio", self._exposure, *self._crude, level))
        if self._binary:
            tables.append(result_rows("mantel_haenszel_odds_ratio", self._exposure, np.nan, *self._pooled, level))
        return stack(tables)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The conditional log likelihood of `X` at the fitted coefficients, per weighted set."""
        check_is_fitted(self)
        sets = self._read(self._table(X, y), sample_weight)
        return float(sets.evaluate(self._solution.coef, sets.weights)[0] / sets.weights.sum())

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        if resampling.reweighted:
            return None
        table = self._table(X)
        sets = self._read(table, None)
        return _Replicator(
            sets, row_positions(table, self._unit_col(table.frame), resampling)[sets.rows[sets.runs.first]]
        )

    def _named(self, names: Columns | None, table: Table) -> list[Any]:
        """In a table without such a column, "id" stands for `id_col`."""
        is_alias = table.id_col is not None and "id" not in table.frame.columns
        return [table.id_col if name == "id" and is_alias else name for name in as_list(names)]

    def _unit_col(self, X: pd.DataFrame) -> str | None:
        """What the bootstrap draws: people if each set is one person's, else whole sets or their clusters."""
        table = Table(X, self.id_col)
        names = self._named(self.strata, table)
        if table.id_col is not None and lies_within(table.groups(names)[0], table.person):
            return table.id_col
        return (self._named(self.cluster, table) + names)[0]

    def _read(self, table: Table, sample_weight: Any) -> _Sets:
        if not as_list(self.strata):
            raise ValueError("strata must name the column of matched sets.")
        # In a replicate, the copies of a person must not share that person's sets.
        apart = [self._unit] if self._is_replicate else []
        stratum = table.groups(list(dict.fromkeys(self._named(self.strata, table) + apart)))[0]
        rows = np.argsort(stratum, kind="stable")
        runs, weights = Runs(stratum[rows]), table.weights(self.weight_col, sample_weight)[rows]
        table.reject(
            weights != runs.spread(weights[runs.first]), self.weight_col, "a weight unlike that of the rest of its set",
            "Give each set one weight.", rows,
        )  # fmt: skip
        X, self._names = self._formula.matrix(table, rows)
        terms = self._formula.term_of
        if not terms:
            raise ValueError("The formula has no terms. Name the exposure, as in 'treatment'.")
        exposure = np.array(terms) == ("treatment" if "treatment" in terms else terms[0])
        self._binary = self._learn("binary", lambda: exposure.sum() == 1 and np.isin(X[:, exposure], [0, 1]).all())
        exposed = X[:, exposure.argmax()].copy() if self._binary else None
        X -= runs.spread(X[runs.first])
        return _Sets(rows, runs, X, table.flags(self.event_col)[rows], weights[runs.first], exposure, exposed)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._formula = self._choose_formula(*as_list(self.strata))
        self._unit = self._learn("unit", lambda: self._unit_col(table.frame))
        sets = self._read(table, sample_weight)
        first, cases = sets.runs.first, np.add.reduceat(sets.case.astype(int), sets.runs.first)
        mixed = (cases > 0) & (cases < sets.runs.sizes) & (sets.weights > 0)
        if not mixed.any():
            raise ValueError(
                f"No set has both a case and a control. Check strata={self.strata!r} and the event column."
            )
        solution = sets.solve(sets.weights)
        solution.warn(self._names, "the conditional logistic model")
        self._publish(self._names, solution, self._covariance(table, sets, solution, np.ones(len(self._names), bool)))
        self._needs_cluster = self.cluster is None and needs_cluster(table, sets.weights)
        self.null_log_likelihood_ = sets.evaluate(np.zeros(len(self._names)), sets.weights)[0]
        self._exposure = [name for name, chosen in zip(self._names, sets.exposure, strict=True) if chosen]
        self._crude = None
        if not sets.exposure.all():
            crude = sets.solve(sets.weights, crude=True)
            self._crude = crude, self._covariance(table, sets, crude, sets.exposure)
        varies = np.logical_or.reduceat(sets.X.any(axis=1), first)
        counts = {"sets": len(first), "cases": cases.sum(), "informative": (mixed & varies).sum()}
        if self._binary:
            cluster = (
                None if self.cluster is None else table.groups(self._named(self.cluster, table))[0][sets.rows[first]]
            )
            self._pooled, (a, b, c, d) = sets.mantel_haenszel(sets.weights, cluster), sets.two_by_two()
            counts |= {"discordant, case exposed": (a * d > 0).sum(), "discordant, case unexposed": (b * c > 0).sum()}
        self.sets_ = pd.Series(counts, name="count")

    def _covariance(self, table: Table, sets: _Sets, solution: Solution, columns: Array) -> Array:
        if self.cluster is None or self._is_replicate:
            return solution.covariance
        cluster, n_clusters = table.groups(self._named(self.cluster, table))
        cluster, first = cluster[sets.rows], sets.runs.first
        problem, remedy = "a cluster unlike that of the rest of its set", "Clusters must hold whole sets."
        table.reject(cluster != sets.runs.spread(cluster[first]), self.cluster, problem, remedy, sets.rows)
        coef = np.zeros(len(columns))
        coef[columns] = solution.coef
        return sandwich(
            solution.covariance, sets.evaluate(coef, sets.weights)[1][:, columns], cluster[first], n_clusters
        )


@dataclass
class _Replicator:
    sets: _Sets
    position: Array

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        sets, weights = self.sets, self.sets.weights * counts[self.position]
        estimates = [sets.solve(weights).ratios]
        if not sets.exposure.all():
            estimates.append(sets.solve(weights, crude=True).ratios)
        if sets.exposed is not None:
            estimates.append(np.array(sets.mantel_haenszel(weights)[:1]))
        return np.concatenate(estimates)
