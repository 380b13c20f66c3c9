"""Finding the instants at which many clones are censored at once, or start treatment.

A rate cannot stand for one. Where a share q leaves at once, it would give the weight exp(q / (1 - q)) in place of
1 / (1 - q), and spread it over the days around. To take an ordinary day for such an instant costs time, but no bias.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betainc

from skttemu._common.runs import Runs, expand
from skttemu._common.types import Array
from skttemu.trial._learners.mechanisms import Instants

from .arrays import Clones
from .clocks import Clock

_LEAST_SHARE = 0.01  # of those at risk. Below it, a rate is as good.
_FEWEST = 3
# An instant stands out if its share is this many times that of the time around it, with this p-value.
_TIMES_USUAL = 3.0
_P_VALUE = 1e-6
_STEPS_AROUND = 10  # that time is a period on each side, and at least this many of the table's steps
# Where this share leaves, and this many people, a rate is too far off even if as many leave at the instants around.
_LARGE_SHARE = 0.025
_MANY = 20


@dataclass
class Spans:
    """The sorted rows through which clones can be censored in one way."""

    rows: Array
    happens: Array  # which of them have the event
    at_end: bool  # whether it ends its row, as loss does; if not, it comes as the row starts, as a deviation does


def stands_out(events: Array, at_risk: Array, other_events: Array, other_at_risk: Array) -> Array:
    """Whether a share of events is far above another, by the exact binomial test of two rates."""
    with np.errstate(all="ignore"):
        p_value = betainc(events, other_events + 1, at_risk / (at_risk + other_at_risk))
    return (events * other_at_risk >= _TIMES_USUAL * other_events * at_risk) & (p_value < _P_VALUE)


def find_instants(clones: Clones, spans: Spans, clocks: list[str]) -> Instants:
    """The clock that explains most comes first, and the others are searched for what it leaves."""
    found = []
    events = spans.rows[spans.happens]
    if len(events) < _FEWEST:
        return ()
    followed = {name: _Followed(clones, spans, clones.clocks[name]) for name in clocks}
    while followed and len(events):
        candidates = {name: each.instants(events) for name, each in followed.items()}
        most = max(gain for _, gain in candidates.values())
        # Two clocks can show the same, as when everyone starts on day 1. The first then counts.
        name = next(name for name, (_, gain) in candidates.items() if gain >= most - 1e-9 * abs(most))
        times = candidates[name][0]
        if not len(times):
            break
        found.append((name, tuple(times.tolist())))
        events = events[instant_of(clones, (found[-1],), events, spans.at_end) < 0]
        del followed[name]
    return tuple(found)


def instant_of(clones: Clones, instants: Instants, rows: Array, at_end: bool) -> Array:
    """The number of the instant at which each of these sorted rows starts, or ends; -1 for none."""
    number = np.full(len(rows), -1, np.int32)
    earlier = 0
    for name, times in instants:
        place = place_among(
            np.array(times), _shown(clones, clones.clocks[name], rows, at_end), clones.periods.grid.slack
        )
        number = np.where((number < 0) & (place >= 0), earlier + place, number)
        earlier += len(times)
    return number


def place_among(times: Array, values: Array, slack: float) -> Array:
    """Each value's position in `times`, but for rounding; -1 if it is not there."""
    order = np.argsort(times)
    nearest = order[np.minimum(np.searchsorted(times[order], values - slack), len(times) - 1)]
    return np.where(np.abs(times[nearest] - values) <= slack, nearest, -1)


def time_to_next(clones: Clones, instants: Instants, rows: Array) -> Array:
    """How long after each of these sorted rows starts the next instant comes; infinite if none does."""
    wait = np.full(len(rows), np.inf)
    for name, times in instants:
        now = _shown(clones, clones.clocks[name], rows, at_end=False)
        ordered = np.append(np.sort(times), np.inf)
        following = np.minimum(np.searchsorted(ordered, now + clones.periods.grid.slack), len(times))
        wait = np.fmin(wait, ordered[following] - now)
    return wait


def cut_at_instants(clones: Clones, found: list[tuple[Array, Instants]]) -> Clones:
    """`found` holds pairs of some sorted rows and the instants that concern them."""
    periods = clones.periods
    slack = periods.grid.slack
    cut_rows, cut_times = [np.zeros(0, np.intp)], [np.zeros(0)]
    for rows, instants in found:
        for name, times in instants:
            ordered = np.sort(times)
            offset = clones.clocks[name].offset_at(rows)
            first = np.searchsorted(ordered, periods.start[rows] + offset + slack)
            end = np.searchsorted(ordered, periods.stop[rows] + offset - slack)
            row, step = expand(np.maximum(end - first, 0))
            cut_rows.append(rows[row])
            cut_times.append(ordered[first[row] + step] - offset[row])
    rows, cuts = np.concatenate(cut_rows), np.concatenate(cut_times)
    if not len(rows):
        return clones
    order = np.lexsort((cuts, rows))
    rows, cuts = rows[order], cuts[order]
    is_new = Runs(rows).is_first | (cuts - np.roll(cuts, 1) > slack)
    return clones.cut(rows[is_new], cuts[is_new])


