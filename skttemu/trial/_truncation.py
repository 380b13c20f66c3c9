"""Capping weights at a quantile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.messages import Code, Notice, Revealing
from skttemu._common.types import Array

# A cap flattens an arm if it reaches this share of the arm's weights, and this many times the share that was asked for.
_FLATTENED_SHARE = 0.1
_TIMES_ASKED = 5


@dataclass
class Tail:
    """The largest inverse probabilities, from which a cap is found."""

    largest: Array
    times: Array  # how often each of them counts
    total: float  # the count of all values, large or not

    def quantile(self, share: float) -> float | None:
        """R's type 7, with each value repeated as often as its person was drawn; None if it is not among these."""
        values = self.largest
        times = self.times
        needed = int((1 - share) * self.total) + 2
        if needed < len(values):
            top = np.argpartition(values, -needed)[-needed:]
            values = values[top]
            times = times[top]
        rank = (self.total - 1) * share - (self.total - times.sum())
        if not self.total or rank < 0:
            return None if self.total else np.inf
        order = np.argsort(values)
        around = np.searchsorted(np.cumsum(times[order]), [np.floor(rank), np.ceil(rank)], side="right")
        low, high = values[order[np.minimum(around, len(order) - 1)]]
        return float(low + (rank - np.floor(rank)) * (high - low))


def check_truncation(truncate: Any) -> None:
    if truncate is not None and not (isinstance(truncate, (int, float)) and 0.5 < truncate <= 1):
        raise ValueError(f"truncate is a quantile above 0.5, such as 0.995; got {truncate!r}.")


def check_cap_spares_arms(weights: Array, arm: Array, arms: pd.Index, truncate: float, cap: float) -> None:
    """The cap is a quantile of all arms together, so it can fall below most of the weights of a rare arm."""
    for code, name in enumerate(arms.tolist()):
        own = weights[arm == code]
        share = np.mean(own > cap * (1 + 1e-9)) if len(own) else 0.0
        if share <= max(_FLATTENED_SHARE, _TIMES_ASKED * (1 - truncate)):
            continue
        above = np.mean(weights > np.quantile(own, truncate) * (1 + 1e-9))
        # Rounded down to one digit, so that the quantile that is advised is high enough.
        digits = int(-np.floor(np.log10(above))) if above else 0
        advised = f", or raise it to {1 - np.floor(above * 10**digits) / 10**digits:.{digits}f}" if above else ""
        message = Notice.of(
            Code(f"truncate={truncate:g}", "Truncation"),
            f" caps far more of the weights in arm {name!r} than was asked for",
            Revealing(f", {share:.0%} of them"),
            ", since that arm's weights are larger than the others'. That undoes its adjustment for confounding.",
            remedy=f"Leave truncate out{advised}.",
        )
        warn(message, BiasWarning)
