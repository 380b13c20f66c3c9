"""A cloned table as arrays, and the rows that each censoring model is about."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.clones import INCOMING_COL, read_arms
from .._core.periods import Grid, read_periods
from .._core.runs import Runs
from .._core.table import Table
from .._core.types import Array

POOLED, LOSS, DEADLINE = "any", "loss", "deadline"


@dataclass(frozen=True)
class Mechanism:
    """One way of being censored in one arm. `periods` holds those of pooled deadlines, or of a numerator."""

    arm: Any
    rule: str
    numerator: bool = False
    periods: tuple[int, ...] = ()

    @property
    def is_loss(self) -> bool:
        return self.rule == LOSS and not self.numerator

    def __str__(self) -> str:
        kind = "stabilising" if self.numerator else "censoring"
        return f"the {kind} model of arm {self.arm!r}, rule {self.rule!r}"


@dataclass
class RiskRows:
    """The rows at risk of one mechanism, in order of person and period."""

    table: Table
    rows: Array  # in the table
    at: Array  # among the sorted rows
    runs: Runs
    person: Array
    period: Array
    stay: Array
    weight: Array
    target: Array  # the sorted row from which the probability acts; one past the end if there is none


class Clones:
    """All arrays are in order of arm, person and period."""

    def __init__(self, table: Table, grid: Grid, loss_col: str | None, event_first: bool | None) -> None:
        self.table = table
        arm, self.arms = read_arms(table, "arm")
        self.periods = read_periods(table, "start", "stop", "event", grid, arm)
        rows, self.runs = self.periods.rows, self.periods.runs
        self.arm, self.period = arm[rows], self.periods.period
        self.weight = table.weights("sample_weight")[rows]
        self.deviated, self.rule, self.rules = np.zeros(len(rows), bool), np.zeros(len(rows), int), pd.Index([""])
        if loss_col is None or "rule" in table.frame.columns:
            if not {"arm", "rule", "deviated"} <= set(table.frame.columns):
                raise ValueError(
                    "Columns 'arm', 'rule' and 'deviated' are needed. Put CloneCensorTransformer before this step."
                )
            self.deviated = table.flags("deviated")[rows]
            rule, self.rules = table.labels("rule")
            self.rule = rule[rows]
        table.reject(
            self.deviated & ~self.runs.is_last, "deviated", "a deviation before the clone's last row",
            "End each clone at its deviation.", rows,
        )  # fmt: skip
        # Only under event_first does a deviating row keep its weight.
        self.event_first = bool(self.weight[self.deviated].any()) if event_first is None else event_first
        self.fit_weight = self.weight if self.event_first else self._weight_before_censoring()
        if loss_col is not None:
            self.lost = table.flags(loss_col)[rows]
            table.reject(
                self.lost & ~self.runs.is_last, loss_col, "a loss to follow-up before the person's last row",
                f"Flag the last row alone; PeriodSplitter(end_cols=[{loss_col!r}]) keeps it there.", rows,
            )  # fmt: skip

    def _weight_before_censoring(self) -> Array:
        """The weights with those of deviating rows restored, following any rescaling since cloning."""
        given = self.table.weights(INCOMING_COL if INCOMING_COL in self.table.frame.columns else None)
        given = given[self.periods.rows]
        known = ~self.deviated & (given > 0)
        scale = self.weight[known] / given[known]
        if not len(scale) or np.ptp(scale) <= 1e-12 * scale[0]:
            return given * (scale[0] if len(scale) else 1.0)
        person = self.periods.person
        per_person = np.full(len(self.table.people), np.nan)
        per_person[person[known]] = scale
        restored = np.where(given > 0, given * per_person[person], 0.0)
        self.table.reject(
            np.isnan(restored) | (known & ~np.isclose(restored, self.weight, rtol=1e-9, atol=0)), "sample_weight",
            "a weight that was changed after cloning", "Add your own weights before CloneCensorTransformer, "
            "and use one IPCWeighter.", self.periods.rows,
        )  # fmt: skip
        return restored

    def weighted_table(self, weight: Array) -> pd.DataFrame:
        frame = self.table.frame.take(np.arange(len(weight)))  # one copy, where copy() would make three
        frame["sample_weight"] = self.periods.unsort(weight)
        return frame

    @cached_property
    def weighted(self) -> Array:
        """Rows of clones that have any weight."""
        return self.runs.spread(np.maximum.reduceat(self.fit_weight, self.runs.first) > 0)

    @cached_property
    def checked(self) -> Array:
        """Rows on which adherence was checked."""
        return (~self.runs.is_last | self.deviated) if self.event_first else np.ones(len(self.arm), bool)

    def in_arm(self, arm: Any) -> Array:
        return self.arm == self.arms.get_indexer([arm])[0]

    def under(self, rule: str) -> Array:
        return self.rule == self.rules.get_indexer([rule])[0]

    def mechanisms(self, pooled: bool, loss: bool, stabilize: bool) -> list[Mechanism]:
        found = []
        for arm in self.arms.tolist():
            here = self.in_arm(arm) & self.weighted
            used = np.bincount(self.rule[here], minlength=len(self.rules)) > 0
            rules = [rule for rule in self.rules[used] if rule != ""]
            if {POOLED, LOSS} & set(rules):
                raise ValueError(f"The rule names {POOLED!r} and {LOSS!r} are reserved. Rename the rule.")
            if pooled and (len(rules) > 1 or DEADLINE in rules):
                deadlines = np.unique(self.period[here & self.under(DEADLINE)])
                found.append(Mechanism(arm, POOLED, periods=tuple(deadlines.tolist())))
            else:
                found += [Mechanism(arm, rule) for rule in rules]
            if loss:
                found.append(Mechanism(arm, LOSS))
            for rule in [POOLED, LOSS][: stabilize * (1 + loss)]:
                # Periods in which everyone stays, or nobody does, need no numerator.
                risk = self.at_risk(Mechanism(arm, rule, True, tuple(range(self.period.max() + 1))))
                both = np.intersect1d(risk.period[risk.stay], risk.period[~risk.stay])
                found += [Mechanism(arm, rule, True, tuple(both.tolist()))] if len(both) else []
        return found

    def at_risk(self, mechanism: Mechanism) -> RiskRows:
        listed = np.isin(self.period, mechanism.periods) if mechanism.periods else False
        if mechanism.rule == LOSS:
            chosen = ~self.periods.event & (self.event_first | ~self.deviated)
            chosen &= listed if mechanism.numerator else True
        elif mechanism.rule == POOLED:
            chosen = (listed & self.checked) | (False if mechanism.numerator else ~self.under(""))
        else:
            chosen = self.under(mechanism.rule)
        at = np.flatnonzero(chosen & self.in_arm(mechanism.arm) & self.weighted)
        stay = ~(self.lost if mechanism.rule == LOSS else self.deviated)[at]
        if self.event_first or mechanism.rule == LOSS:
            target = np.where(self.runs.is_last[at], len(self.arm), at + 1)
        else:
            target = np.where(stay, at, len(self.arm))
        person = self.periods.person[at]
        return RiskRows(
            self.table, self.periods.rows[at], at, Runs(person), person, self.period[at], stay,
            self.fit_weight[at], target.astype(np.uint32),
        )  # fmt: skip
