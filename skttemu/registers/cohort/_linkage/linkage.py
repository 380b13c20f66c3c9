"""The registers joined by person, with their contradictions found and settled."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.coding import factorise
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.indexing import look_up
from skttemu._common.threads import n_threads
from skttemu._common.types import Array
from skttemu._table.dates import OPEN_END, days
from skttemu._table.frames import as_frame, stack, take_rows
from skttemu._table.per_member import PerMember
from skttemu._table.table import Table
from skttemu.registers.codes import ANCESTORS, CodeCells, CodeList, Hierarchy, classify_codes, code_lists, first_match
from skttemu.registers.cohort._dated import Dated, naming
from skttemu.registers.cohort.records import Records, has_type
from skttemu.registers.reading import read_register

from .contradictions import Contradictions
from .residence import Stays, stays_from_enrolment, stays_from_moves

ENROLMENT = "enrolment"
_EVENTS_OF_LIFE = ["death", "cause", "immigration", "emigration"]


class Linkage:
    """People are numbered in order of id. Call `settle` before reading anything.

    `relatives` maps a table to the people file's columns of other ids that it may hold, such as parents'.
    """

    def __init__(
        self,
        registers: Any,
        needed: Iterable[str],
        danish_prefix: bool,
        enrolment_gap: int = 0,
        relatives: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.frames = _frames_needed(registers, needed)
        self.danish_prefix = danish_prefix
        has_ancestors = ANCESTORS in registers
        self.hierarchy = Hierarchy(register_frame(ANCESTORS, registers[ANCESTORS])) if has_ancestors else None
        self.relatives = relatives or {}
        self.unmatched: dict[tuple[str, str], None] = {}  # the tables and items of code lists that found nothing
        self._codes: dict[str, CodeCells] = {}
        self._selected: dict[str, Dated] = {}
        self._factorised: dict[tuple[str, str], tuple[Array, pd.Index]] = {}
        with naming("people"):
            self._read_people()
        self.records: dict[str, Dated] = {}
        for name in self.frames:
            if name not in ("people", ENROLMENT):
                with naming(name):
                    self.records[name] = self._link(name)
        self._read_deaths()
        self.stays = self._read_stays(enrolment_gap)

    def _read_people(self) -> None:
        table = Table(self.frames["people"])
        table.column("id")
        self.ids = pd.Index(np.asarray(table.people)) if isinstance(table.people, pd.CategoricalIndex) else table.people
        self.excluded = np.zeros(len(self.ids), bool)
        self.contradictions = Contradictions(self.ids)
        self.people = take_rows(table.frame, self._one_each("people", table.person, np.arange(len(table))))
        self.birth = days(Table(self.people), "birth")
        self._add_events_of_life()
        if "deaths" not in self.frames:
            raise ValueError("There is no 'death' column, and no 'deaths' table among the registers. Add one.")
        self.people = self.people.drop(columns=_EVENTS_OF_LIFE, errors="ignore")

    def _add_events_of_life(self) -> None:
        """The people file's columns of deaths and moves, as the tables that they stand for."""
        derived: dict[str, list[pd.DataFrame]] = {}
        for column, name in (("death", "deaths"), ("immigration", "migrations"), ("emigration", "migrations")):
            if column not in self.people.columns:
                continue
            if name in self.frames:
                raise ValueError(f"There is both a {column!r} column and a {name!r} table. Keep one of them.")
            rows = self.people[days(Table(self.people), column, missing=True) < OPEN_END]
            events = rows[["id", column]].set_axis(["id", "date"], axis=1)
            if column != "death":
                events = events.assign(direction="in" if column == "immigration" else "out")
            elif "cause" in rows.columns:
                events = events.assign(code=rows["cause"])
            derived.setdefault(name, []).append(events)
        self.frames |= {name: stack(parts) for name, parts in derived.items()}

    def _one_each(self, name: str, person: Array, rows: Array) -> Array:
        """A row per person, in their order. Those whose rows disagree cannot be used."""
        first = np.unique(person, return_index=True)[1]
        if len(first) < len(person):
            self.contradictions.note("repeated", name, np.delete(person, first))
            shared = np.bincount(person)[person] > 1
            # Several causes on one day leave no doubt about the death itself.
            compared = take_rows(self.frames[name], rows[shared], ["id", "date"] if name == "deaths" else None)
            distinct = ~compared.duplicated().to_numpy()
            self.excluded |= np.bincount(person[shared][distinct], minlength=len(self.ids)) > 1
        return rows[first]

    def _coded(self, name: str, column: str) -> tuple[Array, pd.Index]:
        """Each row's position among a column's distinct values, and those.

        They take the column's place in the table, which frees its memory if the file was read here.
        """
        if (name, column) not in self._factorised:
            position, distinct = factorise(Table(self.frames[name]).column(column), use_na_sentinel=False)
            position = position.astype(np.min_scalar_type(len(distinct)))
            self._factorised[name, column] = position, distinct
            if not distinct.hasnans:
                frame = self.frames[name] = self.frames[name].copy(deep=False)
                frame[column] = PerMember(distinct.to_series(index=pd.RangeIndex(len(distinct))), position)
        return self._factorised[name, column]

    def _whose(self, name: str, table: Table) -> Array:
        """Each row's person, or -1."""
        position, ids = self._coded(name, "id")
        if ids.hasnans:
            table.reject(ids.isna()[position], "id", "a missing value", "Fill it in or drop those records.")
        ids = pd.Index(np.asarray(ids)) if isinstance(ids, pd.CategoricalIndex) else ids
        person = self.ids.get_indexer(ids).astype(np.int32)
        if (person < 0).all() and isinstance(ids[0], str) != isinstance(self.ids[0], str):
            raise ValueError(
                f"Its ids, such as {listing(ids[:1])}, are of another type than the people's, "
                f"such as {listing(self.ids[:1])}. Convert them."
            )
        unknown = person < 0
        for column in self.relatives.get(name, ()):
            unknown &= ~ids.isin(Table(self.people).column(column))
        if unknown.any():
            self.contradictions.note("unknown_id", name, np.full(unknown[position].sum(), -1), ids[unknown])
        return look_up(person, position)

    def _link(self, name: str) -> Dated:
        """The table's records, in order of person and day."""
        if not len(self.frames[name]):
            return Dated.empty()
        table = Table(self.frames[name])
        rows = np.arange(len(table), dtype=np.int32 if len(table) < 2**31 else np.int64)
        records = Dated(self._whose(name, table), days(table, "date"), rows)
        unwanted = records.person < 0
        if name in ("deaths", "migrations"):
            unwanted |= records.day >= OPEN_END  # it has not happened
        records = (records[~unwanted] if unwanted.any() else records).in_order()
        return self._without("before_birth", name, records, records.day < look_up(self.birth, records.person))

    def _without(self, kind: str, name: str, records: Dated, bad: Array) -> Dated:
        if not bad.any():
            return records
        self.contradictions.note(kind, name, records.person[bad])
        return records[~bad]

    def _read_deaths(self) -> None:
        deaths = self.records["deaths"]
        self.death = deaths.first_days(len(self.ids))
        self.death_row = np.full(len(self.ids), -1)
        self.death_row[np.unique(deaths.person)] = self._one_each("deaths", deaths.person, deaths.rows)

    def _read_stays(self, enrolment_gap: int) -> Stays:
        stays = Stays.for_life(self.birth)
        if len(self.records.get("migrations", ())):
            with naming("migrations"):
                stays, repeated = stays_from_moves(
                    Table(self.frames["migrations"]), self.records["migrations"], self.birth
                )
            self.contradictions.note("repeated", "migrations", repeated)
        if ENROLMENT in self.frames:
            with naming(ENROLMENT):
                table = Table(self.frames[ENROLMENT])
                stays = stays.shared_with(stays_from_enrolment(table, self._whose(ENROLMENT, table), enrolment_gap))
        return stays

    def leave_out_types(self, types: Any) -> None:
        if types is not None and len(records := self.records["diagnoses"]):
            with naming("diagnoses"):
                unwanted = has_type(Table(self.frames["diagnoses"]), "type", types)
            self.records["diagnoses"] = records[~look_up(unwanted, records.rows)]

    def settle(self, policy: Any, index: Records | None = None) -> pd.DataFrame:
        """Apply the user's choice to each kind of contradiction, and return the report."""
        too_late = np.zeros(len(self.ids), bool)
        if index is not None:
            first = self.select(index).first_days(len(self.ids))
            too_late = np.isfinite(first) & (first > self.death)
            self.contradictions.note("death_before_index", index.table, np.flatnonzero(too_late))
            self.excluded |= too_late
        last_day = np.where(too_late, np.inf, self.death)
        for name, records in self.records.items():
            if name != "deaths":
                is_late = records.day > look_up(last_day, records.person)
                self.records[name] = self._without("after_death", name, records, is_late)
        self._selected.clear()
        return self.contradictions.settle(policy, self.excluded)

    def codes(self, name: str) -> CodeCells:
        if name not in self._codes:
            position, codes = self._coded(name, "code") if len(self.frames[name]) else (np.zeros(0, int), [])
            self._codes[name] = CodeCells(pd.Series(codes), self.hierarchy).at(position)
        return self._codes[name]

    def select(self, wanted: Records) -> Dated:
        """In order of person and day. A baseline flag and its recent twin share the work."""
        if wanted.table == "people":
            raise ValueError(
                "The table 'people' holds no dated records to select from. Its columns are in the cohort already, "
                "so name them in a formula."
            )
        items = None if wanted.codes is None else CodeList(wanted.codes)._items
        key = repr((wanted.table, items, [(name, as_list(values)) for name, values in (wanted.where or {}).items()]))
        if key not in self._selected:
            records = self.records[wanted.table]
            with naming(wanted.table):
                self._selected[key] = records[look_up(self.rows_of(wanted), records.rows)] if len(records) else records
        return self._selected[key]

    def rows_of(self, wanted: Records) -> Array:
        """Which of its table's rows, whoever's they are."""
        name = wanted.table
        chosen = np.ones(len(self.frames[name]), bool)
        if wanted.codes is not None:
            codes = CodeList(wanted.codes, danish_prefix=self.danish_prefix)
            cells = self.codes(name)
            self.unmatched |= dict.fromkeys((name, item) for item in codes._unmatched(cells))
            chosen = look_up(codes._in_cells(cells), cells.position)
        for column, values in (wanted.where or {}).items():
            position, distinct = self._coded(name, column)
            # Ids and concepts are read as text, and are often written as numbers.
            as_text = [str(value) for value in as_list(values) if type(value) is int]
            found = np.asarray(distinct.isin([*as_list(values), *as_text]), bool)
            if not found.any():
                warn(f"No record of {name!r} has {column}={values!r}; it has {listing(distinct, 6)}.", DataWarning)
            chosen &= look_up(found, position)
        return chosen

    def warn_of_unmatched_codes(self) -> None:
        by_table: dict[str, list[str]] = {}
        for name, item in self.unmatched:
            by_table.setdefault(name, []).append(item)
        if by_table:
            lists = "; ".join(f"{', '.join(items)} in {name!r}" for name, items in by_table.items())
            warn(f"No record has the codes {lists}. Check for a typing error.", DataWarning)

    def causes_of_death(self, person: Array, died: Array, groups: Mapping[Any, Any]) -> pd.Categorical:
        """For each of `person`, the cause where `died`, else a missing value."""
        deaths = self.records["deaths"]
        person = person[died]
        further = deaths[np.isin(deaths.person, person) & (deaths.rows != self.death_row[deaths.person])]
        codes: Any = []
        with naming("deaths"):
            if len(further):
                group = first_match(self.codes("deaths"), code_lists(groups, self.danish_prefix, "causes"))
                Table(self.frames["deaths"]).reject(
                    group[further.rows] != group[self.death_row[further.person]], "code",
                    "a cause unlike that in the person's other row", "Keep the underlying cause alone.", further.rows,
                )  # fmt: skip
            if len(person):
                codes = Table(self.frames["deaths"]).column("code").take(self.death_row[person])
        causes = classify_codes(CodeCells(codes, self.hierarchy), groups, danish_prefix=self.danish_prefix)
        return causes.take(np.where(died, np.cumsum(died) - 1, -1), allow_fill=True)


