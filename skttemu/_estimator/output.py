"""Polars output that keeps the order of categories, which decides every reference level."""

from typing import Any, Self

import pandas as pd
from sklearn import get_config
from sklearn.base import TransformerMixin

from skttemu._table.columns import ARM_COL, STANDARD
from skttemu._table.frames import spread_out


class OrderedOutputMixin(TransformerMixin):
    _output: str | None = None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of data frame, as in scikit-learn. Polars gets an ``Enum`` where the order matters."""
        self._output = transform or self._output
        return super().set_output(transform=transform)

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        copy._output = self._output
        return copy

    def _as_output(self, frame: pd.DataFrame) -> Any:
        return _to_polars(frame) if (self._output or get_config()["transform_output"]) == "polars" else frame


def _to_polars(frame: pd.DataFrame) -> Any:
    import polars as pl

    frame = spread_out(frame).copy(deep=False)
    orders = {}
    for name, kind in frame.dtypes.items():
        if not isinstance(kind, pd.CategoricalDtype):
            continue
        if kind.categories.dtype.kind in "biuf" and name in (ARM_COL, *STANDARD.values()):
            continue  # these keep their meaning as plain numbers
        labels = list(map(str, kind.categories))  # Polars has categories of text alone
        frame[name] = frame[name].cat.rename_categories(labels)
        if kind.ordered or labels != sorted(labels):
            orders[name] = pl.Enum(labels)
    result = pl.from_pandas(frame)
    return result.with_columns(pl.col(name).cast(pl.String).cast(order) for name, order in orders.items())
