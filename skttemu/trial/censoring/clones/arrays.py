"""A cloned table as arrays: its checks and its spans."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.columns import DEADLINE, MISSED, STARTED
from skttemu._table.periods import Periods
from skttemu._table.table import Table
from skttemu._table.treatment import drug_codes

from .clocks import Clock


@dataclass
class Clones:
    """Arrays are in order of arm, person and time. Rules are numbered by their place in `rules`, 0 for none."""

    table: Table
    model_table: Table  # the one on which formulas are evaluated
    periods: Periods
    arms: pd.Index
    arm: Array
    weight: Array  # the table's own
    fit_weight: Array  # the same, as it was before a deviating row lost it
    rules: pd.Index
    rule: Array
    deviated: Array
    checked_rule: Array  # the rule that is checked at the row, whatever the data show
    event_first: bool  # whether that check follows the row's events; if not, it comes as the row starts
    has_spans: bool  # whether a clone can also be censored within a row, under its `rule`
    time_step: float  # the shortest time between two chances to deviate
    status: Array
    timing: Array
    due_by_row: Array  # in the table's order
    exit: Array  # the kind of loss, or the competing cause, that ends the row, from 1
    last_loss: float  # follow-up that ends from this time on is not lost
    clocks: dict[str, Clock]  # those on which to look for instants

    @property
    def runs(self) -> Runs:
        return self.periods.runs

    @property
    def period(self) -> Array:
        return self.periods.period

    @cached_property
    def weighted(self) -> Array:
        """Rows of clones that have any weight."""
        has_weight = self.fit_weight > 0
        return has_weight if has_weight.all() else self.runs.spread(np.logical_or.reduceat(has_weight, self.runs.first))

    @cached_property
    def time_zero_row(self) -> Array:
        """For each timeline, a first row of it in the table."""
        rows = np.zeros(self.table.n_timelines, np.intp)
        rows[self.periods.timeline[self.runs.first]] = self.periods.rows[self.runs.first]
        return rows

    @cached_property
    def closes_period(self) -> Array:
        """The rows that count until their period's end, or the horizon. They stand for it in summaries of weights."""
        periods = self.periods
        if not periods.grid.dated:  # each row then counts for a whole period
            return np.ones(len(self.arm), bool)
        until = periods.stop
        ends = np.minimum(periods.grid.ends(self.period.max() + 1), until.max())
        return (until > ends[self.period] - periods.grid.slack) & (periods.exposure > 0)

    @cached_property
    def treated(self) -> Array:
        return self.periods.sort(drug_codes(self.table) > 0)

    def due(self, at: Array) -> Array:
        """The time by which the clones on these sorted rows must start."""
        return self.due_by_row[self.periods.rows[at]].astype(float)

    def in_arm(self, arm: Any) -> Array:
        """The arm's rows, less those of clones that have no weight."""
        code = self.arms.get_loc(arm) if arm in self.arms else -1
        first, end = np.searchsorted(self.arm, np.array([code, code + 1], self.arm.dtype))
        here = np.zeros(len(self.arm), bool)
        here[first:end] = self.weighted[first:end]
        return here

    def under(self, rule: str) -> Array:
        return self.rule == self._number(rule)

    def checked_for(self, rule: str) -> Array:
        return self.checked_rule == self._number(rule)

    def _number(self, rule: str) -> int:
        return self.rules.get_loc(rule) if rule in self.rules else -1

    def rules_in(self, arm: Any) -> list[str]:
        here = self.in_arm(arm)
        # A rule may come into force on a row and lapse at once, so that it is checked there but no row is under it.
        used = [rule for has in (self.under, self.checked_for) for rule in self.rules[1:] if (here & has(rule)).any()]
        return list(dict.fromkeys(used))

    def deadline_counts(self, arm: Any) -> tuple[int, int]:
        """How many of the arm's clones meet a deadline by starting, and how many miss one."""
        here = self.in_arm(arm)
        checked = here & self.checked_for(DEADLINE)
        started = (checked & ~self.deviated) | (here & (self.status == STARTED))
        missed = (checked & self.deviated) | (here & (self.status == MISSED))
        return int(started.sum()), int(missed.sum())

    def cut(self, rows: Array, times: Array) -> "Clones":
        """The same clones with these sorted rows cut at these times, so that a check can come between two rows."""
        periods, source = self.periods.cut(rows, times)
        pieces = Runs(source)
        copied = ("arm", "weight", "fit_weight", "rule", "deviated", "status", "timing")
        clones = replace(self, periods=periods, **{name: getattr(self, name)[source] for name in copied})
        # What happens as a row starts stays with its first piece, and what happens as it ends with its last.
        clones.checked_rule = self.checked_rule[source] * pieces.is_first
        clones.exit = self.exit[source] * pieces.is_last
        has_started = (clones.status == STARTED) & ~pieces.is_first
        clones.status[has_started] = 0
        clones.rule[has_started & clones.under(DEADLINE)] = 0
        clones.clocks = {name: clock.renumbered(pieces.first) for name, clock in self.clocks.items()}
        return clones
