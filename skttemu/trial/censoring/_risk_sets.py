"""The rows that each censoring model is about."""

import numpy as np

from skttemu._common.indexing import look_up
from skttemu._common.types import Array
from skttemu._table.columns import DEADLINE, MISSED, STARTED, TIME_ZERO, UNIFORM, WAITING
from skttemu.trial._learners.mechanisms import POOLED, Mechanism, RiskRows

from .clones.arrays import Clones
from .clones.clocks import FOLLOW_UP
from .clones.instants import Spans, instant_of, place_among, time_to_next


def at_risk(clones: Clones, mechanism: Mechanism) -> RiskRows:
    if mechanism.numerator:
        return _clone_periods(clones, mechanism)
    if mechanism.is_rate:
        return _person_time(clones, mechanism)
    at = np.flatnonzero(_at_instants(clones, mechanism) if mechanism.at_instants else marked_checks(clones, mechanism))
    if mechanism.exit:
        return _risk_rows(clones, mechanism, at, clones.exit[at] != mechanism.exit, _next_row(clones, at))
    acts_later = clones.event_first and mechanism.rule != TIME_ZERO
    target = _next_row(clones, at) if acts_later else np.where(clones.deviated[at], len(clones.arm), at)
    if mechanism.is_start:
        chance = _chance_of_starting(clones, mechanism, at)
        return _risk_rows(clones, mechanism, at, clones.status[at] == STARTED, target, chance=chance)
    # A clone that only missed a uniform deadline has kept any other rule of that row.
    only_missed = (clones.status[at] == MISSED) & (mechanism.rule != POOLED)
    return _risk_rows(clones, mechanism, at, ~clones.deviated[at] | only_missed, target)


def marked_checks(clones: Clones, mechanism: Mechanism) -> Array:
    """The rows with a check that the table itself marks, whatever the data show."""
    here = clones.in_arm(mechanism.arm)
    if (mechanism.exit and clones.has_spans) or (mechanism.is_start and mechanism.timing != UNIFORM):
        return np.zeros_like(here)
    if mechanism.exit:
        return here & _could_exit(clones, mechanism)
    if mechanism.is_start:
        here &= (clones.status > 0) & (clones.timing == UNIFORM)
        return here & _ordinary_first_days(clones, mechanism) if clones.has_spans else here
    if mechanism.rule != POOLED:
        return here & clones.checked_for(mechanism.rule)
    checked = (clones.checked_rule > 0) & (clones.status != STARTED)
    if mechanism.times:  # everyone is checked at a deadline, those who started long before too
        is_due = place_among(np.array(mechanism.times), clones.periods.start, clones.periods.grid.slack) >= 0
        checked |= is_due & _was_checked(clones)
    return here & checked


def _ordinary_first_days(clones: Clones, mechanism: Mechanism) -> Array:
    """Time zero stands for the first day, which gets its even share of starts.

    On a clock that people share, it is a visit for some and an ordinary day for others, so the instants come first.
    """
    is_marked = clones.runs.is_first.copy()
    if any(clock != FOLLOW_UP for clock, _ in mechanism.instants):
        is_ordinary = instant_of(clones, mechanism.instants, clones.runs.first, at_end=False) < 0
        is_marked[clones.runs.first] = is_ordinary & (not mechanism.at_visits)
    return is_marked


def spans_of(clones: Clones, mechanism: Mechanism) -> Spans:
    """All the time in which clones can be censored in this way, less the checks that the table marks."""
    if not clones.has_spans:
        return Spans(np.zeros(0, np.intp), np.zeros(0, bool), at_end=bool(mechanism.exit))
    here = clones.in_arm(mechanism.arm)
    if mechanism.exit:
        rows = np.flatnonzero(here & ~clones.deviated)
        return Spans(rows, clones.exit[rows] == mechanism.exit, at_end=True)
    if mechanism.is_start:
        rows = np.flatnonzero(here & (clones.timing == mechanism.timing) & np.isin(clones.status, [WAITING, STARTED]))
        return Spans(rows, clones.status[rows] == STARTED, at_end=False)
    rows = np.flatnonzero(here & _under(clones, mechanism) & ~(clones.deviated & marked_checks(clones, mechanism)))
    return Spans(rows, clones.deviated[rows], at_end=False)


def _under(clones: Clones, mechanism: Mechanism) -> Array:
    if mechanism.rule == POOLED:
        return (clones.rule > 0) & ~clones.under(DEADLINE)
    return np.zeros(len(clones.arm), bool) if mechanism.rule == DEADLINE else clones.under(mechanism.rule)


def _at_instants(clones: Clones, mechanism: Mechanism) -> Array:
    """The rows that start, or end, at one of the instants that were found."""
    spans = spans_of(clones, mechanism)
    possible = np.zeros(len(clones.arm), bool)
    possible[spans.rows] = True
    if mechanism.exit:
        possible &= _could_exit(clones, mechanism)
    else:
        if not mechanism.is_start:  # whoever starts the right drug could have started a wrong one at that instant
            possible |= (clones.status == STARTED) & np.roll(possible, 1) & ~clones.runs.is_first
        possible &= ~marked_checks(clones, mechanism)
    rows = np.flatnonzero(possible)
    possible[rows] = instant_of(clones, mechanism.instants, rows, spans.at_end) >= 0
    return possible


