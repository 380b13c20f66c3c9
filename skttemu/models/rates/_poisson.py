"""Poisson regression of rates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, listing
from skttemu._common.runs import Runs
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.description.small_counts import people_by_cell
from skttemu._estimator.refitting import Refit, RefitFromRows
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster
from skttemu._estimator.resampling import Resampling, row_positions
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.formula.formula import INTERCEPT
from skttemu._table.outcomes import events_of
from skttemu._table.table import Table
from skttemu._table.windows import Window, read_windows

from ._poisson_problem import PoissonProblem
from ._rate_table import rate_columns, totals_by

_MOST_LEVELS = 50  # of a number that gets a table of rates


class PoissonRateRatio(RegressionModel):
    r"""Crude and adjusted rate ratios from Poisson regression.

    A row with person-time :math:`t_i` has :math:`\mu_i = t_i \exp(x_i'\beta)` expected events. The coefficients
    maximise

    .. math:: \sum_i w_i (d_i \log \mu_i - \mu_i),

    where :math:`d_i` counts the row's events and :math:`w_i` is its weight. The exposure is the formula's first term.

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
        For a categorical or 0/1 exposure: events, person-time, and rates with exact 95% intervals.
    likelihood_ratio_tests_ : DataFrame
        The test of dropping each term from the ``"adjusted"`` model, and the exposure from the ``"crude"`` one.
        The tests take events as independent, whatever ``cluster`` is.

    References
    ----------
    Breslow NE, Day NE. Statistical Methods in Cancer Research, Volume II: The Design and Analysis of Cohort Studies.
    Lyon: IARC, 1987.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import PoissonRateRatio, RiskWindowSplitter
    >>> from skttemu.datasets import make_treatment_windows
    >>> steps = make_pipeline(RiskWindowSplitter(), PoissonRateRatio("window + age", reference="on 29+"))
    >>> steps.fit(make_treatment_windows(3000, random_state=0).data)[-1].summary()["term"][0]
    'window[T.on 1-14]'
    """

    _design = "poisson"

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
        """Give the rate ratios, with Wald confidence intervals.

        Parameters
        ----------
        times : None
            Ignored, since nothing here depends on time.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``rate_ratio`` by term and, if there are covariates, the exposure's ``crude_rate_ratio``.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        return summary_table(self._estimates(times), level)

    def predict(self, X: Any) -> Array:
        """Give each row's rate.

        Parameters
        ----------
        X : DataFrame or array
            Rows with the covariates.

        Returns
        -------
        ndarray
            Events per unit of time.
        """
        check_is_fitted(self)
        table = self._table(self._named_features(X))
        matrix = self._formula.matrix(table, np.arange(len(table)))[0]
        return np.exp(self._solution.coef[0] + matrix @ self._solution.coef[1:])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the log likelihood at the fitted coefficients.

        Parameters
        ----------
        X : DataFrame or array
            A table, or features, as in :meth:`fit`.
        y : structured array, optional
            As in :meth:`fit`.
        sample_weight : array, optional
            It multiplies the table's weight column.

        Returns
        -------
        float
            The weighted log likelihood, per unit of weight.
        """
        check_is_fitted(self)
        problem = self._problem(self._table(X, y), sample_weight)
        expected = problem.expected(problem.design.centred(self._solution.coef))
        return problem.log_likelihood(expected) / problem.weights.sum()

    def _estimates(self, times: Times) -> list[Estimate]:
        return self._ratios.estimates()

    def _refit(self, table: Table, resampling: Resampling) -> Refit:
        problem = self._problem(table, None)
        return RefitFromRows(problem.replicate, row_positions(table, table.id_col, resampling), problem.weights)

    def _events_and_time(self, table: Table) -> tuple[Array, Array]:
        if self.person_time_col is None:
            rows = table.intervals(self.start_col, self.stop_col, self.event_col)
            return events_of(table, self.cause_col, rows.event, self.cause) * 1.0, rows.stop - rows.start
        events = table.numbers(self.event_col)
        time = table.numbers(self.person_time_col)
        table.reject((events < 0) | (events % 1 != 0), self.event_col, "a value that is not a count", "Correct it.")
        wrong = (time < 0) | ((time == 0) & (events > 0))
        table.reject(wrong, self.person_time_col, "negative time, or events in no time", "Correct it.")
        return events * events_of(table, self.cause_col, events > 0, self.cause), time

    def _choose_references(self, table: Table) -> Mapping[str, Any]:
        given = self.reference
        references = given if isinstance(given, Mapping) else {self._formula.columns(table)[0]: given}
        for name, level in references.items():
            levels = table.labels(name)[1].tolist()
            if level not in levels:
                raise ValueError(f"The reference {level!r} is not in column {name!r}. Choose from {listing(levels)}.")
        return references

    def _problem(self, table: Table, sample_weight: Any) -> PoissonProblem:
        events, time = self._events_and_time(table)
        cluster = table.person if self._cluster is None else table.groups(as_list(self._cluster))[0]
        rows = np.argsort(cluster, kind="stable")
        terms = self._formula.terms(table, rows)
        if terms[0].label != INTERCEPT:
            raise ValueError("Rate ratios need an intercept. Remove the '0 +' or '- 1' from the formula.")
        design = BlockDesign.from_terms(terms, Runs(cluster[rows]))
        term_of = np.array([term.label for term in terms for _ in term.names])
        weights = table.weights(self.weight_col, sample_weight)
        return PoissonProblem(rows, design, events[rows], time[rows], weights, term_of)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._formula = self._choose_formula(self.person_time_col)
        if self.reference is not None:
            for name, level in self._learn("references", lambda: self._choose_references(table)).items():
                self._formula.set_reference(name, level)
        self._check_design(table)
        if self.person_time_col is None:
            self._check_rows(table)
        self._check_cause(table, self.cause, self.event_col)
        problem = self._problem(table, sample_weight)
        ratios = self._ratios = problem.solve(problem.weights)
        ratios.adjusted.warn(ratios.names, "the Poisson model")

        ratios.covariance = problem.covariance(ratios.adjusted, robust=self._cluster is not None)
        ratios.crude_covariance = problem.covariance(ratios.crude, robust=self._cluster is not None)
        uncentred = replace(
            ratios.adjusted,
            coef=problem.design.uncentring() @ ratios.adjusted.coef,
            covariance=problem.covariance(ratios.adjusted, robust=False),
        )
        self._publish(ratios.names, uncentred, ratios.covariance)
        self._needs_cluster = self._cluster is None and needs_cluster(table, problem.weights)
        self.log_likelihood_ = problem.log_likelihood(problem.expected(ratios.adjusted.coef))
        self.deviance_ = 2 * (problem.log_likelihood(problem.events) - self.log_likelihood_)
        self.likelihood_ratio_tests_ = problem.drop_tests(ratios)
        self._publish_rates(table, problem)
        counted = problem.events * (problem.weights[problem.rows] > 0)
        self._check_once(self._count_events, table, problem.rows, counted, self.person_time_col is not None)

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts() | {"tests": self.likelihood_ratio_tests_}
        if hasattr(self, "rates_") and self._event_counts is not None:
            facts["rates"] = self.rates_.assign(people=self._people_by_level)
            facts["people_with_events"] = np.append(self._event_counts.by_cell, self.rates_["events"])
        return facts

    def _publish_rates(self, table: Table, problem: PoissonProblem) -> None:
        """By level of the exposure, unless that is a continuous number."""
        self._windows: dict[Any, Window] = {}
        name = next(iter(self._formula.columns(table)), None)
        if name is None or (table.column(name).dtype.kind in "iuf" and table.column(name).nunique() > _MOST_LEVELS):
            return
        events, time = np.empty((2, len(table)))
        events[problem.rows] = problem.events
        time[problem.rows] = problem.time
        rates = totals_by(table, [name], events=problem.weights * events, person_time=problem.weights * time)
        rates = rates.set_index(name)
        self.rates_ = rates.assign(**rate_columns(rates["events"], rates["person_time"]))
        self._windows = read_windows(table, name)
        codes, levels = table.labels(name)
        by_level = pd.Series(people_by_cell(codes, table.person, len(levels)), levels).reindex(rates.index)
        self._people_by_level = by_level.to_numpy() if self.person_time_col is None else np.nan  # totals do not say
