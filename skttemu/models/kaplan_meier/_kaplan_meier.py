"""Product-limit curves for groups that people move between."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, as_numbers
from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.base import TableModel
from skttemu._estimator.pitfalls import (
    check_causes_have_events,
    check_numerator_is_adjusted,
    check_rows_differ,
    check_treatment_is_exact,
)
from skttemu._estimator.regression import advise_cluster, needs_cluster
from skttemu._estimator.resampling import Replicator, Resampling, row_positions
from skttemu._estimator.summary import chosen_times, label_column, log_log_limits, result_rows, steps_taken, z_value
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.clones import recode
from skttemu._table.outcomes import read_causes
from skttemu._table.table import Intervals, Table, stack
from skttemu._table.treatment import with_untreated_level

from ._product_limit import Curve, ProductLimit


class ExtendedKaplanMeier(TableModel):
    r"""Kaplan-Meier curves by a group that may change over time, and Aalen-Johansen curves by cause.

    A group's curve is :math:`\prod_{t_j \le t} (1 - d_j / n_j)` over the rows that are in it at each event
    time, so people may leave and re-enter. It describes people who stay in the group only if the hazard does
    not depend on history, given the current group. A curve stays flat while nobody is at risk.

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
        """Curves at the end of follow-up, at given `times`, or at "all" event times.

        The contrasts with the first group get intervals from :class:`Bootstrap` only.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        times, tables = self._times(times), []
        for measure, group, cause, estimate, error in _measures(self._curves, times):
            rows = result_rows(measure, [self._groups[group]] * len(times), times, estimate, error, level)
            tables.append(rows.assign(outcome=label_column([["all", *self._causes][cause]] * len(times))))
        return stack(tables) if self.by_cause else stack(tables).drop(columns="outcome")

    def at_risk(self, times: Times) -> pd.DataFrame:
        """The weight at risk at each time, by group. At the origin, it is that just after it."""
        check_is_fitted(self)
        times, counts = chosen_times(times, self._grid, self._grid[-1]), []
        for edges, totals in self._occupancy:
            steps = np.where(times <= self.origin_, steps_taken(edges, times), np.searchsorted(edges, times))
            counts.append(np.append(0.0, totals)[steps])
        return pd.DataFrame(np.transpose(counts), pd.Index(times, name="time"), self._groups)

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """By group, the mean time from the origin to `tau` spent event-free, and lost to each cause."""
        check_is_fitted(self)
        if not as_numbers("tau", tau)[0] > self.origin_:
            raise ValueError(f"tau must be after the origin, {self.origin_:g}.")
        self._times(tau)
        values = [np.nan if c is None else c.time_in_state(self.origin_, tau) for c in self._curves]
        values = [np.broadcast_to(row, len(self._causes) + 1) for row in values]
        return pd.DataFrame(values, self._groups, ["event_free", *self._causes])

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        table = self._table(X)
        position = row_positions(table, table.id_col, resampling)
        return _Replicator(
            self._read(table)[1], table.weights(self.weight_col), position, self._times(resampling.times)
        )

    def _table(self, X: Any, y: Any = None) -> Table:
        return with_untreated_level(super()._table(X, y))

    def _times(self, times: Times) -> Array:
        chosen = chosen_times(times, self._grid, self._grid[-1])
        if chosen.max() > self._grid[-1] * (1 + 1e-9):
            warn(f"Follow-up ends at {self._grid[-1]:g}; later values are carried forward.", SparseDataWarning)
        return chosen

    def _read(self, table: Table) -> tuple[Intervals, list[tuple[Array, ProductLimit]]]:
        """The intervals, and for each group its rows and its estimator."""
        given = table.intervals(self.start_col, self.stop_col, self.event_col, origin=-np.inf)
        if self.origin is not None:
            given.start = np.maximum(given.start, as_numbers("origin", self.origin)[0])
        used = given.stop > given.start
        table.reject(
            np.full(len(table), not used.any()), self.stop_col, "no time at risk", "Check the times and origin."
        )
        group, levels = (
            (np.zeros(len(table), int), pd.Index(["all"])) if self.group is None else table.labels(self.group)
        )
        self._groups = self._learn("groups", lambda: levels.rename(self.group))
        group = recode(table, self.group, group, levels, self._groups)
        cause, seen = np.zeros(len(table), int), pd.Index([])
        if self.by_cause:
            cause, seen = read_causes(table, self.cause_col, given.event)
        self._causes = self._learn("causes", lambda: seen)
        cause = np.append(self._causes.get_indexer(seen), -1)[cause]
        parts = []
        for code in range(len(self._groups)):
            rows = np.flatnonzero(used & (group == code))
            sets = RiskSets.of(Intervals(given.start[rows], given.stop[rows], given.event[rows]))
            parts.append((rows, ProductLimit(sets, cause[rows[sets.rows]], len(self._causes))))
        return given, parts

    def _fit(self, table: Table, sample_weight: Any) -> None:
        if not self._is_replicate:
            check_rows_differ(table, self.stop_col or self.start_col)
            if self.group == "treatment":
                check_treatment_is_exact(table)
            if self.by_cause:
                check_causes_have_events(table, self.cause_col, self.event_col)
        check_numerator_is_adjusted(table, [])
        given, parts = self._read(table)
        weights = table.weights(self.weight_col, sample_weight)
        robust = self.cluster is not None or self.by_cause
        cluster = (table.person, len(table.people)) if self.cluster is None else table.groups(as_list(self.cluster))
        self._needs_cluster = not robust and needs_cluster(table, weights)
        earliest = given.start.min()
        self.origin_ = float(self.origin if self.origin is not None else earliest if -np.inf < earliest < 0 else 0)
        self._curves, self._occupancy = _curves(parts, weights), []
        for (rows, estimator), curve in zip(parts, self._curves, strict=True):
            edges, step = np.unique(np.append(given.start[rows], given.stop[rows]), return_inverse=True)
            self._occupancy.append(
                (edges, np.bincount(step, np.append(weights[rows], -weights[rows])).cumsum().round(9))
            )
            at = rows[estimator.sets.rows]
            if curve is not None and robust:
                curve.errors = estimator.jackknife(curve, weights[at], cluster[0][at], cluster[1])
            elif curve is not None:
                curve.errors = estimator.greenwood(curve)
        jumps = [curve.time[curve.events > 0] for curve in self._curves if curve is not None]
        self._grid = self._learn("grid", lambda: np.unique(np.concatenate([*jumps, [given.stop[weights > 0].max()]])))
        self._publish()

    def _publish(self) -> None:
        index, tables = pd.Index(self._grid, name="time"), []
        states = np.full((len(self._groups), len(self._causes) + 1, len(index)), np.nan)
        for number, (name, curve) in enumerate(zip(self._groups, self._curves, strict=True)):
            if curve is None:
                continue
            states[number], shown = curve.read(self._grid)[0], curve.events > 0
            time, at_risk, events = curve.time[shown], curve.at_risk[shown], curve.events[shown]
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


def _curves(parts: list[tuple[Array, ProductLimit]], weights: Array) -> list[Curve | None]:
    """None for a group that has nobody."""
    return [part.curve(weights[rows[part.sets.rows]]) if weights[rows].any() else None for rows, part in parts]


def _measures(curves: list[Curve | None], times: Array) -> Iterator[tuple[str, int, int, Array, Any]]:
    """The measure, group, state, estimates and errors, in the order of the summary."""
    n_states = max(len(curve.states) for curve in curves if curve is not None)
    values, errors = np.stack(
        [np.full((2, n_states, len(times)), np.nan) if c is None else c.read(times) for c in curves], 1
    )
    risk, groups = 1 - values[:, 0], range(len(curves))
    yield from (("survival", g, 0, values[g, 0], errors[g, 0]) for g in groups)
    yield from (("risk", g, 0, risk[g], errors[g, 0]) for g in groups)
    yield from (("risk_difference", g, 0, risk[g] - risk[0], np.nan) for g in groups[1:])
    with np.errstate(all="ignore"):
        ratio = risk / risk[0]
    yield from (("risk_ratio", g, 0, ratio[g], np.nan) for g in groups[1:])
    for k in range(1, n_states):
        yield from (("cumulative_incidence", g, k, values[g, k], errors[g, k]) for g in groups)


@dataclass
class _Replicator:
    parts: list[tuple[Array, ProductLimit]]
    weights: Array
    position: Array
    times: Array

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        times = counts[self.position]
        curves = _curves(self.parts, np.where(times > 0, self.weights if weights is None else weights, 0.0) * times)
        return np.concatenate([estimate for _, _, _, estimate, _ in _measures(curves, self.times)])
