"""The scale on which each measure is nearly normal, and so is pooled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t as student

from skttemu._common.arguments import listing
from skttemu._common.types import Array
from skttemu._estimator.results.summary import PROBABILITIES, is_contrast, is_ratio, z_value

NEEDED = ["measure", "term", "time", "estimate", "std_error"]


@dataclass(frozen=True)
class Scales:
    """For some rows of a summary: the logarithm for a ratio or rate, log(-log S) for a probability, else none.

    The rows are in the last dimension. A ratio's standard error is that of its logarithm already.
    """

    is_ratio: Array
    is_rate: Array
    is_probability: Array
    is_survival: Array
    is_contrast: Array

    @classmethod
    def of(cls, measures: pd.Series) -> "Scales":
        names = measures.astype(str)
        kinds = names.map(is_ratio), names.str.endswith("rate"), names.isin(PROBABILITIES), names == "survival"
        return cls(*(kind.to_numpy(dtype=bool) for kind in (*kinds, names.map(is_contrast))))

    def linear(self, estimate: Array, error: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            survival = np.where(self.is_survival, estimate, 1 - estimate)
            kinds = [self.is_ratio | self.is_rate, self.is_probability]
            centre = np.select(kinds, [np.log(estimate), np.log(-np.log(survival))], estimate)
            return centre, error / self._slope(centre)

    def natural(self, centre: Array) -> Array:
        with np.errstate(all="ignore"):
            cumulative_hazard = np.exp(centre)
            probability = np.where(self.is_survival, np.exp(-cumulative_hazard), -np.expm1(-cumulative_hazard))
            return np.select([self.is_ratio | self.is_rate, self.is_probability], [np.exp(centre), probability], centre)

    def limits(self, centre: Array, margin: Array) -> tuple[Array, Array]:
        low, high = self.natural(centre - margin), self.natural(centre + margin)
        return np.minimum(low, high), np.maximum(low, high)

    def values(self, centre: Array, error: Array, df: Any, level: float) -> dict[str, Array]:
        """The value columns of a summary, by the t distribution. With infinite `df` that is the normal."""
        z_value(level)  # it checks the level
        with np.errstate(all="ignore"):
            lower, upper = self.limits(centre, student.ppf((1 + level) / 2, df) * error)
            p_value = np.where(self.is_contrast, 2 * student.sf(np.abs(centre / error), df), np.nan)
            figures = {"estimate": self.natural(centre), "std_error": error * self._slope(centre)}
        return figures | {"ci_lower": lower, "ci_upper": upper, "p_value": p_value}

    def _slope(self, centre: Array) -> Array:
        """A summary's standard error over that on this scale."""
        return np.select([self.is_rate, self.is_probability], [np.exp(centre), np.exp(centre - np.exp(centre))], 1.0)


def read_summary(table: Any, name: str) -> pd.DataFrame:
    """A summary that may have been through a file. A figure that was hidden becomes missing."""
    if not hasattr(table, "columns"):
        raise ValueError(f"{name} must be a summary() table; got a {type(table).__name__}.")
    table = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    absent = [column for column in NEEDED if column not in table.columns]
    if absent:
        raise ValueError(f"{name} has no column {listing(absent)}. It needs {listing(NEEDED)}.")
    table = table.drop(columns=[column for column in table.columns if str(column).startswith("Unnamed: ")])
    numbers = {}
    for column in ("time", "estimate", "std_error"):
        numbers[column] = pd.to_numeric(
            table[column].mask(table[column].isin(["hidden", "withheld", ""])), errors="coerce"
        )
        words = table[column][numbers[column].isna() & table[column].notna()].astype(str)
        unknown = words[~words.isin(["hidden", "withheld", ""]) & ~words.str.startswith("<")]
        if len(unknown):
            raise ValueError(f"In {name}, column {column!r} has {unknown.iloc[0]!r}, which is not a number.")
    if (numbers["std_error"] < 0).any() or (numbers["estimate"][table["measure"].map(is_ratio).astype(bool)] < 0).any():
        raise ValueError(
            f"{name} has a negative ratio or standard error. Give ratios themselves, not their logarithms."
        )
    return table.assign(**{column: values.astype(float) for column, values in numbers.items()}).reset_index(drop=True)


def text_keys(table: pd.DataFrame, names: list[Any]) -> list[tuple[str, ...]]:
    """Keys under which an arm of 1, 1.0 and "1" is one arm, as are times that differ by rounding."""

    def text(value: Any) -> str:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return ""
        try:
            return f"{float(value):.9g}"
        except (TypeError, ValueError):
            return str(value)

    return [tuple(map(text, row)) for row in table[names].to_numpy(dtype=object)]
