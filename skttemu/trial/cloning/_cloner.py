"""Clone each person into every arm, and end each clone where it deviates."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_choice, check_positive
from skttemu._common.exceptions import BiasWarning, DataWarning, SparseDataWarning, warn
from skttemu._common.messages import Code, Notice
from skttemu._common.types import Array
from skttemu._estimator.base import Check, TableTransformer, skip_check
from skttemu._estimator.description.facts import Arms, Facts
from skttemu._estimator.pitfalls import check_treatment_is_dated, check_treatment_is_exact, lone_long_follow_up
from skttemu._table.clones import is_matched
from skttemu._table.columns import (
    ARM_ORDER_COL,
    INCOMING_COL,
    POPULATION_COL,
    STANDARD,
    TIME_ZERO,
    TREATMENT_WEIGHT_COL,
)
from skttemu._table.frames import take_rows
from skttemu._table.grid import GRID_TOLERANCE, Grid, find_grid, snap_to_grid, time_step
from skttemu._table.periods import Periods, read_periods
from skttemu._table.pieces import end_columns, keep_at_end, like
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines, read_timelines_from_zero
from skttemu.trial._dated_rows import cut_at_period_ends, cut_at_ticks
from skttemu.trial._endings import count_endings
from skttemu.trial.strategies import History, Initiate, Never, Strategy

from ._adherence import Adherence, RulesInForce, checked_rules, follow_dates, follow_periods
from ._clone_columns import (
    ADDED,
    ADDED_FOR_DATES,
    ADDED_FOR_WAITING,
    add_arms,
    add_dates,
    add_waiting,
    add_weights,
    clone_flow,
    rule_names,
)
from ._demands import check_demands
from ._grace import check_stopping_within_grace
from ._treatment_times import with_treatment_rows


class CloneCensorTransformer(TableTransformer):
    r"""Clone each person into every arm, and censor each clone as it deviates from its treatment strategy.

    With ``period_length`` it takes dated rows, and a clone ends at the very time that it deviates. Without, it
    takes a period table. It adds ``arm``, ``rule`` (the rule that the row can break, or ``""``), ``deviated``
    and ``sample_weight``. Weights given beforehand are also kept as ``incoming_weight``. The manual lists the
    further columns that the weights need with dated rows or uniform timing.

    The clone of person :math:`i` in arm :math:`a` is followed until

    .. math:: \min(T_i, D_{ia}, \tau),

    where :math:`T_i` is the end of their follow-up, :math:`D_{ia}` the first time that they break a rule of the arm's
    strategy, and :math:`\tau` the horizon. An event before any deviation counts in every arm.

    With ``grace_period=0`` it may follow :class:`PropensityWeighter`, whose weights then choose the population, such as
    the treated, in which the per-protocol effect is estimated.

    Parameters
    ----------
    strategies : dict of Strategy, optional
        The arms by name, reference first. The default is ``{"never": Never(), "initiate": Initiate()}``.
    grace_period : float
        The time allowed for starting, in the table's unit. In a period table it must fall on a period boundary. With
        0, each strategy must be followed from time zero, and an event counts in no arm that the person did not start
        in.
    period_length : float, optional
        Take dated rows, and cut them at the ends of periods of this length. A row that breaks a rule deviates as
        it starts: it stays in the table with no length, no event and weight 0. The periods are the steps of the
        risk curves, and of time in the weight models.
    sustained : bool
        Whether stopping or switching is a deviation. :class:`Initiate` says from when.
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
    _reads_per_member = True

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
        table = self._after_propensity(table)
        if self.period_length is None:
            self._grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
            result = self._clone_periods(table, self._check_once)
        else:
            self._grid = Grid(float(self.period_length), dated=True)
            self.order_ = "exact"
            result = self._clone_dates(table, self._check_once)
        self._check_once(check_demands, result, self.strategies_)
        self.period_length_ = self._grid.length
        self.flow_ = clone_flow(result)
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        clone = self._clone_dates if self._grid.dated else self._clone_periods
        return clone(self._after_propensity(table), skip_check)

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        start = result["start"].to_numpy()
        last_rows = np.append(np.flatnonzero(start == start.min())[1:], len(start)) - 1
        given = result[INCOMING_COL] if INCOMING_COL in result.columns else np.ones(1)
        arms = Arms(
            method="cloning",
            names=self.arms_,
            strategies=self.strategies_,
            grace_period=self.grace_period,
            sustained=self.sustained,
            period_length=self.period_length_,
            order=self.order_,
            horizon=self.horizon,
            has_entries=Table(result).has_trials,
            has_own_weights=bool(given.min() < given.max()),
            flow=self.flow_,
            n_entries=self.flow_["clones"].max(),
            endings=count_endings(result, last_rows, self.arms_, ["lost"]),
        )
        return (arms,)

    def _after_propensity(self, table: Table) -> Table:
        """Weights of treatment become the people's own, so that the trial is about the population that they make."""
        if TREATMENT_WEIGHT_COL not in table.frame.columns:
            return table
        if is_matched(table) or ARM_ORDER_COL not in table.frame.columns:
            raise ValueError(
                "This table is from PropensityMatcher or TreatmentWeighter, or from PropensityWeighter without its "
                "arms, so it cannot be cloned. Pass PropensityWeighter's table whole. Take either other step out, "
                "since IPCWeighter adjusts for the same confounders."
            )
        if self.grace_period != 0:
            raise ValueError(
                "PropensityWeighter has weighted these people by their treatment at time zero, but with a grace period "
                "that is not yet settled. Take PropensityWeighter out, since IPCWeighter adjusts for the same "
                "confounders; or set grace_period=0."
            )
        made = {*ADDED, *ADDED_FOR_WAITING, *ADDED_FOR_DATES, TREATMENT_WEIGHT_COL, POPULATION_COL}
        return Table(table.frame[[name for name in table.frame.columns if name not in made]], self.id_col)

    def _check_settings(self) -> None:
        check_choice("sustained", self.sustained, [True, False])
        given = {"never": Never(), "initiate": Initiate()} if self.strategies is None else self.strategies
        if not isinstance(given, Mapping) or not given or not all(isinstance(s, Strategy) for s in given.values()):
            raise ValueError("strategies must map arm names to strategies, as in {'never': Never(), ...}.")
        self.strategies_ = dict(given)
        self.arms_ = list(given)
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
        if self.grace_period is None:
            return
        check_positive("grace_period", self.grace_period, zero=True)
        self._grid.check_can_cut("grace_period", self.grace_period)
        if self.grace_period > (last_period + 1) * self._grid.length + self._grid.slack:
            message = Notice.of(
                Code(f"grace_period={self.grace_period:g}", "The grace period"),
                " is longer than anyone's follow-up, so nobody is ever required to start.",
                remedy="Give it in the table's time unit.",
            )
            warn(message, SparseDataWarning)

    def _check_follow_up(self, ends: Array, refuse: bool) -> None:
        problem = lone_long_follow_up(ends, self.stop_col or self.start_col) if self.horizon is None else None
        if problem is None:
            return
        if refuse:
            raise ValueError(problem)
        warn(problem, DataWarning)

    def _check_treatment(self, history: History, periods: Periods, within: Array | bool, has_rules: bool) -> None:
        if has_rules:
            history._check_comparators()
        for arm, strategy in self.strategies_.items():
            check_stopping_within_grace(arm, strategy, history, periods, within)

    def _choose_order(self, periods: Periods) -> str:
        if self.order != "auto":
            return self.order
        if not (periods.reached(np.flatnonzero(periods.event)) < 1).any():
            return "deviation_first"
        warn(
            "Events fall within periods, so these records are dated, but a period table censors by whole periods. "
            "That biases the estimate, and can make a helpful drug look harmful.",
            BiasWarning,
            remedy=f"Give the dated rows themselves to CloneCensorTransformer(period_length={self._grid.length:g}), "
            "with no PeriodSplitter, and from CohortBuilder(period_length=None). To keep periods, name an "
            "order.",
        )
        return "event_first"

    def _clone_periods(self, table: Table, check: Check) -> pd.DataFrame:
        grid = self._grid
        periods = read_periods(table, self.start_col, self.stop_col, self.event_col, grid)
        within = periods.period < (self.horizon or np.inf) / grid.length - GRID_TOLERANCE
        self.order_ = self._learn("order", partial(self._choose_order, periods))
        check(self._check_grace, periods.period.max(where=within, initial=0))
        check(self._check_follow_up, (periods.period[periods.runs.last] + 1) * grid.length, False)
        checked = within
        if self.order_ == "event_first":  # a check at a period's end matters only if another period follows
            checked = within & np.roll(within, -1) & ~periods.runs.is_last

        history = History(table, periods, self.treatment_col, self.grace_period, self.sustained, check)
        rules = [checked_rules(strategy, arm, history) for arm, strategy in self.strategies_.items()]
        check(self._check_treatment, history, periods, within, any(rules))
        names = rule_names(rules)
        clones, sizes = self._joined([follow_periods(own, names, periods, within, checked) for own in rules])
        waits = any((rule.uniform_over or 1) > 1 for own in rules for rule in own)
        source = clones.kept if periods.in_order else periods.rows[clones.kept]
        del periods, history, rules, within, checked  # the wide table is about to be made

        frame = grid.standardised(table, self._column_names(), ADDED + ADDED_FOR_WAITING if waits else ADDED)
        result = take_rows(frame, source, spread=False)
        at_risk = ~clones.deviated
        if self.order_ == "event_first":  # only a deviation at time zero then comes before its period
            at_risk |= clones.rule != (names.index(TIME_ZERO) if TIME_ZERO in names else -1)
        keep_at_end(result, frame, ["event"], source, at_risk & self._end_at_horizon(result))
        add_arms(result, sizes, clones, names, self.order_)
        add_weights(result, table, self.weight_col, source, at_risk)
        if waits:
            add_waiting(result, clones)
        return result

    def _end_at_horizon(self, result: pd.DataFrame) -> Array | bool:
        """Cut short the rows that pass the horizon. Returns which rows keep their own end."""
        if self.horizon is None:
            return True
        beyond = result["stop"].to_numpy(dtype=float) > self.horizon + self._grid.slack
        if beyond.any():
            result["stop"] = np.where(beyond, self.horizon, result["stop"])
        return ~beyond

    def _clone_dates(self, table: Table, check: Check) -> pd.DataFrame:
        table, lines, own_names = self._dated_rows(table, check)
        check(self._check_follow_up, lines.stop[lines.runs.last], True)
        snap_to_grid(lines, self._grid.length)
        pieces, rules = self._pieces_and_rules(table, lines, own_names, check)
        step = self._learn("time step", partial(time_step, self._grid, pieces.stop))
        check(self._check_grace, pieces.period.max())
        names = rule_names(own.at_start for own in rules)
        clones, sizes = self._joined([follow_dates(own, names, pieces, step) for own in rules])
        source = pieces.rows[clones.kept]
        is_last_piece = pieces.runs.is_last[clones.kept]
        del rules, pieces  # the wide table is about to be made

        frame = self._grid.standardised(table, own_names, ADDED + ADDED_FOR_WAITING + ADDED_FOR_DATES)
        result = take_rows(frame, source, spread=False)
        result["start"] = like(clones.start, frame["stop"], compact=True)
        result["stop"] = like(clones.stop, frame["stop"], compact=True)
        own_stop = np.zeros(len(table))
        own_stop[lines.rows] = lines.stop
        at_end = (clones.stop == own_stop[source]) & ~clones.deviated
        keep_at_end(result, frame, end_columns(table, frame, None), source, at_end)
        add_arms(result, sizes, clones, names, self.order_)
        add_weights(result, table, own_names["weight_col"], source, ~clones.deviated)
        add_waiting(result, clones)
        add_dates(result, clones, names, at_end & is_last_piece, self._grid.length)
        return result

    def _dated_rows(self, table: Table, check: Check) -> tuple[Table, Timelines, dict[str, Any]]:
        """The table with a row for each spell of treatment, its timelines, and its names for the standard columns."""
        own_names = self._column_names()
        lines = read_timelines_from_zero(table, self.start_col, self.stop_col, self.event_col)
        if self.treatment_start_col is not None:
            table = with_treatment_rows(table, lines, own_names, self.treatment_start_col, self.treatment_stop_col)
            return table, read_timelines_from_zero(table, "start", "stop", "event"), dict(STANDARD)
        check(check_treatment_is_exact, table)
        if self.grace_period:
            check(check_treatment_is_dated, table, lines, self.treatment_col)
        return table, lines, own_names

    def _pieces_and_rules(
        self, table: Table, lines: Timelines, own_names: Mapping[str, Any], check: Check
    ) -> tuple[Periods, list[RulesInForce]]:
        """Cut the rows until every time at which a rule changes is the start of one."""
        pieces = cut_at_period_ends(table, lines, self._grid, self.horizon or np.inf)
        while True:
            times = {own_names["start_col"]: pieces.start, own_names["stop_col"]: pieces.stop}
            history = History(
                table, pieces, own_names["treatment_col"], self.grace_period, self.sustained, check, times
            )
            rules = [RulesInForce.of(strategy, arm, history) for arm, strategy in self.strategies_.items()]
            clocks = [*history._clocks, *(clock for own in rules for clock in own.clocks(pieces))]
            cuts = (cut_at_ticks(pieces, clock) for clock in clocks)
            finer = next((cut for cut in cuts if cut is not pieces), None)
            if finer is None:
                check(self._check_treatment, history, pieces, True, any(own.at_start for own in rules))
                return pieces, rules
            pieces = finer

    def _joined(self, arms: list[Adherence]) -> tuple[Adherence, dict[Any, int]]:
        """The arms one after another, and the number of rows in each."""
        return Adherence.joined(arms), {name: len(arm.kept) for name, arm in zip(self.arms_, arms, strict=True)}
