"""Cox regression on start-stop rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_choice
from skttemu._common.coding import ranked
from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.indexing import examples
from skttemu._common.runs import lies_within
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.event_times import check_events_leave_treatment_alone
from skttemu._estimator.refitting import Refit, RefitFromRows
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster, sandwich
from skttemu._estimator.resampling import Resampling, row_positions
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._numerics.newton import Solution
from skttemu._numerics.partial_likelihood import PartialLikelihood
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.clones import is_matched
from skttemu._table.columns import FOLLOW_UP_START_COL, MATCHED_SET_COL
from skttemu._table.frames import take_rows
from skttemu._table.outcomes import events_of
from skttemu._table.table import Table
from skttemu._table.treatment import with_untreated_level

from ._kernels import centre_runs, count_informative
from ._problem import Baseline, CoxProblem, hazard_ratios
from ._trend import check_trend


class StratifiedCox(RegressionModel):
    r"""Cox regression with late entry, time-varying covariates and any number of strata.

    The hazard of a row in stratum :math:`s` is :math:`\lambda_s(t) \exp(x'\beta)`. The coefficients maximise the
    partial log likelihood, which under Efron's rule for ties is

    .. math::

        \sum_j \Big[ \sum_{i \in D_j} w_i x_i'\beta - \bar w_j \sum_{k=0}^{d_j - 1}
        \log \Big( \sum_{i \in R_j} w_i e^{x_i'\beta} - \frac{k}{d_j} \sum_{i \in D_j} w_i e^{x_i'\beta} \Big) \Big].

    Here :math:`j` runs over the event times of each stratum, :math:`D_j` holds the :math:`d_j` rows with an event,
    :math:`\bar w_j` is their mean weight, and :math:`R_j` holds the rows with ``start < t <= stop``. Breslow's rule
    leaves out the last sum.

    With ``strata="id"`` each person is their own control, and all that is constant within a person cancels. A person's
    rows may overlap, as they do on gap time.

    Parameters
    ----------
    formula : str or list of str, optional
        The covariates. The default is every column that has no other role.
    strata : str or list of str, optional
        Columns whose combinations each have their own baseline hazard.
    cluster : str or list of str, optional
        Make ``covariance_`` robust to dependence within these groups, usually ``"id"``.
    ties : {"efron", "breslow"}
        Under Efron's rule a weight of 2 is not two rows: ties are counted in rows.
    offset_col : str, optional
        A column added to the linear predictor.
    cause : label or list, optional
        The causes that count as the event; others censor.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    coef_ : Series
        Log hazard ratios; NaN for a column that is aliased or constant within risk sets.
    covariance_, model_covariance_ : DataFrame
        Cluster-robust if ``cluster`` is set; and the inverse information.
    log_likelihood_, null_log_likelihood_, score_test_ : float
        The partial log likelihood at the estimate and at zero, and the score statistic there.
    baseline_hazard_ : DataFrame
        By stratum and event time, ``hazard`` and ``cumulative_hazard`` with all covariates zero.
    n_events_, n_strata_, n_informative_strata_ : int
        Informative strata have an event at which some covariate varies among those at risk.
    unique_times_ : ndarray
        The times at which predicted curves are given.

    References
    ----------
    Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187-220.

    Efron B. The efficiency of Cox's likelihood function for censored data. J Am Stat Assoc 1977;72:557-565.

    Lin DY, Wei LJ. The robust inference for the Cox proportional hazards model. J Am Stat Assoc 1989;84:1074-1078.

    Grambsch PM, Therneau TM. Proportional hazards tests and diagnostics based on weighted residuals. Biometrika
    1994;81:515-526.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import EpisodeSplitter, StratifiedCox
    >>> from skttemu.datasets import make_recurrent_events
    >>> within = make_pipeline(EpisodeSplitter(), StratifiedCox("treatment", strata="id"))
    >>> model = within.fit(make_recurrent_events(2000, effect=0.7, random_state=0).data)[-1]
    >>> model.summary()["estimate"].round(1).item()
    0.7
    """

    _design = "cox"

    def __init__(
        self,
        formula: Columns | None = None,
        *,
        strata: Columns | None = None,
        cluster: Columns | None = None,
        ties: str = "efron",
        offset_col: str | None = None,
        cause: Any = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.strata = strata
        self.cluster = cluster
        self.ties = ties
        self.offset_col = offset_col
        self.cause = cause
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the hazard ratios, with Wald confidence intervals.

        Parameters
        ----------
        times : None
            Ignored, since nothing here depends on time.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            A ``hazard_ratio`` row for each model column.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        return summary_table(self._estimates(times), level)

    def residuals(self, X: Any, y: Any = None, *, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give the residuals of the fitted table, not multiplied by weights.

        Parameters
        ----------
        X : DataFrame or array
            A table, or features, as in :meth:`fit`.
        y : structured array, optional
            As in :meth:`fit`.
        kind : {"martingale", "deviance", "score", "schoenfeld"}
            The kind of residual.

        Returns
        -------
        Series or DataFrame
            Under the table's index. Score and Schoenfeld residuals have a column per coefficient, and Schoenfeld's have
            rows for the events alone.
        """
        check_choice("kind", kind, ["martingale", "deviance", "score", "schoenfeld"])
        table, problem = self._fitted_problem(X, y)
        event = problem.intervals.event & (problem.weights > 0)
        values = problem.likelihood().residuals(self._solution.coef, kind.replace("deviance", "martingale"))
        result = np.zeros((len(table), *values.shape[1:]))
        result[problem.sets.rows] = values
        if kind == "deviance":
            result = np.sign(result) * np.sqrt(np.abs(2 * (result + np.log(np.where(event, 1 - result, 1)))))
        if result.ndim == 1:
            return pd.Series(result, table.frame.index, name=kind)
        frame = pd.DataFrame(result * np.where(self._solution.kept, 1, np.nan), table.frame.index, self._names)
        return frame[event] if kind == "schoenfeld" else frame

    def proportional_hazards_test(self, X: Any, y: Any = None, *, transform: str = "km") -> pd.DataFrame:
        """Test whether each term's effect drifts with time.

        It is the score test of adding the term times a function of time, with the model-based information.

        Parameters
        ----------
        X : DataFrame or array
            A table, or features, as in :meth:`fit`.
        y : structured array, optional
            As in :meth:`fit`.
        transform : {"km", "rank", "identity", "log"}
            The function of time.

        Returns
        -------
        DataFrame
            ``chi_square``, ``df`` and ``p_value`` for each term, and for all together as ``GLOBAL``.
        """
        check_choice("transform", transform, ["km", "rank", "identity", "log"])
        problem = self._fitted_problem(X, y)[1]
        if not self._solution.kept.any():
            raise ValueError("The model has no coefficient whose change over time could be tested.")
        return problem.time_trend_test(self._solution, self._formula.term_of, transform)

    def predict(self, X: Any) -> Array:
        """Give the linear predictor, offset included.

        Parameters
        ----------
        X : DataFrame or array
            Rows with the covariates, and any strata and offset.

        Returns
        -------
        ndarray
            A value for each row.
        """
        table = self._new_rows(X)
        predictor = self._formula.matrix(table, np.arange(len(table)))[0] @ self._solution.coef
        return predictor if self.offset_col is None else predictor + table.numbers(self.offset_col)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Give each row's cumulative hazard, by Breslow's estimator or its Efron form.

        Parameters
        ----------
        X : DataFrame or array
            Rows with the covariates, and any strata and offset.
        return_array : bool
            Return a matrix of rows by ``unique_times_``.

        Returns
        -------
        ndarray
            One of scikit-survival's step functions for each row, or the matrix.
        """
        table = self._new_rows(X)
        stratum = np.zeros(len(X), int)
        names = as_list(self.strata)
        if names:
            wanted = pd.MultiIndex.from_arrays([table.complete(name) for name in names])
            stratum = pd.MultiIndex.from_frame(self._strata).get_indexer(wanted)
            table.reject(stratum < 0, names[0], "a stratum that the fit did not see", "It has no baseline hazard.")
        return self._curves(self._baseline.cumulative(stratum, self.predict(X), self.unique_times_), return_array, 0.0)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Give each row's survival: the exponential of minus its cumulative hazard.

        Parameters
        ----------
        X : DataFrame or array
            Rows with the covariates, and any strata and offset.
        return_array : bool
            Return a matrix of rows by ``unique_times_``.

        Returns
        -------
        ndarray
            One of scikit-survival's step functions for each row, or the matrix.
        """
        return self._curves(np.exp(-self.predict_cumulative_hazard_function(X, True)), return_array, 1.0)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the partial log likelihood at the fitted coefficients.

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
            The log likelihood per weighted event.
        """
        likelihood = self._fitted_problem(X, y, sample_weight)[1].likelihood()
        return float(likelihood(self._solution.coef)[0] / (likelihood.event_weight.sum() or 1.0))

    def _estimates(self, times: Times) -> list[Estimate]:
        return hazard_ratios(self._names, self._solution, self.covariance_.to_numpy())

    def _refit(self, table: Table, resampling: Resampling) -> Refit:
        problem = self._problem(table, None)
        position = row_positions(table, self._drawn_col(table.frame), resampling)
        return RefitFromRows(partial(problem.replicate, near=self._solution), position, problem.weights)

    def _drawn_col(self, X: pd.DataFrame) -> str | None:
        """What the bootstrap draws: people, or clusters in a table without ids."""
        return next((name for name in [self.id_col, *as_list(self.cluster)] if name in X.columns), None)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        check_choice("ties", self.ties, ["efron", "breslow"])
        self._formula = self._choose_formula(*as_list(self.strata), self.offset_col)
        self._check_design(table, *as_list(self.strata))
        self._check_rows(table)
        self._check_cause(table, self.cause, self.event_col)
        self._own_strata = self._learn("own strata", lambda: self._strata_lie_within_drawn(table))
        problem = self._problem(table, sample_weight)
        # These come first, so that the likelihood takes over their working memory.
        self._event_counts = problem.event_counts(table.person)
        self.unique_times_ = ranked(problem.intervals.stop)[1]
        likelihood, solution = problem.solve(problem.weights)
        solution.warn(problem.names, "the Cox model")
        if problem.names and not solution.kept.any() and self._own_strata:
            warn(
                "No covariate varies among a person's rows at risk at any event, so nothing can be estimated.",
                SparseDataWarning,
                remedy="To compare people with themselves, restart the clock at each event with EpisodeSplitter.",
            )
        self._publish(problem.names, solution, self._robust_covariance(table, problem, likelihood, solution))
        self._needs_cluster = self._cluster is None and needs_cluster(table, problem.weights)
        self._publish_tests(problem, likelihood, solution)
        jump = likelihood.hazard
        del likelihood  # to make room for the baseline hazard
        self._publish_baseline(table, problem, jump)
        if self._own_strata and problem.names and FOLLOW_UP_START_COL in table.frame.columns:
            self._check_once(self._check_within_people, table, problem, solution)

    def _check_within_people(self, table: Table, problem: CoxProblem, solution: Solution) -> None:
        used = self._formula.columns(table)
        begun = table.numbers(FOLLOW_UP_START_COL)
        if "treatment" in used:
            rows = problem.intervals
            check_events_leave_treatment_alone(table, begun, begun + rows.stop - rows.start, rows.event)
        if FOLLOW_UP_START_COL not in used:
            terms = np.array(self._formula.term_of)
            exposure = terms == ("treatment" if "treatment" in terms else terms[0])
            check_trend(problem, solution, exposure, begun)

    def _facts(self) -> dict[str, Any]:
        strata = {"strata": self.n_strata_, "strata that carry information": self.n_informative_strata_}
        return super()._facts() | {"counts": {"events": self.n_events_} | ({} if self.strata is None else strata)}

    def _robust_covariance(
        self, table: Table, problem: CoxProblem, likelihood: PartialLikelihood, solution: Solution
    ) -> Array | None:
        if self._cluster is None:
            return None
        cluster, n_clusters = table.groups(as_list(self._cluster))
        scores = likelihood.residuals(solution.coef, "score")
        return sandwich(solution.covariance, scores, cluster[problem.sets.rows], n_clusters, likelihood.weights)

    def _publish_tests(self, problem: CoxProblem, likelihood: PartialLikelihood, solution: Solution) -> None:
        kept = solution.kept
        sets = problem.sets
        self.null_log_likelihood_, gradient, information = likelihood.at_start
        self.score_test_ = float(gradient[kept] @ np.linalg.solve(information[np.ix_(kept, kept)], gradient[kept]))
        self.n_events_ = int(likelihood.event.sum())
        self.n_strata_ = len(problem.centre)
        self.n_informative_strata_ = count_informative(
            problem.X, np.flatnonzero(kept), sets.stratum, sets.lo, sets.hi, sets.event
        )

    def _publish_baseline(self, table: Table, problem: CoxProblem, jump: Array) -> None:
        centre = problem.centre @ self._solution.coef + problem.offset_centre
        self._baseline = Baseline(problem.sets.stratum, problem.sets.time, jump, centre)
        self._strata = take_rows(table.frame, examples(problem.stratum), as_list(self.strata))
        labels = take_rows(self._strata, self._baseline.stratum)
        names, columns = zip(*labels.items(), *self._baseline.at_zero().items(), strict=True)
        self.baseline_hazard_ = pd.DataFrame(dict(enumerate(columns)), copy=False)
        self.baseline_hazard_.columns = list(names)  # a stratum may have the name of another column

    def _strata_lie_within_drawn(self, table: Table) -> bool:
        """Whether each stratum belongs to one person, or one cluster if those are drawn."""
        drawn_col = self._drawn_col(table.frame)
        if self.strata is None or drawn_col is None:
            return False
        if drawn_col in as_list(self.strata) or self._is_within_sets(table):
            return True
        return lies_within(table.groups(as_list(self.strata))[0], table.groups([drawn_col])[0])

    def _is_within_sets(self, table: Table) -> bool:
        return is_matched(table) and MATCHED_SET_COL in as_list(self.strata)

    def _fitted_problem(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Table, CoxProblem]:
        check_is_fitted(self)
        table = self._table(X, y)
        return table, self._problem(table, sample_weight)

    def _problem(self, table: Table, sample_weight: Any) -> CoxProblem:
        intervals = table.intervals(self.start_col, self.stop_col, self.event_col, origin=-np.inf, copy=False)
        intervals.event = events_of(table, self.cause_col, intervals.event, self.cause)
        weights = table.weights(self.weight_col, sample_weight, copy=False)
        # This splits no stratum of the user's own table. In a resample, it keeps the copies of a person apart.
        owner = as_list(self._drawn_col(table.frame)) if self._own_strata and not self._is_within_sets(table) else []
        stratum, n_strata = table.groups(list(dict.fromkeys(as_list(self.strata) + owner)))
        sets = RiskSets.of(intervals, stratum, weights > 0)
        X, names = self._formula.matrix(table, np.arange(len(table), dtype=np.int32), sets.rows)
        # Centring within strata changes no estimate, and keeps exp() finite.
        bounds = np.append(0, np.bincount(stratum[sets.rows], minlength=n_strata).cumsum())
        centre = centre_runs(X, bounds)
        offset: Array | float = 0.0
        offset_centre = np.zeros(n_strata)
        if self.offset_col is not None:
            column = table.numbers(self.offset_col)[sets.rows].reshape(-1, 1)
            offset_centre = centre_runs(column, bounds)[:, 0]
            offset = column[:, 0]
        return CoxProblem(
            intervals, stratum, weights, sets, names, X, offset, centre, offset_centre,
            efron=self.ties == "efron", own_strata=self._own_strata, event_col=self.event_col,
        )  # fmt: skip

    def _new_rows(self, X: Any) -> Table:
        check_is_fitted(self)
        return with_untreated_level(Table(self._named_features(X), None))

    def _curves(self, values: Array, return_array: bool, at_first: float) -> Array:
        if return_array:
            return values
        from ._step_function import Curve

        return np.array([Curve(self.unique_times_, row, at_first) for row in values], dtype=object)
