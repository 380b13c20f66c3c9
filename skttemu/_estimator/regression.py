"""What the Cox, conditional logistic and Poisson models share."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skttemu._common.arguments import as_list
from skttemu._common.coding import are_whole
from skttemu._common.exceptions import VarianceWarning, warn
from skttemu._common.types import Array, Columns
from skttemu._numerics.formula.formula import INTERCEPT, Formula
from skttemu._numerics.newton import Solution
from skttemu._table.clones import is_cloned, is_matched
from skttemu._table.table import Table
from skttemu._table.treatment import with_untreated_level

from .description.small_counts import EventCounts
from .event_times import check_rows_are_not_cut_at_events
from .pitfalls import check_arms_are_compared, check_numerator_is_adjusted, check_rows_differ, check_treatment_is_exact
from .refitting import CountWeightedModel
from .results.estimates import Estimate


def needs_cluster(table: Table, weights: Array) -> bool:
    """Whether the rows are clones or a person's several trials, or have weights that cannot be frequencies."""
    if is_matched(table):  # then the model compares within the sets, or it would cluster by them
        return not are_whole(weights)
    return is_cloned(table) or table.n_timelines > len(table.people) or not are_whole(weights)


def advise_cluster(needed: bool, remedy: str = "Set cluster='id', or use Bootstrap.") -> None:
    if needed:
        warn(
            "These standard errors take each row as independent and each weight as a count, which does not suit "
            "clones, repeated trials or probability weights.",
            VarianceWarning,
            remedy=remedy,
        )


def sandwich(covariance: Array, scores: Array, cluster: Array, n_clusters: int, weights: Array | None = None) -> Array:
    """Cluster-robust covariance, with no small-sample factor."""
    entries = (np.ones(len(cluster)) if weights is None else weights, cluster, np.arange(len(cluster) + 1))
    influence = sparse.csc_array(entries, shape=(n_clusters, len(cluster))) @ scores @ covariance
    return influence.T @ influence


def ratio_estimate(
    measure: str, names: list[str], solution: Solution, covariance: Array | None = None, shown: Any = slice(None)
) -> Estimate:
    """The ratios of the `shown` columns. A replicate has no `covariance`."""
    error = np.nan if covariance is None else np.sqrt(np.abs(np.diag(covariance)))[shown]
    terms = np.array(names, dtype=object)[shown].tolist()
    return Estimate(measure, terms, solution.ratios[shown], std_error=error, log_values=solution.coef[shown])


class RegressionModel(CountWeightedModel):
    """A model of a formula, whose results are its coefficients."""

    formula: Columns | None
    cluster: Columns | None
    _conditions_on_events = False
    _formula: Formula
    _names: list[str]
    _solution: Solution
    _event_counts: EventCounts | None = None  # a replicate need not count them

    def _table(self, X: Any, y: Any = None) -> Table:
        return with_untreated_level(super()._table(X, y))

    def _choose_formula(self, *reserved: Any) -> Formula:
        implied = self._features(*reserved, *as_list(self.cluster))
        self._terms = implied if self.formula is None else self.formula
        cohort, self._cohort_fit = self._cohort_fit, None
        return self._learn("formula", lambda: Formula(self._terms).scaled_as(cohort and cohort._formula))

    def _has_scaled_terms(self) -> bool:
        return Formula(self.formula).has_functions

    def _facts_of_table(self, table: Table, sample_weight: Any) -> dict[str, Any]:
        return super()._facts_of_table(table, sample_weight) | {"variables": self._formula.columns(table)}

    def _facts(self) -> dict[str, Any]:
        terms = [str(term).partition("[")[0].partition(":")[0] for term in self._names if term != INTERCEPT]
        counts = self._event_counts
        return {
            "terms": self._terms,
            "n_terms": int(self._solution.kept.sum()),
            "exposure": "treatment" if "treatment" in terms or not terms else terms[0],
            "reference_levels": self._formula.first_levels(),
            "term_events": None if counts is None else counts.beside_terms(),
            "people_with_events": None if counts is None else counts.by_cell,
        }

    def _check_design(self, table: Table, *strata: Any) -> None:
        used = self._formula.columns(table)
        if "treatment" in used:
            self._check_once(check_treatment_is_exact, table)
            self._check_once(check_arms_are_compared, table)
        check_numerator_is_adjusted(table, [*used, *strata])
        times = [getattr(self, "start_col", None), self.stop_col]
        # A likelihood that conditions on a person's number of events may not know their past either.
        telling = [name for name in (times if self._conditions_on_events else times[1:]) if name in used]
        self._check_once(check_rows_are_not_cut_at_events, table, telling, times, self.event_col)

    def _check_rows(self, table: Table) -> None:
        self._check_once(check_rows_differ, table, self.stop_col or getattr(self, "start_col", None))

    def _count_events(self, table: Table, rows: Array, events: Array, are_totals: bool = False) -> None:
        """`events` are those of the `rows`. Rows that are totals of many people do not say how many."""
        chosen = np.flatnonzero(events)
        X, names = self._formula.matrix(table, rows, chosen)
        person = None if are_totals else table.person[rows[chosen]]
        self._event_counts = EventCounts.of(names, dict(zip(names, X.T, strict=True)), events[chosen], person)

    def _publish(self, names: list[str], solution: Solution, robust: Array | None) -> None:
        self._names = names
        self._solution = solution
        known = np.where(solution.kept, 1.0, np.nan)
        self.coef_ = pd.Series(solution.coef * known, pd.Index(names, name="term"), name="coef")
        self.model_covariance_, self.covariance_ = (
            pd.DataFrame(matrix * np.outer(known, known), self.coef_.index, self.coef_.index)
            for matrix in (solution.covariance, solution.covariance if robust is None else robust)
        )
        self.log_likelihood_ = solution.log_likelihood