def _shown(clones: Clones, clock: Clock, rows: Array, at_end: bool) -> Array:
    """The clock's time as these rows end, or start. A row that switches drugs starts on the old drug's clock."""
    if at_end:
        return clones.periods.stop[rows] + clock.offset_at(rows)
    return clones.periods.start[rows] + clock.offset_at(rows - ~clones.runs.is_first[rows])


class _Followed:
    """The time at risk on one clock, as the sorted ends of its unbroken stretches."""

    def __init__(self, clones: Clones, spans: Spans, clock: Clock) -> None:
        self.clones = clones
        self.clock = clock
        self.at_end = spans.at_end
        rows = spans.rows if spans.at_end else spans.rows[~spans.happens]
        is_set = np.zeros(len(clones.arm), bool)
        is_set[clock.set_at] = True
        opens = is_set[rows] | (np.diff(rows, prepend=-2) > 1)
        first, last = rows[opens], rows[np.roll(opens, -1)]
        offset = clock.offset_at(first)
        running = ~np.isnan(offset)
        self.entries = np.sort((clones.periods.start[first] + offset)[running])
        self.exits = np.sort((clones.periods.stop[last] + offset)[running])

    def instants(self, event_rows: Array) -> tuple[Array, float]:
        """The instants among these events, the largest first, and about how much they add to the log likelihood."""
        grid, step = self.clones.periods.grid, self.clones.time_step
        times, events, people = self._tally(event_rows)
        at_risk = self._at_risk(times, events)
        share = events / at_risk
        # An instant at which a few leave and nobody stays is more likely the tail of follow-up.
        is_possible = (share >= _LEAST_SHARE) & (people >= _FEWEST) & ((share < 1) | (people >= _MANY))
        is_instant = is_possible & (share >= _LARGE_SHARE) & (people >= _MANY)
        reach = max(grid.length, _STEPS_AROUND * step) + grid.slack
        first, end = np.searchsorted(times, times - reach), np.searchsorted(times, times + reach)
        chances = (self._time_before(times + reach) - self._time_before(times - reach)) / step
        other_chances = np.maximum(chances - at_risk, 0)
        while True:  # an instant that is found no longer hides its neighbours
            ordinary = np.append(0, np.cumsum(people * ~is_instant))
            others = np.maximum(ordinary[end] - ordinary[first] - people, 0)
            is_new = is_possible & ~is_instant & stands_out(people, at_risk, others, other_chances)
            if not is_new.any():
                break
            is_instant |= is_new
        if not is_instant.any():
            return np.zeros(0), -np.inf
        usual = events.sum() * step / max((self.exits - self.entries).sum(), step)
        gain = events[is_instant] @ np.maximum(np.log(share[is_instant] / usual), 0)
        return times[is_instant][np.argsort(-events[is_instant], kind="stable")], float(gain)

    def _tally(self, rows: Array) -> tuple[Array, Array, Array]:
        """The distinct times of these events, with their number, and that of the people who have them."""
        clones = self.clones
        shown = _shown(clones, self.clock, rows, self.at_end)
        order = np.argsort(shown)[: np.count_nonzero(~np.isnan(shown))]
        is_new = np.diff(shown[order], prepend=-np.inf) > clones.periods.grid.slack
        moment = np.cumsum(is_new) - 1
        # In sequential trials one deviation censors several of a person's clones, and is no sign of an instant.
        n_people = np.int64(len(clones.table.people))
        distinct = pd.unique(moment * n_people + clones.table.person_of(clones.periods.timeline[rows[order]]))
        return shown[order][is_new], np.bincount(moment), np.bincount(distinct // n_people)

    def _at_risk(self, times: Array, events: Array) -> Array:
        slack = self.clones.periods.grid.slack
        moment = times - slack if self.at_end else times + slack
        followed = np.searchsorted(self.entries, moment) - np.searchsorted(self.exits, moment)
        return followed if self.at_end else followed + events

    def _time_before(self, times: Array) -> Array:
        """The person-time up to each of these."""

        def passed_since(ends: Array) -> Array:
            n_before = np.searchsorted(ends, times)
            return n_before * times - np.append(0, np.cumsum(ends))[n_before]

        return passed_since(self.entries) - passed_since(self.exits)
