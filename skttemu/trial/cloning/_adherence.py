"""One strategy applied to everyone's history: the rows that each clone keeps, and the rule that each can break."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from skttemu._common.arguments import check_positive
from skttemu._common.runs import Runs, expand, ranges
from skttemu._common.types import Array
from skttemu._table.columns import DEADLINE, MISSED, NATURAL, STARTED, TIME_ZERO, UNIFORM, WAITING
from skttemu._table.grid import GRID_TOLERANCE
from skttemu._table.periods import Periods
from skttemu.trial.strategies import History, Rule, Strategy

# While a clone waits to start, its weight falls to zero. Kaplan-Meier and Cox take a weight to be constant within a
# row, so the wait is cut into this many rows.
_WAITING_ROWS = 6


@dataclass
class Adherence:
    """An arm's rows. Rules are numbered by their place in the list of all arms' rule names, 0 for none."""

    kept: Array  # positions in the history
    rule: Array
    deviated: Array
    opening: Array
    status: Array
    timing: Array
    due: Array
    start: Array  # these two serve dated rows alone, as a period table's rows keep their own
    stop: Array

    @classmethod
    def blank(cls, start: Array, stop: Array) -> "Adherence":
        size = len(start)
        rule, opening, status, timing = np.zeros((4, size), np.int8)
        return cls(
            np.arange(size, dtype=np.min_scalar_type(-size - 1)),
            rule,
            np.zeros(size, bool),
            opening,
            status,
            timing,
            np.full(size, np.nan),
            start,
            stop,
        )

    @classmethod
    def joined(cls, arms: Sequence["Adherence"]) -> "Adherence":
        return cls(*(np.concatenate([getattr(arm, field.name) for arm in arms]) for field in fields(cls)))

    def take(self, rows: Array) -> "Adherence":
        return Adherence(*(getattr(self, field.name).take(rows) for field in fields(self)))

    def until_deviation(self, runs: Runs, within: Array | bool = True) -> "Adherence":
        return self.take(_until_deviation(self.deviated, runs, within))


def _until_deviation(deviated: Array, runs: Runs, within: Array | bool) -> Array:
    """Each run's rows up to and including its first deviation."""
    last = np.minimum(runs.first_where(deviated), runs.last)
    rows = ranges(runs.first, last - runs.first + 1)
    return rows if np.all(within) else rows[np.broadcast_to(within, len(deviated))[rows]]


def checked_rules(strategy: Strategy, arm: Any, history: History) -> list[Rule]:
    """The strategy's rules, with an array of True or False for both conditions."""
    size = len(history.period)
    result = []
    for rule in strategy.rules(history):
        masks = [np.asarray(values) for values in (rule.applies, rule.broken)]
        if not rule.name or any(mask.dtype != bool or mask.shape not in ((), (size,)) for mask in masks):
            raise ValueError(
                f"Rule {rule.name!r} of arm {arm!r} needs a name, and one True or False per row of the history."
            )
        if rule.uniform_over is not None:
            check_positive("uniform_over", rule.uniform_over)
            if rule.name != DEADLINE:
                raise ValueError(f"Rule {rule.name!r} of arm {arm!r} has uniform_over, so name it {DEADLINE!r}.")
        check_positive("allowed", rule.allowed)
        if rule.allowed > 1:
            raise ValueError(f"Rule {rule.name!r} of arm {arm!r} has allowed={rule.allowed}. It is at most one period.")
        history._periods.grid.check_can_cut(
            f"the time that rule {rule.name!r} allows", _time_allowed(rule, history._periods)
        )
        applies, broken = (np.broadcast_to(mask, size) for mask in masks)
        result.append(replace(rule, applies=applies, broken=broken))
    return result


def _time_allowed(deadline: Rule, periods: Periods) -> float:
    return (deadline.uniform_over or deadline.allowed) * periods.grid.length


