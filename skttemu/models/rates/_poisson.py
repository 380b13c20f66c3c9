"""Poisson regression of rates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy
from scipy.stats import chi2
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, listing
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster, ratio_rows
from skttemu._estimator.resampling import Replicator, Resampling, row_positions
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.formula.formula import INTERCEPT
from skttemu._numerics.glm import fit_poisson, typical
from skttemu._numerics.newton import Solution
from skttemu._table.outcomes import events_of
from skttemu._table.runs import Runs
from skttemu._table.table import Table, stack

from ._rate_table import rate_columns, totals_by


@dataclass
class _Problem:
    """Rows in order of person or cluster."""

    rows: Array
    design: BlockDesign
    events: Array
    time: Array
    weights: Array  # in the table's order
    term_of: Array

    @property
    def exposure(self) -> Array:
        return self.term_of == self.term_of[min(1, len(self.term_of) - 1)]

    @property
    def crude(self) -> Array:
        return self.exposure | (self.term_of == INTERCEPT)

    def solve(self, weights: Array, allowed: Any = True) -> Solution:
        weights = weights[self.rows]
        if not weights @ self.events:
            raise ValueError("There are no events, so there are no rates to compare.")
        allowed = np.broadcast_to(allowed, self.term_of.shape)
        return fit_poisson(self.design, weights * self.events, weights * self.time, typical(weights), allowed)

    def expected(self, coef: Array) -> Array:
        return self.time * np.exp(self.design.dot(coef))

    def log_likelihood(self, coef: Array) -> float:
        expected = self.expected(coef)
        return float(self.weights[self.rows] @ (xlogy(self.events, expected) - expected - gammaln(self.events + 1)))


class PoissonRateRatio(RegressionModel):
    r"""Crude and adjusted rate ratios from Poisson regression.

    A row's expected number of events is its person-time times :math:`\exp(x'\beta)`. The exposure is the
    formula's first term.

    Parameters
    ----------
    formula : str or list of str
        The exposure, then the covariates.
    reference : label or dict, optional
        The exposure's reference level, or reference levels by column. The default is each column's first.
    cluster : str or list of str, optional
        Make ``covariance_`` robust to dependence within these groups.
    cause : label or list, optional
        The causes that count as the event.
    person_time_col : str, optional
        For a table of totals: its person-time. The event column then holds counts.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    coef_, covariance_, model_covariance_ : Series, DataFrame, DataFrame
        Log rate ratios, after the log rate per unit of time, and their covariance.
    log_likelihood_, deviance_ : float
        They depend on how finely the table is split; differences between models do not.
    rates_ : DataFrame
        For a categorical or 0/1 exposure: events, person-time, and rates with exact 95% limits.
    likelihood_ratio_tests_ : DataFrame
        The test of dropping each term from the ``"adjusted"`` model, and the exposure from the ``"crude"`` one.
        The tests take events as independent, whatever ``cluster`` is.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import PoissonRateRatio, RiskWindowSplitter
    >>> from skttemu.datasets import make_treatment_windows
    >>> steps = make_pipeline(RiskWindowSplitter(), PoissonRateRatio("window + age", reference="on 29+"))
    >>> steps.fit(make_treatment_windows(3000, random_state=0).data)[-1].summary()["term"][0]
    'window[T.on 1-14]'
    """

    def __init__(
        self,
        formula: Columns,
        *,
        reference: Any = None,
        cluster: Columns | None = None,
        cause: Any = None,
        person_time_col: str | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.reference = reference
        self.cluster = cluster
        self.cause = cause
        self.person_time_col = person_time_col
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """``rate_ratio`` by term and, if there are covariates, the exposure's ``crude_rate_ratio``."""
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        tables = [ratio_rows("rate_ratio", self._names, self._solution, self.covariance_.to_numpy(), level)[1:]]
        if self._crude is not None:
            tables.append(ratio_rows("crude_rate_ratio", self._names, *self._crude, level)[self._exposure])
        return stack(tables)

    def predict(self, X: Any) -> Array:
        """Each row's rate, per unit of time."""
        check_is_fitted(self)
        table = self._table(self._named_features(X))
        matrix = self._formula.matrix(table, np.arange(len(table)))[0]
        return np.exp(self._solution.coef[0] + matrix @ self._solution.coef[1:])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted log likelihood of `X` at the fitted coefficients, per unit of weight."""
        check_is_fitted(self)
        problem = self._problem(self._table(X, y), sample_weight, check=False)
        return problem.log_likelihood(problem.design.centred(self._solution.coef)) / problem.weights.sum()

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        table = self._table(X)
        return _Replicator(self._problem(table, None, check=False), row_positions(table, table.id_col, resampling))

    def _events_and_time(self, table: Table, check: bool) -> tuple[Array, Array]:
        if self.person_time_col is None:
            rows = table.intervals(self.start_col, self.stop_col, self.event_col)
            return events_of(table, self.cause_col, rows.event, self.cause, check=check) * 1.0, rows.stop - rows.start
        events, time = table.numbers(self.event_col), table.numbers(self.person_time_col)
        table.reject((events < 0) | (events % 1 != 0), self.event_col, "a value that is not a count", "Correct it.")
        wrong = (time < 0) | ((time == 0) & (events > 0))
        table.reject(wrong, self.person_time_col, "negative time, or events in no time", "Correct it.")
        return events * events_of(table, self.cause_col, events > 0, self.cause, check=check), time

    def _set_references(self, table: Table) -> None:
        given, used = self.reference, self._formula.columns(table)
        for name, level in (given if isinstance(given, Mapping) else {used[0]: given}).items():
            levels = table.labels(name)[1].tolist()
            if level not in levels:
                raise ValueError(f"The reference {level!r} is not in column {name!r}. Choose from {listing(levels)}.")
            self._formula.set_reference(name, level)

    def _problem(self, table: Table, sample_weight: Any, check: bool) -> _Problem:
        events, time = self._events_and_time(table, check)
        unit = table.person if self.cluster is None else table.groups(as_list(self.cluster))[0]
        rows = np.argsort(unit, kind="stable")
        terms = self._formula.terms(table, rows)
        if terms[0].label != INTERCEPT:
            raise ValueError("Rate ratios need an intercept. Remove the '0 +' or '- 1' from the formula.")
        design, weights = BlockDesign.from_terms(terms, Runs(unit[rows])), table.weights(self.weight_col, sample_weight)
        term_of = np.array([term.label for term in terms for _ in term.names])
        return _Problem(rows, design, events[rows], time[rows], weights, term_of)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._formula = self._choose_formula(self.person_time_col)
        if self.reference is not None and not self._is_replicate:
            self._set_references(table)
        self._check_design(table)
        if self.person_time_col is None:
            self._check_rows(table)
        problem = self._problem(table, sample_weight, check=not self._is_replicate)
        names, weights = problem.design.names, problem.weights[problem.rows]
        solution = problem.solve(problem.weights)
        solution.warn(names, "the Poisson model")
        self._publish(names, *self._uncentred(problem, solution))
        self._needs_cluster = self.cluster is None and needs_cluster(table, weights)
        self.log_likelihood_ = problem.log_likelihood(solution.coef)
        saturated = xlogy(problem.events, problem.events) - problem.events - gammaln(problem.events + 1)
        self.deviance_ = 2 * (weights @ saturated - self.log_likelihood_)
        self._exposure, self._crude = problem.exposure, None
        crude = solution if problem.crude.all() else problem.solve(problem.weights, problem.crude)
        if crude is not solution:
            self._crude = self._uncentred(problem, crude)
        if not self._is_replicate:
            self.likelihood_ratio_tests_ = _drop_tests(problem, solution, crude)
        name = self._formula.columns(table)[:1]
        if name and (table.column(name[0]).dtype.kind not in "iuf" or table.column(name[0]).nunique() <= 50):
            totals = np.empty((2, len(table)))
            totals[:, problem.rows] = weights * problem.events, weights * problem.time
            rates = totals_by(table, name, events=totals[0], person_time=totals[1]).set_index(name)
            self.rates_ = rates.assign(**rate_columns(rates["events"], rates["person_time"]))

    def _uncentred(self, problem: _Problem, solution: Solution) -> tuple[Solution, Array]:
        """The solution for the user's columns, and the covariance to report."""
        design, covariance = problem.design, solution.covariance
        if self.cluster is not None:
            residual = problem.weights[problem.rows] * (problem.events - problem.expected(solution.coef))
            influence = design.sums_by(residual, np.arange(len(design.bounds) - 1), len(design.bounds) - 1) @ covariance
            covariance = influence.T @ influence
        back = design.uncentring()
        plain = replace(solution, coef=back @ solution.coef, covariance=back @ solution.covariance @ back.T)
        return plain, back @ covariance @ back.T


def _drop_tests(problem: _Problem, adjusted: Solution, crude: Solution) -> pd.DataFrame:
    terms, records = list(dict.fromkeys(problem.term_of.tolist()))[1:], []
    for model, full, allowed, dropped in (
        ("crude", crude, problem.crude, terms[:1]),
        ("adjusted", adjusted, True, terms),
    ):
        for term in dropped:
            reduced = problem.solve(problem.weights, allowed & (problem.term_of != term))
            gain = max(2 * (full.log_likelihood - reduced.log_likelihood), 0.0)
            df = int(full.kept.sum() - reduced.kept.sum())
            records.append((model, term, gain, df, chi2.sf(gain, df)))
    return pd.DataFrame(records, columns=["model", "term", "chi_square", "df", "p_value"]).set_index(["model", "term"])


@dataclass
class _Replicator:
    problem: _Problem
    position: Array

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        problem, times = self.problem, counts[self.position]
        weights = np.where(times > 0, problem.weights if weights is None else weights, 0.0) * times
        adjusted = problem.solve(weights).ratios[1:]
        if problem.crude.all():
            return adjusted
        return np.append(adjusted, problem.solve(weights, problem.crude).ratios[problem.exposure])
