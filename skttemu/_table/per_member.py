"""Baseline columns that travel once for each member of a cohort, and not once for each row.

They exist only between steps whose tables the user never sees. `Table.column` and `take_rows` spread them out, and
a step reads them through those. The cohort builder holds a register's coded columns in the same form.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from skttemu._common.coding import array_of
from skttemu._common.indexing import look_up
from skttemu._common.types import Array

_allowed: ContextVar[bool] = ContextVar("skttemu_per_member", default=False)


@contextmanager
def read_by(steps: Iterable[Any]) -> Iterator[None]:
    """A table that is built within goes to these steps alone. A subclass of one may read it in any way."""
    token = _allowed.set(all(vars(type(step)).get("_reads_per_member", False) for step in steps))
    try:
        yield
    finally:
        _allowed.reset(token)


def is_allowed() -> bool:
    return _allowed.get()


class PerMemberDtype(ExtensionDtype):
    name = "per member"
    type = object
    _metadata = ("spread",)

    def __init__(self, spread: Any) -> None:
        self.spread = spread

    @property
    def kind(self) -> str:
        return self.spread.kind

    @classmethod
    def construct_array_type(cls) -> Any:
        return PerMember


class PerMember(ExtensionArray):
    """Row i holds `by_member[member[i]]`. No value is missing, and many columns share one `member`.

    Unless the column `is_baseline`, its members are the rows of the table that this one was cloned from.
    """

    def __init__(self, by_member: pd.Series, member: Array, is_baseline: bool = True) -> None:
        self.by_member = by_member
        self.member = member
        self.is_baseline = is_baseline

    def at(self, member: Array) -> "PerMember":
        return PerMember(self.by_member, member, self.is_baseline)

    @property
    def dtype(self) -> PerMemberDtype:
        return PerMemberDtype(self.by_member.dtype)

    @property
    def nbytes(self) -> int:
        return self.by_member.nbytes + self.member.nbytes

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice) and rows == slice(None):
            return self.copy()
        member = self.member[rows]
        return self.at(member) if np.ndim(member) else self.by_member.iloc[member]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.spread(), dtype)

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> "PerMember":
        if allow_fill and (np.asarray(indices) < 0).any():
            raise ValueError("A column that is held per member has no missing values.")
        return self.at(self.member.take(indices))

    def copy(self) -> "PerMember":
        """Nothing writes to it, so a copy can share everything."""
        return self.at(self.member)

    def spread(self) -> pd.Series:
        return take_values(self.by_member, self.member)


def is_per_member(values: pd.Series) -> bool:
    return isinstance(values.dtype, PerMemberDtype)


def take_values(values: pd.Series, rows: Array) -> pd.Series:
    """Of an ordinary column, with no index to take."""
    array = array_of(values)
    taken = look_up(array, rows) if isinstance(array, np.ndarray) else array.take(rows)
    return pd.Series(taken, dtype=values.dtype, copy=False)
