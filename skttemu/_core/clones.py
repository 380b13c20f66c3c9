"""Columns of a cloned table that the outcome models read too."""

import numpy as np
import pandas as pd

from .table import Table
from .types import Array


class DatedWeights(np.ndarray):
    """A replicate's weights for clones censored at exact times.

    `time_factor` is the replicate's `TIME_FACTOR_COL`, for the rows with an event, in the table's order.
    """

    time_factor: Array

    def __array_finalize__(self, source: Array | None) -> None:
        # A later step that rescales the weights keeps the factors, as it would keep their column.
        self.time_factor = getattr(source, "time_factor", np.zeros(0))


def read_arms(table: Table, arm_col: str | None) -> tuple[Array, pd.Index]:
    """Arm codes and names, reference first. A table without arms is one arm, "all"."""
    name = table.optional(arm_col, "arm")
    return (np.zeros(len(table), np.int32), pd.Index(["all"])) if name is None else table.labels(name)


def recode(table: Table, name: str | None, codes: Array, seen: pd.Index, known: pd.Index) -> Array:
    """Codes into the levels that a fit knew."""
    codes = known.get_indexer(seen).astype(np.int32)[codes]
    table.reject(codes < 0, name, "a value that the fit did not see", f"Use one of {list(known)}.")
    return codes
