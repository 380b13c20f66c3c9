"""What the Cox, conditional logistic and Poisson models share."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import VarianceWarning, warn
from skttemu._common.types import Array, Columns
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.newton import Solution
from skttemu._table.columns import ARM_ORDER_COL, STABILISED_COL
from skttemu._table.table import Table
from skttemu._table.treatment import with_untreated_level

from .base import TableModel
from .pitfalls import check_numerator_is_adjusted, check_rows_differ, check_treatment_is_exact
from .summary import result_rows


def needs_cluster(table: Table, weights: Array) -> bool:
    """Whether the rows are clones, or have weights that cannot be frequencies."""
    return "deviated" in table.frame.columns or not np.array_equal(weights, np.round(weights))


def advise_cluster(needed: bool, remedy: str = "Set cluster='id', or use Bootstrap.") -> None:
    if needed:
        warn(
            "These standard errors take each row as independent and each weight as a count, which does not suit "
            f"clones or probability weights. {remedy}",
            VarianceWarning,
        )


def sandwich(covariance: Array, scores: Array, cluster: Array, n_clusters: int, weights: Array | None = None) -> Array:
    """Cluster-robust covariance, with no small-sample factor."""
    entries = (np.ones(len(cluster)) if weights is None else weights, cluster, np.arange(len(cluster) + 1))
    influence = sparse.csc_array(entries, shape=(n_clusters, len(cluster))) @ scores @ covariance
    return influence.T @ influence


def ratio_rows(measure: str, names: list[str], solution: Solution, covariance: Array, level: float) -> pd.DataFrame:
    error = np.sqrt(np.abs(np.diag(covariance)))
    return result_rows(measure, names, np.nan, solution.ratios, error, level, log_estimate=solution.coef)


class RegressionModel(TableModel):
    formula: Columns | None
    cluster: Columns | None
    _formula: Formula

    def _table(self, X: Any, y: Any = None) -> Table:
        return with_untreated_level(super()._table(X, y))

    def _choose_formula(self, *reserved: Any) -> Formula:
        implied = self._features(ARM_ORDER_COL, STABILISED_COL, *reserved, *as_list(self.cluster))
        return self._learn("formula", lambda: Formula(implied if self.formula is None else self.formula))

    def _check_design(self, table: Table, *strata: Any) -> None:
        used = self._formula.columns(table)
        if "treatment" in used and not self._is_replicate:
            check_treatment_is_exact(table)
        check_numerator_is_adjusted(table, [*used, *strata])

    def _check_rows(self, table: Table) -> None:
        if not self._is_replicate:
            check_rows_differ(table, self.stop_col or getattr(self, "start_col", None))

    def _publish(self, names: list[str], solution: Solution, robust: Array | None) -> None:
        self._names, self._solution = names, solution
        known = np.where(solution.kept, 1.0, np.nan)
        self.coef_ = pd.Series(solution.coef * known, pd.Index(names, name="term"), name="coef")
        self.model_covariance_, self.covariance_ = (
            pd.DataFrame(matrix * np.outer(known, known), self.coef_.index, self.coef_.index)
            for matrix in (solution.covariance, solution.covariance if robust is None else robust)
        )
        self.log_likelihood_ = solution.log_likelihood
