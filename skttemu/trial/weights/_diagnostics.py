"""Descriptions of a weighted trial: its people, weights, events and balance."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._estimator.small_counts import rarest, repeated_people
from skttemu._numerics.formula.factors import Factor
from skttemu._table.columns import DEADLINE, TIME_ZERO
from skttemu._table.grid import GRID_TOLERANCE
from skttemu._table.table import Table

from ._clones import Clones
from ._dated_clones import DatedClones
from ._mechanisms import LOSS, POOLED, Mechanism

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
    """`weight` is that of each row as it ends."""
    n_periods = int(clones.period.max()) + 1
    rows = clones.closes_period
    cell = clones.arm[rows] * n_periods + clones.period[rows]
    size = len(clones.arms) * n_periods
    weight = weight[rows]
    largest = np.zeros(size)
    np.maximum.at(largest, cell, weight)
    total = np.bincount(cell, weight, size)
    squares = np.bincount(cell, weight**2, size)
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


def totals(clones: Clones, weight: Array, time_factor: Array | None) -> pd.DataFrame:
    """Crude and weighted events, of any cause, and person-time by arm."""
    periods = clones.periods
    columns = {}
    time = periods.lived * periods.grid.length
    edges = np.searchsorted(clones.arm, np.arange(len(clones.arms) + 1))
    arms = [slice(*pair) for pair in pairwise(edges)]
    for kind, values in {"": weight > 0, "weighted_": weight}.items():
        if kind and time_factor is not None:
            time[periods.event] *= time_factor
        columns[f"{kind}events"] = [values[arm][periods.event[arm]].sum() for arm in arms]
        columns[f"{kind}person_time"] = [values[arm] @ time[arm] for arm in arms]
    return pd.DataFrame(columns, clones.arms.rename("arm"))


def censoring(clones: Clones, counts: dict[Mechanism, tuple[int, int]]) -> pd.DataFrame:
    """By arm and rule, the rows at risk and those censored. `counts` holds the same for each model."""
    records = []
    for arm in clones.arms.tolist():
        own = {mechanism: pair for mechanism, pair in counts.items() if mechanism.arm == arm}
        rules = [mechanism.rule for mechanism in own]
        for rule in dict.fromkeys(rules if POOLED in rules else clones.rules_in(arm) + [LOSS] * (LOSS in rules)):
            pairs = [pair for mechanism, pair in own.items() if mechanism.rule == rule]
            if rule == DEADLINE:
                started, missed = clones.deadline_counts(arm)
                records.append((arm, rule, started + missed, missed))
            elif pairs:
                # With exact times a rule has two models, and most rows of the first are in the second too.
                records.append((arm, rule, max(rows for rows, _ in pairs), sum(censored for _, censored in pairs)))
    return pd.DataFrame(records, columns=["arm", "rule", "rows", "censored"])


def baseline(clones: Clones, names: list[Factor]) -> pd.DataFrame:
    return describe_rows(clones.table, names, clones.time_zero_row)


def describe_rows(table: Table, names: list[Factor], rows: Array) -> pd.DataFrame:
    records = []
    person = repeated_people(table, rows)
    for name, values in numeric_columns(table, names, rows):
        count = values.sum() if ((values == 0) | (values == 1)).all() else np.nan
        spread = values.std(ddof=1) if len(values) > 1 else np.nan
        records.append((name, count, values.mean(), spread, rarest(values, person)))
    return pd.DataFrame(records, columns=["covariate", "people", "mean", "sd", "rarest"])


def numeric_columns(table: Table, covariates: list[Factor], rows: Array) -> Iterator[tuple[str, Array]]:
    """Each column or C() term on the chosen rows, a categorical one as an indicator per level."""
    for covariate in covariates:
        name = covariate.text if covariate.is_column else covariate.expression(table.frame.columns).as_category
        if covariate.is_column:
            values = pd.Series(table.complete(name).array.take(rows), copy=False).infer_objects()
        else:
            values = covariate.evaluate(table, rows, {}).values
        if covariate.is_column and values.dtype.kind in "biuf":
            yield str(name), values.to_numpy(dtype=float)
        else:
            codes, levels = encode(values)
            name = covariate.text if name is None else name
            yield from ((f"{name}[{level}]", (codes == j).astype(float)) for j, level in enumerate(levels))


def _survivors(clones: Clones, weight: Array, period: int) -> tuple[Array, Array, Array]:
    """The rows of the clones that are uncensored once `period` is checked, and their weights before and after."""
    is_last = clones.runs.is_last
    if isinstance(clones, DatedClones):
        # What is checked as the next period begins counts too, such as being on treatment as grace ends.
        at = np.flatnonzero((clones.period == period) & clones.closes_period & ~clones.periods.event)
        going_on = at[~is_last[at]]
        at = going_on if len(going_on) else at
        following = at + ~is_last[at]
    else:
        # Under event_first a period's check shows in the next row's weight, unless it was made at time zero.
        shows_later = clones.event_first and not (period == 0 and clones.under(TIME_ZERO).any())
        at = np.flatnonzero((clones.period == period) & ~(shows_later & is_last))
        following = at + shows_later
    return at, clones.weight[following], weight[following]


def end_of_grace(clones: Clones) -> int:
    """The period that ends at the latest arm's usual deadline, or the first period if there is none."""
    rows = np.flatnonzero(clones.under(DEADLINE) | (clones.status > 0))
    period = clones.period[rows].astype(int)
    waits = clones.status[rows] > 0
    if waits.any():
        period[waits] = np.ceil(clones.due(rows[waits]) / clones.periods.grid.length - GRID_TOLERANCE) - 1
    arm = clones.arm[rows]
    usual = [np.bincount(period[arm == code]).argmax() for code in np.unique(arm)]
    return int(min(max(usual, default=0), clones.period.max()))


