"""The pooled logistic outcome model of a trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import check_choice, check_positive
from skttemu._common.exceptions import BiasWarning, SparseDataWarning, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.competing import OutcomeWeights
from skttemu._estimator.description.at_risk import AtRiskMixin, NumbersAtRisk
from skttemu._estimator.pitfalls import (
    check_causes_have_events,
    check_competing_are_weighted,
    check_numerator_is_adjusted,
)
from skttemu._estimator.refitting import CountWeightedModel, Refit
from skttemu._estimator.resampling import Resampling, kept_work
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._estimator.results.summary import chosen_times
from skttemu._numerics.formula.formula import Formula
from skttemu._table.clones import read_arms, recode
from skttemu._table.columns import DATED_COL, RULE_COL
from skttemu._table.grid import GRID_TOLERANCE, Grid, find_grid
from skttemu._table.periods import Periods, read_periods
from skttemu._table.table import Table
from skttemu.trial._balance import arms_at_time_zero

from ._cells import HazardCells
from ._covariates import BaselineCovariates
from ._curves import CurveReader, risks
from ._design import ArmTimeColumns
from ._errors import Sandwich
from ._fits import HazardFit, predict_hazards
from ._problem import HazardProblem, HazardRefit, Outcome, OutcomeResult, all_estimates
from ._rows import OutcomeRows, cut_dated_rows, cut_into_periods, grid_for_times
from ._tables import coefficient_tables, events_by_outcome, totals_by_outcome


class PooledLogitHazard(AtRiskMixin, CountWeightedModel):
    r"""Hazard ratios and standardised risk curves from weighted pooled logistic regression.

    The probability :math:`h_k` of the event in period :math:`k`, in arm :math:`a` and with covariates :math:`x`,
    follows

    .. math:: \operatorname{logit} h_k(a, x) = f_a(k) + x'\beta .

    For the hazard ratio, :math:`f_a(k)` is ``arm + time``; for the curves it is ``arm * time``. An arm's risk by the
    end of period :math:`K` is the mean, over everyone at time zero, of

    .. math:: \sum_{k \le K} h_k \prod_{j < k} (1 - h_j)(1 - g_j),

    where :math:`g_j` is zero unless ``competing="total"``. It is then the probability of another cause among those
    without the event, from a second model of the same form.

    For the hazard ratio under ``competing="total"``, someone who has another cause in period :math:`j` with weight
    :math:`w` stays at risk in each later period :math:`k` with the Fine-Gray weight

    .. math:: w \, \frac{R_a(k)}{R_a(j)}, \qquad R_a(k) = \frac{n_a(k)}{S_a(k - 1)},

    where :math:`n_a` is the arm's weight at risk and :math:`S_a` its weighted Kaplan-Meier survival from all causes.

    For clones censored at exact times, a period's hazard is its weighted events over its weighted person-time in
    periods, where those who have the event count to the period's end, as in a life table.

    The intervals of :meth:`summary` are clustered by person and **treat the weights as known**; :class:`Bootstrap`
    refits them.

    Parameters
    ----------
    covariates : str or list of str, optional
        Baseline covariates to adjust for and standardise over. With a structured ``y``, the default is
        every feature. Terms may hold the arm, as ``arm:age`` does. The hazard ratio is then the geometric mean of
        the people's own. In sequential trials, and after :class:`PropensityWeighter`, they are read at time zero.
    time_basis : {"spline", "categorical"}
        A natural spline of time, or a level per period, which gives the weighted Kaplan-Meier curve.
    df : int
        The spline's degrees of freedom. Its knots are quantiles of the rows at risk.
    knots : list of float, optional
        Interior knots, in the unit of the start column, in place of ``df``.
    time_formula : str, optional
        In place of ``time_basis``, the terms of time in the model of the curves, such as
        ``"start + I(start**2) + arm:start"``. The hazard ratio's model leaves out those that hold the arm.
    cause : label, list or dict, optional
        The outcome: one cause, or any of a list. A dict such as ``{"all": None, "external": [...]}`` fits
        several outcomes on one set of weights, and adds an ``outcome`` column or level to the results.
    competing : {"censor", "total"}
        Other causes censor follow-up; or they stay present, which gives the cumulative incidence and the
        subdistribution hazard ratio. Causes that censor are weighted for if :class:`IPCWeighter` has them in
        ``competing_causes``; those that stay present never are.
    period_length : float, optional
        For a row per person, a structured ``y`` or dated rows that were not cloned, which are cut into periods of this
        length. Without a start column, the default is the times' common divisor if that gives at most 100 periods, else
        1/20 of the longest time.
    arm_col : str
        The arms. The first category, or the lowest value, is the reference.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns. With ``stop_col=None``, ``start_col`` counts periods.

    Attributes
    ----------
    risk_ : DataFrame
        Risks by period end, a column per arm.
    coef_, covariance_ : Series, DataFrame
        The hazard ratio model's coefficients, and their covariance clustered by person.
    curve_coef_, curve_covariance_ : Series, DataFrame
        The same for the model behind the curves.
    log_likelihood_, curve_log_likelihood_ : float
        The two models' weighted log likelihoods.
    time_knots_ : list of float
        The spline's interior knots.
    totals_ : DataFrame
        By arm: rows at risk, and crude and weighted events and person-time in the table's unit.

    References
    ----------
    D'Agostino RB, Lee ML, Belanger AJ, Cupples LA, Anderson K, Kannel WB. Relation of pooled logistic regression to
    time dependent Cox regression analysis: the Framingham Heart Study. Stat Med 1990;9:1501-1515.

    Fine JP, Gray RJ. A proportional hazards model for the subdistribution of a competing risk. J Am Stat Assoc
    1999;94:496-509.

    Young JG, Stensrud MJ, Tchetgen Tchetgen EJ, Hernan MA. A causal framework for classical statistical estimands in
    failure-time settings with competing events. Stat Med 2020;39:1199-1236.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import CloneCensorTransformer, IPCWeighter, PooledLogitHazard
    >>> from skttemu.datasets import make_trial_cohort
    >>> trial = make_pipeline(
    ...     CloneCensorTransformer(grace_period=90),
    ...     IPCWeighter("age + frail + sick + treated_before"),
    ...     PooledLogitHazard(),
    ... ).fit(make_trial_cohort(2000, random_state=0).data)
    >>> trial[-1].summary()["measure"].unique().tolist()
    ['hazard_ratio', 'risk', 'risk_difference', 'risk_ratio', 'rmst', 'rmst_difference']
    """

    _design = "pooled logit"
    _reads_per_member = True
    _chooses_weights = True
    _compares_within_people = True

    def __init__(
        self,
        covariates: Columns | None = None,
        *,
        time_basis: str = "spline",
        df: int = 3,
        knots: Sequence[float] | None = None,
        time_formula: str | None = None,
        cause: Any = None,
        competing: str = "censor",
        period_length: float | None = None,
        arm_col: str | None = "arm",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.covariates = covariates
        self.time_basis = time_basis
        self.df = df
        self.knots = knots
        self.time_formula = time_formula
        self.cause = cause
        self.competing = competing
        self.period_length = period_length
        self.arm_col = arm_col
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the hazard ratio and the standardised curves, with Wald confidence intervals.

        Between period ends, a risk is that of the last end.

        Parameters
        ----------
        times : "all" or list of float, optional
            Every period end, or these times. The default is the horizon.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``hazard_ratio``, ``risk``, ``risk_difference``, ``risk_ratio``, ``rmst`` (the restricted mean time without
            the event) and ``rmst_difference``, by arm. Contrasts are against the reference arm.
        """
        check_is_fitted(self)
        return summary_table(self._estimates(times), level)

    def rate_table(self, units_per_year: float, *, per: float = 10_000) -> pd.DataFrame:
        """Give crude and weighted events, person-years and rates.

        Parameters
        ----------
        units_per_year : float
            365.25 for a table in days.
        per : float
            Give rates per this many person-years.

        Returns
        -------
        DataFrame
            A row per arm, or per outcome and arm.
        """
        check_is_fitted(self)
        check_positive("units_per_year", units_per_year)
        table = pd.DataFrame(index=self.totals_.index)
        for kind in ("", "weighted_"):
            table[f"{kind}events"] = self.totals_[f"{kind}events"]
            table[f"{kind}person_years"] = self.totals_[f"{kind}person_time"] / units_per_year
            table[f"{kind}rate"] = per * table[f"{kind}events"] / table[f"{kind}person_years"]
        return table

    def predict_hazard(self, X: Any, *, outcome: Any = None) -> Array:
        """Give each row's probability of the event in its period.

        Parameters
        ----------
        X : DataFrame
            Rows with an arm, a start and the covariates.
        outcome : label, optional
            Which outcome, if ``cause`` is a dict.

        Returns
        -------
        ndarray
            A probability for each row.
        """
        table = self._new_rows(X)
        position = (table.numbers(self.start_col or "start") - self._grid.first) / self._grid.length
        period = np.floor(position + GRID_TOLERANCE).astype(int)
        wrong = ((position - period > GRID_TOLERANCE) & (not self._grid.dated)) | (period < 0)
        table.reject(wrong, self.start_col, "a start off the fitted grid", "Use the periods of the fit.")
        return self._hazard(table, np.arange(len(table)), period, self._result(outcome).fit.curve)

    def predict_risk(self, X: Any, *, outcome: Any = None) -> pd.DataFrame:
        """Give each row's risk from time zero to every period end.

        Parameters
        ----------
        X : DataFrame
            Rows with an arm and the covariates.
        outcome : label, optional
            Which outcome, if ``cause`` is a dict.

        Returns
        -------
        DataFrame
            A row for each of `X`, and a column per period end.
        """
        table = self._new_rows(X)
        patterns, pattern = self._patterns(table, np.arange(len(table)))
        risk = risks(self._columns.matrix(True)[0], self._result(outcome).fit, patterns)
        return pd.DataFrame(risk[pattern, self._arms(table)], table.frame.index, pd.Index(self._ends, name="time"))

    def predict(self, X: Any) -> Array:
        """Give each row's risk by the horizon, which serves as a risk score.

        Parameters
        ----------
        X : DataFrame
            Rows with an arm and the covariates.

        Returns
        -------
        ndarray
            A risk for each row.
        """
        return self.predict_risk(X).iloc[:, -1].to_numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the curve model's log likelihood at the fitted coefficients.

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
            The weighted log likelihood per unit of weight, summed over outcomes.
        """
        check_is_fitted(self)
        rows = self._read(self._table(X, y), sample_weight)
        periods = rows.periods
        used = np.flatnonzero(rows.weights > 0)
        total = 0.0
        lived = periods.exposure[used] / self._grid.length
        rest = periods.period[used] + 1 - periods.counted_until(used) / self._grid.length
        for outcome, cause in self._causes.items():
            event = rows.events(self.cause_col, cause)[used]
            fit = self._results[outcome].fit.curve
            hazard = self._hazard(rows.table, periods.rows[used], periods.period[used], fit)
            weights = self._outcome(rows, cause, used).weights[used]
            trials = lived + event * rest  # whoever has the event counts to the period's end
            total += weights @ (xlogy(event, hazard) + xlogy(trials - event, 1 - hazard)) / (weights @ trials)
        return float(total)

    @property
    def _has_many(self) -> bool:
        return isinstance(self.cause, Mapping)

    @property
    def _causes(self) -> Mapping[Any, Any]:
        """Each outcome's causes. A single outcome has no name."""
        return self.cause if self._has_many else {None: self.cause}

    def _estimates(self, times: Times) -> list[Estimate]:
        return all_estimates(self._results, self._reader(times), self._columns.arms, self._has_many)

    def _refit(self, table: Table, resampling: Resampling) -> Refit | None:
        problem = (kept_work() or {}).pop(id(self), None) or self._problem(self._read(table, None))
        problem.cells.prepare_replicates()
        position = resampling.positions(problem.people)[problem.person]
        return HazardRefit(problem, self._results, position, self._reader(resampling.times), self._has_many)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._check_settings(table)
        implied = self._features(self.arm_col) if self._has_y else None
        self._terms = implied if self.covariates is None else self.covariates
        formula = self._learn("formula", lambda: Formula(self._terms))
        self._grid = self._learn("grid", lambda: self._choose_grid(table))
        self._arm_levels = self._learn("arms", lambda: read_arms(table, self.arm_col)[1])
        self._covariates = BaselineCovariates(formula, self.arm_col, self._arm_levels)
        rows = self._read(table, sample_weight)
        arms = self._arm_levels.tolist()
        self._columns = self._learn(
            "columns",
            lambda: ArmTimeColumns.choose(rows, arms, self.time_basis, self.df, self.knots, self.time_formula),
        )
        self._ends = self._learn("ends", rows.periods.period_ends)
        self._lived = self._learn("lived", rows.mean_fraction_of_event_period)
        check_numerator_is_adjusted(table, formula.columns(table))
        self._check_last_period(rows.periods)
        for cause in self._causes.values():
            self._check_cause(table, cause, self.event_col)

        problem = self._problem(rows)
        self._results = problem.solve(np.ones(rows.table.n_timelines))
        outcomes = [(self._censored_by(self._causes[name]), each.causes) for name, each in problem.outcomes.items()]
        self._check_once(check_competing_are_weighted, table, self._column_names(), outcomes)
        for outcome, result in self._results.items():
            result.errors = Sandwich(problem, rows.periods, problem.outcomes[outcome]).errors(result.fit)
            if not result.risk.any():
                suffix = f" of outcome {outcome!r}" if self._has_many else ""
                warn(f"There are no events{suffix}: risks are zero and ratios undefined.", SparseDataWarning)
        self._publish(rows, problem)
        kept = kept_work()
        if kept is not None and sample_weight is None:
            kept[id(self)] = problem

    def _check_settings(self, table: Table) -> None:
        check_choice("time_basis", self.time_basis, ["spline", "categorical"])
        check_choice("competing", self.competing, ["censor", "total"])
        if self.time_formula is not None and (self.time_basis != "spline" or self.knots is not None):
            raise ValueError("time_formula takes the place of time_basis and knots. Give one or the other.")
        if not self._causes:
            raise ValueError("cause is an empty dict. Name at least one outcome.")
        if self.competing == "total":
            self._check_once(check_causes_have_events, table, self.cause_col, self.event_col)

    def _check_last_period(self, periods: Periods) -> None:
        """The model allows for a short period only if its rows count for no more than their time."""
        counts_in_full = periods.counted_until(periods.runs.last).max() > self._ends[-1] + self._grid.slack
        if self.time_basis != "spline" or len(self._ends) == 1 or self._has_y or not counts_in_full:
            return
        length = self._grid.length
        last = self._ends[-1] - self._ends[-2]
        if last < 0.9 * length:
            warn(
                f"The horizon leaves a last period of {last:g}, not {length:g}. Its low risk bends the fitted curve "
                "before it.",
                BiasWarning,
                remedy=f"Use a horizon of {self._ends[-2]:g}, or time_basis='categorical'.",
            )

    def _is_unsplit(self, table: Table) -> bool:
        """Whether the table has each person's last time, and no periods."""
        return self.stop_col is not None and table.optional(self.start_col, "start") is None

    def _is_uncut(self, table: Table) -> bool:
        """Whether the rows have a start and a stop that cloning has not put on a grid."""
        return self.stop_col is not None and not {RULE_COL, DATED_COL} & set(table.frame.columns)

    def _choose_grid(self, table: Table) -> Grid:
        if self._is_unsplit(table):
            return grid_for_times(table.numbers(self.stop_col), self.period_length)
        if self.period_length is not None and self._is_uncut(table):
            check_positive("period_length", self.period_length)
            return Grid(float(self.period_length), dated=True)
        grid = find_grid(table, self.start_col, self.stop_col)
        if self.period_length is not None and not (grid.dated and self.period_length == grid.length):
            raise ValueError("period_length is for rows that are not cut into periods, and these are. Leave it out.")
        return grid

    def _read(self, table: Table, sample_weight: Any) -> OutcomeRows:
        weights = table.weights(self.weight_col, sample_weight, copy=False)
        start_col = self.start_col
        source = None
        if self.stop_col is not None and self._is_unsplit(table):
            start_col = "(start)"
            table, source = cut_into_periods(table, self._grid, self.stop_col, self.event_col, start_col)
        elif start_col and self.stop_col and self._grid.dated and self.period_length and self._is_uncut(table):
            table, source = cut_dated_rows(table, self._grid, start_col, self.stop_col, self.event_col)
        if source is not None:
            weights = weights[source]
        arm = self._arms(table)
        periods = read_periods(table, start_col, self.stop_col, self.event_col, self._grid, arm)
        return OutcomeRows(table, periods, periods.sort(arm), periods.sort(weights), source)

    def _arms(self, table: Table) -> Array:
        return recode(table, self.arm_col, *read_arms(table, self.arm_col), self._arm_levels)

    def _problem(self, rows: OutcomeRows) -> HazardProblem:
        table = rows.table
        periods = rows.periods
        pattern, covariates = self._covariates.patterns(table, rows.first_row)
        cells = HazardCells(
            periods, rows.arm[periods.runs.first], self._columns, pattern[rows.clone_timeline], covariates,
            self._covariates.names, self.competing == "total", self._ends,
        )  # fmt: skip
        outcomes = {name: self._outcome(rows, cause, cells.event_row) for name, cause in self._causes.items()}
        return HazardProblem(rows, cells, pattern, outcomes)

    def _censored_by(self, cause: Any) -> Any:
        """The outcome's causes if the others censor it; None if no event does."""
        return cause if self.competing == "censor" else None

    def _outcome(self, rows: OutcomeRows, cause: Any, event_rows: Array) -> Outcome:
        periods = rows.periods
        own = OutcomeWeights.of(rows.table, self._censored_by(cause))
        ratio = None if own.ratio is None else periods.sort(own.ratio)
        weights = rows.weights if ratio is None else rows.weights * ratio
        time_factor = np.ones(len(event_rows)) if own.time_factor is None else own.time_factor[periods.rows[event_rows]]
        return Outcome(rows.events(self.cause_col, cause)[event_rows], own.causes, weights, ratio, time_factor)

    def _publish(self, rows: OutcomeRows, problem: HazardProblem) -> None:
        arms = pd.Index(self._columns.arms, name="arm")
        ends = pd.Index(self._ends, name="time")
        results = self._results
        self.risk_ = self._gather({name: pd.DataFrame(r.risk.T, ends, arms) for name, r in results.items()}, axis=1)
        self.time_knots_ = [] if self._columns.spline is None else list(self._columns.spline.knots)
        self.coef_, self.covariance_ = self._coefficients(interact=False)
        self.curve_coef_, self.curve_covariance_ = self._coefficients(interact=True)
        self.log_likelihood_ = sum(result.fit.ratio.solution.log_likelihood for result in results.values())
        self.curve_log_likelihood_ = sum(result.fit.curve.solution.log_likelihood for result in results.values())
        counts = events_by_outcome(rows, problem, arms)
        self.totals_ = self._gather(totals_by_outcome(rows, problem, arms, counts))
        self._events = self._gather(counts)
        self._numbers_at_risk = NumbersAtRisk.of(rows.periods, rows.arm, arms.tolist(), rows.weights)
        first = rows.periods.runs.first
        formula = self._covariates.formula
        self._variables = [name for name in formula.columns(rows.table) if name != self.arm_col]
        self._by_arm = arms_at_time_zero(
            rows.table, formula, self._variables, rows.periods.rows[first], rows.arm[first], arms
        )

    def _facts(self) -> dict[str, Any]:
        return self._facts_of_curves() | {"totals": self.totals_, "has_steps": self.time_basis != "spline"}

    def _coefficients(self, interact: bool) -> tuple[pd.Series, pd.DataFrame]:
        coefs = {}
        covariances = {}
        for name, result in self._results.items():
            assert result.errors is not None
            fit = result.fit.curve if interact else result.fit.ratio
            covariance = result.errors.curve_covariance if interact else result.errors.ratio_covariance
            coefs[name], covariances[name] = coefficient_tables(
                self._columns, self._covariates, interact, fit, covariance
            )
        return self._gather(coefs), self._gather(covariances)

    def _gather(self, by_outcome: dict[Any, Any], axis: int = 0) -> Any:
        return pd.concat(by_outcome, axis=axis, names=["outcome"]) if self._has_many else by_outcome[None]

    def _reader(self, times: Times) -> CurveReader:
        return CurveReader.at(chosen_times(times, self._ends, self._ends[-1]), self._ends, self._lived)

    def _new_rows(self, X: Any) -> Table:
        check_is_fitted(self)
        frame = self._named_features(X)
        return Table(frame, self.id_col if self.id_col in frame.columns else None)

    def _result(self, outcome: Any) -> OutcomeResult:
        check_choice("outcome", outcome, list(self._results))
        return self._results[outcome]

    def _patterns(self, table: Table, rows: Array) -> tuple[Array, Array]:
        """The distinct covariates among these rows, shaped as those of the fit, and which each row has."""
        patterns, pattern = np.unique(self._covariates.matrix(table, rows), axis=0, return_inverse=True)
        return patterns[:, None], pattern.ravel()

    def _hazard(self, table: Table, rows: Array, period: Array, fit: HazardFit) -> Array:
        n_fitted = self._columns.n_periods
        if self._columns.is_categorical:
            remedy = "Set a horizon, or use time_basis='spline'."
            table.reject(period >= n_fitted, self.start_col, "a period after the fitted ones", remedy, rows)
        n_periods = max(int(period.max()) + 1, n_fitted)
        patterns, pattern = self._patterns(table, rows)
        hazards = predict_hazards(self._columns.matrix(True, n_periods)[0], fit.extended(n_periods), patterns)
        return hazards[pattern, self._arms(table)[rows], period]
