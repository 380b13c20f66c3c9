"""Which ids and codes to keep, in rows that have been read and in a database that has yet to send them."""

import importlib.util
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.types import Array
from skttemu._table.frames import as_frame, collected
from skttemu.registers.codes import CodeCells, CodeList

from ._formats.databases import Condition, DatabaseTable, is_relation
from ._values import Column, label_values, with_labels

_INTEGER = re.compile(r"-?\d{1,19}")


class IdFilter:
    def __init__(self, ids: Any) -> None:
        given = _as_column(ids)
        self.wanted = {label for label in label_values(Column("ids", given), is_id=True) if label is not None}
        self.unpadded = {label.lstrip("0") for label in self.wanted}
        self._in_arrow: Any = None

    def candidates(self, ids: pd.Series) -> Array | None:
        """A quick superset of the rows to keep, so that Python sees few of a national register's ids."""
        is_arrow_text = isinstance(ids.dtype, pd.StringDtype) and ids.dtype.storage != "python"
        if not is_arrow_text and not (ids.dtype.kind in "iu" and importlib.util.find_spec("pyarrow")):
            return None
        import pyarrow as pa
        import pyarrow.compute as pc

        if self._in_arrow is None:
            self._in_arrow = pa.array(list(self.unpadded), pa.large_string())
        text = pc.cast(pa.array(ids), pa.large_string())
        is_wanted = pc.is_in(pc.ascii_ltrim(text, "0"), self._in_arrow)
        needs_tidying = pc.invert(pc.ascii_is_alnum(text))
        return np.asarray(pc.or_(is_wanted, needs_tidying).fill_null(False).to_numpy(zero_copy_only=False))

    def apply(self, chunk: pd.DataFrame, value_labels: Any, near_ids: list[str]) -> pd.DataFrame:
        """The rows to keep. `near_ids` gains those left out that differ from a wanted one only in leading zeros."""
        candidates = self.candidates(chunk["id"])
        if candidates is not None:
            chunk = chunk[candidates]
        column = Column("id", with_labels("id", chunk["id"], value_labels))
        labels = label_values(column, is_id=True)
        near_ids += [
            label
            for label in labels
            if label is not None and label not in self.wanted and label.lstrip("0") in self.unpadded
        ]
        return chunk[column.rows_with([label in self.wanted for label in labels])]

    def condition(self, table: DatabaseTable, position: int) -> Condition:
        if table.holds_integers[position]:
            return {position: _integers(self.wanted)}
        return {position: _stored_values(table, position, self._may_be_wanted)}

    def _may_be_wanted(self, ids: pd.Series) -> pd.Series:
        candidates = self.candidates(ids)
        if candidates is not None:
            ids = ids[candidates]
        column = Column("id", ids)
        labels = label_values(column, is_id=True)
        return ids[column.rows_with([label is not None and label.lstrip("0") in self.unpadded for label in labels])]


def _as_column(ids: Any) -> pd.Series:
    """From a list, a column, a frame or query of one column, or a cursor or its rows."""
    ids = ids.to_arrow_table() if is_relation(ids) else collected(ids)
    if hasattr(ids, "fetchall"):
        ids = ids.fetchall()
    if hasattr(ids, "columns"):
        frame = as_frame(ids)
        if frame.shape[1] != 1:
            raise ValueError(f"ids has the columns {listing(frame.columns)}. Give the one that holds the ids.")
        return frame.iloc[:, 0].reset_index(drop=True)
    if hasattr(ids, "to_pandas"):
        ids = ids.to_pandas()
    if isinstance(ids, (pd.Series, pd.Index, np.ndarray)) and ids.ndim == 1 and ids.dtype != object:
        return pd.Series(np.asarray(ids))
    values = list(ids) if isinstance(ids, Iterator) else as_list(ids)
    if values and pd.api.types.is_list_like(values[0]):
        if any(len(row) != 1 for row in values):
            raise ValueError(f"ids has rows of {len(values[0])} values. Select the column of ids alone.")
        values = [next(iter(row.values() if isinstance(row, dict) else row)) for row in values]
    return pd.Series(values, dtype=object)


def code_condition(codes: CodeList, table: DatabaseTable, positions: list[int]) -> Condition:
    """The list is matched here, against each distinct code, so that it means the same as in a file."""

    def on_the_list(values: pd.Series) -> pd.Series:
        column = Column("code", values)
        cells = CodeCells(label_values(column, is_id=False))
        return values[column.rows_with(codes._in_cells(cells)[cells.position])]

    are_whole = all(item.whole and not item.descendants for item in codes._items)
    return {
        position: _integers(item.low for item in codes._items)
        if are_whole and table.holds_integers[position]
        else _stored_values(table, position, on_the_list)
        for position in positions
    }


def _integers(labels: Iterable[str]) -> list[int]:
    numbers = {int(label) for label in labels if _INTEGER.fullmatch(label)}
    return sorted(number for number in numbers if abs(number) < 2**63)


def _stored_values(table: DatabaseTable, position: int, choose: Callable[[pd.Series], pd.Series]) -> list[Any]:
    return [value for chunk in table.distinct(position) if len(chunk) for value in choose(chunk).tolist()]
