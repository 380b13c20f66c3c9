"""Results that carry their own keys. A summary and a bootstrap replicate are both made of them."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._table.frames import stack

from .summary import label_column, result_rows, without_empty_intervals


@dataclass(frozen=True)
class Estimate:
    """One measure's values: for several terms, or for one term at several times."""

    measure: str
    terms: list[Any]
    values: Array
    times: Any = np.nan
    std_error: Any = np.nan  # for a ratio, that of its logarithm
    log_values: Array | None = None  # a model's own coefficients, which keep more digits than its ratios
    labels: dict[str, Any] = field(default_factory=dict)  # further key columns, such as the outcome

    @property
    def key(self) -> Hashable:
        return self.measure, tuple(self.terms), tuple(self.labels.values())

    def rows(self, level: float) -> pd.DataFrame:
        size = len(self.values)
        terms = self.terms if len(self.terms) == size else self.terms * size
        rows = result_rows(
            self.measure, terms, self.times, self.values, self.std_error, level, log_estimate=self.log_values
        )
        return rows.assign(**{name: label_column([label] * size) for name, label in self.labels.items()})


def summary_table(estimates: list[Estimate], level: float) -> pd.DataFrame:
    """The result table, with Wald confidence intervals."""
    return without_empty_intervals(stack([estimate.rows(level) for estimate in estimates]))


class SummaryOrder:
    """Puts a replicate's estimates where the full fit's summary has the same keys. Those that it lacks are NaN."""

    def __init__(self, of_full_fit: list[Estimate]) -> None:
        self.places: dict[Hashable, slice] = {}
        self.size = 0
        for estimate in of_full_fit:
            self.places[estimate.key] = slice(self.size, self.size + len(estimate.values))
            self.size += len(estimate.values)

    def values(self, estimates: list[Estimate]) -> Array:
        values = np.full(self.size, np.nan)
        for estimate in estimates:
            values[self.places[estimate.key]] = estimate.values
        return values
