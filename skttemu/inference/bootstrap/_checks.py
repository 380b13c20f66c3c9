"""What a user must be told about their replicates."""

from collections import Counter

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.exceptions import (
    BootstrapError,
    ConvergenceWarning,
    EmptyArmWarning,
    FailedFitWarning,
    VarianceWarning,
    warn,
)
from skttemu._common.types import Array
from skttemu._estimator.results.summary import is_ratio

from ._replicates import ReplicateResult


def check_scales(table: pd.DataFrame) -> None:
    """Replicates are kept as ratios, which cannot hold a logarithm that is too near zero or too far from it."""
    if not {"measure", "term", "std_error"} <= set(table.columns):
        return
    with np.errstate(all="ignore"):
        reach = 2 * np.abs(np.log(table["estimate"])) + 6 * table["std_error"]  # of a basic interval's replicates
    is_extreme = table["std_error"].between(0, 1e-13, inclusive="neither") | (reach > np.log(np.finfo(float).max))
    extreme = table["term"][is_extreme & np.isfinite(table["std_error"]) & table["measure"].map(is_ratio).astype(bool)]
    if len(extreme):
        warn(
            f"The unit of {listing(extreme.unique())} is so small or so large that its ratio cannot be told from 1, 0 "
            "or infinity, and its bootstrap interval and p-value mean nothing. Rescale the column.",
            VarianceWarning,
        )


def check_failures(errors: list[str], total: int, max_failed: float) -> None:
    if not errors:
        return
    commonest = Counter(errors).most_common(1)[0][0]
    failed = f"{len(errors)} of {total} bootstrap replicates failed, most often with {commonest}"
    if len(errors) > max_failed * total or len(errors) == total:
        raise BootstrapError(f"{failed}\nSimplify the models or shorten the horizon, or raise max_failed.")
    warn(f"{failed} They are left out of the intervals; see failures_.", FailedFitWarning)


def check_undefined(table: pd.DataFrame, values: Array, n_failed: int) -> None:
    watched = table["estimate"].notna().to_numpy()
    if "time" in table.columns:
        # A ratio of two risks that are still zero is undefined early in any curve, and is no cause for alarm.
        watched = watched & ~(table["time"] < table["time"].max()).to_numpy()
    undefined = int(np.isnan(values[:, watched]).any(axis=1).sum()) - n_failed
    if undefined > 0:
        warn(
            f"In {undefined} of {len(values)} replicates some estimate is undefined, and is left out.", FailedFitWarning
        )


def check_kept_warnings(results: list[ReplicateResult]) -> None:
    """Of the replicates' own warnings, these two cast doubt on the intervals."""
    for kind in (EmptyArmWarning, ConvergenceWarning):
        texts = [[text for category, text in each.warnings if category is kind] for each in results]
        warned = [own[0] for own in texts if own]
        if warned:
            warn(
                f"{len(warned)} of {len(results)} replicates are kept but warned, for example: {warned[0]}",
                FailedFitWarning,
            )
