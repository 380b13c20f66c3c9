"""The registers joined by person, with their contradictions found and settled."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.dates import days, time_keys
from skttemu._table.frames import as_frame, stack, take_rows
from skttemu._table.table import Table
from skttemu.registers.codes import CodeList, classify_codes, code_lists, first_match, tidy_codes

from .records import Records, has_type

KINDS = ["repeated", "unknown_id", "before_birth", "after_death", "death_before_index"]
_ACTIONS = ["raise", "drop_records", "drop_people"]
_EVENTS_OF_LIFE = ["death", "cause", "immigration", "emigration"]


@dataclass
class Dated:
    """Records: whose they are, their day, and their row in their table."""

    person: Array
    day: Array
    rows: Array

    def __getitem__(self, chosen: Array) -> "Dated":
        return Dated(self.person[chosen], self.day[chosen], self.rows[chosen])

    def first_days(self, n_people: int) -> Array:
        first = np.full(n_people, np.inf)
        np.minimum.at(first, self.person, self.day)
        return first


def naming(name: str, read: Any) -> Any:
    """Say in any error which register it is about."""
    try:
        return read()
    except ValueError as error:
        raise ValueError(f"In the {name!r} table: {error}") from None


class Linkage:
    """People are numbered in order of id. Call `settle` before reading anything."""

    def __init__(self, registers: Any, needed: Iterable[str], danish_prefix: bool) -> None:
        if not isinstance(registers, Mapping):
            raise ValueError("Pass the registers as a dict: {'people': ..., 'deaths': ..., 'diagnoses': ...}.")
        names = list(
            dict.fromkeys(["people", *needed, *(name for name in ("deaths", "migrations") if name in registers)])
        )
        if absent := [name for name in names if name not in registers]:
            raise ValueError(f"The table {listing(absent)} is not among the registers: {listing(registers)}. Add it.")
        unused = [str(name) for name in registers if name not in names]
        if misspelt := difflib.get_close_matches("migrations", unused, 1, 0.8):
            raise ValueError(f"The table {misspelt[0]!r} would be ignored. Moves belong in one named 'migrations'.")
        self.danish_prefix = danish_prefix
        self.frames = {name: as_frame(registers[name]) for name in names}
        self._found: list[tuple[str, str, Array, Any]] = []
        self._codes: dict[tuple[str, bool], pd.Categorical] = {}
        self.records: dict[str, Dated] = {}
        self.unmatched: dict[str, None] = {}  # code lists that found nothing, in order
        naming("people", self._read_people)
        for name in [name for name in self.frames if name != "people"]:
            self.records[name] = naming(name, lambda: self._link(name))  # noqa: B023
        self._read_deaths()
        self.spells = naming("migrations", self._read_residence)

    def _note(self, kind: str, name: str, person: Array, ids: Any = None) -> None:
        if len(person):
            self._found.append((kind, name, person, pd.unique(self.ids.take(person) if ids is None else ids)))

    def _read_people(self) -> None:
        table = Table(self.frames["people"])
        table.column("id")
        self.ids = pd.Index(np.asarray(table.people)) if isinstance(table.people, pd.CategoricalIndex) else table.people
        self.excluded = np.zeros(len(self.ids), bool)
        self.people = take_rows(table.frame, self._one_each("people", table.person, np.arange(len(table))))
        self.birth = days(Table(self.people), "birth")
        derived: dict[str, list[pd.DataFrame]] = {}
        for column, name in (("death", "deaths"), ("immigration", "migrations"), ("emigration", "migrations")):
            if column in self.people.columns:
                if name in self.frames:
                    raise ValueError(f"There is both a {column!r} column and a {name!r} table. Keep one of them.")
                rows = self.people[np.isfinite(days(Table(self.people), column, missing=True))]
                events = rows[["id", column]].set_axis(["id", "date"], axis=1)
                if column != "death":
                    events = events.assign(direction="in" if column == "immigration" else "out")
                elif "cause" in rows.columns:
                    events = events.assign(code=rows["cause"])
                derived.setdefault(name, []).append(events)
        self.frames |= {name: stack(parts) for name, parts in derived.items()}
        if "deaths" not in self.frames:
            raise ValueError("There is no 'death' column, and no 'deaths' table among the registers. Add one.")
        self.people = self.people.drop(columns=_EVENTS_OF_LIFE, errors="ignore")

    def _one_each(self, name: str, person: Array, rows: Array) -> Array:
        """A row per person, in their order. Those whose rows disagree cannot be used."""
        first = np.unique(person, return_index=True)[1]
        if len(first) < len(person):
            self._note("repeated", name, np.delete(person, first))
            shared = np.bincount(person)[person] > 1
            # Several causes on one day leave no doubt about the death itself.
            compared = self.frames[name][["id", "date"]] if name == "deaths" else self.frames[name]
            distinct = ~compared.iloc[rows[shared]].duplicated().to_numpy()
            self.excluded |= np.bincount(person[shared][distinct], minlength=len(self.ids)) > 1
        return rows[first]

    def _link(self, name: str) -> Dated:
        if not len(self.frames[name]):
            return Dated(np.zeros(0, int), np.zeros(0), np.zeros(0, int))
        table = Table(self.frames[name])
        position, ids = pd.factorize(table.complete("id"))
        person = self.ids.get_indexer(np.asarray(ids) if isinstance(ids, pd.CategoricalIndex) else ids)[position]
        if (person < 0).all() and isinstance(ids[0], str) != isinstance(self.ids[0], str):
            raise ValueError(
                f"Its ids, such as {listing(ids[:1])}, are of another type than the people's, "
                f"such as {listing(self.ids[:1])}. Convert them."
            )
        self._note("unknown_id", name, person[person < 0], table.column("id")[person < 0])
        records = Dated(person.astype(np.int32), days(table, "date"), np.arange(len(table)))
        records = records[person >= 0] if (person < 0).any() else records
        return self._without("before_birth", name, records, records.day < self.birth[records.person])

    def _without(self, kind: str, name: str, records: Dated, bad: Array) -> Dated:
        self._note(kind, name, records.person[bad])
        return records[~bad] if bad.any() else records

    def _read_deaths(self) -> None:
        deaths = self.records["deaths"]
        self.death = deaths.first_days(len(self.ids))
        self.death_row = np.full(len(self.ids), -1)
        self.death_row[np.unique(deaths.person)] = self._one_each("deaths", deaths.person, deaths.rows)

    def _read_residence(self) -> tuple[Array, Array, Array]:
        """Spells in the country, in order: the person, and the first and last day."""
        everyone = np.arange(len(self.ids))
        if not len((moves := self.records.get("migrations", Dated(*[everyone[:0]] * 3))).rows):
            return everyone, self.birth, np.full(len(everyone), np.inf)
        table = Table(self.frames["migrations"])
        arrives = has_type(table, "direction", "in")
        table.reject(
            ~arrives & ~has_type(table, "direction", "out"),
            "direction",
            "a value other than 'in' or 'out'",
            "Recode it.",
        )
        moves = moves[np.lexsort((moves.day, moves.person))]
        dates = Runs(time_keys(moves.person, moves.day))
        # Leaving and arriving on one day, in either order, changes nothing.
        moves = moves[dates.spread(np.add.reduceat(2 * arrives[moves.rows] - 1, dates.first)) != 0]
        if not len(moves.rows):
            return everyone, self.birth, np.full(len(everyone), np.inf)
        again = ~Runs(moves.person).is_first & (arrives[moves.rows] == np.roll(arrives[moves.rows], 1))
        moves = self._without("repeated", "migrations", moves, again)
        runs = Runs(moves.person)
        arrives = arrives[moves.rows]
        natives = np.setdiff1d(everyone, moves.person[runs.is_first & arrives])
        following = np.where(runs.is_last, np.inf, np.roll(moves.day, -1))
        person = np.append(natives, moves.person[arrives])
        since = np.append(self.birth[natives], moves.day[arrives])
        until = np.append(moves.first_days(len(everyone))[natives], following[arrives])
        order = np.lexsort((since, person))
        return person[order], since[order], until[order]

    def leave_out_types(self, types: Any) -> None:
        if types is not None and len((records := self.records["diagnoses"]).rows):
            unwanted = naming("diagnoses", lambda: has_type(Table(self.frames["diagnoses"]), "type", types))
            self.records["diagnoses"] = records[~unwanted[records.rows]]

    def settle(self, policy: Any, index: Records | None = None) -> pd.DataFrame:
        """Apply the user's choice to each kind of contradiction, and return the report."""
        actions = (
            dict.fromkeys(KINDS, "raise") | dict(policy)
            if isinstance(policy, Mapping)
            else dict.fromkeys(KINDS, policy)
        )
        for kind, action in actions.items():
            check_choice("A kind in contradictions", kind, KINDS)
            check_choice("contradictions", action, _ACTIONS)
        too_late = np.zeros(len(self.ids), bool)
        if index is not None:
            first = self.select(index).first_days(len(self.ids))
            too_late = np.isfinite(first) & (first > self.death)
            self._note("death_before_index", index.table, np.flatnonzero(too_late))
            self.excluded |= too_late
        for name, records in self.records.items():
            if name != "deaths":
                late = (records.day > self.death[records.person]) & ~too_late[records.person]
                self.records[name] = self._without("after_death", name, records, late)

        rows = [
            (kind, name, len(person), len(ids), listing(ids, 3), actions[kind])
            for kind, name, person, ids in self._found
        ]
        lines = [
            f"{kind} in {name!r}: {count} records of {people} ids ({ids})" for kind, name, count, people, ids, _ in rows
        ]
        if any(row[-1] == "raise" for row in rows):
            raise ValueError(
                "The registers contradict themselves.\n  " + "\n  ".join(lines) + "\nMend them, or set "
                "contradictions='drop_records' or 'drop_people', or a dict with one of those for each kind."
            )
        for kind, name, person, _ in self._found:
            # Without their only death record, a person would count as alive.
            if kind != "unknown_id" and (actions[kind] == "drop_people" or (kind, name) == ("before_birth", "deaths")):
                self.excluded[person] = True
        if rows:
            warn(f"Contradictions are left out, with {self.excluded.sum()} people: {'; '.join(lines)}.", DataWarning)
        return pd.DataFrame(rows, columns=["kind", "table", "records", "people", "examples", "action"])

    def codes(self, name: str, danish_prefix: bool = False) -> pd.Categorical:
        key = name, danish_prefix or self.danish_prefix
        if not len(self.frames[name]):
            return tidy_codes([])
        if key not in self._codes:
            self._codes[key] = naming(name, lambda: tidy_codes(Table(self.frames[name]).column("code"), key[1]))
        return self._codes[key]

    def select(self, wanted: Records) -> Dated:
        records = self.records[wanted.table]
        if not len(records.rows):
            return records
        if wanted.codes is not None:
            codes = CodeList(wanted.codes, danish_prefix=self.danish_prefix)
            if not (matches := codes._matches(self.codes(wanted.table, codes.danish_prefix))).any():
                self.unmatched[f"{codes} in {wanted.table!r}"] = None
            records = records[matches[records.rows]]
        for name, values in (wanted.where or {}).items():
            column = naming(wanted.table, lambda: Table(self.frames[wanted.table]).column(name))  # noqa: B023
            if not (found := column.isin(as_list(values)).to_numpy(dtype=bool)).any():
                warn(
                    f"No record of {wanted.table!r} has {name}={values!r}; it has {listing(column.unique(), 6)}.",
                    DataWarning,
                )
            records = records[found[records.rows]]
        return records

    def causes_of_death(self, person: Array, died: Array, groups: Mapping[Any, Any]) -> pd.Categorical:
        """For each of `person`, the cause where `died`, else a missing value."""
        deaths = self.records["deaths"]
        person = person[died]
        further = deaths[np.isin(deaths.person, person) & (deaths.rows != self.death_row[deaths.person])]
        if len(further.rows):
            lists = code_lists(groups, self.danish_prefix, "causes")
            codes = self.codes("deaths")
            group = first_match(codes, lists)
            naming("deaths", lambda: Table(self.frames["deaths"]).reject(
                group[further.rows] != group[self.death_row[further.person]], "code",
                "a cause unlike that in the person's other row", "Keep the underlying cause alone.", further.rows,
            ))  # fmt: skip
        codes = (
            naming("deaths", lambda: Table(self.frames["deaths"]).column("code").take(self.death_row[person]))
            if len(person)
            else []
        )
        causes = classify_codes(codes, groups, danish_prefix=self.danish_prefix)
        return causes.take(np.where(died, np.cumsum(died) - 1, -1), allow_fill=True)
