"""Columns of a cloned table that the outcome models read too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skttemu._common.types import Array

from .table import Table


@dataclass
class DatedWeights:
    """A replicate's weights for clones censored at exact times, which are costly to write out row by row.

    Clones are in order of arm and person. The values of those who were not drawn mean nothing.
    """

    first_rows: Array  # each clone's first row in the table
    period_time: Array  # the weighted time at risk of each clone and period
    at_event: Array  # the weight of each event
    by_row: Callable[[], Array]  # the table's weight column


def read_arms(table: Table, arm_col: str | None) -> tuple[Array, pd.Index]:
    """Arm codes and names, reference first. A table without arms is one arm, "all"."""
    name = table.optional(arm_col, "arm")
    return (np.zeros(len(table), np.int32), pd.Index(["all"])) if name is None else table.labels(name)


def recode(table: Table, name: str | None, codes: Array, seen: pd.Index, known: pd.Index) -> Array:
    """Codes into the levels that a fit knew."""
    codes = known.get_indexer(seen).astype(np.int32)[codes]
    table.reject(codes < 0, name, "a value that the fit did not see", f"Use one of {list(known)}.")
    return codes
