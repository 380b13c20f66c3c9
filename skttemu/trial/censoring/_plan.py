"""Which models a trial needs. It is settled on the full data, and replicates keep it."""

from dataclasses import replace
from typing import Any

import numpy as np

from skttemu._table.columns import DEADLINE, MISSED, NATURAL, TIME_ZERO, UNIFORM, WAITING
from skttemu.trial._learners.mechanisms import LOSS, POOLED, Kind, Mechanism, Stage

from ._risk_sets import at_risk, marked_checks, periods_at_risk, spans_of
from .clones.arrays import Clones
from .clones.clocks import TREATMENT
from .clones.exits import Exits
from .clones.instants import cut_at_instants, find_instants, instant_of

# If less than this share of the starts falls between the instants, people start at visits.
_BETWEEN_VISITS = 0.1


def plan_models(clones: Clones, exits: Exits, pooled: bool, stabilize: bool) -> list[Mechanism]:
    found = []
    for arm in clones.arms.tolist():
        rules = clones.rules_in(arm)
        if {POOLED, LOSS, *(kind.name for kind in exits.kinds)} & set(rules):
            raise ValueError(f"The rule names {POOLED!r} and {LOSS!r} are reserved. Rename the rule.")
        if pooled and (clones.timing[clones.in_arm(arm)] == UNIFORM).any():
            raise ValueError("timing='uniform' has its own model of starting. Use it with risk_set='at_risk'.")
        if pooled and TIME_ZERO in rules:
            raise ValueError("grace_period=0 has its own model of time zero. Use it with risk_set='at_risk'.")
        if pooled and (len(rules) > 1 or DEADLINE in rules):
            found += _models_of(clones, Mechanism(arm, POOLED, times=_deadlines(clones, arm)))
        else:
            found += _models_of_rules(clones, arm, rules)
        ways_out = _ways_out(clones, arm, exits)
        found += [model for way in ways_out for model in _models_of(clones, way)]
        if stabilize:
            found += [model for way in [Mechanism(arm, POOLED), *ways_out] for model in _numerator_of(clones, way)]
    return found


def with_checks_between_rows(clones: Clones, mechanisms: list[Mechanism]) -> Clones:
    """The clones with their rows cut wherever one of the instants falls within them."""
    return cut_at_instants(clones, [(spans_of(clones, m).rows, m.instants) for m in mechanisms if m.at_instants])


def _models_of(clones: Clones, way: Mechanism) -> list[Mechanism]:
    """For one way of being censored: a model of the checks that the table marks, of instants, and of the spans."""
    found = [way] if marked_checks(clones, way).any() else []
    spans = spans_of(clones, way)
    if not len(spans.rows):
        return found
    way = replace(way, instants=find_instants(clones, spans, list(clones.clocks)))
    return [*found, *[replace(way, at_instants=True)] * bool(way.instants), replace(way, kind=Kind.RATE)]


def _models_of_rules(clones: Clones, arm: Any, rules: list[str]) -> list[Mechanism]:
    starting = [model for timing in (NATURAL, UNIFORM) for model in _models_of_starting(clones, arm, timing)]
    found = list(starting)
    for rule in rules:
        way = Mechanism(arm, rule)
        if starting and _comes_after_starting(clones, way):
            # Stopping depends on how long ago one started, and so do the weights of starting. Only a model that is
            # fitted under them hands on the right weight.
            way = replace(way, stage=Stage.AFTER_STARTING, reweighted=True)
        found += _models_of(clones, way)
    return found


def _comes_after_starting(clones: Clones, way: Mechanism) -> bool:
    rows = spans_of(clones, way).rows
    waiting = np.append(np.flatnonzero(clones.status == WAITING), len(clones.arm))
    next_wait = waiting[np.searchsorted(waiting, rows)]
    return bool(len(rows)) and not (next_wait <= clones.runs.spread(clones.runs.last)[rows]).any()


def _models_of_starting(clones: Clones, arm: Any, timing: int) -> list[Mechanism]:
    """None where nobody starts, since nobody could then take over the weight of those who wait."""
    waits = clones.in_arm(arm) & (clones.timing == timing)
    if not waits.any() or (timing == NATURAL and not (waits & (clones.status == MISSED)).any()):
        return []  # everyone starts in time anyway
    way = Mechanism(arm, DEADLINE, Kind.START_CHECK, timing=timing)
    spans = spans_of(clones, way)
    instants = find_instants(clones, spans, [name for name in clones.clocks if name != TREATMENT])
    starts = spans.rows[spans.happens]
    is_between = instant_of(clones, instants, starts, at_end=False) < 0
    is_later = clones.periods.start[starts] > 0
    at_visits = bool(instants) and bool((is_between & is_later).sum() <= _BETWEEN_VISITS * is_later.sum())
    way = replace(way, instants=instants, at_visits=at_visits)

    is_marked = marked_checks(clones, way)[starts]
    found = [way] if at_risk(clones, way).stay.any() else []
    if (~is_between & ~is_marked).any():
        found.append(replace(way, at_instants=True))
    if (is_between & ~is_marked).any() and (timing == UNIFORM or not at_visits):
        found.append(replace(way, kind=Kind.START_RATE))
    return found


def _deadlines(clones: Clones, arm: Any) -> tuple[float, ...]:
    """The starts of the rows on which the arm's deadlines are checked."""
    here = clones.in_arm(arm)
    due = np.unique(clones.due(np.flatnonzero(here & (clones.status > 0))))
    # Rows are cut for everyone at a deadline that they share, and at the ends of periods.
    in_periods = due / clones.periods.grid.length
    if len(due) > 1 and not np.allclose(in_periods, np.round(in_periods), rtol=0, atol=1e-5):
        raise ValueError("risk_set='pooled' needs deadlines at the ends of periods. Use risk_set='at_risk'.")
    return tuple(np.union1d(due, clones.periods.start[here & clones.checked_for(DEADLINE)]).tolist())


def _ways_out(clones: Clones, arm: Any, exits: Exits) -> list[Mechanism]:
    # A check in every row can be fitted in the population that follows the strategy, under that row's weight.
    way = Mechanism(arm, LOSS, stage=Stage.EXITS, reweighted=not clones.has_spans)
    # Treatment is a common cause of the outcome and its competitors, and varies within an arm until it is settled.
    varies = exits.has_competing and len(np.unique(clones.treated[clones.in_arm(arm) & (clones.weight > 0)])) > 1
    return [
        replace(way, rule=kind.name, exit=number, causes=kind.causes, by_treatment=varies and bool(kind.causes))
        for number, kind in enumerate(exits.kinds, start=1)
    ]


def _numerator_of(clones: Clones, way: Mechanism) -> list[Mechanism]:
    """Periods in which everyone stays, or nobody does, need none."""
    numerator = Mechanism(way.arm, way.rule, Kind.NUMERATOR, Stage.NUMERATORS, exit=way.exit, causes=way.causes)
    at, stay = periods_at_risk(clones, numerator)
    counts = np.bincount(2 * clones.period[at] + stay, minlength=2 * (clones.period.max() + 1))
    both = np.flatnonzero(counts.reshape(-1, 2).all(axis=1))
    return [replace(numerator, times=tuple(both.tolist()))] if len(both) else []
