"""One OMOP table at a time, alike from a folder and from a database."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.exceptions import DataWarning, collect_warnings, warn
from skttemu.registers.codes import ANCESTOR_COL, ANCESTORS, DESCENDANT_COL, CodeList
from skttemu.registers.reading import Database, DatabaseTable, Files, IdFilter, connected, read_register, refuse_address

from ._fields import TABLES, kind_of
from ._folder import Folder

# Advice of read_register that a caller of read_omop cannot follow, and what to say in its place.
_ADVICE = {
    r"Set partial_dates= to .*?; or date_origin=": "Correct it, or set date_origin=",
    r"For years set partial_dates=; for": "For",
    r" ?(Check columns=|Add it to columns|Name it in text= to confirm that)\.": "",
}
_NOT_FOUND = re.compile("No record")


class Tables:
    """`found` holds, by name, a table's files or its place in the database."""

    def __init__(self, found: Mapping[str, list[Path] | DatabaseTable], reading: Mapping[str, Any]) -> None:
        self.found = found
        self.reading = reading

    def is_empty(self, name: str) -> bool:
        with naming(name):
            return self._header(name).is_empty()

    def read(self, name: str, ids: IdFilter | None, codes: CodeList | None = None) -> pd.DataFrame:
        fields = TABLES[name]
        with naming(name):
            present = {str(each).lower() for each in self._header(name).names}
        columns = {"id": "person_id", **fields.required}
        absent = [field for field in columns.values() if field not in present]
        if absent:
            raise ValueError(f"The OMOP table {name!r} lacks the field {listing(absent)}.")
        columns |= {ours: theirs for ours, theirs in fields.optional.items() if theirs in present}
        source = self.found[name]
        if isinstance(source, list) and len(source) > 1 and f"{name}_id" in present and name != "person":
            columns["key"] = f"{name}_id"
        rows = self._read(name, columns, ids=ids, codes=codes)
        if "key" in columns:
            rows = _once_each(name, rows)
        concepts = [ours for ours, theirs in columns.items() if theirs.endswith("_concept_id") and name != "person"]
        return rows.astype(dict.fromkeys(concepts, "category"))

    def relatives(self, by: str, concepts: Any) -> pd.DataFrame:
        """The rows of concept_ancestor that have one of `concepts` in the field `by`. It may have many millions."""
        other = DESCENDANT_COL if by == ANCESTOR_COL else ANCESTOR_COL
        rows = self._read(ANCESTORS, {"id": by, other: other}, ids=IdFilter(concepts))
        return rows.rename(columns={"id": by})[[ANCESTOR_COL, DESCENDANT_COL]].astype("category")

    def options_for(self, columns: Any) -> dict[str, Any]:
        """The user's options for reading, without the entries for other tables' columns."""
        return {
            option: {name: value for name, value in given.items() if name in columns}
            if isinstance(given, Mapping)
            else given
            for option, given in self.reading.items()
        }

    def _read(self, name: str, columns: dict[str, str], **filters: Any) -> pd.DataFrame:
        kinds: dict[str, Any] = {}
        for ours, theirs in columns.items():
            if theirs != "birth_datetime":  # it is parsed only for those whose birth needs it
                kinds.setdefault(kind_of(theirs), []).append(ours)
        # Not everyone has a record in every table, nor every descendant of a concept.
        with naming(name, passing_over=None if name == "person" else _NOT_FOUND):
            return read_register(self.found[name], columns, **kinds, **filters, **self.options_for(columns))

    def _header(self, name: str) -> Files | DatabaseTable:
        source = self.found[name]
        return Files(source, ["person_id", ANCESTOR_COL], self.reading) if isinstance(source, list) else source


@contextmanager
def open_tables(
    source: Any, wanted: list[str], schema: str | None, vocabulary_schema: str | None, reading: Mapping[str, Any]
) -> Iterator[Tables]:
    """Those of the `wanted` tables that are there, and concept_ancestor if it is."""
    if isinstance(source, (str, os.PathLike)):
        refuse_address(source)
        if schema is not None or vocabulary_schema is not None:
            raise ValueError("A schema belongs to a database. Pass a connection in place of the folder.")
        folder = Folder(Path(source).expanduser(), [*TABLES, ANCESTORS])
        files = {name: folder.files(name) for name in [*wanted, ANCESTORS]}
        yield Tables({name: paths for name, paths in files.items() if paths}, reading)
        return
    with connected(source) as connection:
        data = Database(connection, schema)
        vocabulary = data if vocabulary_schema is None else Database(connection, vocabulary_schema)
        if vocabulary_schema is not None and ANCESTORS not in vocabulary.places:
            raise ValueError(f"The schema {vocabulary_schema!r} has no table {ANCESTORS!r}. Check vocabulary_schema=.")
        homes = dict.fromkeys(wanted, data) | {ANCESTORS: vocabulary}
        yield Tables({name: home.table(name) for name, home in homes.items() if name in home.places}, reading)


@contextmanager
def naming(table: str, passing_over: re.Pattern[str] | None = None) -> Iterator[None]:
    """Put the table's name to the errors and warnings of reading it."""

    def worded(message: str) -> str:
        for advice, ours in _ADVICE.items():
            message = re.sub(advice, ours, message)
        return f"In the OMOP table {table!r}: {message}"

    try:
        with collect_warnings() as raised:
            yield
    except ValueError as error:
        raise ValueError(worded(str(error))) from None
    for category, message in raised:
        if passing_over is None or not passing_over.match(message):
            warn(worded(message), category)


def _once_each(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    is_copy = rows.duplicated() & rows["key"].notna()
    if is_copy.any():
        warn(
            f"{is_copy.sum()} records of the OMOP table {name!r} are repeated in its files, with the same {name}_id, "
            "and count once. Check whether one file is a copy of another.",
            DataWarning,
        )
    return rows[~is_copy].drop(columns="key").reset_index(drop=True)
