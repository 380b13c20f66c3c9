"""Tables of days as case series come: with dates, and with a person's row repeated for each event or exposure."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._table.dates import days
from skttemu._table.frames import take_rows
from skttemu._table.table import Table

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _holds_dates(values: pd.Series, is_time: bool) -> bool:
    """Text is taken for dates only in a column that is known to hold times."""
    if values.dtype.kind in "biufm" or (isinstance(values.dtype, pd.CategoricalDtype) and not is_time):
        return False
    known = values.dropna()[:1].tolist()
    is_written = is_time and bool(known) and isinstance(known[0], str) and bool(_ISO_DATE.match(known[0]))
    return values.dtype.kind == "M" or is_written or any(isinstance(value, datetime.date) for value in known)


def with_day_numbers(table: Table, start_col: Any, time_cols: list[Any]) -> Table:
    """Each column of dates as days since 1970, by its own calendar whatever the hour."""
    frame = table.frame.copy(deep=False)
    time_cols = [name for name in dict.fromkeys([start_col, *time_cols]) if name in frame.columns]
    dated = [name for name in frame.columns if _holds_dates(frame[name], name in time_cols)]
    if set(dated) & set(time_cols):
        numbers = [name for name in time_cols if name not in dated and frame[name].notna().any()]
        if numbers:
            raise ValueError(
                f"Some times are dates, but {listing(numbers)} holds numbers. Make them all dates, or all days."
            )
        if start_col not in frame.columns:
            raise ValueError(
                "The times are dates, and no column says when observation starts. Name the column of its first day "
                "with first_day_col=."
            )
    for name in dated:
        frame[name] = days(table, name, missing=True)
    return Table(frame, table.id_col)


def days_in(table: Table, name: Any, *, missing: bool = False) -> Array:
    days = table.times(name, missing=missing)
    table.reject(days % 1 > 0, name, "a time that is not a whole day", "Count time in days, or give dates.")
    return days


def one_row_each(table: Table, day_cols: list[Any]) -> Table:
    """Without `day_cols`, and without the repeats that were there for them. It has an event column."""
    frame = table.frame.drop(columns=[table.column(name).name for name in dict.fromkeys(day_cols)])
    if "event" not in frame.columns and day_cols:
        frame["event"] = 0
    if not day_cols:
        return table
    interval = pd.DataFrame({"timeline": table.timeline, "start": frame["start"].array, "stop": frame["stop"].array})
    group = interval.groupby(list(interval.columns), sort=False).ngroup().to_numpy()
    first = np.unique(group, return_index=True)[1]
    for name in frame.columns if len(first) < len(frame) else []:
        codes = encode(frame[name])[0]
        table.reject(
            codes != codes[first][group], name, "a value that differs between the repeats of one row",
            "Drop the column, or give each of its values a column of its own.",
        )  # fmt: skip
    return Table(take_rows(frame, first))
