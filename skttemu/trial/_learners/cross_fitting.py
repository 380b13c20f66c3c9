"""Cross-fitting by person."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array
from skttemu._numerics.formula.formula import Formula
from skttemu.trial._learners.mechanisms import RiskRows

from .regression import Constant

_NO_CHANCE = 1e-6


def person_folds(cv: Any, people: pd.Index, original: Array) -> pd.DataFrame:
    """Each id's fold and source. Bootstrap copies of one person share their `original`, and so their fold."""
    distinct, source = np.unique(original, return_inverse=True)
    fold = np.full(len(distinct), -1)
    if "Stratified" in type(cv).__name__:
        raise ValueError("cv splits people, who have no one class to stratify by. Give a number, KFold or GroupKFold.")
    if hasattr(cv, "split"):
        splits = cv.split(distinct, groups=distinct) if "Group" in type(cv).__name__ else cv.split(distinct)
    else:
        check_positive("cv", cv, whole=True)
        if cv < 2:
            raise ValueError("cv must be at least 2. Leave it None to fit on everyone.")
        splits = KFold(cv, shuffle=True, random_state=0).split(distinct)
    held_out = [test for _, test in splits]
    if not np.array_equal(np.sort(np.concatenate(held_out)), np.arange(len(distinct))):
        raise ValueError("cv must hold out every person exactly once, as KFold and GroupKFold do.")
    for number, test in enumerate(held_out):
        fold[test] = number
    return pd.DataFrame({"fold": fold[source], "source": source}, index=people)


class FoldModels:
    """A model for each fold. Known people get the one that never saw them; new people, the mean of them all.

    Its rows are those of any model here: they have a `table`, `rows`, a `person` for each, and `take`.
    """

    def __init__(self, template: Any, formula: Formula, folds: pd.DataFrame) -> None:
        self.template = template
        self.formula = formula
        self.folds = folds
        self.models: list[Any] = []

    def training_sets(self, rows: Any) -> Iterator[Any]:
        self.formula.terms(rows.table, rows.rows)  # knots and levels are common to the folds
        fold = self.folds["fold"].to_numpy()[rows.person]
        return (rows.take(fold != number) for number in range(self.folds["fold"].max() + 1))

    def predict(self, rows: Any) -> Array:
        """The rows are in the last dimension."""
        fold = self.folds["fold"].reindex(rows.table.people, fill_value=-1).to_numpy()[rows.person]
        total: Any = None
        for number, model in enumerate(self.models):
            chosen = (fold == number) | (fold < 0)
            if chosen.any():
                own = model.predict(rows.take(chosen))
                total = np.zeros((*own.shape[:-1], len(fold))) if total is None else total
                total[..., chosen] += own
        return np.zeros(0) if total is None else total / np.where(fold < 0, len(self.models), 1)


class CrossFitted(FoldModels):
    """Of a censoring model."""

    def fit_predict(self, risk: RiskRows) -> Array:
        self.models = []
        for train in self.training_sets(risk):
            train.group = self.folds["source"].to_numpy()[train.person]
            constant = train.constant()
            self.models.append(copy.copy(self.template) if constant is None else Constant(constant))
            self.models[-1].fit_predict(train)
        fitted = self.predict(risk)
        stay = fitted if risk.exposure is None else np.exp(-np.where(risk.exposure > 0, fitted, 0) * risk.exposure)
        risk.table.reject(
            risk.stay & (stay < _NO_CHANCE) & (risk.weight > 0), "sample_weight",
            "probability zero of staying uncensored, yet stayed",
            "The other folds hold nobody like them: merge rare categories, or use a smoother model.", risk.rows,
        )  # fmt: skip
        return fitted
