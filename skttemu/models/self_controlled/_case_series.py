"""The self-controlled case series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.event_times import check_events_leave_treatment_alone
from skttemu._estimator.refitting import Refit, RefitFromRows
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster, ratio_estimate, sandwich
from skttemu._estimator.resampling import Resampling, row_positions
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._numerics.glm import mean_positive_weight
from skttemu._numerics.newton import Solution, independent_columns, maximise
from skttemu._table.columns import BASELINE_WINDOW
from skttemu._table.table import Table

from ._kernels import conditional_poisson
from ._strata import drawn_col, named_columns

# Events end observation too often if that happens, beyond chance, to more than this share of the cases.
_ENDING_SHARE = 0.1
_ENDING_ERRORS = 3.0


class SelfControlledCaseSeries(RegressionModel):
    r"""Rate ratios within people, by conditional Poisson regression.

    Given how many events a person has, each falls in their interval :math:`j`, of length :math:`t_j`, with probability

    .. math:: \frac{t_j \exp(x_j'\beta)}{\sum_k t_k \exp(x_k'\beta)} .

    All that is constant within a person cancels, so only cases are needed. Observation must go on after an event, as it
    would have without it. A warning says so if events often end it, as deaths do.

    Parameters
    ----------
    formula : str or list of str
        The windows of exposure, and what else changes within people, such as ``C(age_band)``. A column of labels that
        has ``"baseline"`` takes that as its reference.
    strata : str or list of str
        What a person is.
    cluster : str or list of str, optional
        Make ``covariance_`` robust to dependence within these groups, such as between one person's events.
    id_col, start_col, stop_col, event_col, weight_col : str
        The table's own names for the standard columns. ``event`` may be a count. A weight must be the same throughout
        its stratum.

    Attributes
    ----------
    coef_, covariance_, model_covariance_ : Series, DataFrame, DataFrame
        Log rate ratios, NaN for a column that is aliased or constant within people, and their covariance.
    log_likelihood_, null_log_likelihood_ : float
        At the estimate, and at zero.
    counts_ : Series
        The number of people, of cases among them, and of events.

    References
    ----------
    Farrington CP. Relative incidence estimation from case series for vaccine safety evaluation. Biometrics
    1995;51:228-235.

    Whitaker HJ, Farrington CP, Spiessens B, Musonda P. Tutorial in biostatistics: the self-controlled case series
    method. Stat Med 2006;25:1768-1797.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import SelfControlledCaseSeries
    >>> rows = pd.DataFrame({"id": 1, "start": [0, 10], "stop": [10, 100], "event": [2, 3], "treatment": [1, 0]})
    >>> SelfControlledCaseSeries("treatment").fit(rows).summary()["estimate"].round(6).tolist()
    [6.0]
    """

    _design = "case series"
    _conditions_on_events = True

    def __init__(
        self,
        formula: Columns,
        *,
        strata: Columns = "id",
        cluster: Columns | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.strata = strata
        self.cluster = cluster
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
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
            ``rate_ratio`` by term.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        return summary_table(self._estimates(times), level)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the conditional log likelihood at the fitted coefficients.

        Parameters
        ----------
        X : DataFrame
            A table, as in :meth:`fit`.
        y : None
            Ignored.
        sample_weight : array, optional
            It multiplies the table's weight column.

        Returns
        -------
        float
            The log likelihood per weighted event.
        """
        check_is_fitted(self)
        cases = self._read(self._table(X), sample_weight)
        return float(cases.evaluate(self._solution.coef, cases.weights)[0] / (cases.weights @ cases.n_events))

    def _estimates(self, times: Times) -> list[Estimate]:
        return [ratio_estimate("rate_ratio", self._names, self._solution, self.covariance_.to_numpy())]

    def _refit(self, table: Table, resampling: Resampling) -> Refit | None:
        if resampling.reweighted:  # an earlier step's weights need not be one per person
            return None
        cases = self._read(table, None)
        position = row_positions(table, self._drawn_col(table.frame), resampling)
        return RefitFromRows(cases.replicate, position[cases.rows[cases.runs.first]], cases.weights)

    def _drawn_col(self, X: pd.DataFrame) -> str | None:
        table = Table(X, self.id_col)
        return drawn_col(table, named_columns(self.strata, table), named_columns(self.cluster, table))

    def _fit(self, table: Table, sample_weight: Any) -> None:
        if not as_list(self.strata):
            raise ValueError("strata must name the column of people.")
        self._formula = self._choose_formula(*as_list(self.strata))
        self._check_once(self._choose_references, table)
        self._check_design(table, *as_list(self.strata))
        self._check_rows(table)
        cases = self._read(table, sample_weight, self._learn("drawn column", lambda: self._drawn_col(table.frame)))
        solution = cases.solve(cases.weights)
        if not solution.kept.any():
            raise ValueError("No term changes within any case, so there is nothing to compare. Check strata.")
        solution.warn(cases.names, "the case series")
        robust = None
        if self.cluster is not None:
            cluster = table.groups(named_columns(self.cluster, table))[0][cases.rows]
            if not cases.runs.is_constant(cluster):
                raise ValueError(f"cluster={self.cluster!r} changes within a stratum. Clusters must hold whole strata.")
            scores = cases.evaluate(solution.coef, cases.weights)[1]
            robust = sandwich(solution.covariance, scores, cluster[cases.runs.first], cluster.max() + 1)
        self._publish(cases.names, solution, robust)
        self._needs_cluster = self.cluster is None and needs_cluster(table, cases.weights)
        self.null_log_likelihood_ = cases.evaluate(np.zeros(len(cases.names)), cases.weights)[0]
        counts = {"people": cases.n_strata, "cases": len(cases.runs), "events": int(cases.events.sum())}
        self.counts_ = pd.Series(counts, name="count")
        self._check_once(self._count_events, table, cases.rows, cases.events)
        self._check_once(_check_events_end_observation, cases)
        if "treatment" in self._formula.columns(table) and self.stop_col is not None:
            start, stop, events = map(table.numbers, (self.start_col, self.stop_col, self.event_col))
            self._check_once(check_events_leave_treatment_alone, table, start, stop, events > 0)

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"counts": self.counts_.to_dict()}

    def _choose_references(self, table: Table) -> None:
        for name in self._formula.columns(table):
            values = table.column(name)
            is_text = values.dtype.kind not in "biuf" and not isinstance(values.dtype, pd.CategoricalDtype)
            if is_text and BASELINE_WINDOW in values.unique():
                self._formula.set_reference(name, BASELINE_WINDOW)

    def _read(self, table: Table, sample_weight: Any, owner_col: str | None = None) -> "_Cases":
        """Rows with different values of `owner_col` are in different strata."""
        stratum, n_strata = table.groups(list(dict.fromkeys(named_columns(self.strata, table) + as_list(owner_col))))
        start = table.times(self.start_col)
        length = np.ones(len(table)) if self.stop_col is None else table.times(self.stop_col) - start
        events = table.numbers(self.event_col)
        table.reject(length < 0, self.stop_col, "stop < start", "Correct the times; a row covers (start, stop].")
        table.reject(
            (events < 0) | (events % 1 != 0), self.event_col, "a value that is no count", "Use 0, 1, 2 and so on."
        )
        table.reject(
            (events > 0) & (length == 0), self.event_col, "an event in an empty interval (stop equals start)",
            "A row covers (start, stop], so a single day d is (d - 1, d].",
        )  # fmt: skip
        if not events.any():
            raise ValueError(f"There are no cases: column {self.event_col!r} marks no event.")
        rows = sort_order(stratum, start)
        rows = rows[((np.bincount(stratum, events) > 0)[stratum] & (length > 0))[rows]]
        runs = Runs(stratum[rows])
        weights = table.weights(self.weight_col, sample_weight)[rows]
        table.reject(
            weights != runs.spread(weights[runs.first]), self.weight_col, "a weight unlike that of the person's others",
            "Give each person one weight.", rows,
        )  # fmt: skip
        X, names = self._formula.matrix(table, rows)
        if not names:
            raise ValueError("The formula has no terms. Name the exposure, as in 'window'.")
        X -= runs.spread(X[runs.first])
        return _Cases(rows, runs, names, X, length[rows], events[rows], weights[runs.first], n_strata)


