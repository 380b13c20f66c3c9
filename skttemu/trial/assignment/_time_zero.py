"""What the steps share that make the treatment at time zero the arm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list
from skttemu._common.types import Columns
from skttemu._estimator.base import TableTransformer
from skttemu._estimator.pitfalls import check_treatment_is_exact
from skttemu._numerics.formula.factors import Factor
from skttemu._numerics.formula.formula import Formula
from skttemu._table import columns
from skttemu._table.frames import constant_column
from skttemu._table.table import Table
from skttemu.trial._balance import described_covariates
from skttemu.trial.cloning import CloneCensorTransformer
from skttemu.trial.strategies import History, Rule, Strategy

from ._entries import check_arms, first_rows, read_entries, treatments
from ._scores import Entries, ScoreModel

_ADDED = [
    columns.ARM_COL,
    columns.ARM_ORDER_COL,
    columns.INCOMING_COL,
    columns.TREATMENT_WEIGHT_COL,
    columns.POPULATION_COL,
    columns.STABILISED_COL,
]


class TimeZeroStep(TableTransformer):
    formula: Columns | None
    period_length: float | None
    horizon: float | None
    _scores: ScoreModel

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the log likelihood of the treatments at time zero.

        Parameters
        ----------
        X : DataFrame
            A table, as this step gets it.
        y : None
            Ignored.
        sample_weight : array, optional
            It multiplies the table's weight column.

        Returns
        -------
        float
            The weighted mean over people.
        """
        entries = self._fitted_entries(X)
        own = self._scores.predict(entries)[entries.arm, np.arange(len(entries.arm))]
        weight = entries.table.weights("sample_weight", sample_weight)[entries.rows]
        return float(xlogy(weight, own).sum() / weight.sum())

    def _fitted_entries(self, X: Any) -> Entries:
        check_is_fitted(self)
        return self._entries(Table(X, self.id_col))

    def _entries(self, table: Table) -> Entries:
        if self.horizon is not None and self.period_length is None:
            raise ValueError("horizon needs period_length, such as 30 for a table in days.")
        table = Table(table.standardised(self._column_names(), _ADDED))
        if self.period_length is None:
            self._check_once(check_treatment_is_exact, table)
        else:
            cutter = CloneCensorTransformer(
                {"all": _AnyTreatment()}, period_length=self.period_length, horizon=self.horizon
            )
            cutter = self._learn("cutter", lambda: cutter.set_output(transform="default").fit(table.frame))
            table = Table(cutter.transform(table.frame))
        rows = first_rows(table)
        codes, seen = treatments(table, rows)
        arms = self._learn("arms", lambda: seen)
        check_arms(arms)
        return read_entries(table, rows, codes, seen, arms)

    def _described(self, table: Table, chosen: Columns | None = None) -> list[Factor]:
        formula = Formula(self.formula)
        return described_covariates(table, [formula], formula.columns(table) if chosen is None else as_list(chosen))


def add_arms(frame: pd.DataFrame, entries: Entries) -> None:
    arm = entries.arm.astype(np.int8)[entries.table.timeline]
    frame[columns.ARM_COL] = pd.Categorical.from_codes(arm, entries.arms)
    frame[columns.ARM_ORDER_COL] = constant_column(entries.arms, len(frame))


class _AnyTreatment(Strategy):
    """Cloning under it only cuts the rows."""

    def rules(self, history: History) -> Sequence[Rule]:
        return []
