"""Clones that were censored at exact times, and the rows that each censoring model is about.

A rule can be broken at the moment when it comes into force, by many at once, and at any time after that. The first
gets a probability and the second a rate.
"""

from functools import cached_property
from typing import Any

import numpy as np

from skttemu._common.coding import encode
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table import columns
from skttemu._table.columns import DEADLINE, MISSED, NATURAL, STARTED, UNIFORM, WAITING
from skttemu._table.grid import Grid
from skttemu._table.periods import DatedPeriods
from skttemu._table.table import Table

from ._clones import Clones
from ._mechanisms import LOSS, POOLED, Kind, Mechanism, RiskRows


class DatedClones(Clones):
    periods: DatedPeriods

    def __init__(self, table: Table, grid: Grid, loss_col: str | None, time_step: float) -> None:
        """`time_step` is the resolution of the dates."""
        super().__init__(table, grid, loss_col, event_first=False)
        self.time_step = time_step

    def _read_rules(self, needed: bool) -> None:
        super()._read_rules(needed=True)
        self.table.column(columns.STATUS_COL)
        # A rule may come into force on a row and lapse at once, so that no row is under it.
        self.rules = self.rules.union(encode(self.table.column(columns.OPENING_COL))[1].astype(object), sort=False)
        self.opening = self._codes(columns.OPENING_COL, self.rules)

    def _read_losses(self, loss_col: str) -> Array:
        # Cutting a row copies its flag to each piece, but the loss happens when follow-up ends.
        flagged = self.periods.sort(self.table.flags(loss_col))
        self.table.reject(
            flagged & ~self.runs.is_last & ~np.roll(flagged, -1), loss_col,
            "a loss to follow-up before the person's last row", "Flag the last row alone.", self.periods.rows,
        )  # fmt: skip
        if self.table.has_trials:  # a row that their horizon cut short may have kept the flag of a later loss
            flagged &= self.periods.stop < self.periods.stop.max()
        return flagged & self.periods.sort(self.table.flags(columns.FOLLOW_UP_END_COL)) & ~self.periods.event

    @cached_property
    def model_table(self) -> Table:
        """With the period's start and stop for the row's.

        A deviation starts a row, so a row's own start would give deviations away, and would depend on how the user
        happened to cut their records.
        """
        frame = self.table.frame.copy(deep=False)
        length = self.periods.grid.length
        # Four bytes a row where they will do.
        length = int(length) if length.is_integer() and self.periods.stop.max() + length < 2**31 else length
        frame["start"] = self.periods.unsort(self.period) * length
        frame["stop"] = frame["start"] + length
        return self.table.with_frame(frame)

    @cached_property
    def closes_period(self) -> Array:
        """The rows that reach the end of their period, or the horizon."""
        periods = self.periods
        ends = np.minimum(periods.grid.ends(self.period.max() + 1), periods.stop.max())
        return (periods.stop > ends[self.period] - periods.grid.slack) & ~self.deviated

    def opens(self, rule: str) -> Array:
        return self.opening == self.rules.get_indexer([rule])[0]

    def rules_in(self, arm: Any) -> list[str]:
        opened = np.bincount(self.opening[self.in_arm(arm)], minlength=len(self.rules)) > 0
        return list(dict.fromkeys([*super().rules_in(arm), *self.rules[1:][opened[1:]]]))

    def _rule_mechanisms(self, arm: Any, rules: list[str]) -> list[Mechanism]:
        starting = self._start_mechanisms(arm) if DEADLINE in rules else []
        found = list(starting)
        for rule in (rule for rule in rules if rule != DEADLINE):
            # Being off treatment as grace ends depends on when it began, and so do the weights of starting.
            # Only a model that is fitted under them hands on the right weight.
            after_starts = bool(starting) and bool((self.in_arm(arm) & self.opens(rule) & ~self.runs.is_first).any())
            found.append(Mechanism(arm, rule, Kind.CHECK, follows_adherence=after_starts))
            found.append(Mechanism(arm, rule, Kind.RATE))
        return found

    def _start_mechanisms(self, arm: Any) -> list[Mechanism]:
        """None where nobody starts, since nobody could then take over the weight of those who wait."""
        found = []
        for timing in (NATURAL, UNIFORM):
            here = self.in_arm(arm) & (self.timing == timing)
            starts = self.periods.start[here & (self.status == STARTED)]
            if timing == NATURAL and not (here & (self.status == MISSED)).any():
                continue  # everyone starts in time anyway
            apart = bool(timing == UNIFORM and (starts == 0).any())
            if apart:
                found.append(Mechanism(arm, DEADLINE, Kind.START_CHECK, timing=timing))
            if (starts[starts > 0] if apart else starts).size:
                found.append(Mechanism(arm, DEADLINE, Kind.START_RATE, timing=timing, after_time_zero=apart))
        return found

    def _pooled_mechanisms(self, arm: Any) -> list[Mechanism]:
        due = np.unique(self.due(np.flatnonzero(self.in_arm(arm) & (self.status > 0)))) / self.periods.grid.length
        if not np.allclose(due, np.round(due), rtol=0, atol=1e-5):
            raise ValueError("risk_set='pooled' needs deadlines at the ends of periods. Use risk_set='at_risk'.")
        periods = tuple(np.round(due).astype(int).tolist())
        return [Mechanism(arm, POOLED, Kind.CHECK, periods), Mechanism(arm, POOLED, Kind.RATE, periods)]

    def _loss_mechanism(self, arm: Any) -> Mechanism:
        return Mechanism(arm, LOSS, Kind.RATE)

    def at_risk(self, mechanism: Mechanism) -> RiskRows:
        here = self.in_arm(mechanism.arm)
        if mechanism.numerator:
            return self._clone_periods(mechanism, here)
        if mechanism.is_start:
            return self._waiting_rows(mechanism, here & (self.timing == mechanism.timing))
        if mechanism.rule == LOSS:
            at = np.flatnonzero(here & ~self.deviated)
            return self._person_time(at, ~self.lost[at], self.periods.stop[at] - self.periods.start[at])
        if mechanism.rule == POOLED:
            checked = (self.opening > 0) | (self.periods.opens_period & np.isin(self.period, mechanism.periods))
            under = ~self.under("") & ~self.under(DEADLINE)
        else:
            checked = self.opens(mechanism.rule)
            under = self.under(mechanism.rule)
        if mechanism.kind is Kind.CHECK:
            at = np.flatnonzero(here & checked)
            return self._risk_rows(at, ~self.deviated[at], np.where(self.deviated[at], len(self.arm), at))
        at = np.flatnonzero(here & under & ~(self.deviated & checked))
        return self._person_time(at, ~self.deviated[at], self.periods.stop[at] - self.periods.start[at])

    def _person_time(self, at: Array, stay: Array, exposure: Array, **further: Array) -> RiskRows:
        return self._risk_rows(at, stay, at, start=self.periods.start[at], exposure=exposure, **further)

    def _waiting_rows(self, mechanism: Mechanism, here: Array) -> RiskRows:
        waiting = here & (self.status == WAITING)
        started = here & (self.status == STARTED)
        if mechanism.kind is Kind.START_CHECK:
            # Time zero stands for the first day, which gets its even share of the starts.
            at = np.flatnonzero((waiting | started) & self.runs.is_first)
            return self._risk_rows(at, started[at], at, chance=self.time_step / self.due(at))
        if mechanism.after_time_zero:
            started &= ~self.runs.is_first
        at = np.flatnonzero(waiting | started)
        start = self.periods.start[at]
        exposure = (self.periods.stop[at] - start) * waiting[at]
        return self._person_time(at, waiting[at], exposure, time_left=self.due(at) - start)

    def _clone_periods(self, mechanism: Mechanism, here: Array) -> RiskRows:
        """A row for each clone and period. A numerator is constant within a period, and so moves no weight in it."""
        periods = Runs(np.cumsum(self.periods.opens_period))
        chosen = here[periods.first] & np.isin(self.period[periods.first], mechanism.periods)
        at = periods.first[chosen]
        last = periods.last[chosen]
        censored = self.lost if mechanism.rule == LOSS else self.deviated
        return self._risk_rows(at, ~censored[last], at)
