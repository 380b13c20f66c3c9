"""Descriptions of a weighted trial: its people, weights, events and balance."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._core.table import Table, encode
from .._core.types import Array
from ._clones import DEADLINE, Clones

_BALANCE_COLUMNS = [
    "covariate",
    "arm",
    "time",
    "mean_reference",
    "mean",
    "smd_before",
    "smd_after",
    "flagged",
    "rarest",
]


def weight_summary(clones: Clones, weight: Array) -> pd.DataFrame:
    n_periods = int(clones.period.max()) + 1
    cell, size = clones.arm * n_periods + clones.period, len(clones.arms) * n_periods
    largest = np.zeros(size)
    np.maximum.at(largest, cell, weight)
    total, squares = np.bincount(cell, weight, size), np.bincount(cell, weight**2, size)
    return pd.DataFrame(
        {
            "arm": np.repeat(clones.arms.to_numpy(), n_periods),
            "time": np.tile(clones.periods.grid.ends(n_periods), len(clones.arms)),
            "n_at_risk": np.bincount(cell[weight > 0], minlength=size),
            "sum": total,
            "largest": largest,
            "effective_size": total**2 / np.where(squares > 0, squares, 1),
        }
    )


def totals(clones: Clones, weight: Array) -> pd.DataFrame:
    """Crude and weighted events, of any cause, and person-time by arm."""
    periods, columns = clones.periods, {}
    edges = np.searchsorted(clones.arm, np.arange(len(clones.arms) + 1))
    for kind, values in {"": weight > 0, "weighted_": weight}.items():
        arms = [slice(*pair) for pair in pairwise(edges)]
        columns[f"{kind}events"] = [values[arm][periods.event[arm]].sum() for arm in arms]
        columns[f"{kind}person_time"] = [values[arm] @ periods.lived[arm] * periods.grid.length for arm in arms]
    return pd.DataFrame(columns, clones.arms.rename("arm"))


def _rarest(values: Array) -> int:
    """How few people set a covariate apart from a constant: for a 0/1 one, the size of the smaller group."""
    return int(min((values != values.min()).sum(), (values != values.max()).sum())) if len(values) else 0


def baseline(clones: Clones, names: list[str]) -> pd.DataFrame:
    first = clones.runs.first[np.unique(clones.periods.person[clones.runs.first], return_index=True)[1]]
    records = []
    for name, values in numeric_columns(clones.table, names, clones.periods.rows[first]):
        count = values.sum() if ((values == 0) | (values == 1)).all() else np.nan
        spread = values.std(ddof=1) if len(values) > 1 else np.nan
        records.append((name, count, values.mean(), spread, _rarest(values)))
    return pd.DataFrame(records, columns=["covariate", "people", "mean", "sd", "rarest"])


def end_of_grace(clones: Clones) -> int:
    """The period of the latest arm's usual deadline, or the first period if there is none."""
    due = clones.under(DEADLINE)
    usual = [np.bincount(clones.period[due & (clones.arm == a)]).argmax() for a in np.unique(clones.arm[due])]
    return int(max(usual, default=0))


def numeric_columns(table: Table, names: list[str], rows: Array) -> Iterator[tuple[str, Array]]:
    """Each covariate on the chosen rows, a categorical one as an indicator per level."""
    for name in names:
        values = table.complete(name).take(rows).infer_objects()
        if values.dtype.kind in "biuf":
            yield str(name), values.to_numpy(dtype=float)
        else:
            codes, levels = encode(values)
            yield from ((f"{name}[{level}]", (codes == j).astype(float)) for j, level in enumerate(levels))


def balance(clones: Clones, weight: Array, names: list[str], period: int, threshold: float) -> pd.DataFrame:
    """Standardised mean differences among the clones that are uncensored once `period` is checked."""
    at = np.flatnonzero((clones.period == period) & ~(clones.event_first & clones.runs.is_last))
    # Under event_first a period's check shows in the next row's weight.
    before, after = clones.weight[at + clones.event_first], weight[at + clones.event_first]
    arm = clones.arm[at]
    members = [np.flatnonzero((arm == a) & (before > 0)) for a in range(len(clones.arms))]
    time = (period + 1) * clones.periods.grid.length

    def moments(values: Array, weights: Array, rows: Array) -> tuple[Any, Any]:
        if not len(rows):
            return np.nan, np.nan
        share, centred = weights[rows] / weights[rows].sum(), values[rows] - values[rows[0]]
        mean = share @ centred
        return values[rows[0]] + mean, share @ (centred - mean) ** 2

    records = []
    for name, values in numeric_columns(clones.table, names, clones.periods.rows[at]):
        crude = [moments(values, before, rows) for rows in members]
        means = [moments(values, after, rows)[0] for rows in members]
        few = [_rarest(values[rows]) for rows in members]
        for a in range(1, len(members)):
            # One yardstick before and after, so that weights cannot improve it by inflating the variance.
            spread = np.sqrt((crude[0][1] + crude[a][1]) / 2)
            gaps = np.array([crude[a][0] - crude[0][0], means[a] - means[0]])
            with np.errstate(all="ignore"):
                smd = np.where(gaps == 0, 0.0, gaps / spread)
            flagged, rarest = not abs(smd[1]) <= threshold, min(filter(None, (few[0], few[a])), default=0)
            records.append((name, clones.arms[a], time, means[0], means[a], *smd, flagged, rarest))
    return pd.DataFrame(records, columns=_BALANCE_COLUMNS)