@dataclass
class _Cases:
    """The rows of those who have an event, in order of person and time. `X` is measured from each one's first row."""

    rows: Array
    runs: Runs
    names: list[str]
    X: Array
    length: Array
    events: Array
    weights: Array  # by person
    n_strata: int

    @property
    def n_events(self) -> Array:
        return np.add.reduceat(self.events, self.runs.first)

    def evaluate(self, coef: Array, weights: Array) -> tuple[float, Array, Array]:
        """The log likelihood, each person's score, and the information."""
        return conditional_poisson(self.X, self.length, self.events, self.runs.bounds, weights, coef)

    def solve(self, weights: Array) -> Solution:
        def objective(coef: Array) -> tuple[float, Array, Array]:
            value, scores, information = self.evaluate(coef, weights)
            return value, scores.sum(axis=0), information

        start = np.zeros(len(self.names))
        extent = np.maximum(self.X.max(axis=0), -self.X.min(axis=0))
        return maximise(
            objective, start, independent_columns(objective(start)[2]), extent, mean_positive_weight(weights)
        )

    def replicate(self, weights: Array, copies: Array) -> list[Estimate]:
        return [ratio_estimate("rate_ratio", self.names, self.solve(weights))]


def _check_events_end_observation(cases: _Cases) -> None:
    """Compare the cases whose last row has an event with the number that chance would give."""
    runs = cases.runs
    has_event = cases.events > 0
    goes_on = np.flatnonzero(has_event & ~runs.is_last)
    if (cases.X[goes_on] == cases.X[goes_on + 1]).all(axis=1).sum() > len(goes_on) / 3:
        # Rows end at events for no other reason, so an event on a last row is at the very end.
        chance = np.zeros(len(runs))
    else:
        # An event may lie anywhere in its row. Fitted terms could explain its lateness away, so only time counts.
        share = cases.length[runs.last] / np.add.reduceat(cases.length, runs.first)
        chance = 1 - (1 - share) ** cases.n_events
    excess = has_event[runs.last].sum() - chance.sum()
    if excess > max(_ENDING_SHARE * len(runs), _ENDING_ERRORS * np.sqrt(chance @ (1 - chance) + 1)):
        warn(
            f"Events often end observation: {has_event[runs.last].mean():.0%} of the cases have one on their last "
            f"row, where chance would give about {chance.mean():.0%}. The case series needs observation to go on as "
            "it would have without the event, and is otherwise biased in either direction.",
            BiasWarning,
            remedy="Follow people beyond their events, leave out fatal ones as a check, or use CaseCrossoverSampler "
            "for deaths.",
        )
