"""Base classes of the estimators."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import listing
from skttemu._common.exceptions import Raised, collect_warnings
from skttemu._common.types import Array
from skttemu._table.columns import STANDARD
from skttemu._table.outcomes import feature_frame, with_outcome
from skttemu._table.table import Table

from .pitfalls import check_id_is_named, check_start_is_named

T = TypeVar("T")


class Estimator(BaseEstimator):
    """An estimator whose bootstrap replicates can keep choices made on the full data."""

    _raised: list[Raised]  # the warnings of the fit, for reports

    def _begin_fit(self, frame: pd.DataFrame) -> None:
        self._learnt: dict[Any, Any] = {}
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = np.asarray(frame.columns, dtype=object)

    def _learn(self, key: Any, choose: Callable[[], T]) -> T:
        """Make a choice from the data (knots, levels, a grid), or take over the full data's."""
        inherited = getattr(self, "_inherited", {})
        self._learnt[key] = inherited[key] if key in inherited else choose()
        return self._learnt[key]

    def _inherit(self, fitted: "Estimator", origin: Array) -> None:
        """Become a replicate of `fitted`, in which person i is a copy of its person `origin[i]`."""
        self._inherited = {**getattr(fitted, "_learnt", {}), "origin": origin}

    @property
    def _is_replicate(self) -> bool:
        return hasattr(self, "_inherited")

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        if self._is_replicate:
            copy._inherited = self._inherited
        return copy

    def _column_names(self) -> dict[str, Any]:
        return {option: getattr(self, option) for option in STANDARD if hasattr(self, option)}


class TableTransformer(TransformerMixin, Estimator):
    """A step that turns one interval table into another."""

    id_col: str | None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the table `X`. `y` is ignored: the outcome travels in `X`."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Learn from the table `X` and return the new table."""
        table = Table(X, self.id_col)
        self._begin_fit(table.frame)
        with collect_warnings(reissue=True) as self._raised:
            if not self._is_replicate:
                times = getattr(self, "start_col", None), getattr(self, "stop_col", None)
                check_id_is_named(table, self.id_col, *times)
                check_start_is_named(table, *times)
            result = self._fit_transform(table)
        self._columns_out = list(result.columns)
        return result

    def transform(self, X: Any) -> pd.DataFrame:
        """Return the new table for `X`, which has the columns seen in `fit`."""
        check_is_fitted(self)
        frame = Table(X, self.id_col).frame
        known = list(self.feature_names_in_)
        if list(frame.columns) != known:
            differing = set(known) ^ set(frame.columns)
            if differing:
                raise ValueError(
                    f"The columns differ from those seen in fit: {listing(sorted(differing, key=str))}. "
                    "Pass a table with the same columns."
                )
            frame = frame[known]
        return self._transform(Table(frame, self.id_col))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The columns of the new table."""
        check_is_fitted(self)
        return np.asarray(self._columns_out, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_columns_out")

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        return self._transform(table)

    def _transform(self, table: Table) -> pd.DataFrame:
        raise NotImplementedError


class TableModel(Estimator):
    """A final step, fitted to an interval table or to features and a structured `y`."""

    id_col: str | None
    stop_col: str | None
    event_col: str

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the interval table `X`, or to features `X` and scikit-survival's structured `y`.

        `sample_weight` multiplies the table's weight column.
        """
        self._is_fitted = False
        table = self._table(X, y)
        self._begin_fit(table.frame if y is None else feature_frame(X))
        self._has_y = y is not None
        with collect_warnings(reissue=True) as self._raised:
            if y is None and not self._is_replicate:
                check_start_is_named(table, getattr(self, "start_col", None), self.stop_col)
            self._fit(table, sample_weight)
        self._is_fitted = True
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_is_fitted", False)

    def _table(self, X: Any, y: Any = None) -> Table:
        return Table(with_outcome(X, y, self.stop_col, self.event_col), self.id_col)

    def _named_features(self, X: Any) -> pd.DataFrame:
        """New rows. A plain matrix must have the columns of the fit, and gets their names."""
        frame = feature_frame(X)
        if hasattr(X, "columns"):
            return frame
        if frame.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return frame.set_axis(self.feature_names_in_, axis=1)

    def _features(self, *reserved: Any) -> list[str]:
        """The columns of a feature matrix that have no other role."""
        taken = {*self._column_names().values(), *reserved}
        return [name for name in self.feature_names_in_ if name not in taken]

    def _fit(self, table: Table, sample_weight: Any) -> None:
        raise NotImplementedError
