"""The counts that a fit keeps so that tables and reports can show its events, and know what to hide."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._table.table import Table

_LEVELS = re.compile(r"\[.*?\]")
_SURELY_MANY = 20_000  # rows that cannot belong to just a few people


def people_by_cell(cell: Array, person: Array, n_cells: int = 0) -> Array:
    """The distinct people among each cell's rows. A very large cell gets its number of rows, which spares a sort."""
    counts = np.bincount(cell, minlength=n_cells)
    if (counts[counts > 0] >= _SURELY_MANY).all():
        return counts
    few = counts[cell] < _SURELY_MANY
    width = np.int64(person.max(initial=0)) + 1
    distinct = np.bincount(pd.unique(cell[few] * width + person[few]) // width, minlength=len(counts))
    return np.where(counts < _SURELY_MANY, distinct, counts)


def events_and_people(arm: Array, person: Array, arms: pd.Index) -> pd.DataFrame:
    """From the arm and person of each event. A person may have several, or have one in several trials."""
    counts = {"events": np.bincount(arm, minlength=len(arms)), "people": people_by_cell(arm, person, len(arms))}
    return pd.DataFrame(counts, arms)


def repeated_people(table: Table, rows: Array) -> Array | None:
    """The rows' people, if one may have several timelines."""
    return table.person[rows] if table.n_timelines > len(table.people) else None


def rarest(values: Array, person: Array | None = None) -> int:
    """The number of people in its least common category or, for a number, who differ from its commonest value."""
    if not len(values):
        return 0
    apart = [values != end for end in (values.min(), values.max())]
    if person is None:
        return min(int(np.count_nonzero(each)) for each in apart)
    return min(_people_among(each, person) for each in apart)


def _people_among(chosen: Array, person: Array) -> int:
    n_rows = int(np.count_nonzero(chosen))
    return len(pd.unique(person[chosen])) if n_rows < _SURELY_MANY else n_rows


def factors_of(term: str) -> frozenset[str]:
    """Such as {"sex", "age"} for sex[T.male]:age."""
    return frozenset(_LEVELS.sub("", term).split(":"))


@dataclass
class EventCounts:
    """A regression's events, without weights.

    `by_term` has those at which each 0/1 column is 1. `by_cell` has the people with events in every level of each
    factor, the reference too, and in every combination of the levels that interact.
    """

    terms: list[str]
    total: float
    by_term: pd.Series
    by_cell: Array

    @classmethod
    def of(cls, terms: list[str], columns: dict[str, Array], events: Array, person: Array | None) -> "EventCounts":
        """The arrays hold the rows with `events` alone. Without `person`, each event is another person's."""
        is_on = {name: column > 0.5 for name, column in columns.items() if is_yes_or_no(column)}
        factors = {name: factors_of(name) for name in is_on}
        by_cell = []
        for term in {frozenset(), *factors.values()}:
            cell = np.zeros(len(events), np.int64)
            for name in (name for name in is_on if factors[name] <= term):
                cell = 2 * cell + is_on[name]
                if cell.max(initial=0) > len(events):  # number the cells afresh, before they overflow
                    cell = pd.factorize(cell)[0]
            by_cell.append(np.bincount(cell, events) if person is None else people_by_cell(cell, person))
        by_term = pd.Series({name: events @ on.astype(float) for name, on in is_on.items()}, dtype=float)
        return cls(terms, events.sum(), by_term, np.unique(np.concatenate(by_cell)))

    def beside_terms(self) -> pd.DataFrame:
        """The events `with` each term whose ratio they are behind and, if it has two levels, those `without` it."""
        factors = {term: factors_of(term) for term in self.terms}
        rows = {}
        for term, events in self.by_term.items():
            # A term that interacts is an effect at the other term's zero alone, so not all its events are behind it.
            if len(factors[term]) == 1 and not any(factors[term] < other for other in factors.values()):
                has_two_levels = list(factors.values()).count(factors[term]) == 1
                rows[term] = events, self.total - events if has_two_levels else np.nan
        return pd.DataFrame(list(rows.values()), list(rows), ["with", "without"], dtype=float)


def is_yes_or_no(column: Array) -> bool:
    """A column may have been centred and restored, which is not exact."""
    return bool((np.abs(np.abs(column - 0.5) - 0.5) < 1e-9).all())
