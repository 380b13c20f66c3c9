"""From a cloned table to `Clones`. Whether the table is dated is decided here, and becomes its checks and spans.

A period table has checks alone: one of its rule, and one of loss, in every row. Dated rows have a check where a rule
comes into force, and spans in between.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.indexing import look_up
from skttemu._common.types import Array
from skttemu._estimator.competing import has_cause
from skttemu._table import columns
from skttemu._table.clones import checks_at_period_end, read_arms
from skttemu._table.columns import TIME_ZERO
from skttemu._table.grid import Grid, time_step
from skttemu._table.periods import Periods, read_periods
from skttemu._table.table import Table

from .arrays import Clones
from .clocks import TREATMENT, read_clocks
from .exits import Exits
from .instants import stands_out

# Makes a choice from the full data, under a key: `Estimator._learn`.
Learn = Callable[[Any, Callable[[], Any]], Any]


def read_clones(table: Table, grid: Grid, exits: Exits, learn: Learn) -> Clones:
    """`table` has the standard names."""
    arm, arms = read_arms(table, "arm")
    periods = read_periods(table, "start", "stop", "event", grid, arm)
    weight = periods.sort(table.weights("sample_weight", copy=False))
    none = np.zeros(len(table), np.int8)
    clones = Clones(
        table=table, model_table=table, periods=periods, arms=arms, arm=periods.sort(arm), weight=weight,
        fit_weight=weight, rules=pd.Index([""]), rule=none, deviated=none.view(bool), checked_rule=none,
        event_first=False, has_spans=False, time_step=grid.length, status=none, timing=none, due_by_row=np.zeros(0),
        exit=none, last_loss=np.inf, clocks={},
    )  # fmt: skip
    if not exits.kinds or columns.RULE_COL in table.frame.columns:
        _read_rules(clones)
    (_read_dated if grid.dated else _read_period_table)(clones, exits, learn)
    # Only under event_first does a deviating row keep its weight.
    if not clones.event_first or TIME_ZERO in clones.rules:
        clones.fit_weight = _weight_before_censoring(clones)
    return clones


def _read_rules(clones: Clones) -> None:
    table, periods = clones.table, clones.periods
    if not {columns.ARM_COL, columns.RULE_COL, columns.DEVIATED_COL} <= set(table.frame.columns):
        raise ValueError(
            "Columns 'arm', 'rule' and 'deviated' are needed. Put CloneCensorTransformer before this step, or "
            "set loss_col to weight for loss to follow-up alone."
        )
    clones.deviated = periods.sort(table.flags("deviated"))
    named = [name for name in (columns.RULE_COL, columns.OPENING_COL) if name in table.frame.columns]
    rules = [rule for name in named for rule in encode(table.column(name))[1]]
    clones.rules = pd.Index(dict.fromkeys(["", *rules]), dtype=object)
    clones.rule = _codes(clones, columns.RULE_COL, clones.rules)
    table.reject(
        clones.deviated & ~periods.runs.is_last, "deviated", "a deviation before the clone's last row",
        "End each clone at its deviation.", periods.rows,
    )  # fmt: skip
    if columns.STATUS_COL in table.frame.columns:
        clones.status = _codes(clones, columns.STATUS_COL, pd.Index(columns.STATUSES))
        clones.timing = _codes(clones, columns.TIMING_COL, pd.Index(columns.TIMINGS))
        due = table.column(columns.DUE_COL)
        clones.due_by_row = due.to_numpy() if due.dtype == np.float32 else table.numbers(columns.DUE_COL, missing=True)


def _read_period_table(clones: Clones, exits: Exits, learn: Learn) -> None:
    table, periods = clones.table, clones.periods
    clones.event_first = learn("event first", lambda: checks_at_period_end(table, "sample_weight"))
    # A deadline with uniform timing has a model of starting in place of a check.
    clones.checked_rule = clones.rule * ~(clones.under(columns.DEADLINE) & (clones.status > 0))
    if not exits.kinds:
        return
    is_unsplit = not periods.period.any() and (periods.reached(periods.runs.last) < 1).any()
    if is_unsplit and columns.TREATMENT_WEIGHT_COL in table.frame.columns:
        # Loss acts on the next period's weight, so a row per person would not be weighted at all.
        raise ValueError("Loss to follow-up is modelled over time. Give PropensityWeighter a period_length.")
    clones.exit = _read_exits(clones, exits, np.zeros(len(table), bool), periods.runs.is_last)
    is_loss = exits.is_loss[clones.exit]
    clones.last_loss = learn("last loss", lambda: _horizon_if_taken_for_loss(periods, is_loss))
    clones.exit[is_loss & (periods.counted_until(slice(None)) > clones.last_loss)] = 0


def _horizon_if_taken_for_loss(periods: Periods, is_loss: Array) -> float:
    """A time just before the horizon, if far more are marked as lost on reaching it than in other periods."""
    in_last = periods.period == periods.period.max()
    counts = (is_loss & in_last).sum(), in_last.sum(), (is_loss & ~in_last).sum(), (~in_last).sum()
    return (periods.period.max() + 0.5) * periods.grid.length if stands_out(*counts) else np.inf


def _read_dated(clones: Clones, exits: Exits, learn: Learn) -> None:
    table, periods = clones.table, clones.periods
    for name in (columns.RULE_COL, columns.STATUS_COL):
        table.column(name)
    clones.has_spans = True
    clones.checked_rule = _codes(clones, columns.OPENING_COL, clones.rules)
    clones.time_step = learn("time step", lambda: time_step(periods.grid, periods.stop))
    clones.model_table = _with_times_of_periods(table, periods)
    clones.clocks = read_clocks(table, periods)
    if not exits.kinds:
        return
    # Cutting a row copies its flags to each piece, but a loss happens when follow-up ends.
    ends_follow_up = periods.sort(table.flags(columns.FOLLOW_UP_END_COL))
    clones.exit = _read_exits(clones, exits, ~periods.runs.is_last, ends_follow_up)
    # To reach the horizon, or the study's end, is not to be lost: nobody is followed beyond, on that clock.
    last = periods.runs.last
    is_loss = exits.is_loss[clones.exit[last]]
    for name, clock in clones.clocks.items():
        if name != TREATMENT:
            ends = periods.stop[last] + clock.offset_at(last)
            latest = learn(("end of", name), lambda ends=ends: np.fmax.reduce(ends))  # type: ignore[misc]
            clones.exit[last[is_loss & (np.abs(ends - latest) <= periods.grid.slack)]] = 0


def _read_exits(clones: Clones, exits: Exits, may_repeat: Array, ends_follow_up: Array) -> Array:
    """`may_repeat` marks the rows whose flag of loss may be a copy of the next row's."""
    table, periods = clones.table, clones.periods
    exit = np.zeros(len(table), np.int8)
    for number, kind in enumerate(exits.kinds, start=1):
        if kind.column is None:
            as_event, as_censored = (
                periods.sort(has_cause(table, "cause", causes))
                for causes in (kind.causes - exits.without_event, kind.causes & exits.without_event)
            )
            ends = (as_event & periods.event) | (as_censored & ~periods.event & ends_follow_up & ~clones.deviated)
        else:
            flagged = periods.sort(table.flags(kind.column))
            table.reject(
                flagged & ~periods.runs.is_last & ~(may_repeat & np.roll(flagged, -1)), kind.column,
                "a loss to follow-up before the person's last row",
                f"Flag the last row alone; PeriodSplitter(end_cols=[{kind.column!r}]) keeps it there.", periods.rows,
            )  # fmt: skip
            ends = flagged & ends_follow_up & ~periods.event
        exit[ends & (exit == 0)] = number
    return exit


