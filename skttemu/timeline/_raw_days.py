"""Tables of days as case series come: with dates, and with a person's row repeated for each event or exposure."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._table.frames import take_rows
from skttemu._table.table import Table


def with_day_numbers(table: Table) -> Table:
    """Each column of dates as days since 1970, by its own calendar whatever the hour."""
    frame = table.frame.copy(deep=False)
    for name in frame.columns[[kind.kind == "M" for kind in frame.dtypes]]:
        dates = frame[name].dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        frame[name] = np.where(np.isnat(dates), np.nan, dates.astype(np.int64))
    return Table(frame, table.id_col)


def days_in(table: Table, name: Any, *, missing: bool = False) -> Array:
    days = table.numbers(name, missing=missing)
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
