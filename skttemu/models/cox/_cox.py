"""Cox regression on start-stop rows."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_choice
from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster, ratio_rows, sandwich
from skttemu._estimator.resampling import Replicator, Resampling, row_positions
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.outcomes import events_of
from skttemu._table.runs import lies_within
from skttemu._table.table import Table
from skttemu._table.treatment import with_untreated_level

from ._kernels import centre_runs, count_informative
from ._problem import Baseline, CoxProblem, CoxReplicator


class StratifiedCox(RegressionModel):
    r"""Cox regression with late entry, time-varying covariates and any number of strata.

    The hazard of a row in stratum :math:`s` is :math:`\lambda_s(t) \exp(x'\beta)`. A row is at risk at
    :math:`t` when ``start < t <= stop``. With ``strata="id"`` each person is their own control, and all
    that is constant within a person cancels. A person's rows may overlap, as they do on gap time.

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
        """Hazard ratios with Wald limits."""
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        return ratio_rows("hazard_ratio", self._names, self._solution, self.covariance_.to_numpy(), level)

    def residuals(self, X: Any, y: Any = None, *, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals of the fitted table, in its order and not multiplied by weights.

        `kind` is "martingale", "deviance", "score", or "schoenfeld", which has rows for the events alone.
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
        """The score test, on the fitted table, that each term's effect drifts with a function of time.

        `transform` is "km", "rank", "identity" or "log". It uses the model-based information.
        """
        check_choice("transform", transform, ["km", "rank", "identity", "log"])
        problem = self._fitted_problem(X, y)[1]
        if not self._solution.kept.any():
            raise ValueError("The model has no coefficient whose change over time could be tested.")
        return problem.time_trend_test(self._solution, self._formula.term_of, transform)

    def predict(self, X: Any) -> Array:
        """The linear predictor, offset included."""
        table = self._new_rows(X)
        predictor = self._formula.matrix(table, np.arange(len(table)))[0] @ self._solution.coef
        return predictor if self.offset_col is None else predictor + table.numbers(self.offset_col)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Each row's cumulative hazard: scikit-survival step functions, or an array over `unique_times_`."""
        table, stratum = self._new_rows(X), np.zeros(len(X), int)
        if names := as_list(self.strata):
            wanted = pd.MultiIndex.from_arrays([table.complete(name) for name in names])
            stratum = pd.MultiIndex.from_frame(self._strata).get_indexer(wanted)
            table.reject(stratum < 0, names[0], "a stratum that the fit did not see", "It has no baseline hazard.")
        return self._curves(self._baseline.cumulative(stratum, self.predict(X), self.unique_times_), return_array, 0.0)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Each row's survival, in the same forms."""
        return self._curves(np.exp(-self.predict_cumulative_hazard_function(X, True)), return_array, 1.0)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The partial log likelihood of `X` at the fitted coefficients, per weighted event."""
        likelihood = self._fitted_problem(X, y, sample_weight)[1].likelihood()
        return float(likelihood(self._solution.coef)[0] / (likelihood.event_weight.sum() or 1.0))

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        table, problem = self._fitted_problem(X, None)
        position = row_positions(table, self._unit_col(table.frame), resampling)
        return CoxReplicator(problem, position, self._own_strata, self._solution)

    def _unit_col(self, X: pd.DataFrame) -> str | None:
        """What the bootstrap draws: people, or clusters in a table without ids."""
        return next((name for name in [self.id_col, *as_list(self.cluster)] if name in X.columns), None)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        check_choice("ties", self.ties, ["efron", "breslow"])
        self._formula = self._choose_formula(*as_list(self.strata), self.offset_col)
        self._check_design(table, *as_list(self.strata))
        self._check_rows(table)
        self._own_strata = self._learn("own strata", lambda: self._strata_lie_within_people(table))
        problem = self._problem(table, sample_weight, check=not self._is_replicate)
        sets, likelihood = problem.sets, problem.likelihood()
        self.n_events_, self.n_strata_ = int(likelihood.event.sum()), len(problem.centre)
        if not self.n_events_:
            raise ValueError(f"There are no events: column {self.event_col!r} marks none on a row with weight.")
        solution = likelihood.solve()
        solution.warn(self._names, "the Cox model")
        if self._names and not solution.kept.any() and self._own_strata:
            warn(
                "No covariate varies among a person's rows at risk at any event, so nothing can be estimated. "
                "To compare people with themselves, restart the clock at each event with EpisodeSplitter.",
                SparseDataWarning,
            )
        robust = None
        if self.cluster is not None and not self._is_replicate:
            cluster, n_clusters = table.groups(as_list(self.cluster))
            scores = likelihood.residuals(solution.coef, "score")
            robust = sandwich(solution.covariance, scores, cluster[sets.rows], n_clusters, likelihood.weights)
        self._publish(self._names, solution, robust)
        self._needs_cluster = self.cluster is None and needs_cluster(table, problem.weights)
        self.null_log_likelihood_, gradient, information = likelihood.at_start
        gradient, information = gradient[solution.kept], information[np.ix_(solution.kept, solution.kept)]
        self.score_test_ = float(gradient @ np.linalg.solve(information, gradient))
        self.n_informative_strata_ = count_informative(
            problem.X, np.flatnonzero(solution.kept), sets.stratum, sets.lo, sets.hi, sets.event
        )

        jump, centre = likelihood.hazard, problem.centre @ solution.coef + problem.offset_centre
        self._baseline = Baseline(sets.stratum, sets.time, jump, centre)
        example = np.zeros(self.n_strata_, np.intp)
        example[problem.stratum] = np.arange(len(table))
        self._strata = table.frame[as_list(self.strata)].iloc[example].reset_index(drop=True)
        labels = self._strata.iloc[self._baseline.stratum].reset_index(drop=True)
        self.baseline_hazard_ = pd.concat([labels, self._baseline.at_zero()], axis=1)
        self.unique_times_ = np.sort(pd.unique(problem.intervals.stop))

    def _strata_lie_within_people(self, table: Table) -> bool:
        unit = self._unit_col(table.frame)
        if self.strata is None or unit is None:
            return False
        return unit in as_list(self.strata) or lies_within(
            table.groups(as_list(self.strata))[0], table.groups([unit])[0]
        )

    def _fitted_problem(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Table, CoxProblem]:
        check_is_fitted(self)
        table = self._table(X, y)
        return table, self._problem(table, sample_weight, check=False)

    def _problem(self, table: Table, sample_weight: Any, check: bool) -> CoxProblem:
        intervals = table.intervals(self.start_col, self.stop_col, self.event_col, origin=-np.inf)
        intervals.event = events_of(table, self.cause_col, intervals.event, self.cause, check=check)
        weights = table.weights(self.weight_col, sample_weight)
        # In a replicate, the copies of a person must not share that person's strata.
        apart = [self._unit_col(table.frame)] if self._own_strata and self._is_replicate else []
        stratum, n_strata = table.groups(list(dict.fromkeys(as_list(self.strata) + apart)))
        sets = RiskSets.of(intervals, stratum, weights > 0)
        X, self._names = self._formula.matrix(table, np.arange(len(table)), sets.rows)
        bounds = np.append(0, np.bincount(stratum[sets.rows], minlength=n_strata).cumsum())
        centre = centre_runs(X, bounds)
        offset: Array | float = 0.0
        offset_centre = np.zeros(n_strata)
        if self.offset_col is not None:
            column = table.numbers(self.offset_col)[sets.rows].reshape(-1, 1)
            offset_centre, offset = centre_runs(column, bounds)[:, 0], column[:, 0]
        return CoxProblem(intervals, stratum, weights, sets, X, offset, centre, offset_centre, self.ties == "efron")

    def _new_rows(self, X: Any) -> Table:
        check_is_fitted(self)
        return with_untreated_level(Table(self._named_features(X), None))

    def _curves(self, values: Array, return_array: bool, at_first: float) -> Array:
        if return_array:
            return values
        from ._step_function import Curve

        return np.array([Curve(self.unique_times_, row, at_first) for row in values], dtype=object)
