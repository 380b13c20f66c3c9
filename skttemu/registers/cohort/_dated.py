"""Dated records as arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from skttemu._common.threads import side_by_side
from skttemu._common.types import Array
from skttemu._table.dates import KEY_SPAN, time_keys

# No follow-up or look-back reaches further, and time keys of different people stay apart within it.
FURTHEST_DAYS = KEY_SPAN // 4


@dataclass
class Dated:
    """Records: whose they are, their day, and their row in their table."""

    person: Array
    day: Array
    rows: Array

    @classmethod
    def empty(cls) -> "Dated":
        return cls(np.zeros(0, np.int32), np.zeros(0), np.zeros(0, np.intp))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Array) -> "Dated":
        if chosen.dtype == bool and chosen.all():
            return self
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Dated(*side_by_side(lambda values: values.take(chosen), [self.person, self.day, self.rows], len(chosen)))

    def first_days(self, n_people: int) -> Array:
        first = np.full(n_people, np.inf)
        np.minimum.at(first, self.person, self.day)
        return first

    def keys(self) -> Array:
        return time_keys(self.person, self.day)

    def in_order(self) -> "Dated":
        """By person and day."""
        keys = self.keys()
        return self if (keys[1:] >= keys[:-1]).all() else self[np.argsort(keys, kind="stable")]


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in any error which register it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the {name!r} table: {error}") from None
