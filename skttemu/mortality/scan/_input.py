"""The people and their diagnoses on the age scale, and the disorders to be scanned."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array
from skttemu._table.dates import YEAR, days, decimal_year
from skttemu._table.frames import take_rows
from skttemu._table.table import Table
from skttemu.mortality._lives import Cases, Lives, check_one_row_each, death_causes
from skttemu.registers.codes import CodeCells, CodeList, code_lists, one_code_each, tidy_codes

CODE_LEVEL = "code"


@dataclass(frozen=True)
class Disorder:
    level: str
    name: str
    codes: tuple[int, ...]  # positions among the distinct codes


class _Clock:
    """Ages from dates, or from decimal years."""

    def __init__(self, people: Table, birth_col: str) -> None:
        self.dated = people.column(birth_col).dtype.kind not in "iuf"
        self.birth = self._read(people, birth_col)
        self.birth_year = decimal_year(self.birth) if self.dated else self.birth

    def _read(self, table: Table, name: str) -> Array:
        return days(table, name) if self.dated else table.numbers(name)

    def age(self, table: Table, name: str, person: Any = slice(None), *, end_of_day: bool = False) -> Array:
        time = self._read(table, name) - self.birth[person]
        return (time + end_of_day) / YEAR if self.dated else time.round(8)


class Population:
    """People are in order of id, as the bootstrap draws them. Diagnoses are in order of code."""

    def __init__(self, people: Any, diagnoses: Any, names: Mapping[str, Any], exclude: Any, danish: bool) -> None:
        table = Table(people, names["id_col"])
        table.column(names["id_col"])
        check_one_row_each(table)
        self.table = table = Table(take_rows(table.frame, np.argsort(table.person)), table.id_col)
        clock = _Clock(table, names["birth_col"])
        start = clock.age(table, names["start_col"])
        stop = clock.age(table, names["stop_col"], end_of_day=True)
        remedy = "Birth, start and stop must all be dates, or all decimal years."
        table.reject(start < 0, names["start_col"], "a start before birth", remedy)
        event = table.flags(names["event_col"])
        table.reject(
            stop <= start if clock.dated else stop < start, names["stop_col"], "stop < start", "Correct the dates."
        )
        table.reject(
            event & (stop == start),
            names["event_col"],
            "an event in an empty interval",
            "Give dates, or count from day 1.",
        )
        remedy = "A scan counts people, so drop the weights."
        table.reject(table.weights("sample_weight") != 1, "sample_weight", "a weight", remedy)
        causes = death_causes(table, names["cause_col"], event)
        self.lives = Lives(start, stop, event, *causes, np.ones(len(table)))
        self.birth = clock.birth_year
        self._read_diagnoses(Table(diagnoses, names["id_col"]), names, clock, exclude, danish)

    def _read_diagnoses(
        self, table: Table, names: Mapping[str, Any], clock: _Clock, exclude: Any, danish: bool
    ) -> None:
        row, single = one_code_each(table.complete(names["code_col"]))
        if len(row) > len(table):
            table = Table(take_rows(table.frame, row).assign(**{names["code_col"]: single}), table.id_col)
        person = self.table.people.get_indexer(table.complete(names["id_col"]))
        remedy = "Keep the diagnoses of the population alone, and give both id columns one type."
        table.reject(person < 0, names["id_col"], "an id that is not among the people", remedy)
        age = clock.age(table, names["date_col"], person)
        codes = tidy_codes(table.complete(names["code_col"]), danish)
        table.reject(age < 0, names["date_col"], "a diagnosis before birth", "Correct or drop those records.")
        valid = np.array([bool(re.match(r"[A-Z]\d\w|\d{3}", code)) for code in codes.categories])[codes.codes]
        remedy = "Correct or drop those records; for codes such as 'DF20', set danish_prefix=True."
        table.reject(~valid, names["code_col"], "a code that does not begin with a three-character category", remedy)
        late = age >= self.lives.stop[person] if clock.dated else age > self.lives.stop[person]
        excluded = CodeList(exclude).matches(codes) if exclude else np.zeros(len(table), bool)
        counts = {"given": len(table), "excluded code": excluded.sum(), "after follow-up": (late & ~excluded).sum()}
        self.counts = pd.Series(counts, name="diagnoses")
        if counts["after follow-up"]:
            warn(f"{counts['after follow-up']} diagnoses are dated after follow-up and are left out.", DataWarning)
        used = np.flatnonzero(~late & ~excluded)
        used = used[np.argsort(codes.codes[used], kind="stable")]
        sizes = np.bincount(codes.codes[used], minlength=len(codes.categories))
        self.codes = codes.categories[sizes > 0]
        self.bounds = np.append(0, np.cumsum(sizes[sizes > 0]))
        self.person = person[used].astype(np.int32)
        self.age = age[used]

    def disorders(self, hierarchy: Any, only: Any) -> list[Disorder]:
        """The groups of each level that have a case, then the three-character codes."""
        found = []
        cells = CodeCells(self.codes)
        for level, groups in hierarchy.items():
            if level == CODE_LEVEL:
                raise ValueError(f"The level {CODE_LEVEL!r} is that of the three-character codes. Rename yours.")
            groups = groups if isinstance(groups, Mapping) else {str(codes): codes for codes in as_list(groups)}
            for name, codes in code_lists(groups, False, "Each level of hierarchy").items():
                found.append(
                    Disorder(
                        str(level), str(name), tuple(np.flatnonzero(codes._in_cells(cells)[cells.position]).tolist())
                    )
                )
        categories = pd.Series(np.arange(len(self.codes))).groupby([code[:3] for code in self.codes]).indices
        found += [
            Disorder(CODE_LEVEL, name, tuple(codes.tolist()))
            for name, codes in categories.items()
            if only is None or CodeList(only).matches([name])[0]
        ]
        found = [disorder for disorder in found if disorder.codes]
        if not found:
            raise ValueError("No diagnosis is left to scan. Check codes, exclude and the dates.")
        return found

    def cases(self, disorder: Disorder) -> Cases:
        onset = np.full(len(self.birth), np.inf)
        for code in disorder.codes:
            records = slice(self.bounds[code], self.bounds[code + 1])
            np.minimum.at(onset, self.person[records], self.age[records])
        rows = np.flatnonzero(np.isfinite(onset))
        return Cases(rows, onset[rows])

    def fingerprint(self, columns: list[Any]) -> str:
        """A digest of all that results depend on. Saved scans hold it, so its recipe is part of their format."""
        digest = hashlib.sha256()
        lives = self.lives
        texts = [lives.causes, self.codes]
        arrays = [lives.start, lives.stop, lives.cause, self.birth]
        for name in columns:
            if self.table.column(name).dtype.kind in "biuf":
                arrays.append(self.table.numbers(name))
            else:
                codes, levels = self.table.labels(name)
                arrays.append(codes)
                texts.append(levels)
        for first, end in zip(self.bounds, self.bounds[1:], strict=False):
            arrays.append(np.sort(self.person[first:end] * 1024.0 + self.age[first:end]))
        for values in arrays:
            digest.update(np.ascontiguousarray(values, "<f8").tobytes())
        digest.update(repr([[str(label) for label in labels] for labels in texts]).encode())
        return digest.hexdigest()
