"""The one result table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skttemu._common.arguments import as_numbers
from skttemu._common.types import Array, Times
from skttemu._table.frames import SINGLE_PRECISION

KEYS = ["measure", "term", "time"]
VALUES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
# Further figures that a pooled or calibrated result has. Like the values, they do not say what a row is about.
DETAILS = [
    *("degrees_of_freedom", "missing_information"),
    *("null_mean", "null_sd", "systematic_error", "n_controls", "n_controls_missing"),
    *("n_sites", "sites_missing", "tau2", "i2", "q", "q_p_value", "pi_lower", "pi_upper"),
]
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
    measure: str,
    term: Any,
    time: Any,
    estimate: Any,
    std_error: Any = np.nan,
    level: float = 0.95,
    *,
    log_estimate: Array | None = None,
) -> pd.DataFrame:
    """Rows with Wald confidence intervals: on the log scale for a ratio, and the log-log scale for a probability.

    A model gives `log_estimate` too, since a ratio per very large or small unit loses the digits of its logarithm.
    """
    estimate = np.atleast_1d(np.asarray(estimate, dtype=float))
    std_error = np.broadcast_to(np.asarray(std_error, dtype=float), estimate.shape)
    z = z_value(level)
    with np.errstate(all="ignore"):
        centre = np.log(estimate) if is_ratio(measure) else estimate
        if log_estimate is not None:
            centre = np.where(np.isfinite(centre), log_estimate, centre)
        std_error = np.where(np.isfinite(centre), std_error, np.nan)
        lower = centre - z * std_error
        upper = centre + z * std_error
        p_value = 2 * ndtr(-np.abs(centre / std_error)) if is_contrast(measure) else np.nan
        if is_ratio(measure):
            lower = np.exp(lower)
            upper = np.exp(upper)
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
    return [name for name in table.columns if name not in (*VALUES, *DETAILS)]


def without_empty_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """A group that has had no event yet has no estimate of its variance, and so no interval; nor have its contrasts."""
    if not {*KEYS, *VALUES} <= set(table.columns):
        return table
    measure, estimate, time = table["measure"], table["estimate"], table["time"]
    no_risk = (measure.isin(["risk", "cumulative_incidence"]) & (estimate == 0)) | (
        (measure == "survival") & (estimate == 1)
    )
    is_empty = (no_risk | ((measure == "rmst") & (estimate == time))) & (time > 0)
    if not is_empty.any():
        return table
    # One setting, outcome and time. Labels may be lists, which cannot be grouped by.
    others = [name for name in key_columns(table) if name not in ("measure", "term")]
    context = table[others].astype(str).groupby(others, sort=False, dropna=False).ngroup()
    term = table["term"].astype(str)
    unknown = is_empty.copy()
    for own, contrasts in {"risk": ["risk_difference", "risk_ratio"], "rmst": ["rmst_difference"]}.items():
        empty = is_empty & (measure == own)
        is_reference = (measure == own) & ~context.where(measure == own).duplicated()
        of_empty_group = pd.MultiIndex.from_arrays([context, term]).isin(
            list(zip(context[empty], term[empty], strict=True))
        )
        unknown |= measure.isin(contrasts) & (of_empty_group | context.isin(context[empty & is_reference]))
    # The group's own error stays zero, as in R, since it is no claim of precision without limits.
    limits = {name: table[name].mask(unknown) for name in ("ci_lower", "ci_upper", "p_value")}
    return table.assign(std_error=table["std_error"].mask(unknown & ~is_empty), **limits)


def chosen_times(times: Times, every: Array, default: float) -> Array:
    if times is None:
        return np.array([default], dtype=float)
    if isinstance(times, str):
        if times != "all":
            raise ValueError(f"times={times!r} is not known. Use None, 'all', or numbers.")
        return np.asarray(every, dtype=float)
    chosen = as_numbers("times", times)
    if chosen.ndim != 1 or not len(chosen) or not np.isfinite(chosen).all():
        raise ValueError(f"times must be one or more finite numbers; got {times!r}.")
    return chosen


def steps_taken(jumps: Array, times: Array) -> Array:
    """How many of the sorted `jumps` have happened by each time, forgiving rounding."""
    # Whole times are exact, and may be large; others may have been stored in single precision.
    slack = np.where(times % 1 == 0, 1e-9, SINGLE_PRECISION) * np.abs(times)
    return np.searchsorted(jumps, times + slack, side="right")


def share_below(draws: Array, value: Array) -> tuple[Array, Array]:
    """For each column, the lowest and highest share at which the draws' quantile (R's type 7) is `value`.

    NaN is left out. Both are negative if all draws lie above the value, and above 1 if all lie below.
    """
    ordered = np.sort(draws, axis=0)
    columns = np.arange(draws.shape[1])
    last = (~np.isnan(ordered)).sum(axis=0) - 1
    below = (ordered < value).sum(axis=0)
    not_above = (ordered <= value).sum(axis=0)
    low, high = (ordered[np.clip(rank, 0, np.maximum(last, 0)), columns] for rank in (below - 1, below))
    with np.errstate(all="ignore"):
        between = below - 1 + np.nan_to_num((value - low) / (high - low), nan=1.0)
        between = np.where(not_above == 0, -1.0, np.where(below > last, last + 1.0, between))
        is_tied = not_above > below
        return np.where(is_tied, below, between) / last, np.where(is_tied, not_above - 1, between) / last


def percentile_p_values(draws: Array, null: Array, wald: Array, level: float) -> Array:
    """One less the level of the widest percentile interval that leaves out `null`, so the two always agree.

    Where every draw lies on one side, the draws can only bound the p-value. It is then `wald`, within that bound.
    """
    lowest, highest = share_below(draws, null)
    p_value = np.minimum(2 * np.minimum(highest, 1 - lowest), 1.0)
    bound = np.minimum(1 / ((~np.isnan(draws)).sum(axis=0) + 1), (1 - level) / 2)
    return np.where(p_value < 0, np.fmin(wald, bound), p_value)


def arms_in(table: pd.DataFrame) -> list[Any]:
    """The groups of a result table that have curves, reference first."""
    return table.loc[table["measure"].isin(["risk", "survival"]), "term"].unique().tolist()


def first_ratio(table: pd.DataFrame) -> str:
    """The first measure of a result table that is a ratio, or else its first of all."""
    return str(next(filter(is_ratio, table["measure"]), table["measure"].iloc[0]))
