"""Suppression of small counts.

Hiding a cell alone would fail, since totals and other tables give it back by subtraction. So the counts that are
shown are rounded as well, and whatever is computed from a hidden count is hidden too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.messages import CountedMessage
from skttemu._common.types import Array

HIDDEN = "hidden"


@dataclass(frozen=True)
class SmallCountMask:
    """With `min_count=None`, everything passes unchanged."""

    min_count: int | None

    def is_small(self, counts: Any) -> Array:
        counts = np.asarray(counts, dtype=float)
        return (counts > 0) & (counts < (self.min_count or 0))

    def rounded(self, counts: Any) -> Any:
        return counts if self.min_count is None else np.floor(counts / self.min_count + 0.5) * self.min_count

    def shown(self, count: float, people: float | None = None) -> float | str:
        """`people` is how many the count belongs to, if one may be counted several times."""
        if self.is_small(count):
            return f"<{self.min_count}"
        return HIDDEN if people is not None and self.is_small(people) else self.rounded(count)

    def counts(self, table: pd.DataFrame, names: Any) -> pd.DataFrame:
        """The table with these columns of counts fit to show."""
        if self.min_count is None:
            return table
        table = table.copy()
        for name in names:
            small = self.is_small(table[name])
            shown = [count if np.isnan(count) else int(count) for count in self.rounded(table[name].astype(float))]
            table[name] = pd.Series(shown, table.index, dtype=object).mask(small, f"<{self.min_count}")
        return table

    def hide(self, table: pd.DataFrame, names: Any, rows: Array, *, coarsen: bool = True) -> pd.DataFrame:
        """The table without these figures in `rows`, and elsewhere with too few digits to work back to a count.

        Figures that are about to be rounded for a page are not coarsened first, which would print false zeros.
        """
        if self.min_count is None:
            return table
        table = table.copy()
        for name in names:
            shown = [float(f"{value:.{3 + (abs(value) >= 100)}g}") if coarsen else value for value in table[name]]
            table[name] = pd.Series(shown, table.index, dtype=object).mask(rows & table[name].notna(), HIDDEN)
        return table

    def text(self, message: str) -> str:
        """One of this package's warnings, with its counts treated as those in the tables."""
        if self.min_count is None or not isinstance(message, CountedMessage):
            return str(message)
        return message.masked(lambda count: str(self.shown(count)).removesuffix(".0"))
