"""Events by cause, and scikit-survival's structured outcome."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.coding import encode
from skttemu._common.types import Array

from .frames import as_frame
from .table import Table


def read_causes(table: Table, cause_col: str | None, event: Array) -> tuple[Array, pd.Index]:
    """The code of each event's cause (-1 without an event), and the causes seen."""
    values = table.column(cause_col)[event]
    blank = values.isna().to_numpy() | (values.astype(object) == "").to_numpy()
    remedy = "Give every event a cause, such as 'unknown'."
    table.reject(blank, cause_col, "an event with a missing cause", remedy, np.flatnonzero(event))
    codes = np.full(len(table), -1, np.int32)
    codes[event], levels = encode(values)
    return codes, levels


def check_causes(table: Table, cause_col: str | None, event: Array, wanted: Iterable[Any]) -> None:
    """A cause must occur, or be a declared category that happens to have no event."""
    seen = read_causes(table, cause_col, event)[1]
    column = table.column(cause_col)
    declared = list(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else []
    unknown = [cause for cause in wanted if cause not in seen and cause not in declared]
    if unknown:
        raise ValueError(
            f"Unknown cause {listing(unknown)}: no event in column {cause_col!r} has it. Choose from {listing(seen)}."
        )


def events_of(table: Table, cause_col: str | None, event: Array, cause: Any) -> Array:
    """The events that have the cause, or any of a list of causes; all of them for None."""
    if cause is None:
        return event
    codes, levels = read_causes(table, cause_col, event)
    return np.append(levels.isin(as_list(cause)), False)[codes]


def checked_events_of(table: Table, cause_col: str | None, event: Array, cause: Any) -> Array:
    """The same, refusing a cause that no event has."""
    if cause is not None:
        check_causes(table, cause_col, event, as_list(cause))
    return events_of(table, cause_col, event, cause)


def feature_frame(X: Any) -> pd.DataFrame:
    """A DataFrame as it is; a plain matrix with columns x0, x1, ..."""
    if isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas"):
        return as_frame(X)
    if hasattr(X, "toarray"):
        raise TypeError("Sparse input is not supported. Pass a DataFrame or a dense array.")
    matrix = np.asarray(X)
    if matrix.ndim != 2:
        raise ValueError(f"Expected a 2D feature matrix, got {matrix.ndim}D. Reshape your data.")
    return pd.DataFrame(matrix, columns=[f"x{j}" for j in range(matrix.shape[1])])


def structured_outcome(event: Array, time: Array) -> Array:
    y = np.empty(len(time), [("event", bool), ("time", float)])
    y["event"] = event
    y["time"] = time
    return y


def with_outcome(X: Any, y: Any, stop_col: str | None, event_col: str) -> pd.DataFrame:
    """The interval table that `X` and an optional structured `y` describe."""
    if y is None:
        return as_frame(X)
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields is None or len(fields) != 2:
        raise ValueError(
            "y must be None, with the outcome in the table's columns, or a structured array of "
            "(event, time) as made by sksurv.util.Surv."
        )
    frame = feature_frame(X)
    if len(frame) != len(y):
        raise ValueError(f"X has {len(frame)} rows but y has {len(y)}. Give one outcome per row.")
    if stop_col is None or stop_col in frame.columns or event_col in frame.columns:
        raise ValueError(
            f"The outcome is given twice: in y, and in column {stop_col!r} or {event_col!r}. "
            "Pass y=None, or drop those columns."
        )
    return frame.assign(**{event_col: y[fields[0]], stop_col: y[fields[1]]})
