"""Dates as whole days since 1970, with NaN for a missing one."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array

from .table import Table

YEAR = 365.25
_DAY_2000 = 10957
OPEN_END = 2_932_532  # 1 January 9999. Databases write a date in that year for what has not happened.
KEY_SPAN = 2**23  # more days than lie between any two dates


def _to_days(values: pd.Series) -> Array:
    if getattr(values.dtype, "tz", None) is not None or getattr(
        getattr(values.dtype, "pyarrow_dtype", None), "tz", None
    ):
        values = values.dt.tz_localize(None)
    if not isinstance(values.dtype, np.dtype):
        values = values.astype("datetime64[us]")
    stored = values.to_numpy()
    per_day = np.datetime64("1970-01-02").astype(stored.dtype).astype(np.int64)
    day = (stored.view(np.int64) // per_day).astype(float)
    day[np.isnat(stored)] = np.nan
    return day


def _iso_day(value: Any) -> float:
    """NaN for what is not beyond doubt a date."""
    try:
        if isinstance(value, bytes):
            value = value.decode()
        if isinstance(value, str) and value[4:5] == "-":
            value = datetime.datetime.fromisoformat(value.strip())
    except ValueError:
        return np.nan
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[D]").item()
    return value.toordinal() - datetime.date(1970, 1, 1).toordinal() if isinstance(value, datetime.date) else np.nan


def days(table: Table, name: str, *, missing: bool = False) -> Array:
    """A column of dates, date objects or ISO text. Times of day are dropped."""
    values = table.column(name) if missing else table.complete(name)
    if values.dtype.kind == "M":
        return _to_days(values)
    position, distinct = pd.factorize(values)
    result = np.array([*map(_iso_day, distinct), np.nan])[position]
    remedy = "Convert it with skttemu.registers.read_register(table, dates=[...])."
    table.reject(np.isnan(result) & (position >= 0), name, "a value that is not a date", remedy)
    return result


def day_of(name: str, value: Any) -> float:
    day = _iso_day(value)
    if np.isnan(day):
        raise ValueError(f"{name} must be a date, such as '2007-01-01'; got {value!r}.")
    return day


def shifted(day: Array, name: str, duration: Any, sign: int) -> Array:
    """Days moved by a number of days, or by text such as '18 months' on the calendar."""
    if not isinstance(duration, str):
        check_positive(name, duration, whole=True, zero=True)
        return day + sign * duration
    parts = re.fullmatch(r"(\d+) *(day|week|month|year)s?", duration.strip())
    if not parts:
        raise ValueError(f"{name} must be a number of days, or text such as '18 months'; got {duration!r}.")
    offset = pd.DateOffset(**{f"{parts[2]}s": sign * int(parts[1])})
    return _to_days(pd.Series(as_dates(day)) + offset)


def as_dates(day: Array) -> Array:
    known = np.isfinite(day)
    return np.where(known, np.where(known, day, 0).astype(np.int64).astype("datetime64[D]"), np.datetime64("NaT", "D"))


def decimal_year(day: Array) -> Array:
    """In years of 365.25 days, so that birth plus age is the date. New Year is right to within a day."""
    return 2000 + (day - _DAY_2000) / YEAR


def completed_years(birth: Array, day: Array) -> Array:
    """Age by birthdays. Someone born on 29 February turns a year older on 1 March."""
    born, now = (pd.DatetimeIndex(as_dates(values)) for values in (birth, day))
    return np.asarray(now.year - born.year - (now.month * 32 + now.day < born.month * 32 + born.day))


def time_keys(person: Array, day: Array) -> Array:
    """One sortable number for a person's position and a whole day."""
    keys = np.multiply(person, KEY_SPAN, dtype=np.int64)
    return np.add(keys, day, out=keys, dtype=np.int64, casting="unsafe")
