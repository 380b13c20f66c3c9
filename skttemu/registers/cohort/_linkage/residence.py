"""When each person is under observation: in the country, or enrolled in a health plan."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.runs import Runs, latest_before
from skttemu._common.types import Array
from skttemu._table.dates import days
from skttemu._table.table import Table
from skttemu.registers.cohort._dated import Dated
from skttemu.registers.cohort.records import has_type


@dataclass
class Stays:
    """Days `since` to `until`, both included, in order of person and time. They do not overlap or touch."""

    person: Array
    since: Array
    until: Array

    @classmethod
    def for_life(cls, birth: Array) -> "Stays":
        return cls(np.arange(len(birth)), birth, np.full(len(birth), np.inf))

    @classmethod
    def joined(cls, person: Array, since: Array, until: Array, gap: int = 0) -> "Stays":
        """From any spells. Those with at most `gap` days between them become one."""
        order = np.lexsort((since, person))
        person = person[order]
        since = since[order]
        runs = Runs(person)
        # A short spell may lie within an earlier, longer one.
        reach = pd.Series(until[order]).groupby(person).cummax().to_numpy()
        stays = Runs(np.cumsum(since > runs.previous(reach, -np.inf) + gap + 1))
        return cls(person[stays.first], since[stays.first], reach[stays.last])

    def at(self, person: Array, day: Array) -> tuple[Array, Array]:
        """The first and last day of the stay that holds each day. The last is minus infinity if none does."""
        found = latest_before(self.person, self.since, person, day + 1)
        until = np.append(self.until, -np.inf)[found]
        return np.append(self.since, np.inf)[found], np.where(until >= day, until, -np.inf)

    def shared_with(self, other: "Stays") -> "Stays":
        """The days that lie in both. Each shared stay begins as one of the two does."""
        person = np.append(self.person, other.person)
        since = np.append(self.since, other.since)
        until = np.minimum(self.at(person, since)[1], other.at(person, since)[1])
        inside = until >= since
        return Stays.joined(person[inside], since[inside], until[inside])


def stays_from_moves(table: Table, moves: Dated, birth: Array) -> tuple[Stays, Array]:
    """Also returns whose each move is that repeats the one before, and so is left out."""
    arrives = has_type(table, "direction", "in")
    leaves = has_type(table, "direction", "out")
    table.reject(~arrives & ~leaves, "direction", "a value other than 'in' or 'out'", "Recode it.")
    moves = moves.in_order()
    dates = Runs(moves.keys())
    net = np.add.reduceat(2 * arrives[moves.rows] - 1, dates.first)
    both_ways = moves[dates.first[net == 0]]
    # A day counts once, in the direction of most of its moves, whatever the order of their rows.
    moves = moves[(2 * arrives[moves.rows] - 1) == np.sign(dates.spread(net))]
    is_repeated = ~Runs(moves.person).is_first & (arrives[moves.rows] == np.roll(arrives[moves.rows], 1))
    repeated = moves.person[is_repeated]
    moves = moves[~is_repeated]

    runs = Runs(moves.person)
    came, arrives = arrives, arrives[moves.rows]
    # Where no other move tells whether someone was here, the order of that day's rows does.
    came_first = Runs(both_ways.person).is_first & came[both_ways.rows]
    visitors = np.setdiff1d(both_ways.person[came_first], moves.person)
    natives = np.setdiff1d(np.arange(len(birth)), np.append(moves.person[runs.is_first & arrives], visitors))
    following = np.where(runs.is_last, np.inf, np.roll(moves.day, -1))
    # A move both ways on one day is a stay of that day. If other moves show that one was here, it adds nothing.
    person = np.concatenate([natives, moves.person[arrives], both_ways.person])
    since = np.concatenate([birth[natives], moves.day[arrives], both_ways.day])
    until = np.concatenate([moves.first_days(len(birth))[natives], following[arrives], both_ways.day])
    return Stays.joined(person, since, until), repeated


def stays_from_enrolment(table: Table, person: Array, gap: int) -> Stays:
    """`person` is -1 for a row to leave out. A spell without an end goes on."""
    since = days(table, "start")
    until = np.nan_to_num(days(table, "end", missing=True), nan=np.inf)
    table.reject(until < since, "end", "an end before its start", "Correct the dates; both days count.")
    known = person >= 0
    return Stays.joined(person[known], since[known], until[known], gap)