def _with_times_of_periods(table: Table, periods: Periods) -> Table:
    """With the period's start and stop for the row's.

    A deviation starts a row, so a row's own start would give deviations away, and would depend on how the user
    happened to cut their records.
    """
    frame = table.frame.copy(deep=False)
    length = periods.grid.length
    start = periods.unsort(periods.period) * length
    longest = periods.stop.max() + length
    # Two or four bytes a row where they will do.
    kind = float if not length.is_integer() or longest >= 2**31 else np.int16 if longest < 2**15 else np.int32
    frame["start"] = start.astype(kind)
    frame["stop"] = (start + length).astype(kind)
    return table.with_frame(frame)


def _codes(clones: Clones, name: str, known: pd.Index) -> Array:
    """Positions in `known`, whose first label is "". That is read from CSV as a missing value."""
    codes, seen = encode(clones.table.column(name))
    codes = look_up(np.append(known.get_indexer(seen.astype(object)), 0).astype(np.int8), codes)
    clones.table.reject(codes < 0, name, "a value that cloning does not write", f"Use one of {list(known)}.")
    return clones.periods.sort(codes)


def _weight_before_censoring(clones: Clones) -> Array:
    """The weights with those of deviating rows restored, following any rescaling since cloning."""
    table, periods, weight = clones.table, clones.periods, clones.weight
    incoming = table.optional(columns.INCOMING_COL, columns.INCOMING_COL)
    if incoming is None and np.array_equal(weight, ~clones.deviated):
        return np.broadcast_to(1.0, len(weight))
    given = periods.sort(table.weights(incoming))
    known = ~clones.deviated & (given > 0)
    scale = weight[known] / given[known]
    if not len(scale) or np.ptp(scale) <= 1e-12 * scale[0]:
        return given * (scale[0] if len(scale) else 1.0)
    own_scale = np.full(table.n_timelines, np.nan)
    own_scale[periods.timeline[known]] = scale
    restored = np.where(given > 0, given * own_scale[periods.timeline], 0.0)
    table.reject(
        np.isnan(restored) | (known & ~np.isclose(restored, weight, rtol=1e-9, atol=0)), "sample_weight",
        "a weight that was changed after cloning", "Add your own weights before CloneCensorTransformer, "
        "and use one IPCWeighter.", periods.rows,
    )  # fmt: skip
    return restored
