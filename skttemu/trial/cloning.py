"""Clone each person into every arm, and end each clone where it deviates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice, check_positive
from skttemu._common.exceptions import BiasWarning, DataWarning, SparseDataWarning, warn
from skttemu._common.types import Array
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.pitfalls import check_treatment_is_dated, check_treatment_is_exact, lone_long_follow_up
from skttemu._table import columns
from skttemu._table.columns import STANDARD
from skttemu._table.frames import constant_column
from skttemu._table.periods import (
    GRID_TOLERANCE,
    DatedPeriods,
    Grid,
    Periods,
    find_grid,
    read_periods,
    snap_to_grid,
    time_step,
)
from skttemu._table.pieces import end_columns, keep_at_end
from skttemu._table.runs import Timelines, read_timelines_from_zero
from skttemu._table.table import Table, take_rows

from ._adherence import Adherence, DatedRules, checked_rules, follow_dates, follow_periods
from ._dated_rows import compact_times, cut_at_period_ends, cut_at_ticks
from ._treatment_times import with_treatment_rows
from .history import DatedHistory, History
from .strategies import Initiate, Never, Rule, Strategy

_ADDED = ["arm", "rule", "deviated", columns.INCOMING_COL, columns.ARM_ORDER_COL]
_ADDED_FOR_WAITING = [columns.STATUS_COL, columns.DUE_COL, columns.TIMING_COL]
_ADDED_FOR_DATES = [columns.OPENING_COL, columns.FOLLOW_UP_END_COL, columns.DATED_COL]


class CloneCensorTransformer(TableTransformer):
    """Copy each person into every arm, and censor each copy when it leaves its strategy.

    With ``period_length`` it takes dated rows, and a clone ends at the very time that it deviates. Without, it
    takes a period table. It adds ``arm``, ``rule`` (the rule that the row can break, or ``""``), ``deviated``
    and ``sample_weight``. Weights given beforehand are also kept as ``incoming_weight``. The manual lists the
    further columns that the weights need with dated rows or uniform timing.

    Parameters
    ----------
    strategies : dict of Strategy, optional
        The arms by name, reference first. The default is ``{"never": Never(), "initiate": Initiate()}``.
    grace_period : float
        The time allowed for starting, in the table's unit. It must fall on a period boundary.
    period_length : float, optional
        Take dated rows, and cut them at the ends of periods of this length. A row that breaks a rule deviates as
        it starts: it stays in the table with no length, no event and weight 0. The periods are the steps of the
        risk curves, and of time in the weight models.
    sustained : bool
        Whether stopping or switching after grace is a deviation.
    horizon : float, optional
        Censor follow-up here.
    order : {"auto", "deviation_first", "event_first"}
        For a period table, what comes first within a period. Under ``"deviation_first"`` the deviating row is not
        at risk: it stays in the table with weight 0 and no event. Under ``"event_first"`` adherence is checked at
        the period's end, on rows that have a next row. ``"auto"`` takes ``"event_first"``, with a warning, if any
        event falls before its period's end.
    treatment_start_col, treatment_stop_col : str, optional
        With ``period_length``, columns of the times at which each person starts and stops treatment, missing for
        never. The table may then have one row per person. A start on day 1 is time 0. A ``treatment`` column
        is not needed; if there is one, it names the drug.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns. With ``stop_col=None``, ``start_col`` counts periods.

    Attributes
    ----------
    order_ : str
        The order in use; ``"exact"`` for dated rows.
    arms_ : list
        The arms' names.
    strategies_ : dict
        The strategies in use.
    period_length_ : float
        The length of a period.
    flow_ : DataFrame
        By arm, how the clones ended: by each rule, by an event, or with their follow-up.

    References
    ----------
    Hernan MA. How to estimate the effect of treatment duration on survival outcomes using observational data.
    BMJ 2018;360:k182.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CloneCensorTransformer
    >>> rows = pd.DataFrame(
    ...     {"id": 1, "start": [0, 30, 60], "stop": [30, 60, 90], "event": 0, "treatment": [0, 1, 1]}
    ... )
    >>> clones = CloneCensorTransformer(grace_period=60).fit_transform(rows)
    >>> clones[["arm", "stop", "rule", "deviated"]]
            arm  stop      rule  deviated
    0     never    30     start     False
    1     never    60     start      True
    2  initiate    30               False
    3  initiate    60  deadline     False
    4  initiate    90      stop     False

    Someone who starts at time 10, stops at time 75 and dies on day 80:

    >>> person = pd.DataFrame({"stop": [80], "event": 1, "began": 10, "ended": 75})
    >>> step = CloneCensorTransformer(
    ...     grace_period=60, period_length=30, treatment_start_col="began", treatment_stop_col="ended"
    ... )
    >>> step.fit_transform(person).query("deviated")[["arm", "stop", "event", "rule"]]
            arm  stop  event   rule
    1     never    10      0  start
    6  initiate    75      0   stop
    """

    per_person = True

    def __init__(
        self,
        strategies: Mapping[Any, Strategy] | None = None,
        *,
        grace_period: float | None = None,
        period_length: float | None = None,
        sustained: bool = True,
        horizon: float | None = None,
        order: str = "auto",
        treatment_start_col: str | None = None,
        treatment_stop_col: str | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.strategies = strategies
        self.grace_period = grace_period
        self.period_length = period_length
        self.sustained = sustained
        self.horizon = horizon
        self.order = order
        self.treatment_start_col = treatment_start_col
        self.treatment_stop_col = treatment_stop_col
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        self._check_settings()
        if self.period_length is None:
            self._grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
            result = self._clone_periods(table, fitting=True)
        else:
            self._grid, self.order_ = Grid(float(self.period_length), dated=True), "exact"
            result = self._clone_dates(table, fitting=True)
        self.period_length_ = self._grid.length
        self.flow_ = _flow(result)
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        clone = self._clone_dates if self._grid.dated else self._clone_periods
        return clone(table, fitting=False)

    def _check_settings(self) -> None:
        check_choice("sustained", self.sustained, [True, False])
        given = {"never": Never(), "initiate": Initiate()} if self.strategies is None else self.strategies
        if not isinstance(given, Mapping) or not given or not all(isinstance(s, Strategy) for s in given.values()):
            raise ValueError("strategies must map arm names to strategies, as in {'never': Never(), ...}.")
        self.strategies_, self.arms_ = dict(given), list(given)
        if self.horizon is not None:
            check_positive("horizon", self.horizon)
        if self.treatment_stop_col is not None and self.treatment_start_col is None:
            raise ValueError("treatment_stop_col needs treatment_start_col, the time at which treatment starts.")
        if self.period_length is None:
            if self.treatment_start_col is not None or self.order == "exact":
                raise ValueError("Exact times need period_length, such as 30 for a table in days.")
            check_choice("order", self.order, ["auto", "deviation_first", "event_first"])
            return
        check_positive("period_length", self.period_length)
        if self.order not in ("auto", "exact"):
            raise ValueError(
                f"order={self.order!r} is for period tables, but with period_length the dates give the order. "
                "Leave out order; or leave out period_length, and put PeriodSplitter first."
            )

    def _check_grace(self, last_period: int) -> None:
        if self.grace_period is not None and self._grid.count("grace_period", self.grace_period) > last_period + 1:
            warn(
                f"grace_period={self.grace_period:g} is longer than anyone's follow-up, so nobody is ever "
                "required to start. Give it in the table's time unit.",
                SparseDataWarning,
            )

    def _choose_order(self, periods: Periods) -> str:
        if self.order != "auto":
            return self.order
        if not (periods.lived[periods.event] < 1).any():
            return "deviation_first"
        warn(
            "Events fall within periods, so these records are dated, but a period table censors by whole periods. "
            "That biases the estimate, and can make a helpful drug look harmful. Give the dated rows themselves to "
            f"CloneCensorTransformer(period_length={self._grid.length:g}), with no PeriodSplitter, and from "
            "CohortBuilder(period_length=None). To keep periods, name an order.",
            BiasWarning,
        )
        return "event_first"

    def _clone_periods(self, table: Table, fitting: bool) -> pd.DataFrame:
        grid = self._grid
        periods = read_periods(table, self.start_col, self.stop_col, self.event_col, grid)
        within = periods.period < (self.horizon or np.inf) / grid.length - GRID_TOLERANCE
        if fitting:
            self.order_ = self._learn("order", lambda: self._choose_order(periods))
            self._check_grace(periods.period[within].max())
        checked = within
        if self.order_ == "event_first":
            checked = within & np.roll(within, -1) & ~periods.runs.is_last

        strict = fitting and not self._is_replicate
        ends = (periods.period[periods.runs.last] + 1) * grid.length
        if strict and self.horizon is None and (problem := lone_long_follow_up(ends, self.stop_col or self.start_col)):
            warn(problem, DataWarning)
        history = History(table, periods, self.treatment_col, self.grace_period, self.sustained, strict)
        rules = [checked_rules(each.rules(history), len(table), arm) for arm, each in self.strategies_.items()]
        names = _rule_names(rules)
        arms = [follow_periods(own, names, periods, within, checked) for own in rules]
        waits = any((rule.uniform_over or 1) > 1 for own in rules for rule in own)

        frame = grid.standardised(table, self._column_names(), _ADDED + _ADDED_FOR_WAITING * waits)
        clones = Adherence.joined(arms)
        source = periods.rows[clones.kept]
        result = take_rows(frame, source)
        at_risk = ~clones.deviated if self.order_ == "deviation_first" else np.ones(len(source), bool)
        at_end = at_risk
        if self.horizon is not None:
            beyond = result["stop"].to_numpy(dtype=float) > self.horizon + grid.slack
            if beyond.any():
                at_end = at_end & ~beyond
                result["stop"] = np.where(beyond, self.horizon, result["stop"])
        keep_at_end(result, frame, ["event"], source, at_end)
        self._add_arms(result, [len(arm.kept) for arm in arms], clones, names)
        _add_weights(result, table, self.weight_col, source, at_risk)
        if waits:
            _add_waiting(result, clones)
        return result

    def _clone_dates(self, table: Table, fitting: bool) -> pd.DataFrame:
        own_names = self._column_names()
        lines = read_timelines_from_zero(table, self.start_col, self.stop_col, self.event_col)
        strict = fitting and not self._is_replicate
        if self.treatment_start_col is not None:
            table = with_treatment_rows(table, lines, own_names, self.treatment_start_col, self.treatment_stop_col)
            own_names = dict(STANDARD)
            lines = read_timelines_from_zero(table, "start", "stop", "event")
        elif strict:
            check_treatment_is_exact(table)
            if self.grace_period:
                check_treatment_is_dated(table, lines, self.treatment_col)
        if (
            strict
            and self.horizon is None
            and (problem := lone_long_follow_up(lines.stop[lines.runs.last], self.stop_col))
        ):
            raise ValueError(problem)
        snap_to_grid(lines, self._grid.length)
        pieces, rules = self._pieces_and_rules(table, lines, own_names, strict)
        if fitting:
            self._learn_dates(pieces)
        names = _rule_names(own.at_start for own in rules)
        arms = [follow_dates(own, names, pieces, self._time_step) for own in rules]
        sizes, clones = [len(arm.kept) for arm in arms], Adherence.joined(arms)
        source, is_last_piece = pieces.rows[clones.kept], pieces.runs.is_last[clones.kept]
        del arms, rules, pieces  # the wide table is about to be made

        frame = self._grid.standardised(table, own_names, _ADDED + _ADDED_FOR_WAITING + _ADDED_FOR_DATES)
        result = take_rows(frame, source)
        result["start"] = compact_times(clones.start, frame["stop"])
        result["stop"] = compact_times(clones.stop, frame["stop"])
        own_stop = np.zeros(len(table))
        own_stop[lines.rows] = lines.stop
        at_end = (clones.stop == own_stop[source]) & ~clones.deviated
        keep_at_end(result, frame, end_columns(table, frame, None), source, at_end)
        self._add_arms(result, sizes, clones, names)
        _add_weights(result, table, own_names["weight_col"], source, ~clones.deviated)
        _add_waiting(result, clones)
        result[columns.OPENING_COL] = pd.Categorical.from_codes(clones.opening, names)
        result[columns.FOLLOW_UP_END_COL] = at_end & is_last_piece
        length = self._grid.length
        result[columns.DATED_COL] = np.int16(length) if length.is_integer() and length < 2**15 else length
        return result

    def _learn_dates(self, pieces: DatedPeriods) -> None:
        self._time_step = self._learn("time step", lambda: time_step(self._grid, pieces.stop))
        self._check_grace(pieces.period.max())

    def _pieces_and_rules(
        self, table: Table, lines: Timelines, own_names: Mapping[str, Any], strict: bool
    ) -> tuple[DatedPeriods, list[DatedRules]]:
        """Cut the rows until every time at which a rule changes is the start of one."""
        pieces = cut_at_period_ends(table, lines, self._grid, self.horizon or np.inf)
        while True:
            history = DatedHistory(table, pieces, own_names["treatment_col"], self.grace_period, self.sustained, strict)
            history.start_col, history.stop_col = own_names["start_col"], own_names["stop_col"]
            rules = [DatedRules.of(strategy, arm, history) for arm, strategy in self.strategies_.items()]
            clocks = [*history.clocks, *(clock for own in rules for clock in own.clocks(pieces))]
            finer = next((cut for clock in clocks if (cut := cut_at_ticks(pieces, clock)) is not pieces), None)
            if finer is None:
                return pieces, rules
            pieces = finer

    def _add_arms(self, result: pd.DataFrame, sizes: list[int], clones: Adherence, rule_names: list[str]) -> None:
        result["arm"] = pd.Categorical.from_codes(np.repeat(np.arange(len(sizes), dtype=np.int16), sizes), self.arms_)
        result["rule"] = pd.Categorical.from_codes(clones.rule, rule_names)
        result["deviated"] = clones.deviated
        result[columns.ARM_ORDER_COL] = constant_column(self.arms_, len(result))


def _rule_names(arms: Iterable[list[Rule]]) -> list[str]:
    return list(dict.fromkeys(["", *(rule.name for rules in arms for rule in rules)]))


def _add_weights(result: pd.DataFrame, table: Table, weight_col: str | None, source: Array, at_risk: Array) -> None:
    weight = table.weights(weight_col)[source]
    result["sample_weight"] = weight * at_risk
    if table.optional(weight_col, "sample_weight") is not None:
        result[columns.INCOMING_COL] = weight


def _add_waiting(result: pd.DataFrame, clones: Adherence) -> None:
    result[columns.STATUS_COL] = pd.Categorical.from_codes(clones.status, columns.STATUSES)
    narrow = clones.due.astype(np.float32)
    result[columns.DUE_COL] = narrow if np.array_equal(narrow, clones.due, equal_nan=True) else clones.due
    result[columns.TIMING_COL] = pd.Categorical.from_codes(clones.timing, columns.TIMINGS)


def _flow(clones: pd.DataFrame) -> pd.DataFrame:
    names = [name for name in ("arm", "rule", "deviated", columns.STATUS_COL) if name in clones.columns]
    ends = clones.loc[clones["deviated"] | (clones["event"] == 1), names]
    rule = ends["rule"]
    if columns.STATUS_COL in ends.columns:
        rule = rule.astype(object).mask(ends[columns.STATUS_COL] == "missed", columns.DEADLINE)
    flow = pd.DataFrame(index=pd.Index(clones["arm"].cat.categories, name="arm"))
    start = clones["start"].to_numpy()
    flow["clones"] = clones["arm"][start == start.min()].value_counts()
    for name in clones["rule"].cat.categories[1:]:
        flow[f"censored: {name}"] = ends.loc[ends["deviated"] & (rule == name), "arm"].value_counts()
    flow["events"] = ends.loc[~ends["deviated"], "arm"].value_counts()
    flow["end of follow-up"] = flow["clones"] - flow.iloc[:, 1:].sum(axis=1)
    return flow