def _first_to_apply(rules: Sequence[Rule], names: list[str], size: int, checked: Any = None) -> tuple[Array, Array]:
    """Each row's rule, and whether it breaks any that applies."""
    number = np.zeros(size, np.int8)
    broken = np.zeros(size, bool)
    for rule in rules:
        applies = rule.applies if rule.name == TIME_ZERO or checked is None else rule.applies & checked
        number += (applies & (number == 0)) * np.int8(names.index(rule.name))
        broken |= applies & rule.broken
    return number, broken


def _stretches(applies: Array, runs: Runs) -> tuple[Array, Runs]:
    """The rows on which a rule applies, and their unbroken stretches."""
    rows = np.flatnonzero(applies)
    begins = runs.is_first[rows] | ~applies[rows - 1]
    return rows, Runs(np.cumsum(begins))


def _next_due(time: Array, began: Array, allowed: float) -> Array:
    """When a deadline that has applied since `began` next falls due. One that goes on applying then begins anew."""
    return began + (np.floor((time - began) / allowed + GRID_TOLERANCE) + 1) * allowed


def _mark_waiting(result: Adherence, deadline: Rule, applies: Array, periods: Periods) -> None:
    """Fill in the status and due time of the rows up to, and including, that on which a clone starts."""
    rows, stretches = _stretches(applies, periods.runs)
    allowed = _time_allowed(deadline, periods)
    due = _next_due(result.start[rows], stretches.spread(result.start[rows[stretches.first]]), allowed)
    rounds = Runs(np.cumsum(stretches.is_first | (due != np.roll(due, 1))))
    starts = ~deadline.broken[rows]
    pending = rounds.sum_before(starts) == 0
    rows = rows[pending]
    result.status[rows] = np.where(starts[pending], STARTED, WAITING)
    result.due[rows] = due[pending]
    result.timing[rows] = NATURAL if deadline.uniform_over is None else UNIFORM


def _end_waiting(result: Adherence, rows: Array) -> None:
    result.status[rows] = 0
    result.timing[rows] = 0
    result.due[rows] = np.nan


def follow_periods(rules: list[Rule], names: list[str], periods: Periods, within: Array, checked: Array) -> Adherence:
    """For a period table. `checked` marks the rows on which adherence is judged."""
    grid = periods.grid
    size = len(periods.rows)
    spread_out = [rule for rule in rules if (rule.uniform_over or 1) > 1]
    others = [rule for rule in rules if (rule.uniform_over or 1) == 1]
    number, deviated = _first_to_apply(others, names, size, checked)
    if not spread_out:  # nobody waits, so only the rows that are kept need describing
        kept = _until_deviation(deviated, periods.runs, within)
        none, never = np.zeros(len(kept), np.int8), np.full(len(kept), np.nan, np.float32)
        return Adherence(kept, number[kept], deviated[kept], none, none, none, never, np.zeros(0), np.zeros(0))
    result = Adherence.blank(periods.period * grid.length, (periods.period + 1) * grid.length)
    result.rule = number
    result.deviated = deviated
    for deadline in spread_out:
        _mark_waiting(result, deadline, deadline.applies & checked, periods)
    _end_waiting(result, result.deviated)
    missed = (result.status == WAITING) & (result.stop > result.due - grid.slack)
    result.status[missed] = MISSED
    result.deviated |= missed
    result.rule[(result.status > 0) & (result.rule == 0)] = names.index(DEADLINE)
    return result.until_deviation(periods.runs, within)


