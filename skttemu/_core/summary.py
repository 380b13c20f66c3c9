"""The one result table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .types import Array, Times

KEYS = ["measure", "term", "time"]
VALUES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
PROBABILITIES = ("risk", "survival", "cumulative_incidence")


def is_ratio(measure: Any) -> bool:
    return str(measure).endswith("_ratio")


def is_contrast(measure: Any) -> bool:
    """Whether no effect has a value, one or zero, to test against."""
    return is_ratio(measure) or str(measure).endswith("_difference") or str(measure).startswith("excess_")


def z_value(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))


def log_log_limits(survival: Array, std_error: Array, z: float) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        stretch = np.exp(z * std_error / (survival * np.abs(np.log(survival))))
        stretch = np.where(survival == 1, np.where(np.isnan(std_error), np.nan, 1.0), stretch)
        stretch = np.where(survival > 0, stretch, np.nan)
        return survival**stretch, survival ** (1 / stretch)


def label_column(labels: list[Any]) -> pd.Series:
    """Text as pandas holds text, and any other labels as they are."""
    return pd.Series(labels, dtype=None if labels and all(isinstance(x, str) for x in labels) else object)


def result_rows(
    measure: str, term: Any, time: Any, estimate: Any, std_error: Any = np.nan, level: float = 0.95
) -> pd.DataFrame:
    """Rows with Wald limits: on the log scale for a ratio, and the log-log scale for a probability."""
    estimate = np.atleast_1d(np.asarray(estimate, dtype=float))
    std_error = np.broadcast_to(np.asarray(std_error, dtype=float), estimate.shape)
    z = z_value(level)
    with np.errstate(all="ignore"):
        centre = np.log(estimate) if is_ratio(measure) else estimate
        std_error = np.where(np.isfinite(centre), std_error, np.nan)
        lower, upper = centre - z * std_error, centre + z * std_error
        p_value = 2 * ndtr(-np.abs(centre / std_error)) if is_contrast(measure) else np.nan
        if is_ratio(measure):
            lower, upper = np.exp(lower), np.exp(upper)
        elif measure == "survival":
            lower, upper = log_log_limits(estimate, std_error, z)
        elif measure in PROBABILITIES:
            upper, lower = (1 - limit for limit in log_log_limits(1 - estimate, std_error, z))
    terms = label_column(term if isinstance(term, list) else [term] * len(estimate))
    times = np.broadcast_to(np.asarray(time, dtype=float), estimate.shape)
    columns = [measure, terms, times, estimate, std_error, lower, upper, p_value]
    return pd.DataFrame(dict(zip(KEYS + VALUES, columns, strict=True)))


def key_columns(table: pd.DataFrame) -> list[str]:
    """The columns that say what a row is about."""
    return [name for name in table.columns if name not in VALUES]


def chosen_times(times: Times, every: Array, default: float) -> Array:
    if times is None:
        return np.array([default], dtype=float)
    if isinstance(times, str):
        if times != "all":
            raise ValueError(f"times={times!r} is not known. Use None, 'all', or numbers.")
        return np.asarray(every, dtype=float)
    chosen = np.atleast_1d(np.asarray(times, dtype=float))
    if chosen.ndim != 1 or not len(chosen) or not np.isfinite(chosen).all():
        raise ValueError(f"times must be one or more finite numbers; got {times!r}.")
    return chosen


def steps_taken(jumps: Array, times: Array) -> Array:
    """How many of the sorted `jumps` have happened by each time, forgiving rounding."""
    return np.searchsorted(jumps, times + 1e-9 * np.abs(times), side="right")
