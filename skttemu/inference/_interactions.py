"""Whether an effect differs between subgroups: contrasts of contrasts, and a test of them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from skttemu._common.types import Array
from skttemu._estimator.composition.steps import row_keys
from skttemu._estimator.composition.wrapping import Results
from skttemu._estimator.results.intervals import with_intervals
from skttemu._estimator.results.summary import VALUES, is_contrast, is_ratio, key_columns, result_rows
from skttemu._table.frames import stack


@dataclass
class Effects:
    """One subgroup's contrasts between arms. `draws` has a row per replicate, if there is a bootstrap."""

    level: Any
    table: pd.DataFrame
    draws: Array | None

    @classmethod
    def of(cls, level: Any, table: pd.DataFrame, draws: Array | None) -> "Effects":
        chosen = table["measure"].map(is_contrast).to_numpy(dtype=bool)
        return cls(level, table[chosen].reset_index(drop=True), None if draws is None else draws[:, chosen])

    def without(self, factors: list[str]) -> "Effects":
        """Less the terms that hold a level of any of these categorical factors."""
        kept = [not any(f"{factor}[" in str(term) for factor in factors) for term in self.table["term"]]
        return self.at([key for key, chosen in zip(row_keys(self.table), kept, strict=True) if chosen])

    def at(self, keys: list[tuple[Any, ...]]) -> "Effects":
        own = {key: row for row, key in enumerate(row_keys(self.table))}
        rows = [own[key] for key in keys]
        table = self.table.take(rows).reset_index(drop=True)
        return Effects(self.level, table, None if self.draws is None else self.draws[:, rows])

    def linear(self, values: Any) -> Array:
        """On the scale on which effects are compared: the logarithm, for a ratio."""
        with np.errstate(all="ignore"):
            return np.where(self.table["measure"].map(is_ratio).to_numpy(dtype=bool), np.log(values), values)

    @property
    def centre(self) -> Array:
        """An effect without any variance comes from a subgroup without events. It is unknown, and not known exactly."""
        return np.where(self.variance == 0, np.nan, self.linear(self.table["estimate"].to_numpy(dtype=float)))

    @property
    def variance(self) -> Array:
        return self.table["std_error"].to_numpy(dtype=float) ** 2


def aligned(groups: list[Effects]) -> list[Effects]:
    """The rows that all the subgroups have, in one order."""
    common = set.intersection(*(set(row_keys(group.table)) for group in groups))
    keys = [key for key in row_keys(groups[0].table) if key in common]
    return [group.at(keys) for group in groups]


def contrasts(groups: list[Effects], ci: str, level: float) -> Iterator[tuple[str, Results]]:
    """Each subgroup against the first: its label, and its differences of differences and ratios of ratios."""
    reference, *others = groups
    keys = reference.table[key_columns(reference.table)]
    ratio = keys["measure"].map(is_ratio).to_numpy(dtype=bool)
    measures = [f"{measure}_{'ratio' if is_ratio(measure) else 'difference'}" for measure in keys["measure"]]
    for group in others if len(keys) else []:
        with np.errstate(all="ignore"):
            gap = group.centre - reference.centre
            estimate = np.where(ratio, np.exp(gap), gap)
        error = np.sqrt(group.variance + reference.variance)
        wald = stack(
            [result_rows(measure, None, np.nan, estimate[k], error[k], level) for k, measure in enumerate(measures)]
        )
        table = keys.assign(measure=measures, **wald[VALUES]).reindex(columns=reference.table.columns)
        draws = None
        if group.draws is not None and reference.draws is not None:
            with np.errstate(all="ignore"):
                draws = np.where(ratio, group.draws / reference.draws, group.draws - reference.draws)
            draws = np.where(np.isnan(gap), np.nan, draws)
            table = with_intervals(table, draws, ci, level)
        yield f"{group.level} vs {reference.level}", Results(table, draws, ci)


def heterogeneity(groups: list[Effects]) -> pd.DataFrame:
    """For each effect, the Wald test that all subgroups share it."""
    reference, *others = groups
    keys = reference.table[key_columns(reference.table)]
    statistic = np.full(len(keys), np.nan)
    with np.errstate(all="ignore"):
        gaps = np.array([group.centre - reference.centre for group in others])
        for row, covariance in enumerate(_covariances(reference, others)):
            is_known = np.isfinite(covariance).all() and np.isfinite(gaps[:, row]).all()
            if is_known and np.linalg.matrix_rank(covariance) == len(others):
                statistic[row] = gaps[:, row] @ np.linalg.solve(covariance, gaps[:, row])
    return keys.assign(statistic=statistic, df=len(others), p_value=chdtrc(len(others), statistic))


def _covariances(reference: Effects, others: list[Effects]) -> Iterator[Array]:
    """For each effect, that of the subgroups' differences from the reference."""
    if reference.draws is None:  # the subgroups hold different people, and so are independent
        variances = np.array([group.variance for group in others])
        yield from (np.diag(own) + shared for own, shared in zip(variances.T, reference.variance, strict=True))
        return
    gaps = np.array([group.linear(group.draws) - reference.linear(reference.draws) for group in others])
    for draws in gaps.transpose(2, 0, 1):
        complete = draws[:, ~np.isnan(draws).any(axis=0)]
        yield np.atleast_2d(np.cov(complete)) if complete.shape[1] > len(others) else np.full((1, 1), np.nan)
