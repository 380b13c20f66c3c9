"""Covariates in a trial's arms, before and after weighting."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._estimator.description.small_counts import rarest, repeated_people
from skttemu._numerics.formula.factors import Factor
from skttemu._numerics.formula.formula import Formula
from skttemu._table.per_member import take_values
from skttemu._table.table import Table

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


def described_covariates(table: Table, formulas: list[Formula], names: list[str]) -> list[Factor]:
    """These columns for a table of descriptions. One that a formula takes as categories goes by level."""
    available = table.frame.columns
    terms = dict.fromkeys(factor for formula in formulas for factor in formula.categorical_factors(table))
    described = []
    for name in names:
        own = [term for term in terms if term.columns(available)[:1] == [name]]
        direct = [term for term in own if term.expression(available).as_category == name]
        described += direct[:1] or [Factor(name, True)]
        described += [term for term in own if term not in direct]
    return described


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
            holder, places = table.holder_of(name, rows)
            values = take_values(holder.complete(name), places).infer_objects()
        else:
            values = covariate.evaluate(table, rows, {}).values
        if covariate.is_column and values.dtype.kind in "biuf":
            yield str(name), values.to_numpy(dtype=float)
        else:
            codes, levels = encode(values)
            name = covariate.text if name is None else name
            yield from ((f"{name}[{level}]", (codes == j).astype(float)) for j, level in enumerate(levels))


class WeightedArms:
    """Some rows of a table, in order of arm, with their weights before and after weighting."""

    def __init__(self, rows: Array, arm: Array, arms: pd.Index, before: Array, after: Array) -> None:
        self.rows = rows
        self.arms = arms
        self.members = [slice(*pair) for pair in pairwise(np.searchsorted(arm, np.arange(len(arms) + 1)))]
        with np.errstate(invalid="ignore"):  # an arm without weight has no means
            self.before = [before[own] / before[own].sum() for own in self.members]
            self.after = [after[own] / after[own].sum() for own in self.members]

    def describe(self, table: Table, names: list[Factor]) -> pd.DataFrame:
        """A row for each covariate and arm. `people` have it, if it is yes or no, among the arm's `size`."""
        records = []
        person = repeated_people(table, self.rows)
        for name, values in numeric_columns(table, names, self.rows):
            is_binary = ((values == 0) | (values == 1)).all()
            for arm, own in enumerate(self.members):
                fewest = rarest(values[own], None if person is None else person[own])
                people = values[own].sum() if is_binary else np.nan
                records.append((name, self.arms[arm], len(values[own]), people, *self._moments(values, arm), fewest))
        kept = ["covariate", "arm", "size", "people", "mean", "variance", "weighted_mean", "rarest"]
        return pd.DataFrame(records, columns=kept)

    def _moments(self, values: Array, arm: int) -> tuple[float, float, float]:
        """The mean and variance before weighting, and the mean after."""
        values = values[self.members[arm]]
        if not len(values):
            return np.nan, np.nan, np.nan
        centred = values - values[0]  # so that a constant has exactly no variance
        mean = self.before[arm] @ centred
        return values[0] + mean, self.before[arm] @ (centred - mean) ** 2, values[0] + self.after[arm] @ centred


def balance_table(by_arm: pd.DataFrame, time: float, threshold: float) -> pd.DataFrame:
    """Standardised mean differences from the first arm. `by_arm` is from `WeightedArms.describe`."""
    records = []
    rows = by_arm.to_dict("records")
    for row in rows:
        if row["arm"] == rows[0]["arm"]:
            reference = row
            continue
        # One yardstick before and after, so that weights cannot improve it by inflating the variance.
        spread = np.sqrt((reference["variance"] + row["variance"]) / 2)
        gaps = np.array([row[mean] - reference[mean] for mean in ("mean", "weighted_mean")])
        with np.errstate(all="ignore"):
            smd = np.where(gaps == 0, 0.0, gaps / spread)
        means = reference["weighted_mean"], row["weighted_mean"]
        fewest = min(filter(None, (reference["rarest"], row["rarest"])), default=0)
        records.append((row["covariate"], row["arm"], time, *means, *smd, not abs(smd[1]) <= threshold, fewest))
    return pd.DataFrame(records, columns=_BALANCE_COLUMNS)


def arms_at_time_zero(
    table: Table, formula: Formula, names: list[str], rows: Array, arm: Array, arms: pd.Index
) -> pd.DataFrame:
    """The covariates of an outcome model, as `WeightedArms.describe` gives them. `rows` are in order of `arm`."""
    ones = np.ones(len(rows))
    return WeightedArms(rows, arm, arms, ones, ones).describe(table, described_covariates(table, [formula], names))
