"""From the cells as the files store them to one frame, in which each column has one type."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.threads import side_by_side
from skttemu._common.types import Array

from ._dates import DateColumn, DateOptions, read_typed_dates
from ._formats.lines import TOTAL
from ._remarks import remarks
from ._selection import CODE_SOURCE_COL, StoredRows
from ._values import Column, label_values, missing_numbers, read_numbers, with_labels

DATES = ("date", "birth", "death", "immigration", "emigration")
IDS = ("id", "contact")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


class ColumnKind(Enum):
    DATE = "date"
    ID = "id"
    TEXT = "text"
    NUMBER = "number"


@dataclass
class ColumnOptions:
    """What the user has said of the columns. Each of `by_column` is one value, or a dict of them by column."""

    kinds: dict[str, ColumnKind]
    decimal: str | None
    by_column: dict[str, Any]

    def get(self, option: str, name: str) -> Any:
        given = self.by_column[option]
        return given.get(name) if isinstance(given, Mapping) else given

    def dates(self, name: str) -> DateOptions:
        return DateOptions(
            dayfirst=self.get("dayfirst", name),
            date_format=self.get("date_format", name),
            origin=self.get("date_origin", name),
            origin_is_its_own=isinstance(self.by_column["date_origin"], Mapping),
            partial=self.get("partial_dates", name),
            latest_year=self.get("latest_year", name),
        )


class TypedRows:
    """One file's columns, read as far as they can be without the other files."""

    def __init__(self, stored: StoredRows, options: ColumnOptions, where: str) -> None:
        self.stored = stored
        self.options = options
        self.where = where
        self._factorise(stored.frame)
        unwanted = self._is_filler() | self._is_total()
        if unwanted.any():
            self._factorise(stored.frame[~unwanted])
        is_remark = self._is_remark()
        if is_remark.any():
            self._factorise(stored.frame[~unwanted][~is_remark])
        self.dates = {
            name: DateColumn(column, options.dates(name))
            for name, column in self.columns.items()
            if options.kinds.get(name) is ColumnKind.DATE
        }
        self.orders = {order for column in self.dates.values() for order in column.orders}

    def read(self, name: str, all_orders: set[bool]) -> Any:
        kind = self.options.kinds.get(name)
        if name not in self.columns:
            return self._typed(name)
        column = self.columns[name]
        if kind is ColumnKind.DATE:
            return self.dates[name].read(self.orders or all_orders)
        if kind in (ColumnKind.ID, ColumnKind.TEXT):
            return column.text(label_values(column, is_id=kind is ColumnKind.ID))
        is_text = name in self.stored.text_cols or {str, float} <= set(map(_text_or_number, column.values))
        if is_text and kind is None and self.options.get("missing", name) is None:
            column.drop_markers()
        if is_text or kind is ColumnKind.NUMBER:
            return read_numbers(
                column, self.options.decimal, required=kind is ColumnKind.NUMBER, points_usual=self.stored.points_usual
            )
        return column.text()

    def as_text(self, name: str) -> Any:
        """For a column that holds text in another file."""
        column = self.columns.get(name) or Column(name, pd.Series(self._typed(name)))
        return column.text(
            [
                None if v is None else str(int(v) if isinstance(v, float) and v.is_integer() else v)
                for v in column.values
            ]
        )

    def _missing(self, name: str) -> list[Any]:
        return as_list(self.options.get("missing", name))

    def _factorise(self, frame: pd.DataFrame) -> None:
        """Columns that are stored under their right type are left as they are."""
        self.size = len(frame)
        self.values: dict[str, pd.Series] = {}
        untyped = []
        for name, values in frame.items():
            kind = self.options.kinds.get(name)
            if name in self.stored.labels and kind not in (ColumnKind.NUMBER, ColumnKind.DATE):
                values = with_labels(name, self._masked(name, values), self.stored.labels[name])
            is_typed = {
                ColumnKind.DATE: values.dtype.kind == "M",
                ColumnKind.NUMBER: values.dtype.kind in "iuf",
                None: values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype),
            }.get(kind, False)
            self.values[name] = values
            if not is_typed:
                untyped.append((name, values, self._missing(name), self.where))
        columns = side_by_side(lambda given: Column(*given), untyped, self.size)
        self.columns: dict[str, Column] = {column.name: column for column in columns}

    def _masked(self, name: str, values: pd.Series) -> pd.Series:
        missing = self._missing(name)
        if not missing:
            return values
        if values.dtype.kind == "M":
            return values.mask(np.isnat(read_typed_dates(name, values, missing)))
        return values.mask(values.isin(missing_numbers(missing) if values.dtype.kind in "iuf" else missing))

    def _typed(self, name: str) -> Any:
        if self.options.kinds.get(name) is ColumnKind.DATE:
            return read_typed_dates(name, self.values[name], self._missing(name))
        return self._masked(name, self.values[name]).array

    def _is_blank(self, name: str, also: str | None = None) -> Array:
        column = self.columns.get(name)
        if column is None:
            return self.values[name].isna().to_numpy()
        if column.are_integers or (None not in column.values and also not in column.values):
            return column.position < 0
        return ~column.rows_with([value is not None and value != also for value in column.values])

    def _is_filler(self) -> Array:
        """Rows that hold nothing, or repeat the header, as where files were joined."""
        is_filler = np.ones(self.size, bool)
        for name in self.stored.headings:
            if is_filler.any():
                is_filler &= self._is_blank(name, also=self.stored.headings[name])
        return is_filler

    def _is_total(self) -> Array:
        """Rows with such a word in place of an id or a date, or beside an empty id and empty dates."""
        keys = [name for name in self.values if self.options.kinds.get(name) is ColumnKind.DATE or name == "id"]
        is_total = np.zeros(self.size, bool)
        has_no_keys = np.logical_and.reduce([self._is_blank(key) for key in keys]) if keys else is_total.copy()
        for name, column in self.columns.items():
            if column.are_integers or column.are_digits or (name not in keys and not has_no_keys.any()):
                continue
            words = [value for value in column.values if type(value) is str and not value[-1].isdigit()]
            totals = set(filter(TOTAL.fullmatch, words))
            if totals:
                rows = column.rows_with([value in totals for value in column.values])
                is_total |= rows if name in keys else rows & has_no_keys
        if is_total.any():
            first = self.stored.frame.index[is_total][0] + 1
            warn(
                f"{self.stored.name}: {is_total.sum()} rows of totals are left out (first: data row {first}).",
                DataWarning,
            )
        return is_total

    def _is_remark(self) -> Array:
        keys = [name for name in self.values if self.options.kinds.get(name) is ColumnKind.DATE or name == "id"]
        rows = remarks(self.values, keys)
        if rows:
            cells = [str(cell) for values in self.values.values() for cell in values.iloc[rows[:1]].dropna() if cell]
            warn(
                f"{self.stored.name}: {len(rows)} rows of labels, units or notes are left out (first: "
                f"{', '.join(cells)[:80]!r}).",
                DataWarning,
            )
        is_remark = np.zeros(self.size, bool)
        is_remark[rows] = True
        return is_remark


