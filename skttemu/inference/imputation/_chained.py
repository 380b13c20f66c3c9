"""Drawing the missing values, by chained equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import skew
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge

from skttemu._common.coding import encode
from skttemu._common.types import Array

from ._people import People, is_number

_CYCLES = 5
_DONORS = 5
# A number is drawn from a normal only if it looks like one. Any other takes the value of someone like it.
_FEW_VALUES = 20
_SKEWED = 0.5
_MOST_INDICATORS = 50


@dataclass
class _Column:
    """One covariate as numbers. A category's, or a yes-or-no one's, are codes of its `levels`."""

    values: Array
    levels: pd.Index | None
    is_missing: Array

    @classmethod
    def of(cls, given: pd.Series) -> "_Column":
        is_missing = given.isna().to_numpy()
        if is_number(given) and given.nunique() > 2:
            return cls(given.astype(object).where(~is_missing, np.nan).to_numpy(dtype=float), None, is_missing)
        codes, levels = encode(given)
        return cls(np.where(is_missing, np.nan, codes), levels, is_missing)

    def as_predictors(self, values: Array) -> Array:
        if self.levels is None:
            known = self.values[~self.is_missing]
            return ((values - known.mean()) / known.std())[:, None]
        if len(self.levels) > _MOST_INDICATORS:  # such as a clinic or a matched set, which no such model could hold
            return np.zeros((len(values), 0))
        return np.where(np.isnan(values)[:, None], np.nan, values[:, None] == np.arange(1, len(self.levels)))

    def draw(self, X: Array, rng: np.random.Generator) -> Array:
        """Its missing values. Each fit has Bayesian bootstrap weights, so its coefficients are a draw too."""
        known, y = X[~self.is_missing], self.values[~self.is_missing]
        weights = rng.exponential(size=len(y))
        if self.levels is not None:
            if len(self.levels) == 1:
                return np.zeros(self.is_missing.sum())
            model = LogisticRegression(C=100, solver="newton-cholesky", max_iter=200).fit(known, y, weights)
            return _one_of(model.predict_proba(X[self.is_missing]), rng)
        model = Ridge(1e-4).fit(known, y, weights)
        expected = model.predict(X[self.is_missing])
        if len(np.unique(y)) > _FEW_VALUES and abs(skew(y)) < _SKEWED:
            spread = np.sqrt(
                np.average((y - model.predict(known)) ** 2, weights=weights) * len(y) / max(len(y) - X.shape[1], 1)
            )
            return rng.normal(expected, spread)
        return _from_donors(y, Ridge(1e-4).fit(known, y).predict(known), expected, rng)


def _one_of(chances: Array, rng: np.random.Generator) -> Array:
    reached = np.cumsum(chances / chances.sum(axis=1, keepdims=True), axis=1)[:, :-1]
    return (rng.random((len(chances), 1)) > reached).sum(axis=1)


def _from_donors(y: Array, fitted: Array, expected: Array, rng: np.random.Generator) -> Array:
    """Predictive mean matching: the value of one of the few whose fitted mean is nearest, with ties drawn evenly."""
    shuffled = rng.permutation(len(y))
    order = shuffled[np.argsort(fitted[shuffled], kind="stable")]
    ordered = fitted[order]
    place = np.searchsorted(ordered, expected)
    near = np.clip(place[:, None] + np.arange(-_DONORS, _DONORS), 0, len(y) - 1)
    nearest = np.take_along_axis(near, np.argsort(np.abs(ordered[near] - expected[:, None]), axis=1), axis=1)
    chosen = ordered[nearest[np.arange(len(place)), rng.integers(_DONORS, size=len(place))]]
    return y[order[rng.integers(np.searchsorted(ordered, chosen), np.searchsorted(ordered, chosen, side="right"))]]


def imputed(people: People, imputer: Any, rng: np.random.Generator) -> dict[Any, Any]:
    """The completed values of each covariate that has missing ones, by person."""
    columns = {name: _Column.of(given) for name, given in people.covariates.items()}
    spread = people.outcome.std(axis=0)
    scaled = (people.outcome - people.outcome.mean(axis=0)) / np.where(spread > 0, spread, 1)
    distinct = {column.tobytes(): column for column in scaled.T}  # a repeated predictor would make the fits singular
    outcome = np.column_stack(list(distinct.values()))
    values = (
        _by_chained_equations(columns, outcome, rng) if imputer is None else _by_imputer(columns, outcome, imputer, rng)
    )
    return {
        name: values[name] if column.levels is None else column.levels.take(values[name].astype(int))
        for name, column in columns.items()
        if column.is_missing.any()
    }


def _by_chained_equations(columns: dict[Any, _Column], outcome: Array, rng: np.random.Generator) -> dict[Any, Array]:
    incomplete = [name for name, column in columns.items() if column.is_missing.any()]
    values = {name: column.values.copy() for name, column in columns.items()}
    for name in incomplete:
        is_missing = columns[name].is_missing
        values[name][is_missing] = rng.choice(values[name][~is_missing], is_missing.sum())
    blocks = {name: column.as_predictors(values[name]) for name, column in columns.items()}
    for name in incomplete * (_CYCLES if len(incomplete) > 1 else 1):
        column = columns[name]
        X = np.hstack([outcome, *(block for other, block in blocks.items() if other != name)])
        values[name][column.is_missing] = column.draw(X, rng)
        blocks[name] = column.as_predictors(values[name])
    return values


def _by_imputer(
    columns: dict[Any, _Column], outcome: Array, imputer: Any, rng: np.random.Generator
) -> dict[Any, Array]:
    """It gets a number as it is, and a category as indicators, which come back as its chances."""
    imputer = clone(imputer)
    seeds = [name for name in imputer.get_params() if name.endswith("random_state")]
    imputer.set_params(**{name: int(rng.integers(2**31)) for name in seeds})
    blocks = [
        each.values[:, None] if each.levels is None else each.as_predictors(each.values) for each in columns.values()
    ]
    matrix = np.hstack([*blocks, outcome])
    filled = np.asarray(imputer.fit_transform(matrix), dtype=float)
    if len(filled) != len(matrix) or filled.shape[1] < matrix.shape[1] or np.isnan(filled).any():
        raise ValueError(
            f"imputer={type(imputer).__name__} must return the columns that it gets, with nothing missing."
        )
    values = {}
    for (name, column), block in zip(
        columns.items(), np.split(filled, np.cumsum([b.shape[1] for b in blocks]), axis=1), strict=False
    ):
        if column.levels is None:
            values[name] = block[:, 0]
        else:
            chances = np.column_stack([1 - block.sum(axis=1), block]).clip(0, 1)
            values[name] = np.where(column.is_missing, _one_of(chances, rng), column.values)
    return values