def _person_time(clones: Clones, mechanism: Mechanism) -> RiskRows:
    """The spans, without the events that a check accounts for."""
    periods = clones.periods
    spans = spans_of(clones, mechanism)
    at, stay = spans.rows, ~spans.happens
    events = np.flatnonzero(spans.happens)
    at_check = instant_of(clones, mechanism.instants, at[events], spans.at_end) >= 0
    if mechanism.is_start:
        at_check |= marked_checks(clones, mechanism)[at[events]]
    if spans.at_end:  # the time before such an event was at risk all the same
        stay[events[at_check]] = True
    elif at_check.any():
        at, stay = np.delete(at, events[at_check]), np.delete(stay, events[at_check])
    start = periods.start[at]
    exposure = periods.stop[at] - start
    if not mechanism.is_start:
        return _risk_rows(clones, mechanism, at, stay, at, start=start, exposure=exposure)
    # Where the strategy starts people at visits alone, it spreads no starts over the time between them.
    time_left = np.full(len(at), np.inf) if mechanism.at_visits else clones.due(at) - start
    return _risk_rows(clones, mechanism, at, stay, at, start=start, exposure=exposure * stay, time_left=time_left)


def _chance_of_starting(clones: Clones, mechanism: Mechanism, at: Array) -> Array:
    """Starts are spread evenly over the time left, and a check takes those of the time until the next chance."""
    time_left = clones.due(at) - clones.periods.start[at]
    covered = time_to_next(clones, mechanism.instants, at) if mechanism.at_visits else clones.time_step
    return np.where(covered > time_left - clones.periods.grid.slack, 1.0, covered / time_left)


def _clone_periods(clones: Clones, mechanism: Mechanism) -> RiskRows:
    """A row for each clone and period. A numerator is constant within a period, and so moves no weight in it."""
    at, stay = periods_at_risk(clones, mechanism)
    is_modelled = look_up(np.isin(np.arange(clones.period.max() + 1), mechanism.times), clones.period[at])
    if not is_modelled.all():
        at, stay = at[is_modelled], stay[is_modelled]
    acts_later = not clones.has_spans if mechanism.exit else clones.event_first
    return _risk_rows(clones, mechanism, at, stay, _next_row(clones, at) if acts_later else at)


def periods_at_risk(clones: Clones, mechanism: Mechanism) -> tuple[Array, Array]:
    """The first row of each period in which a clone could leave in this way, and whether it stays."""
    here = clones.in_arm(mechanism.arm)
    stays = clones.exit != mechanism.exit if mechanism.exit else ~clones.deviated
    if not clones.has_spans:  # each period is one row
        rows = np.flatnonzero(here & (_could_exit(clones, mechanism) if mechanism.exit else _was_checked(clones)))
        return rows, stays[rows]
    opens = clones.periods.opens_period
    first, last = np.flatnonzero(here & opens), np.flatnonzero(here & np.roll(opens, -1))
    could_leave = slice(None) if mechanism.exit else _was_checked(clones)[last]
    return first[could_leave], stays[last[could_leave]]


def _was_checked(clones: Clones) -> Array:
    """A check that follows a row's events is made only if follow-up goes on."""
    return ~clones.runs.is_last | clones.deviated if clones.event_first else np.ones(len(clones.arm), bool)


def _could_exit(clones: Clones, mechanism: Mechanism) -> Array:
    """The rows that are lived to their end, and that nothing ends which comes before this kind of exit."""
    is_lived = ~clones.deviated | (clones.event_first & ~clones.under(TIME_ZERO))
    comes_before = np.where(clones.exit > 0, clones.exit < mechanism.exit, clones.periods.event)
    last_loss = np.inf if mechanism.causes else clones.last_loss
    return is_lived & ~comes_before & (clones.periods.counted_until(slice(None)) < last_loss)


def _next_row(clones: Clones, at: Array) -> Array:
    return np.where(clones.runs.is_last[at], len(clones.arm), at + 1)


def _strata(clones: Clones, mechanism: Mechanism, at: Array) -> tuple[Array | None, list[str]]:
    """The rows' strata, if they have intercepts of their own, and the names of all but the first."""
    names = [f"instant[{clock} {time:g}]" for clock, times in mechanism.instants for time in times]
    if mechanism.at_instants and len(names) > 1:
        return instant_of(clones, mechanism.instants, at, bool(mechanism.exit)), names[1:]
    if mechanism.by_treatment:
        return clones.treated[at].view(np.int8), ["(treated)"]
    return None, []


def _risk_rows(
    clones: Clones, mechanism: Mechanism, at: Array, stay: Array, target: Array, **further: Array
) -> RiskRows:
    periods = clones.periods
    timeline = periods.timeline[at]
    person = clones.table.person_of(timeline)
    stratum, stratum_names = _strata(clones, mechanism, at)
    return RiskRows(
        table=clones.model_table,
        time_zero_row=clones.time_zero_row,
        period_length=periods.grid.length,
        stratum_names=stratum_names,
        rows=at if periods.in_order else periods.rows[at],
        at=at,
        timeline=timeline,
        person=person,
        group=person,
        period=clones.period[at],
        stay=stay,
        weight=clones.fit_weight[at],
        target=target.astype(np.uint32),
        stratum=stratum,
        **further,
    )
