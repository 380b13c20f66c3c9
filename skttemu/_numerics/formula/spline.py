"""The natural cubic spline basis of R's `splines::ns`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from skttemu._common.arguments import check_positive
from skttemu._common.limits import MOST_COLUMNS
from skttemu._common.types import Array


@dataclass(frozen=True)
class NaturalSpline:
    knots: tuple[float, ...]
    boundary: tuple[float, float]

    @classmethod
    def learn(
        cls,
        x: Array,
        df: int | None = None,
        knots: Sequence[float] | None = None,
        boundary: Sequence[float] | None = None,
        counts: Array | None = None,
    ) -> "NaturalSpline":
        """With `counts`, `x` holds the distinct values in order, and each stands for so many."""
        low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
        if knots is None:
            df = 1 if df is None else df
            check_positive("df", df, whole=True)
            if df > MOST_COLUMNS:
                raise ValueError(f"df={df} is beyond the limit of {MOST_COLUMNS:,} columns. A spline seldom needs 10.")
            inside = slice(None) if boundary is None else (x >= low) & (x <= high)
            shares = np.arange(1, df) / df
            inner = np.quantile(x[inside], shares) if counts is None else _quantiles(x[inside], counts[inside], shares)
        else:
            inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
        return cls(tuple(inner.tolist()), (float(low), float(high)))

    def basis(self, x: Array) -> Array:
        """One column more than there are knots. A knot that is not inside the boundary adds zeros."""
        low, high = self.boundary
        if low == high:
            return np.zeros((len(x), len(self.knots) + 1))
        # A knot more than three deep would cut the curve in two.
        inner = [k for i, k in enumerate(self.knots) if low < k < high and self.knots[:i].count(k) < 3]
        pieces = BSpline(np.r_[[low] * 4, inner, [high] * 4], np.eye(len(inner) + 4)[:, 1:], 3)
        no_curvature = np.linalg.qr(pieces([low, high], nu=2).T, mode="complete")[0][:, 2:]
        codes, distinct = pd.factorize(np.asarray(x, dtype=float))
        inside = np.clip(distinct, low, high)
        values = pieces(inside) + (distinct - inside)[:, None] * pieces(inside, nu=1)
        by_value = np.zeros((len(distinct), len(self.knots) + 1))
        by_value[:, : len(inner) + 1] = values @ no_curvature
        return by_value.take(codes, axis=0)


def _quantiles(values: Array, counts: Array, shares: Array) -> Array:
    """As `numpy.quantile` of the sorted values, each repeated by its count."""
    last = np.cumsum(counts) - 1
    ranks = np.column_stack([last - counts + 1, last]).ravel()
    return np.interp(shares * last[-1], ranks, np.repeat(values, 2))
