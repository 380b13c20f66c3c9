"""A cloned period table as arrays, and the rows that each censoring model is about."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._table import columns
from skttemu._table.clones import read_arms
from skttemu._table.columns import DEADLINE, MISSED, STARTED, TIME_ZERO, WAITING
from skttemu._table.grid import Grid
from skttemu._table.periods import read_periods
from skttemu._table.table import Table

from ._mechanisms import LOSS, POOLED, Kind, Mechanism, RiskRows


class Clones:
    """All arrays are in order of arm, person and time."""

    def __init__(self, table: Table, grid: Grid, loss_col: str | None, event_first: bool) -> None:
        self.table = table
        arm, self.arms = read_arms(table, "arm")
        self.periods = read_periods(table, "start", "stop", "event", grid, arm)
        self.runs = self.periods.runs
        self.period = self.periods.period
        self.arm = self.periods.sort(arm)
        self.weight = self.periods.sort(table.weights("sample_weight"))
        self._read_rules(needed=loss_col is None or "rule" in table.frame.columns)
        self.event_first = event_first
        # Only under event_first does a deviating row keep its weight.
        keeps_weight = self.event_first and TIME_ZERO not in self.rules
        self.fit_weight = self.weight if keeps_weight else self._weight_before_censoring()
        self.lost = np.zeros(len(table), bool) if loss_col is None else self._read_losses(loss_col)

    def _read_rules(self, needed: bool) -> None:
        table = self.table
        size = len(self.table)
        self.deviated = np.zeros(size, bool)
        self.rule = np.zeros(size, np.int8)
        self.rules = pd.Index([""])
        self.status = np.zeros(size, np.int8)
        self.timing = np.zeros(size, np.int8)
        self._due = np.zeros(0)
        if not needed:
            return
        if not {columns.ARM_COL, columns.RULE_COL, columns.DEVIATED_COL} <= set(table.frame.columns):
            raise ValueError(
                "Columns 'arm', 'rule' and 'deviated' are needed. Put CloneCensorTransformer before this step, or "
                "set loss_col to weight for loss to follow-up alone."
            )
        self.deviated = self.periods.sort(table.flags("deviated"))
        self.rules = pd.Index(dict.fromkeys(["", *encode(table.column("rule"))[1]]), dtype=object)
        self.rule = self._codes("rule", self.rules)
        table.reject(
            self.deviated & ~self.runs.is_last, "deviated", "a deviation before the clone's last row",
            "End each clone at its deviation.", self.periods.rows,
        )  # fmt: skip
        if columns.STATUS_COL in table.frame.columns:
            self.status = self._codes(columns.STATUS_COL, pd.Index(columns.STATUSES))
            self.timing = self._codes(columns.TIMING_COL, pd.Index(columns.TIMINGS))
            due = table.column(columns.DUE_COL)
            self._due = due.to_numpy() if due.dtype == np.float32 else table.numbers(columns.DUE_COL, missing=True)

    def due(self, at: Array) -> Array:
        """The time by which the clones on these sorted rows must start."""
        return self._due[self.periods.rows[at]].astype(float)

    def _codes(self, name: str, known: pd.Index) -> Array:
        """Positions in `known`, whose first label is "". That is read from CSV as a missing value."""
        codes, seen = encode(self.table.column(name))
        codes = np.append(known.get_indexer(seen.astype(object)), 0).astype(np.int8)[codes]
        self.table.reject(codes < 0, name, "a value that cloning does not write", f"Use one of {list(known)}.")
        return self.periods.sort(codes)

    def _read_losses(self, loss_col: str) -> Array:
        lost = self.periods.sort(self.table.flags(loss_col))
        self.table.reject(
            lost & ~self.runs.is_last, loss_col, "a loss to follow-up before the person's last row",
            f"Flag the last row alone; PeriodSplitter(end_cols=[{loss_col!r}]) keeps it there.", self.periods.rows,
        )  # fmt: skip
        return lost

    def _weight_before_censoring(self) -> Array:
        """The weights with those of deviating rows restored, following any rescaling since cloning."""
        incoming = self.table.optional(columns.INCOMING_COL, columns.INCOMING_COL)
        if incoming is None and np.array_equal(self.weight, ~self.deviated):
            return np.broadcast_to(1.0, len(self.weight))
        given = self.periods.sort(self.table.weights(incoming))
        known = ~self.deviated & (given > 0)
        scale = self.weight[known] / given[known]
        if not len(scale) or np.ptp(scale) <= 1e-12 * scale[0]:
            return given * (scale[0] if len(scale) else 1.0)
        timeline = self.periods.timeline
        own_scale = np.full(self.table.n_timelines, np.nan)
        own_scale[timeline[known]] = scale
        restored = np.where(given > 0, given * own_scale[timeline], 0.0)
        self.table.reject(
            np.isnan(restored) | (known & ~np.isclose(restored, self.weight, rtol=1e-9, atol=0)), "sample_weight",
            "a weight that was changed after cloning", "Add your own weights before CloneCensorTransformer, "
            "and use one IPCWeighter.", self.periods.rows,
        )  # fmt: skip
        return restored

    @property
    def model_table(self) -> Table:
        """The table on which the formulas are evaluated."""
        return self.table

    @cached_property
    def weighted(self) -> Array:
        """Rows of clones that have any weight."""
        return self.runs.spread(np.maximum.reduceat(self.fit_weight, self.runs.first) > 0)

    @cached_property
    def checked(self) -> Array:
        """Rows on which adherence was checked."""
        return (~self.runs.is_last | self.deviated) if self.event_first else np.ones(len(self.arm), bool)

    @cached_property
    def time_zero_row(self) -> Array:
        """For each timeline, a first row of it in the table."""
        rows = np.zeros(self.table.n_timelines, np.intp)
        rows[self.periods.timeline[self.runs.first]] = self.periods.rows[self.runs.first]
        return rows

    def in_arm(self, arm: Any) -> Array:
        """The arm's rows, less those of clones that have no weight."""
        first, end = np.searchsorted(
            self.arm, np.array([0, 1], self.arm.dtype) + self.arms.get_indexer([arm])[0].item()
        )
        here = np.zeros(len(self.arm), bool)
        here[first:end] = self.weighted[first:end]
        return here

    def under(self, rule: str) -> Array:
        return self.rule == self.rules.get_indexer([rule])[0]

    def rules_in(self, arm: Any) -> list[str]:
        used = np.bincount(self.rule[self.in_arm(arm)], minlength=len(self.rules)) > 0
        rules = [rule for rule in self.rules[used] if rule != ""]
        if {POOLED, LOSS} & set(rules):
            raise ValueError(f"The rule names {POOLED!r} and {LOSS!r} are reserved. Rename the rule.")
        return rules

    def mechanisms(self, pooled: bool, loss: bool, stabilize: bool) -> list[Mechanism]:
        """Every model that is needed."""
        found = []
        for arm in self.arms.tolist():
            rules = self.rules_in(arm)
            if pooled and (self.timing[self.in_arm(arm)] == columns.UNIFORM).any():
                raise ValueError("timing='uniform' has its own model of starting. Use it with risk_set='at_risk'.")
            if pooled and TIME_ZERO in rules:
                raise ValueError("grace_period=0 has its own model of time zero. Use it with risk_set='at_risk'.")
            is_pooled = pooled and (len(rules) > 1 or DEADLINE in rules)
            found += self._pooled_mechanisms(arm) if is_pooled else self._rule_mechanisms(arm, rules)
            if loss:
                found.append(self._loss_mechanism(arm))
            if stabilize:
                found += self._numerators(arm, [POOLED, LOSS] if loss else [POOLED])
        return found

    def _pooled_mechanisms(self, arm: Any) -> list[Mechanism]:
        deadlines = np.unique(self.period[self.in_arm(arm) & self.under(DEADLINE)])
        return [Mechanism(arm, POOLED, periods=tuple(deadlines.tolist()))]

    def _rule_mechanisms(self, arm: Any, rules: list[str]) -> list[Mechanism]:
        here = self.in_arm(arm)
        has_plain_deadline = (here & self.under(DEADLINE) & (self.status == 0)).any()
        found = [Mechanism(arm, rule) for rule in rules if rule != DEADLINE or has_plain_deadline]
        if (here & (self.status == STARTED)).any():
            found.insert(0, Mechanism(arm, DEADLINE, Kind.START_CHECK, timing=columns.UNIFORM))
        return found

    def _loss_mechanism(self, arm: Any) -> Mechanism:
        """Loss is modelled in the population that follows the strategy."""
        return Mechanism(arm, LOSS, follows_adherence=True)

    def _numerators(self, arm: Any, rules: list[str]) -> list[Mechanism]:
        found = []
        for rule in rules:
            # Periods in which everyone stays, or nobody does, need no numerator.
            risk = self.at_risk(Mechanism(arm, rule, Kind.NUMERATOR, tuple(range(self.period.max() + 1))))
            both = np.intersect1d(risk.period[risk.stay], risk.period[~risk.stay])
            if len(both):
                found.append(Mechanism(arm, rule, Kind.NUMERATOR, tuple(both.tolist())))
        return found

    def at_risk(self, mechanism: Mechanism) -> RiskRows:
        at = np.flatnonzero(self._concerns(mechanism) & self.in_arm(mechanism.arm))
        nowhere = len(self.arm)
        # Where a check comes as the period ends, the next row gains.
        if (self.event_first and mechanism.rule != TIME_ZERO) or mechanism.rule == LOSS:
            target = np.where(self.runs.is_last[at], nowhere, at + 1)
        else:
            target = np.where(self.deviated[at], nowhere, at)
        if mechanism.is_start:
            periods_left = np.round(self.due(at) / self.periods.grid.length) - self.period[at]
            return self._risk_rows(at, self.status[at] == STARTED, target, chance=1 / periods_left)
        if mechanism.rule == LOSS:
            return self._risk_rows(at, ~self.lost[at], target)
        # A clone that only missed a uniform deadline has kept this rule.
        missed = (self.status[at] == MISSED) & (not mechanism.numerator)
        return self._risk_rows(at, ~self.deviated[at] | missed, target)

    def _concerns(self, mechanism: Mechanism) -> Array:
        """The rows, of any arm, on which a clone could be censored in this way."""
        listed = np.isin(self.period, mechanism.periods) if mechanism.periods else False
        if mechanism.rule == LOSS:
            could_be_lost = ~self.periods.event & ((self.event_first & ~self.under(TIME_ZERO)) | ~self.deviated)
            return could_be_lost & listed if mechanism.numerator else could_be_lost
        if mechanism.rule == POOLED:
            in_listed_period = listed & self.checked
            return in_listed_period if mechanism.numerator else in_listed_period | ~self.under("")
        if mechanism.is_start:
            return self.status > 0
        if mechanism.rule == DEADLINE:
            return self.under(DEADLINE) & (self.status == 0)
        return self.under(mechanism.rule)

    def _risk_rows(self, at: Array, stay: Array, target: Array, **further: Array) -> RiskRows:
        periods = self.periods
        timeline = periods.timeline[at]
        person = self.table.person_of(timeline)
        return RiskRows(
            table=self.model_table,
            time_zero_row=self.time_zero_row,
            period_length=periods.grid.length,
            rows=at if periods.in_order else periods.rows[at],
            at=at,
            timeline=timeline,
            person=person,
            group=person,
            period=self.period[at],
            stay=stay,
            weight=self.fit_weight[at],
            target=target.astype(np.uint32),
            **further,
        )

    def deadline_counts(self, arm: Any) -> tuple[int, int]:
        """How many of the arm's clones meet a deadline by starting, and how many miss one."""
        here = self.in_arm(arm)
        plain = here & self.under(DEADLINE) & (self.status == 0)
        started = (plain & ~self.deviated) | (here & (self.status == STARTED))
        missed = (plain & self.deviated) | (here & (self.status == MISSED))
        return int(started.sum()), int(missed.sum())

    @cached_property
    def closes_period(self) -> Array:
        """The rows that stand for their period in summaries of the weights."""
        return np.ones(len(self.arm), bool)

    @property
    def is_waiting(self) -> Array:
        return self.status == WAITING
