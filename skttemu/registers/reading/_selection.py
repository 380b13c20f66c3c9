"""The rows and columns that a study wants of one file, as they are stored. Memory follows what is kept."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.exceptions import Raised, collect_warnings
from skttemu.registers.codes import CodeCells, CodeList

from ._filters import IdFilter, code_condition
from ._formats.databases import DatabaseTable, DuckTable, is_relation
from ._formats.layout import plain_name
from ._formats.sources import Source
from ._formats.streams import ArrowStream, Frames, stacked
from ._formats.text_files import TextFile
from ._formats.typed_files import InMemory, ParquetFile, Spreadsheet, StatisticalFile, TableFile
from ._values import Column, label_values, with_labels

CODE_SOURCE_COL = "code_column"
_NUMBERED = re.compile(r"(.*?)(\d+)\s*[-:]\s*(?:\1)?(\d+)")


@dataclass
class StoredRows:
    """The kept cells, indexed by their row in the file."""

    name: str
    frame: pd.DataFrame
    text_cols: set[str]  # those that the file holds as text, whatever they mean
    points_usual: bool
    labels: dict[str, dict[Any, str]]
    headings: dict[str, str]
    matched_items: set[str] = field(default_factory=set)
    n_rows: int = 0  # before any filter but a database's own
    is_prefiltered: bool = False
    near_ids: list[str] = field(default_factory=list)  # left out, though they differ from a wanted id only in zeros
    warnings: list[Raised] = field(default_factory=list)


@dataclass
class Selection:
    """Reads one source. It is sent to each worker once."""

    columns: Mapping[str, Any] | None
    expected: set[str]  # names by which to know the header
    codes: CodeList | None
    ids: IdFilter | None
    encoding: str | None
    sep: str | None
    sheet: str | int | None
    value_labels: bool

    def __call__(self, source: Any) -> StoredRows:
        with collect_warnings() as raised, self._open(source) as file:
            if not isinstance(source, Source):
                source = Source(Path(file.name if isinstance(file, DatabaseTable) else "the frame"))
            stored = self._read(file, source)
        stored.warnings = raised
        return stored

    def names(self, source: Source) -> set[str]:
        with self._open(source) as file:
            return {plain_name(name) for name in [*file.names, *dict(source.keys)]}

    def is_empty(self, source: Source) -> bool:
        with collect_warnings(), self._open(source) as file:
            return not any(len(chunk) for chunk in file.chunks([0]))

    @contextmanager
    def _open(self, source: Any) -> Iterator[TableFile]:
        if not isinstance(source, Source):
            yield _not_a_file(source)
        elif (kind := source.format()) == "text":
            yield TextFile(source, self.expected, self.encoding, self.sep, self.ids is None and self.codes is None)
        else:
            with source.on_disk() as path:
                if kind == "parquet":
                    yield ParquetFile(path, source.name)
                elif kind == "spreadsheet":
                    yield Spreadsheet(path, source.name, self.expected, self.sheet)
                else:
                    yield StatisticalFile(path, source.name, kind, self.encoding)

    def _read(self, file: TableFile, source: Source) -> StoredRows:
        in_file = {plain_name(name) for name in file.names}
        keys = {key: value for key, value in source.keys if plain_name(key) not in in_file}
        header = [*file.names, *keys]
        positions = _positions(header, self.columns, source.name)
        for name, needed in (("code", self.codes), ("id", self.ids)):
            if needed is not None and name not in positions:
                raise ValueError(f"Column {name!r} is not among those read: {listing(positions)}. Add it to columns.")
        first = {name: places[0] for name, places in positions.items()}
        stored = StoredRows(
            name=source.name,
            frame=pd.DataFrame(columns=list(positions)),
            text_cols={name for name, j in first.items() if file.is_text or j >= len(file.names)},
            points_usual=file.points_usual,
            labels={
                name: file.labels[header[j]]
                for name, j in first.items()
                if self.value_labels and header[j] in file.labels
            },
            headings={name: str(header[j]).strip() for name, j in first.items()},
        )
        # One column is read even if only folders' keys are wanted, to count the rows.
        read = sorted({j for places in positions.values() for j in places if j < len(file.names)}) or [0]
        kept: list[pd.DataFrame] = []
        for chunk in self._chunks(file, read, positions, stored):
            chunk = chunk.set_axis(read, axis=1).set_axis(pd.RangeIndex(stored.n_rows, stored.n_rows + len(chunk)))
            stored.n_rows += len(chunk)
            for j, value in enumerate(keys.values(), start=len(file.names)):
                chunk[j] = pd.Series(value, chunk.index, dtype=object)
            chunk = self._chosen(chunk, positions, header, stored)
            if len(chunk) or not kept:
                kept.append(chunk)
        if kept:
            stored.frame = stacked(kept[1:] if len(kept) > 1 and not len(kept[0]) else kept)
        if self.columns is None:
            _drop_empty_unnamed_columns(stored)
        return stored

    def _chunks(
        self, file: TableFile, read: list[int], positions: dict[str, list[int]], stored: StoredRows
    ) -> Iterator[pd.DataFrame]:
        """A database sends only the rows that may be kept."""
        if not isinstance(file, DatabaseTable):
            return file.chunks(read)
        conditions = [] if self.ids is None else [self.ids.condition(file, positions["id"][0])]
        if self.codes is not None:
            conditions.append(code_condition(self.codes, file, positions["code"]))
        stored.is_prefiltered = bool(conditions)
        return file.rows(read, conditions)

    def _chosen(
        self, chunk: pd.DataFrame, positions: dict[str, list[int]], header: list[Any], stored: StoredRows
    ) -> pd.DataFrame:
        rows = chunk[[places[0] for places in positions.values()]].set_axis(list(positions), axis=1)
        if self.ids is not None:
            rows = self.ids.apply(rows, stored.labels.get("id"), stored.near_ids)
        wide = positions.get("code", [])
        if len(wide) > 1:
            rows = _one_row_per_code(
                rows, chunk.loc[rows.index, wide].set_axis([str(header[j]).strip() for j in wide], axis=1)
            )
        if self.codes is None or not len(rows):
            return rows
        column = Column("code", with_labels("code", rows["code"], stored.labels.get("code")))
        cells = CodeCells(label_values(column, is_id=False))
        stored.matched_items |= set(map(str, self.codes._items)) - set(self.codes._unmatched(cells))
        return rows[column.rows_with(self.codes._in_cells(cells)[cells.position])]


def _not_a_file(source: Any) -> TableFile:
    if isinstance(source, DatabaseTable):
        return source
    if is_relation(source):
        return DuckTable(source)
    if isinstance(source, pd.DataFrame) or hasattr(source, "collect_schema"):
        return InMemory(source)
    if hasattr(source, "__arrow_c_stream__"):
        return ArrowStream(source)
    if hasattr(source, "cursor") or hasattr(source, "fetchall") or hasattr(source, "connect"):
        raise ValueError(
            "read_register takes a query's rows, not a connection or cursor. Pass DuckDB's connection.sql(query) or "
            "connection.table(name), or pandas.read_sql(query, connection, chunksize=100_000)."
        )
    return Frames(source) if isinstance(source, Iterator) else InMemory(source)


def _drop_empty_unnamed_columns(stored: StoredRows) -> None:
    """A separator at the end of every line makes one."""
    for name, heading in list(stored.headings.items()):
        if re.fullmatch(r"(Unnamed: \d+)?", heading) and not any(
            str(value).strip() for value in stored.frame[name].dropna().unique()
        ):
            del stored.frame[name], stored.headings[name]


def _one_row_per_code(rows: pd.DataFrame, codes: pd.DataFrame) -> pd.DataFrame:
    """A row that has no code at all stays, since it is still a visit."""
    columns = [Column("code", values) for _, values in codes.items()]
    is_filled = np.column_stack(
        [column.rows_with([value is not None for value in column.known()]) for column in columns]
    )
    is_filled[:, 0] |= ~is_filled.any(axis=1)
    row, place = np.nonzero(is_filled)
    code = np.empty(len(row), dtype=object)
    for k, column in enumerate(columns):
        code[place == k] = np.array([*column.known(), None], dtype=object)[column.position[row[place == k]]]
    long = rows.iloc[row].assign(code=pd.Series(code, dtype=object).array)
    long[CODE_SOURCE_COL] = pd.Categorical.from_codes(place, codes.columns)
    return long


def _positions(header: list[Any], columns: Mapping[str, Any] | None, file_name: str) -> dict[str, list[int]]:
    """Where each wanted column stands in the file. Only the codes may stand in several places."""
    plain = [None if name is None else plain_name(name) for name in header]
    if columns is None:
        plain = [f"column_{j + 1}" if name == "" else name for j, name in enumerate(plain)]
        columns = {name: name for name in plain if name is not None}
    positions = {}
    for name, theirs in columns.items():
        if name != "code" and pd.api.types.is_list_like(theirs):
            raise ValueError(f"Only 'code' may come from several columns, not {name!r}.")
        places = []
        for wanted in as_list(theirs):
            found = [j for j, each in enumerate(plain) if each == plain_name(wanted)]
            if len(found) > 1 and header.count(wanted) == 1 and wanted != name:
                found = [header.index(wanted)]
            if not found and name == "code" and (several := _matching(plain, str(wanted))):
                found = several
            elif len(found) != 1:
                raise ValueError(
                    f"Column {wanted!r} {'appears more than once' if found else 'is not'} in the header of "
                    f"{file_name}: {listing([each for each in header if each is not None], 30)}. Check columns=."
                )
            places += found
        positions[name] = list(dict.fromkeys(places))
    return positions


def _matching(plain: list[str | None], pattern: str) -> list[int]:
    """The columns that DIA* or DIA1-DIA30 stands for."""
    numbered = _NUMBERED.fullmatch(pattern.lower())
    if numbered:
        stem = re.escape(plain_name(numbered[1]))
        numbers = {
            j: int(found[1]) for j, name in enumerate(plain) if (found := re.fullmatch(rf"{stem}(\d+)", name or ""))
        }
        return [j for j, number in numbers.items() if int(numbered[2]) <= number <= int(numbered[3])]
    return [j for j, name in enumerate(plain) if name is not None and fnmatchcase(name, plain_name(pattern))]
