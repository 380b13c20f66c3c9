"""The pooled logistic outcome model of a trial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, as_numbers, check_choice, check_positive
from skttemu._common.exceptions import BiasWarning, SparseDataWarning, warn
from skttemu._common.limits import MOST_COLUMNS, MOST_CURVE_POINTS, check_rows
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.base import TableModel
from skttemu._estimator.pitfalls import check_causes_have_events, check_numerator_is_adjusted
from skttemu._estimator.resampling import Replicator, Resampling, person_positions
from skttemu._estimator.summary import chosen_times, result_rows
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.formula.spline import NaturalSpline
from skttemu._table.clones import read_arms, recode
from skttemu._table.columns import INCOMING_COL, TIME_FACTOR_COL
from skttemu._table.outcomes import events_of
from skttemu._table.periods import GRID_TOLERANCE, Grid, Periods, find_grid, read_periods
from skttemu._table.table import Table, stack, take_rows
from skttemu.timeline.periods import PeriodSplitter

from ._cells import HazardCells, HazardFit, predict_hazards
from ._curves import CurveReader, risks
from ._design import ArmTimeColumns
from ._problem import HazardProblem, HazardReplicator, OutcomeResult, warn_about


class PooledLogitHazard(TableModel):
    r"""Hazard ratios and standardised risk curves from weighted pooled logistic regression.

    The hazard ratio comes from ``arm + time`` and the curves from ``arm * time``. An arm's risk is
    :math:`1 - \prod_k (1 - h_k)`, averaged over everyone at time zero. The intervals of :meth:`summary` are
    clustered by person and **treat the weights as known**; :class:`Bootstrap` refits them.

    For clones censored at exact times, a period's hazard is its weighted events over its weighted person-time in
    periods, where those who have the event count to the period's end, as in a life table.

    Parameters
    ----------
    covariates : str or list of str, optional
        Baseline covariates to adjust for and standardise over. With a structured ``y``, the default is
        every feature. Terms may hold the arm, as ``arm:age`` does. The hazard ratio is then the geometric mean of
        the people's own.
    time_basis : {"spline", "categorical"}
        A natural spline of time, or a level per period, which gives the weighted Kaplan-Meier curve.
    df : int
        The spline's degrees of freedom. Its knots are quantiles of the rows at risk.
    knots : list of float, optional
        Interior knots, in the unit of the start column, in place of ``df``.
    cause : label, list or dict, optional
        The outcome: one cause, or any of a list. A dict such as ``{"all": None, "external": [...]}`` fits
        several outcomes on one set of weights, and adds an ``outcome`` column or level to the results.
    competing : {"censor", "total"}
        Other causes censor follow-up; or they stay present, which gives the cumulative incidence and the
        subdistribution hazard ratio.
    period_length : float, optional
        Only for data without a start column, such as a structured ``y``, which are cut into periods of this
        length. The default is the times' common divisor if that gives at most 100 periods, else 1/20 of
        the longest time.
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

    def __init__(
        self,
        covariates: Columns | None = None,
        *,
        time_basis: str = "spline",
        df: int = 3,
        knots: Sequence[float] | None = None,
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
        """The result table, with curves at the horizon, at given `times`, or at "all" period ends.

        Between period ends, a risk is that of the last end.
        """
        check_is_fitted(self)
        reader, arms, tables = self._reader(times), self._columns.arms, []
        for name, result in self._results.items():
            parts = [
                result_rows("hazard_ratio", arms[1:], np.nan, result.hazard_ratio, result.hazard_ratio_error, level)
            ]
            for measure, arm, estimate, error in reader.measures(result.risk, result.risk_covariance):
                parts.append(result_rows(measure, arms[arm], reader.times, estimate, error, level))
            tables.append(stack(parts).assign(outcome=name) if self._has_many else stack(parts))
        return stack(tables)

    def rate_table(self, units_per_year: float, *, per: float = 10_000) -> pd.DataFrame:
        """Crude and weighted events, person-years and rates by arm. For days, pass 365.25."""
        check_is_fitted(self)
        check_positive("units_per_year", units_per_year)
        table = pd.DataFrame(index=self.totals_.index)
        for kind in ("", "weighted_"):
            table[f"{kind}events"] = self.totals_[f"{kind}events"]
            table[f"{kind}person_years"] = self.totals_[f"{kind}person_time"] / units_per_year
            table[f"{kind}rate"] = per * table[f"{kind}events"] / table[f"{kind}person_years"]
        return table

    def predict_hazard(self, X: Any, *, outcome: Any = None) -> Array:
        """Each row's probability of the event in its period, given its arm, start and covariates."""
        table = self._new_rows(X)
        position = (table.numbers(self.start_col or "start") - self._grid.first) / self._grid.length
        period = np.floor(position + GRID_TOLERANCE).astype(int)
        wrong = ((position - period > GRID_TOLERANCE) & (not self._grid.dated)) | (period < 0)
        table.reject(wrong, self.start_col, "a start off the fitted grid", "Use the periods of the fit.")
        return self._hazard(table, np.arange(len(table)), period, self._result(outcome).fit.curve)

    def predict_risk(self, X: Any, *, outcome: Any = None) -> pd.DataFrame:
        """Each row's risk from time zero to every period end, given its arm and covariates."""
        table, fit = self._new_rows(X), self._result(outcome).fit
        patterns, row = np.unique(self._covariate_matrix(table, np.arange(len(table))), axis=0, return_inverse=True)
        risk = risks(self._columns.matrix(True)[0], fit, patterns[:, None])[0][row.ravel(), self._arms(table)]
        return pd.DataFrame(risk, index=table.frame.index, columns=pd.Index(self._ends, name="time"))

    def predict(self, X: Any) -> Array:
        """Each row's risk by the horizon, which serves as a risk score."""
        return self.predict_risk(X).iloc[:, -1].to_numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The curve model's weighted log likelihood on `X`, per unit of weight, summed over outcomes."""
        check_is_fitted(self)
        table, periods, _, weights = self._read(self._table(X, y), sample_weight)
        used = weights > 0
        rows, total = periods.rows[used], 0.0
        for name, event in self._events(table, periods, check=False).items():
            hazard = self._hazard(table, rows, periods.period[used], self._results[name].fit.curve)
            trials = np.ones(len(weights))
            if self._grid.dated:
                trials = periods.lived + event * (1 - periods.reached(np.arange(len(weights))))
            parts = xlogy(event[used], hazard) + xlogy((trials - event)[used], 1 - hazard)
            total += weights[used] @ parts / (weights @ trials)
        return float(total)

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        if self._is_unsplit(self._table(X)):
            return None
        table, periods, arm, weights = self._read(self._table(X), None)
        problem = self._problem(table, periods, arm, weights)
        fits = [result.fit for result in self._results.values()]
        return HazardReplicator(problem, fits, person_positions(table, resampling), self._reader(resampling.times))

    @property
    def _has_many(self) -> bool:
        return isinstance(self.cause, Mapping)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        check_choice("time_basis", self.time_basis, ["spline", "categorical"])
        check_choice("competing", self.competing, ["censor", "total"])
        if self._has_many and not self.cause:
            raise ValueError("cause is an empty dict. Name at least one outcome.")
        implied = self._features(self.arm_col) if self._has_y else None
        self._formula = self._learn("formula", lambda: Formula(implied if self.covariates is None else self.covariates))
        if self.competing == "total" and not self._is_replicate:
            check_causes_have_events(table, self.cause_col, self.event_col)
        self._grid = self._learn("grid", lambda: self._choose_grid(table))
        self._arm_levels = self._learn("arms", lambda: read_arms(table, self.arm_col)[1])
        table, periods, arm, weights = self._read(table, sample_weight)
        at_risk = weights > 0
        self._columns = self._learn("columns", lambda: self._choose_columns(periods, at_risk))
        self._ends = self._learn("ends", lambda: _period_ends(periods))
        self._check_design(table)
        lived = periods.reached(np.flatnonzero(periods.event & at_risk))
        self._lived = self._learn("lived", lambda: float(lived.mean()) if len(lived) else 1.0)
        self._centre: Array | None = None
        problem = self._problem(table, periods, arm, weights)
        self._results = problem.solve()
        for name, result in self._results.items():
            suffix = f" of outcome {name!r}" if self._has_many else ""
            warn_about(result.fit, problem.cells, suffix)
            if not result.risk.any():
                warn(f"There are no events{suffix}: risks are zero and ratios undefined.", SparseDataWarning)
        self._publish(problem, arm)

    def _check_design(self, table: Table) -> None:
        check_numerator_is_adjusted(table, self._formula.columns(table))
        length, last = self._grid.length, np.diff(self._ends, prepend=0.0)[-1]
        if (
            self.time_basis == "spline"
            and len(self._ends) > 1
            and last < 0.9 * length
            and not (self._has_y or self._grid.dated)
        ):
            warn(
                f"The horizon leaves a last period of {last:g}, not {length:g}. Its low risk bends the fitted curve "
                f"before it. Use a horizon of {self._ends[-2]:g}, or time_basis='categorical'.",
                BiasWarning,
            )

    def _is_unsplit(self, table: Table) -> bool:
        return self.stop_col is not None and table.optional(self.start_col, "start") is None

    def _choose_grid(self, table: Table) -> Grid:
        if not self._is_unsplit(table):
            grid = find_grid(table, self.start_col, self.stop_col)
            if self.period_length is not None and not (grid.dated and self.period_length == grid.length):
                raise ValueError("period_length is for data without a start column. Put PeriodSplitter first.")
            return grid
        if self.period_length is not None:
            check_positive("period_length", self.period_length)
            setting = f"period_length={self.period_length:g}"
            check_rows(setting, np.ceil(table.numbers(self.stop_col) / self.period_length))
            return Grid(self.period_length)
        stop = table.numbers(self.stop_col)
        divisor = np.gcd.reduce(stop.astype(np.int64)) if np.array_equal(stop, np.round(stop)) else 0
        return Grid(float(divisor if stop.max() <= 100 * divisor else stop.max() / 20) or 1.0)

    def _choose_columns(self, periods: Periods, at_risk: Array) -> ArmTimeColumns:
        n_points = (int(periods.period.max()) + 1) * len(self._arm_levels)
        if n_points > (most := MOST_CURVE_POINTS if self.time_basis == "spline" else 2 * MOST_COLUMNS):
            raise ValueError(
                f"The arms have {n_points:,} periods of length {self._grid.length:g} in all, and the limit is "
                f"{most:,}. Use a longer period_length, or a horizon; ExtendedKaplanMeier needs no periods."
            )
        spline = None
        if self.time_basis == "spline":
            starts = self._grid.first + periods.period[at_risk & periods.opens_period] * self._grid.length
            knots = None if self.knots is None else as_numbers("knots", self.knots).tolist()
            spline = NaturalSpline.learn(starts, self.df, knots)
            if self.knots is not None and not all(spline.boundary[0] < k < spline.boundary[1] for k in spline.knots):
                raise ValueError(f"knots must lie strictly between the first and last start, {spline.boundary}.")
        return ArmTimeColumns(self._arm_levels.tolist(), self._grid, int(periods.period.max()) + 1, spline)

    def _read(self, table: Table, sample_weight: Any) -> tuple[Table, Periods, Array, Array]:
        """The period table, its sorted rows, and their arms and weights."""
        weights, start_col = table.weights(self.weight_col, sample_weight), self.start_col
        if self._is_unsplit(table):
            rows = {"stop": table.column(self.stop_col).array, "event": table.column(self.event_col).array}
            ids = np.arange(len(table)) if table.id_col is None else table.column(table.id_col).array
            pieces = pd.DataFrame({"id": ids, "row": np.arange(len(table)), **rows})
            pieces = PeriodSplitter(self._grid.length).set_output(transform="default").fit_transform(pieces)
            start_col, source = "(start)", pieces["row"].to_numpy()
            frame = table.frame.take(source).reset_index(drop=True)
            names = {self.id_col or "(id)": "id", start_col: "start", self.stop_col: "stop", self.event_col: "event"}
            for name, standard in names.items():
                frame[name] = pieces[standard]
            table, weights = Table(frame, self.id_col or "(id)"), weights[source]
        arm = self._arms(table)
        periods = read_periods(table, start_col, self.stop_col, self.event_col, self._grid, arm)
        return table, periods, periods.sort(arm), periods.sort(weights)

    def _arms(self, table: Table) -> Array:
        return recode(table, self.arm_col, *read_arms(table, self.arm_col), self._arm_levels)

    def _events(self, table: Table, periods: Periods, check: bool) -> dict[Any, Array]:
        event, causes = periods.unsort(periods.event), self.cause if self._has_many else {None: self.cause}
        return {
            name: events_of(table, self.cause_col, event, cause, check=check)[periods.rows]
            for name, cause in causes.items()
        }

    def _covariate_matrix(self, table: Table, rows: Array) -> Array:
        matrix, self._covariate_names = self._formula.matrix(table, rows)
        if self._centre is None:
            low, high = matrix.min(axis=0), matrix.max(axis=0)
            self._centre = np.where((low > 0) | (high < 0), (low + high) / 2, 0.0)
        return matrix - self._centre

    def _covariates_by_arm(self, table: Table, first_row: Array) -> Array:
        """The model columns by person and by the arm that they are put in; by one arm if that makes no difference."""
        names = self._formula.columns(table)
        baseline = [name for name in names if name != self.arm_col]
        for name in baseline:
            values = table.labels(name)[0]
            table.reject(
                values != values[first_row][table.person], name, "a value that differs from the person's first",
                "The outcome model takes baseline covariates only; time-varying ones belong in the weights.",
            )  # fmt: skip
        if baseline == names:
            return self._covariate_matrix(table, first_row)[:, None]
        self._formula.learn_terms_of(baseline, table, first_row)
        arms = self._arm_levels
        copies = take_rows(
            table.frame[list(dict.fromkeys([*names, *as_list(table.id_col)]))], np.repeat(first_row, len(arms))
        )
        copies[self.arm_col] = arms.take(np.tile(np.arange(len(arms)), len(first_row)))
        if isinstance(table.column(self.arm_col).dtype, pd.CategoricalDtype):
            copies[self.arm_col] = pd.Categorical(copies[self.arm_col], arms)
        matrix = self._covariate_matrix(Table(copies, table.id_col), np.arange(len(copies)))
        return matrix.reshape(len(first_row), len(arms), -1)

    def _problem(self, table: Table, periods: Periods, arm: Array, weights: Array) -> HazardProblem:
        first_row = np.zeros(len(table.people), int)
        clone_person = periods.person[periods.runs.first]
        first_row[clone_person] = periods.rows[periods.runs.first]
        by_arm = self._covariates_by_arm(table, first_row)
        covariates, pattern = by_arm[:1], np.zeros(len(by_arm), int)
        if by_arm.size:
            flat = pd.DataFrame(by_arm.reshape(len(by_arm), -1))
            pattern = flat.groupby(list(flat.columns), sort=False).ngroup().to_numpy()
            covariates = by_arm[np.unique(pattern, return_index=True)[1]]
        cells = HazardCells(
            periods, arm[periods.runs.first], self._columns, pattern[clone_person], covariates,
            self._covariate_names, self.competing == "total", self._ends,
        )  # fmt: skip
        # Clones censored at once have no weight, yet belong to the population at time zero.
        if "deviated" in table.frame.columns:
            population = table.weights(INCOMING_COL if INCOMING_COL in table.frame.columns else None)[first_row]
        else:
            population = (np.bincount(periods.person, weights) > 0).astype(float)
        events = self._events(table, periods, check=not self._is_replicate)
        outcomes = {name: event[cells.event_row] for name, event in events.items()}
        time_factor = np.ones(len(cells.event_row))
        if self._grid.dated and TIME_FACTOR_COL in table.frame.columns:
            time_factor = table.numbers(TIME_FACTOR_COL)[periods.rows[cells.event_row]]
        return HazardProblem(periods, cells, weights, time_factor, outcomes, pattern, population)

    def _publish(self, problem: HazardProblem, arm: Array) -> None:
        def gather(tables: dict[Any, Any], axis: int = 0) -> Any:
            return pd.concat(tables, axis=axis, names=["outcome"]) if self._has_many else tables[None]

        arms, results = pd.Index(self._columns.arms, name="arm"), self._results
        ends = pd.Index(self._ends, name="time")
        self.risk_ = gather({name: pd.DataFrame(r.risk.T, ends, arms) for name, r in results.items()}, axis=1)
        self.time_knots_ = [] if self._columns.spline is None else list(self._columns.spline.knots)
        ratio = {n: self._coefficients(False, r.fit.ratio, r.ratio_covariance) for n, r in results.items()}
        curve = {n: self._coefficients(True, r.fit.curve, r.curve_covariance) for n, r in results.items()}
        self.coef_, self.covariance_ = (gather({n: pair[k] for n, pair in ratio.items()}) for k in (0, 1))
        self.curve_coef_, self.curve_covariance_ = (gather({n: pair[k] for n, pair in curve.items()}) for k in (0, 1))
        self.log_likelihood_ = sum(r.fit.ratio.solution.log_likelihood for r in results.values())
        self.curve_log_likelihood_ = sum(r.fit.curve.solution.log_likelihood for r in results.values())

        weights, time = problem.weights, problem.periods.lived * self._grid.length
        kinds = {"": weights > 0, "weighted_": weights}
        common = pd.DataFrame({"rows": np.bincount(arm[weights > 0], minlength=len(arms))}, index=arms)
        common["person_time"] = np.bincount(arm, (weights > 0) * time, len(arms))
        time[problem.cells.event_row] *= problem.time_factor
        common["weighted_person_time"] = np.bincount(arm, weights * time, len(arms))
        totals = {}
        for name, chosen in problem.outcomes.items():
            rows = problem.cells.event_row[chosen]
            events = {f"{kind}events": np.bincount(arm[rows], v[rows], len(arms)) for kind, v in kinds.items()}
            totals[name] = common.assign(**events).astype({"events": int})
        self.totals_ = gather(totals)

    def _coefficients(self, interact: bool, fit: HazardFit, covariance: Array) -> tuple[pd.Series, pd.DataFrame]:
        matrix, names = self._columns.matrix(interact)
        levels = 1 if self._columns.spline is not None else len(names) if interact else self._columns.n_periods
        uncentre = np.eye(len(covariance))
        uncentre[:levels, matrix.shape[1] :] = -np.asarray(self._centre)
        # The arm's own term in the formula repeats the model's, and has no coefficient.
        known, names = np.where(fit.solution.kept, 1.0, np.nan), names + self._covariate_names
        shown = ~pd.Index(names).duplicated()
        covariance = uncentre @ covariance @ uncentre.T * np.outer(known, known)
        coef = pd.Series(uncentre @ fit.solution.coef * known, names)
        return coef[shown], pd.DataFrame(covariance, names, names).loc[shown, shown]

    def _reader(self, times: Times) -> CurveReader:
        return CurveReader.at(chosen_times(times, self._ends, self._ends[-1]), self._ends, self._lived)

    def _new_rows(self, X: Any) -> Table:
        check_is_fitted(self)
        frame = self._named_features(X)
        return Table(frame, self.id_col if self.id_col in frame.columns else None)

    def _result(self, outcome: Any) -> OutcomeResult:
        check_choice("outcome", outcome, list(self._results))
        return self._results[outcome]

    def _hazard(self, table: Table, rows: Array, period: Array, fit: HazardFit) -> Array:
        n_periods = max(int(period.max()) + 1, self._columns.n_periods)
        if self._columns.spline is None:
            remedy = "Set a horizon, or use time_basis='spline'."
            table.reject(
                period >= self._columns.n_periods, self.start_col, "a period after the fitted ones", remedy, rows
            )
        fixed = np.pad(fit.fixed, [(0, 0), (0, n_periods - fit.fixed.shape[1])], mode="edge")
        offset = np.pad(fit.offset, (0, n_periods - len(fit.offset)))
        patterns, row = np.unique(self._covariate_matrix(table, rows), axis=0, return_inverse=True)
        hazards = predict_hazards(
            self._columns.matrix(True, n_periods)[0], replace(fit, fixed=fixed, offset=offset), patterns[:, None]
        )
        return hazards[row.ravel(), self._arms(table)[rows], period]


def _period_ends(periods: Periods) -> Array:
    """The grid's ends; the last one earlier if a horizon cuts it short for everyone."""
    ends = periods.grid.ends(int(periods.period.max()) + 1)
    last = np.flatnonzero(periods.period == periods.period.max())
    reached = periods.reached(last)
    longest = reached.max()
    if longest > 0 and len(np.unique(periods.person[last[(reached == longest) & ~periods.event[last]]])) > 1:
        ends[-1] -= (1 - longest) * periods.grid.length
    return ends.round(12)
