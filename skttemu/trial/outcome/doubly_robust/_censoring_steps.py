"""An arm's follow-up as a series of censoring steps: the moments, or periods, at which clones can be censored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.columns import TIME_ZERO, WAITING
from skttemu.trial.censoring.clones.arrays import Clones
from skttemu.trial.censoring.products import RowWeights


@dataclass
class CensoringStep:
    """Some clones under one rule, of whom those with weight pass and go on."""

    period: int
    comes_first: bool  # whether it comes before the period's events, or concerns its survivors alone
    rows: Array  # sorted rows, whose covariates are known before it
    fit_weight: Array  # of the regression; zero for those who do not pass
    weight: Array  # the inverse probability of passing this and all earlier ones, times the user's weight


@dataclass
class Weighting:
    """By sorted row, from the weighter."""

    weights: RowWeights
    stays: Array  # the probability of passing the checks of loss and competing causes as the row ends
    is_replaced: Array  # whether the row ends in a way that the weights make up for
    cap: float


def period_steps(
    clones: Clones, arm: int, censored_event: Array, weighting: Weighting | None
) -> Iterator[CensoringStep]:
    """In order of time. `censored_event` marks the rows of other causes that count as censoring."""
    in_arm = np.flatnonzero(clones.arm == arm)
    given = clones.fit_weight
    is_last = clones.runs.is_last
    weight = given if weighting is None else weighting.weights.row
    cap = np.inf if weighting is None else weighting.cap
    comes_first = clones.under(TIME_ZERO) if clones.event_first else np.ones(len(weight), bool)
    # The chance of escaping the censoring that no model describes, such as the end of the study.
    escaped = 1.0

    def checks(period: int, first: bool, at: Array, after: Array) -> Iterator[CensoringStep]:
        """`after` holds the rows whose weight shows the check."""
        for rule in np.unique(clones.rule[at]):
            own = clones.rule[at] == rule
            rows = at[own]
            passes = ~clones.deviated[rows]
            new_weight = weight[after[own]] * passes
            fit_weight = given[rows] * passes
            if clones.status[rows].any():  # where starts are spread by weights, the regression must spread them too
                before = np.where(clones.runs.is_first[after[own]], given[rows], weight[after[own] - 1])
                fit_weight = given[rows] * np.divide(new_weight, before, out=np.zeros(len(rows)), where=before > 0)
            elif passes.all():
                continue
            yield CensoringStep(period, first, rows, fit_weight, new_weight / escaped)

    for period, at in _by_period(clones, in_arm[given[in_arm] > 0]):
        first = at[comes_first[at]]
        yield from checks(period, True, first, first)
        # Only survivors can be lost, so deaths stay out of that regression and all of them count.
        survivors = at[~(clones.deviated & comes_first)[at] & (~clones.periods.event | censored_event)[at]]
        stays = ~is_last[survivors] | clones.deviated[survivors] & ~clones.periods.event[survivors]
        if not stays.all():
            is_modelled = np.zeros(len(survivors), bool) if weighting is None else weighting.is_replaced[survivors]
            staying = given[survivors] @ stays
            escaped *= staying / (given[survivors] @ ~is_modelled) if staying else 1.0
            inverse = weight[survivors] / (1.0 if weighting is None else weighting.stays[survivors])
            new_weight = np.minimum(inverse, cap * given[survivors]) * stays / escaped
            yield CensoringStep(period, False, survivors, given[survivors] * stays, new_weight)
        late = survivors[stays & ~comes_first[survivors]]
        yield from checks(period, False, late, late + ~is_last[late])


def dated_steps(clones: Clones, arm: int, censored_event: Array, weighting: Weighting) -> Iterator[CensoringStep]:
    """Each period is one censoring step, which a clone passes by reaching its end, or an event, uncensored.

    Clones have unequal chances of that, and the weights' growth within the period makes up for it.
    """
    periods = clones.periods
    weights = weighting.weights
    given = clones.fit_weight
    pieces = Runs(np.cumsum(periods.opens_period))
    last_row = np.zeros(len(given), np.intp)
    last_row[pieces.first] = pieces.last
    has_event = periods.event & ~censored_event
    escaped = _escaping_unmodelled_ends(clones, arm, has_event, weighting, "left")
    # The rule in force, and any wait to start, as the period before ended. Its own first row may show a choice.
    state = np.roll(clones.rule.astype(int) * 2 + (clones.status == WAITING), 1) * ~clones.runs.is_first
    entering = np.where(clones.runs.is_first, given, np.roll(weights.at_stop, 1))
    openings = pieces.first[(clones.arm == arm)[pieces.first] & (entering[pieces.first] > 0)]
    for period, at in _by_period(clones, openings):
        for own in (at[state[at] == each] for each in np.unique(state[at])):
            last = last_row[own]
            passes = has_event[last] | (~clones.runs.is_last[last] | clones.closes_period[last])
            weight = np.where(has_event[last], weights.row[last], weights.at_stop[last]) * passes
            weight /= escaped[last]
            yield CensoringStep(period, True, own, given[own] * weight / entering[own], weight)


def dated_exits(clones: Clones, arm: int, censored_event: Array, weighting: Weighting) -> Iterator[CensoringStep]:
    """Follow-up that ends just as a period does is known for that period, and censored for the later ones."""
    periods = clones.periods
    has_event = periods.event & ~censored_event
    escaped = _escaping_unmodelled_ends(clones, arm, has_event, weighting, "right")
    closing = np.flatnonzero((clones.arm == arm) & clones.closes_period & ~has_event & (weighting.weights.at_stop > 0))
    for period, at in _by_period(clones, closing):
        stays = ~clones.runs.is_last[at]
        if not stays.all():
            inverse = weighting.weights.at_stop[at] / weighting.stays[at]
            weight = np.minimum(inverse, weighting.cap * clones.fit_weight[at]) * stays / escaped[at]
            yield CensoringStep(period, False, at, clones.fit_weight[at] * stays, weight)


def _escaping_unmodelled_ends(
    clones: Clones, arm: int, has_event: Array, weighting: Weighting, side: Literal["left", "right"]
) -> Array:
    """For each row, the Kaplan-Meier chance that follow-up has not ended for no modelled reason before its stop.

    With `side` "right", the stop itself is included.
    """
    last = clones.runs.last[clones.arm[clones.runs.last] == arm]
    times, moment = np.unique(clones.periods.stop[last], return_inverse=True)
    given = clones.fit_weight[last]
    # Events come first in a tie.
    present = np.bincount(moment, given)[::-1].cumsum()[::-1] - np.bincount(moment, given * has_event[last])
    ended = np.bincount(moment, given * ~(has_event | clones.deviated | weighting.is_replaced)[last])
    share = 1 - np.divide(ended, present, out=np.zeros(len(times)), where=present > 0)
    escaped = np.append(1.0, np.cumprod(share))[np.searchsorted(times, clones.periods.stop, side)]
    return np.maximum(escaped, 1e-12)


def _by_period(clones: Clones, rows: Array) -> Iterator[tuple[int, Array]]:
    period = clones.period[rows]
    order = np.argsort(period.astype(np.int16) if period.max(initial=0) < 2**15 else period, kind="stable")
    bounds = np.searchsorted(period[order], np.arange(period.max(initial=-1) + 2))
    return ((k, rows[order[bounds[k] : bounds[k + 1]]]) for k in range(len(bounds) - 1))
