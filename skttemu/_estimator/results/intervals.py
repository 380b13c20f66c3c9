"""Standard errors and intervals from replicates."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skttemu._common.types import Array

from .summary import (
    DETAILS,
    KEYS,
    is_contrast,
    is_ratio,
    key_columns,
    percentile_p_values,
    without_empty_intervals,
    z_value,
)


def quantiles(replicates: Array, share: float) -> Array:
    """R's type 7 for each column, leaving out NaN. Infinite values count, and may be the answer."""
    ordered = np.sort(replicates, axis=0)
    rank = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0) * share
    columns = np.arange(ordered.shape[1])
    low = ordered[np.floor(rank).astype(int), columns]
    high = ordered[np.ceil(rank).astype(int), columns]
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(low) | (low == high), low, low + (rank - np.floor(rank)) * (high - low))


def with_intervals(table: pd.DataFrame, replicates: Array, method: str, level: float) -> pd.DataFrame:
    """The table with its errors, limits and p-values replaced. Ratios are handled on the log scale."""
    z = z_value(level)
    tail = (1 - level) / 2
    measures = table["measure"] if "measure" in table.columns else [""] * len(table)
    ratio, contrast = (np.array([test(measure) for measure in measures], bool) for test in (is_ratio, is_contrast))
    estimate = table["estimate"].to_numpy(dtype=float)
    with np.errstate(all="ignore"):
        centre = np.where(ratio, np.log(estimate), estimate)
        scaled = np.where(ratio, np.log(replicates), replicates)
        known = ~np.isnan(scaled)
        n = known.sum(axis=0)
        mean = np.where(known, scaled, 0).sum(axis=0) / n
        error = np.sqrt((np.where(known, scaled - mean, 0) ** 2).sum(axis=0) / np.where(n > 1, n - 1, np.nan))
        lower = quantiles(replicates, tail)
        upper = quantiles(replicates, 1 - tail)
        if method == "basic":
            lower, upper = (np.where(ratio, estimate * (estimate / q), 2 * estimate - q) for q in (upper, lower))
        elif method == "normal":
            lower, upper = (np.where(ratio, np.exp(x), x) for x in (centre - z * error, centre + z * error))
        p_value = 2 * ndtr(-np.abs(centre / error))
        if method != "normal":
            # A basic interval is the percentile one turned about the estimate, so no effect is turned with it.
            null = np.zeros(len(centre)) if method == "percentile" else 2 * centre
            # Percentiles interpolate between ratios, but only their logarithms give the same p-value in any unit.
            of_limits = percentile_p_values(replicates, np.where(ratio, np.exp(null), null), p_value, level)
            p_value = percentile_p_values(scaled, null, p_value, level)
            p_value = np.where((p_value < 1 - level) == (of_limits < 1 - level), p_value, of_limits)
        p_value = np.where(contrast & (n > 1), p_value, np.nan)
    limits = {"std_error": error, "ci_lower": lower, "ci_upper": upper, "p_value": p_value}
    unknown = np.isnan(estimate) | _rests_on_no_event(table, ratio, lower == upper)
    table = table.drop(columns=DETAILS, errors="ignore")
    table = table.assign(**{name: np.where(unknown, np.nan, x) for name, x in limits.items()})
    return without_empty_intervals(table)


def _rests_on_no_event(table: pd.DataFrame, ratio: Array, has_no_width: Array) -> Array:
    """No resample has an event that the data lack, so such a figure is the same in all, and that is no precision."""
    if not set(KEYS) <= set(table.columns):
        return np.zeros(len(table), bool)
    measure = table["measure"].astype(str)
    estimate = table["estimate"].to_numpy(dtype=float)
    counts_events = (measure.str.endswith(("rate", "deaths", "life_years_lost")) & ~measure.map(is_contrast)).to_numpy()
    is_empty = has_no_width & (((estimate == 0) & (ratio | counts_events)) | (np.isinf(estimate) & ratio))
    # An excess of years lost then has the reference's uncertainty alone.
    no_years = is_empty & (measure == "life_years_lost").to_numpy()
    if no_years.any():
        others = table[key_columns(table)].drop(columns="measure").astype(str)
        keys = pd.MultiIndex.from_frame(others)
        is_empty |= measure.isin(["excess_life_years_lost", "life_expectancy"]).to_numpy() & keys.isin(keys[no_years])
    return is_empty
