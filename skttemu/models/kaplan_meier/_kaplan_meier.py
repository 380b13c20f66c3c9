"""Product-limit curves for groups that people move between."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, as_numbers
from skttemu._common.coding import are_whole
from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.messages import Notice
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.competing import read_weight_sets
from skttemu._estimator.pitfalls import (
    check_arms_are_compared,
    check_causes_have_events,
    check_competing_are_weighted,
    check_numerator_is_adjusted,
    check_rows_differ,
    check_treatment_is_exact,
)
from skttemu._estimator.refitting import CountWeightedModel, Refit, RefitFromRows
from skttemu._estimator.regression import advise_cluster, needs_cluster
from skttemu._estimator.resampling import Resampling, row_positions
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._estimator.results.summary import chosen_times, is_contrast, log_log_limits, steps_taken, z_value
from skttemu._estimator.support import AtRisk
from skttemu._table.clones import recode
from skttemu._table.frames import stack
from skttemu._table.outcomes import read_causes
from skttemu._table.table import Table
from skttemu._table.treatment import with_untreated_level

from ._problem import CurveLabels, CurveProblem
from ._support import CurveSupport, supported_horizon


class ExtendedKaplanMeier(CountWeightedModel):
    r"""Kaplan-Meier curves by a group that may change over time, and Aalen-Johansen curves by cause.

    A group's survival, and its cumulative incidence of cause :math:`c`, are

    .. math::

        S(t) = \prod_{t_j \le t} \Big(1 - \frac{d_j}{n_j}\Big), \qquad
        F_c(t) = \sum_{t_j \le t} S(t_{j-1}) \frac{d_{jc}}{n_j},

    where :math:`n_j` and :math:`d_j` are the weights at risk and with an event among the rows that are in the group at
    :math:`t_j`. So people may leave and re-enter. A curve describes people who stay in the group only if the hazard
    does not depend on history, given the current group. It stays flat while nobody is at risk.

    Parameters
    ----------
    group : str or None
        The column of groups; ``"arm"`` ends a trial. None gives one curve.
    cluster : str or list of str, optional
        Infinitesimal-jackknife errors by these groups, usually ``"id"``, in place of Greenwood's.
    by_cause : bool
        Add each cause's cumulative incidence. Errors are then by the jackknife, per person by default.
    origin : float, optional
        Condition on being event-free at this time.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns.

    Attributes
    ----------
    survival_ : DataFrame
        Survival at every event time and at the end of follow-up, a column per group.
    cumulative_incidence_ : DataFrame
        With ``by_cause``, the same for each group and cause.
    event_table_ : DataFrame
        By ``group`` and event ``time``: ``n_at_risk``, ``n_events``, ``survival``, ``std_error``, 95% log-log
        limits and the Nelson-Aalen ``cumulative_hazard``. Counts are sums of weights.
    origin_ : float
        Where the curves begin.

    References
    ----------
    Kaplan EL, Meier P. Nonparametric estimation from incomplete observations. J Am Stat Assoc 1958;53:457-481.

    Snapinn SM, Jiang Q, Iglewicz B. Illustrating the impact of a time-varying covariate with an extended Kaplan-Meier
    estimator. Am Stat 2005;59:301-307.

    Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov chains based on censored
    observations. Scand J Stat 1978;5:141-150.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import ExtendedKaplanMeier
    >>> rows = pd.DataFrame(
    ...     {"id": [1, 1, 2, 3], "start": [0, 3, 0, 0], "stop": [3, 8, 2, 9], "event": [0, 1, 1, 0]}
    ... )
    >>> ExtendedKaplanMeier().fit(rows.assign(treatment=[0, 1, 0, 1])).survival_.iloc[-1].tolist()
    [0.5, 0.5]
    """

    _design = "kaplan-meier"

    def __init__(
        self,
        group: str | None = "treatment",
        *,
        cluster: Columns | None = None,
        by_cause: bool = False,
        origin: float | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.group = group
        self.cluster = cluster
        self.by_cause = by_cause
        self.origin = origin
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the curves, with log-log confidence intervals.

        The contrasts with the first group get intervals from :class:`Bootstrap` only.

        Parameters
        ----------
        times : "all" or list of float, optional
            Every event time, or these times. The default is the end of follow-up.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``survival``, ``risk``, ``risk_difference`` and ``risk_ratio`` by group. With ``by_cause``, also
            ``cumulative_incidence``, and a column ``outcome``.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        self._check_support(times)
        return summary_table(self._estimates(times), level)

    def at_risk(self, times: Times) -> pd.DataFrame:
        """Give the weight at risk. At the origin, it is that just after it.

        Parameters
        ----------
        times : "all" or list of float
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per group.
        """
        check_is_fitted(self)
        times = chosen_times(times, self._grid, self._grid[-1])
        counts = []
        for own in self._weight_at_risk:
            at_origin = np.append(0.0, own.counts)[steps_taken(own.edges, times)]
            counts.append(np.where(times <= self.origin_, at_origin, own.at(times)))
        return pd.DataFrame(np.transpose(counts), pd.Index(times, name="time"), self._groups)

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """Give the mean time spent event-free, and lost to each cause.

        Parameters
        ----------
        tau : float
            The time up to which it is counted, from the origin.

        Returns
        -------
        DataFrame
            A row per group, with a column ``event_free`` and one per cause.
        """
        check_is_fitted(self)
        if not as_numbers("tau", tau)[0] > self.origin_:
            raise ValueError(f"tau must be after the origin, {self.origin_:g}.")
        self._check_support(self._times(tau))
        values = [np.nan if c is None else c.time_in_state(self.origin_, tau) for c in self._curves]
        values = [np.broadcast_to(row, len(self._causes) + 1) for row in values]
        return pd.DataFrame(values, self._groups, ["event_free", *self._causes])

    def _estimates(self, times: Times) -> list[Estimate]:
        chosen = self._times(times)
        found = self._labels.estimates(self._curves, chosen)
        if not isinstance(times, str):
            return found
        # A whole curve's contrasts end where one of the groups does.
        known = np.where(chosen <= self._horizon, 1.0, np.nan)
        return [replace(each, values=each.values * known) if is_contrast(each.measure) else each for each in found]

    def _refit(self, table: Table, resampling: Resampling) -> Refit:
        replicate = partial(self._problem(table).replicate, times=self._times(resampling.times))
        return RefitFromRows(replicate, row_positions(table, table.id_col, resampling), table.weights(self.weight_col))

    def _table(self, X: Any, y: Any = None) -> Table:
        return with_untreated_level(super()._table(X, y))

    def _times(self, times: Times) -> Array:
        chosen = chosen_times(times, self._grid, self._horizon)
        if chosen.max() > self._grid[-1] * (1 + 1e-9):
            warn(
                Notice.of(f"Follow-up ends at {self._grid[-1]:g}; later values are carried forward."), SparseDataWarning
            )
        return chosen

    def _problem(self, table: Table) -> CurveProblem:
        given = table.intervals(self.start_col, self.stop_col, self.event_col, origin=-np.inf)
        if self.origin is not None:
            given.start = np.maximum(given.start, as_numbers("origin", self.origin)[0])
        if not (given.stop > given.start).any():
            table.reject(np.ones(len(table), bool), self.stop_col, "no time at risk", "Check the times and origin.")
        group = self._group_codes(table)
        cause = self._cause_codes(table, given.event)
        labels = CurveLabels(self._groups.tolist(), self._causes.tolist() if self.by_cause else None)
        return CurveProblem(given, group, cause, labels)

    def _group_codes(self, table: Table) -> Array:
        codes, seen = (np.zeros(len(table), int), pd.Index(["all"])) if self.group is None else table.labels(self.group)
        self._groups = self._learn("groups", lambda: seen.rename(self.group))
        return recode(table, self.group, codes, seen, self._groups)

    def _cause_codes(self, table: Table, event: Array) -> Array:
        """-1 where there is no event, or causes are not asked for."""
        codes, seen = (
            read_causes(table, self.cause_col, event) if self.by_cause else (np.full(len(table), -1), pd.Index([]))
        )
        self._causes = self._learn("causes", lambda: seen)
        return np.append(self._causes.get_indexer(seen), -1)[codes]

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._check_once(self._check_table, table)
        check_numerator_is_adjusted(table, [])
        problem = self._problem(table)
        weights = table.weights(self.weight_col, sample_weight)
        self._labels = problem.labels
        self._curves = problem.curves(weights)
        self._weight_at_risk = problem.at_risk(weights, AtRisk.of)
        self._events = problem.events(weights, table.person)
        self._last_exits = {name: own.last for name, own in zip(self._labels.groups, self._weight_at_risk, strict=True)}
        cluster = None
        if self._cluster is not None:
            cluster = table.groups(as_list(self._cluster))
        elif self.by_cause:
            cluster = table.person, len(table.people)
        problem.add_errors(self._curves, weights, cluster)
        self._needs_cluster = cluster is None and needs_cluster(table, weights)

        self.origin_ = self._origin(problem.intervals.start.min())
        jumps = [curve.time[curve.events > 0] for curve in self._curves if curve is not None]
        last = problem.intervals.stop[weights > 0].max()
        self._support = self._supports(problem, weights)
        self._horizon = self._learn("horizon", lambda: supported_horizon(self._support, last))
        self._grid = self._learn("grid", lambda: np.unique(np.concatenate([*jumps, [self._horizon, last]])))
        self._publish()

    def _supports(self, problem: CurveProblem, weights: Array) -> list[CurveSupport]:
        people = self._weight_at_risk if are_whole(weights) else problem.at_risk(weights, AtRisk.of_people)
        begin = max(min(own.first for own in people), self.origin_)
        groups = zip(self._labels.groups, self._curves, people, strict=True)
        return [CurveSupport(name, curve, own, begin) for name, curve, own in groups if curve is not None]

    def _check_support(self, times: Times) -> None:
        """Each whole curve is judged at the horizon, and chosen times at the last of them that anyone reaches."""
        chosen = chosen_times(None if isinstance(times, str) else times, self._grid, self._horizon)
        for group in self._support:
            group.check(min(chosen.max(), self._grid[-1]))

    def _facts(self) -> dict[str, Any]:
        return {
            "group": self.group,
            "competes": self.by_cause,
            "origin": self.origin_,
            "has_steps": True,
            "horizon": self._horizon,
            "events": self._events,
            "people_with_events": self._events["people"].to_numpy(),
            "at_risk": copy.copy(self).at_risk,
            "last_times": self._last_exits,
        }

    def _check_table(self, table: Table) -> None:
        check_rows_differ(table, self.stop_col or self.start_col)
        if self.group == "treatment":
            check_treatment_is_exact(table)
            check_arms_are_compared(table)
        if self.by_cause:
            check_causes_have_events(table, self.cause_col, self.event_col)
        else:
            check_competing_are_weighted(table, self._column_names(), [(None, read_weight_sets(table)[0])])

    def _origin(self, earliest: float) -> float:
        if self.origin is not None:
            return float(self.origin)
        return float(earliest) if -np.inf < earliest < 0 else 0.0

    def _publish(self) -> None:
        index = pd.Index(self._grid, name="time")
        tables = []
        states = np.full((len(self._groups), len(self._causes) + 1, len(index)), np.nan)
        for number, (name, curve) in enumerate(zip(self._groups, self._curves, strict=True)):
            if curve is None:
                continue
            states[number] = curve.read(self._grid)[0]
            shown = curve.events > 0
            time = curve.time[shown]
            at_risk = curve.at_risk[shown]
            events = curve.events[shown]
            survival, error = (values[0] for values in curve.read(time))
            lower, upper = log_log_limits(survival, error, z_value(0.95))
            columns = {"group": [name] * len(time), "time": time, "n_at_risk": at_risk, "n_events": events}
            columns |= {"survival": survival, "std_error": error, "ci_lower": lower, "ci_upper": upper}
            tables.append(pd.DataFrame(columns).assign(cumulative_hazard=np.cumsum(events / at_risk)))
        self.event_table_ = stack(tables)
        self.survival_ = pd.DataFrame(states[:, 0].T, index, self._groups)
        if self.by_cause:
            columns = pd.MultiIndex.from_product([self._groups, self._causes], names=[self.group, "cause"])
            self.cumulative_incidence_ = pd.DataFrame(states[:, 1:].reshape(len(columns), len(index)).T, index, columns)
