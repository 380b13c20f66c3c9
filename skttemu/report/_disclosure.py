"""Suppression of small counts.

Hiding a cell alone would fail, since totals and other tables give it back by subtraction. So the counts that are
shown are rounded as well, and whatever is computed from a hidden count is hidden too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array

HIDDEN = "hidden"


@dataclass(frozen=True)
class SmallCountMask:
    """With `min_count=None`, no count is small and none is rounded."""

    min_count: int | None

    def is_small(self, counts: Any) -> Array:
        counts = np.asarray(counts, dtype=float)
        return (counts > 0) & (counts < (self.min_count or 0))

    def rounded(self, counts: Any) -> Any:
        return counts if self.min_count is None else np.floor(counts / self.min_count + 0.5) * self.min_count

    def shown(self, count: Any, is_hidden: Any = False) -> Any:
        """A small count says that it is one, even where the others must be hidden."""
        if count is None or np.isnan(count):
            return count
        if self.is_small(count):
            return f"<{self.min_count}"
        return HIDDEN if is_hidden else count if self.min_count is None else int(self.rounded(count))

    def counts(self, table: pd.DataFrame, names: Any, hidden: Any = False) -> pd.DataFrame:
        """The table with these columns of counts fit to show, and hidden in the rows `hidden`."""
        table = table.copy()
        for name in names:
            shown = map(self.shown, table[name], np.broadcast_to(hidden, len(table)))
            table[name] = pd.Series(list(shown), table.index, dtype=object)
        return table


def hide(table: pd.DataFrame, names: Any, rows: Any) -> pd.DataFrame:
    """The table with a word in place of these figures in `rows`."""
    rows = np.broadcast_to(np.asarray(rows, dtype=bool), len(table))
    if not rows.any():
        return table
    return table.assign(**{name: table[name].astype(object).mask(rows, HIDDEN) for name in names if name in table})


def coarsened(table: pd.DataFrame, names: Any) -> pd.DataFrame:
    """The table with too few digits in these figures to work back to a count."""

    def coarse(value: Any) -> Any:
        return value if isinstance(value, str) else float(f"{value:.{3 + (abs(value) >= 100)}g}")

    return table.assign(**{name: table[name].map(coarse) for name in names if name in table})


def is_text(figures: pd.Series) -> Array:
    """Which of them are hidden, or read as a small count."""
    return np.array([isinstance(figure, str) for figure in figures], dtype=bool)


def visible(table: pd.DataFrame, name: str = "estimate") -> pd.DataFrame:
    """The rows in which this figure is a number."""
    return table[~is_text(table[name])].infer_objects()


def as_numbers(figures: pd.Series) -> pd.Series:
    return figures.mask(is_text(figures)).astype(float)
