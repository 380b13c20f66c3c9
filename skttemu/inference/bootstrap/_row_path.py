"""The general path, on which a replicate is a new table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import collect_warnings
from skttemu._common.runs import expand
from skttemu._common.types import Array, Times
from skttemu._estimator.composition.steps import report, row_keys
from skttemu._estimator.composition.wrapping import Heritage, with_heritage
from skttemu._estimator.results.summary import key_columns
from skttemu._table.frames import take_rows

from ._draws import Draws
from ._original_ids import fit_with_original_ids, steps_that_use_ids


@dataclass
class RowPath:
    """Resample the rows and refit. Ids are renumbered, so a person drawn twice is two people."""

    template: Any
    fitted: Any
    draws: Draws
    y: Any
    statistic: Callable[[Any], Any] | None
    times: Times
    table: pd.DataFrame  # the full data's results

    def __post_init__(self) -> None:
        draws = self.draws
        self.rows = np.argsort(draws.member, kind="stable")
        self.sizes = np.bincount(draws.member)
        # A foreign summary may have other columns that change between replicates, so use the fewest keys.
        self.names = [name for name in ("measure", "term", "time", "outcome") if name in self.table.columns]
        if len(set(row_keys(self.table, self.names))) < len(self.table):
            self.names = key_columns(self.table)
        self.keys = row_keys(self.table, self.names)
        self.id_cols = [name for name in (draws.nested_col, draws.renumbered_col) if name is not None]
        self.using_ids: set[int] = set()
        if self.y is None and self.id_cols:
            self.using_ids = steps_that_use_ids(self.fitted, draws.X, self.id_cols)

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        estimator = self._refit(counts)
        with collect_warnings():  # those of the summary concern its own intervals, which are not used
            table = report(estimator, self.statistic, self.times)
        keys = row_keys(table, self.names)
        estimates = table["estimate"].to_numpy(dtype=float)
        if keys == self.keys:
            return estimates
        found = dict(zip(keys, estimates, strict=True))
        return np.array([found.get(key, np.nan) for key in self.keys])

    def _refit(self, counts: Array) -> Any:
        origin = np.repeat(np.arange(len(counts)), counts.astype(int))
        copy, step = expand(self.sizes[origin])
        first_row = np.cumsum(self.sizes) - self.sizes
        rows = self.rows[first_row[origin][copy] + step]
        X = take_rows(self.draws.X, rows) if isinstance(self.draws.X, pd.DataFrame) else self.draws.X[rows]
        old_ids = {name: X[name].to_numpy() for name in self.id_cols if self.using_ids}
        estimator = with_heritage(self.template, Heritage(self.fitted, self._renumber(X, copy, origin)))
        if self.using_ids:
            labels = {name: ids[np.unique(X[name], return_index=True)[1]] for name, ids in old_ids.items()}
            fit_with_original_ids(estimator, X, self.using_ids, labels)
        elif self.y is None:
            estimator.fit(X)
        else:
            estimator.fit(X, self.y.iloc[rows].reset_index(drop=True) if hasattr(self.y, "iloc") else self.y[rows])
        return estimator

    def _renumber(self, X: Any, copy: Array, origin: Array) -> Array:
        """Give each copy new ids, in place. Returns a number for each new person, which copies of one person share."""
        if self.draws.renumbered_col is not None:
            X[self.draws.renumbered_col] = copy
        nested_col = self.draws.nested_col
        if nested_col is None:
            return origin
        source, distinct = pd.factorize(X[nested_col])
        X[nested_col], pairs = pd.factorize(copy.astype(np.int64) * len(distinct) + source)
        return pairs % len(distinct)
