"""The baseline covariates of the outcome model."""

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.indexing import examples
from skttemu._common.types import Array
from skttemu._numerics.formula.formula import Formula
from skttemu._table.columns import TREATMENT_WEIGHT_COL
from skttemu._table.frames import take_rows
from skttemu._table.table import Table

_SAMPLE = 4096


class BaselineCovariates:
    """A formula's columns, centred as in the first table that they were read from."""

    def __init__(self, formula: Formula, arm_col: str | None, arms: pd.Index) -> None:
        self.formula = formula
        self.arm_col = arm_col
        self.arms = arms
        self.names: list[str] = []
        self.centre: Array | None = None

    def matrix(self, table: Table, rows: Array) -> Array:
        matrix, self.names = self.formula.matrix(table, rows)
        if self.centre is None:
            # A column far from zero, such as a calendar year, would cost the solver digits.
            low, high = np.reshape([(column.min(), column.max()) for column in matrix.T], (-1, 2)).T
            self.centre = np.where((low > 0) | (high < 0), (low + high) / 2, 0.0)
        return matrix - self.centre

    def patterns(self, table: Table, first_row: Array) -> tuple[Array, Array]:
        """Each timeline's pattern, and the model columns by pattern and arm.

        There is one arm if no column depends on it.
        """
        by_arm = self._by_arm(table, first_row)
        if not by_arm.size:
            return np.zeros(len(by_arm), int), by_arm[:1]
        flat = pd.DataFrame(by_arm.reshape(len(by_arm), -1), copy=False)
        if not flat.iloc[:_SAMPLE].duplicated().any():  # then too few are alike for merging them to save time
            return np.arange(len(by_arm)), by_arm
        pattern = flat.groupby(list(flat.columns), sort=False).ngroup().to_numpy()
        return pattern, by_arm.take(examples(pattern), axis=0)

    def _by_arm(self, table: Table, first_row: Array) -> Array:
        names = self.formula.columns(table)
        baseline = [name for name in names if name != self.arm_col]
        # These designs adjust for the values at time zero, so a column that changes later is no mistake.
        reads_time_zero = table.has_trials or TREATMENT_WEIGHT_COL in table.frame.columns
        for name in [] if reads_time_zero else baseline:
            values = table.labels(name)[0]
            table.reject(
                values != values[first_row][table.timeline], name, "a value that differs from the person's first",
                "The outcome model takes baseline covariates only; time-varying ones belong in the weights.",
            )  # fmt: skip
        if baseline == names:
            return self.matrix(table, first_row)[:, None]

        # Standardising puts everyone in each arm in turn. Knots must come from the people, not from these copies.
        self.formula.learn_terms_of(baseline, table, first_row)
        n_arms = len(self.arms)
        needed = list(dict.fromkeys([*names, *as_list(table.id_col)]))
        copies = take_rows(table.frame, np.repeat(first_row, n_arms), needed)
        copies[self.arm_col] = self.arms.take(np.tile(np.arange(n_arms), len(first_row)))
        if isinstance(table.column(self.arm_col).dtype, pd.CategoricalDtype):
            copies[self.arm_col] = pd.Categorical(copies[self.arm_col], self.arms)
        matrix = self.matrix(Table(copies, table.id_col), np.arange(len(copies)))
        return matrix.reshape(len(first_row), n_arms, -1)