def _text_or_number(value: Any) -> type:
    return float if type(value) is int else type(value)


def typed_frame(files: list[StoredRows], options: ColumnOptions) -> pd.DataFrame:
    """The files' rows, one under another."""
    names = list(dict.fromkeys(name for file in files for name in file.frame.columns))
    for name in names:
        lacking = [file.name for file in files if name not in file.frame.columns and name != CODE_SOURCE_COL]
        if lacking:
            warn(f"Column {name!r} is not in {listing(lacking, 5)}, and is missing on their rows.", DataWarning)
        stored_as_dates = [
            file.frame[name].dtype.kind == "M" for file in files if name in file.frame and len(file.frame)
        ]
        if any(stored_as_dates) and not all(stored_as_dates):
            options.kinds.setdefault(name, ColumnKind.DATE)
    parts = [TypedRows(file, options, f" of {file.name}" if len(files) > 1 else "") for file in files]
    parts = [part for part in parts if part.size] or parts[:1]
    orders = {order for part in parts for order in part.orders}
    columns = side_by_side(lambda name: _joined(name, parts, orders), names, sum(part.size for part in parts))
    return pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)


def _as_series(values: Any) -> pd.Series:
    """Their type is settled, and pandas would take 40 bytes a row to look for another."""
    return pd.Series(values, dtype=values.dtype, copy=False)


def _joined(name: str, parts: list[TypedRows], orders: set[bool]) -> pd.Series:
    pieces = [
        _as_series(part.read(name, orders)) if name in part.values else pd.Series([None] * part.size, dtype=object)
        for part in parts
    ]
    if len(pieces) == 1:
        return pieces[0].copy(deep=name not in parts[0].columns)  # the user's own frame must stay theirs
    is_filled = [bool(piece.notna().any()) for piece in pieces]
    filled = [piece for piece, chosen in zip(pieces, is_filled, strict=True) if chosen] or pieces[:1]
    if all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in filled):
        categories = list(dict.fromkeys(category for piece in filled for category in piece.cat.categories))
        return pd.concat(
            [piece.astype(object).astype(pd.CategoricalDtype(categories)) for piece in pieces], ignore_index=True
        )
    is_number = [pd.api.types.infer_dtype(piece) in _NUMBERS for piece in filled]
    if any(is_number) and not all(is_number):
        warn(f"Column {name!r} holds numbers in some files and text in others, and is read as text.", DataWarning)
        pieces = [
            pd.Series(part.as_text(name)) if chosen else piece
            for part, piece, chosen in zip(parts, pieces, is_filled, strict=True)
        ]
        filled = [piece for piece, chosen in zip(pieces, is_filled, strict=True) if chosen]
    # A file in which the column is empty has no say in its type.
    nothing = filled[0].iloc[:0]
    pieces = [
        piece if chosen else nothing.reindex(range(len(piece))) for piece, chosen in zip(pieces, is_filled, strict=True)
    ]
    return pd.concat(pieces, ignore_index=True)