def _frames_needed(registers: Any, needed: Iterable[str]) -> dict[str, pd.DataFrame]:
    if not isinstance(registers, Mapping):
        raise ValueError("Pass the registers as a dict: {'people': ..., 'deaths': ..., 'diagnoses': ...}.")
    names = list(dict.fromkeys(["people", *needed, *(name for name in ("deaths", "migrations") if name in registers)]))
    absent = [name for name in names if name not in registers]
    if absent:
        raise ValueError(f"The table {listing(absent)} is not among the registers: {listing(registers)}. Add it.")
    unused = [str(name) for name in registers if name not in names]
    misspelt = difflib.get_close_matches("migrations", unused, 1, 0.8)
    if misspelt:
        raise ValueError(f"The table {misspelt[0]!r} would be ignored. Moves belong in one named 'migrations'.")
    enrolment = difflib.get_close_matches(ENROLMENT, unused, 1, 0.8)
    if not enrolment and ENROLMENT in names:
        raise ValueError(f"The table {ENROLMENT!r} holds spells of observation, and no dated records. Rename yours.")
    frames = {name: register_frame(name, registers[name]) for name in names}
    if enrolment:  # it is also spelt with two l's
        frames[ENROLMENT] = register_frame(enrolment[0], registers[enrolment[0]])
    return frames


def register_frame(name: str, register: Any) -> pd.DataFrame:
    """A file is read here, so that its records take no memory once the cohort is built."""
    if not isinstance(register, (str, os.PathLike)):
        return as_frame(register)
    try:
        return read_register(register, n_jobs=n_threads())
    except ValueError as error:
        raise ValueError(
            f"In the {name!r} table: {error} To read it with such settings, pass it through read_register yourself."
        ) from None