@dataclass
class RulesInForce:
    """A strategy's rules as each row starts, and while it lasts.

    They differ on the row that changes what has happened: someone who starts the right drug could have started a
    wrong one at that moment, but not afterwards.
    """

    at_start: list[Rule]
    under_way: list[Rule]

    @classmethod
    def of(cls, strategy: Strategy, arm: Any, history: History) -> "RulesInForce":
        history._under_way = history._looked_back = False
        at_start = checked_rules(strategy, arm, history)
        if not history._looked_back:
            return cls(at_start, at_start)
        history._under_way = True
        return cls(at_start, checked_rules(strategy, arm, history))

    def clocks(self, pieces: Periods) -> list[Array]:
        """For each deadline, the origin of a clock that ticks as it falls due; NaN on the rows of others."""
        clocks = []
        for rule in self.at_start:
            if rule.name == DEADLINE:
                rows, stretches = _stretches(rule.applies, pieces.runs)
                began = stretches.spread(pieces.start[rows[stretches.first]])
                clocks.append(np.full(len(pieces.rows), np.nan))
                clocks[-1][rows] = (
                    _next_due(pieces.start[rows], began, _time_allowed(rule, pieces)) - pieces.grid.length
                )
        return clocks


def follow_dates(rules: RulesInForce, names: list[str], pieces: Periods, time_step: float) -> Adherence:
    """For dated rows. A clone ends as the first row that breaks a rule starts."""
    runs = pieces.runs
    size = len(pieces.rows)
    result = Adherence.blank(pieces.start, pieces.stop)
    at_start, broken = _first_to_apply([rule for rule in rules.at_start if rule.name != DEADLINE], names, size)
    under_way, broken_later = _first_to_apply([rule for rule in rules.under_way if rule.name != DEADLINE], names, size)
    result.deviated = broken | broken_later
    # A rule that holds once the row is under way is checked at that moment, for those who keep it too.
    at_start = np.where(at_start == 0, under_way, at_start)
    result.rule = np.where(result.deviated, at_start, under_way)
    result.opening = at_start * (at_start != runs.previous(under_way, 0))

    deadlines = [rule for rule in rules.at_start if rule.name == DEADLINE]
    for deadline in deadlines:
        _mark_waiting(result, deadline, deadline.applies, pieces)
    if deadlines:
        # Whoever is still waiting when time is up deviates as their next row starts, whatever that row holds.
        waiting = np.flatnonzero((result.status == WAITING) & ~runs.is_last)
        overdue = waiting[result.stop[waiting] > result.due[waiting] - pieces.grid.slack]
        timing = result.timing[overdue]
        due = result.due[overdue]
        missed = overdue + 1
        _end_waiting(result, result.deviated)
        result.status[missed] = MISSED
        result.timing[missed] = timing
        result.due[missed] = due
        result.deviated[missed] = True
        result.rule[missed] = result.opening[missed] = 0
        result.rule[(result.status > 0) & (result.rule == 0)] = names.index(DEADLINE)

    result = result.until_deviation(runs)
    result.stop = np.where(result.deviated, result.start, result.stop)
    if not deadlines:
        return result
    allowed = min(_time_allowed(deadline, pieces) for deadline in deadlines)
    whole_steps = max(round(allowed / _WAITING_ROWS / time_step), 1)
    return _cut_waiting_rows(result, whole_steps * time_step, pieces.grid.slack)


def _cut_waiting_rows(arm: Adherence, length: float, slack: float) -> Adherence:
    """Cut them at every `length` before the due time."""
    waiting = np.flatnonzero(arm.status == WAITING)
    steps_left_at_start = np.ceil((arm.due[waiting] - arm.start[waiting] - slack) / length)
    steps_left_at_stop = np.floor((arm.due[waiting] - arm.stop[waiting] + slack) / length)
    n_parts = np.ones(len(arm.kept), np.int64)
    steps_left = np.zeros(len(arm.kept))
    n_parts[waiting] = np.maximum(steps_left_at_start - steps_left_at_stop, 1)
    steps_left[waiting] = steps_left_at_start
    row, part = expand(n_parts)
    result = arm.take(row)
    later = np.flatnonzero(part)
    result.start[later] = result.due[later] - (steps_left[row[later]] - part[later]) * length
    result.stop[later - 1] = result.start[later]
    result.opening[later] = 0
    return result