def balance(clones: Clones, weight: Array, names: list[Factor], period: int, threshold: float) -> pd.DataFrame:
    """Standardised mean differences among the clones that are uncensored once `period` is checked.

    `weight` is that of each row as it starts.
    """
    at, before, after = _survivors(clones, weight, period)
    at, before, after = (values[before > 0] for values in (at, before, after))
    time = (period + 1) * clones.periods.grid.length
    sample = WeightedArms(clones.periods.rows[at], clones.arm[at], clones.arms, before, after)
    return sample.balance(clones.table, names, time, threshold)


class WeightedArms:
    """Some rows of a table, in order of arm, with their weights before and after weighting."""

    def __init__(self, rows: Array, arm: Array, arms: pd.Index, before: Array, after: Array) -> None:
        self.rows = rows
        self.arms = arms
        self.members = [slice(*pair) for pair in pairwise(np.searchsorted(arm, np.arange(len(arms) + 1)))]
        with np.errstate(invalid="ignore"):  # an arm without weight has no means
            self.before = [before[own] / before[own].sum() for own in self.members]
            self.after = [after[own] / after[own].sum() for own in self.members]

    def balance(self, table: Table, names: list[Factor], time: float, threshold: float) -> pd.DataFrame:
        records = []
        person = repeated_people(table, self.rows)
        for name, values in numeric_columns(table, names, self.rows):
            crude, variance, weighted = zip(*(self._moments(values, arm) for arm in range(len(self.arms))), strict=True)
            few = [rarest(values[own], None if person is None else person[own]) for own in self.members]
            for arm in range(1, len(self.arms)):
                # One yardstick before and after, so that weights cannot improve it by inflating the variance.
                spread = np.sqrt((variance[0] + variance[arm]) / 2)
                gaps = np.array([crude[arm] - crude[0], weighted[arm] - weighted[0]])
                with np.errstate(all="ignore"):
                    smd = np.where(gaps == 0, 0.0, gaps / spread)
                flagged = not abs(smd[1]) <= threshold
                fewest = min(filter(None, (few[0], few[arm])), default=0)
                records.append((name, self.arms[arm], time, weighted[0], weighted[arm], *smd, flagged, fewest))
        return pd.DataFrame(records, columns=_BALANCE_COLUMNS)

    def _moments(self, values: Array, arm: int) -> tuple[float, float, float]:
        """The mean and variance before weighting, and the mean after."""
        values = values[self.members[arm]]
        if not len(values):
            return np.nan, np.nan, np.nan
        centred = values - values[0]  # so that a constant has exactly no variance
        mean = self.before[arm] @ centred
        return values[0] + mean, self.before[arm] @ (centred - mean) ** 2, values[0] + self.after[arm] @ centred
