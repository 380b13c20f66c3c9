"""Dates from the ways in which they are written. Each distinct value is parsed once."""

import calendar
import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array
from skttemu._table.dates import as_dates, day_of, days
from skttemu._table.table import Table

from ._values import Column

_MONTHS = ["january", "february", "march", "april", "may", "june"]
_MONTHS += ["july", "august", "september", "october", "november", "december"]
_TIME = re.compile(
    r"(?:[Tt:]|,? +)\d{1,2}(?::\d\d|\.\d\d\.\d\d)[\d:.,]* ?(?:[AaPp][Mm])? ?(?:Z|UTC|[+-]\d\d:?\d{0,2})?$"
)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_COUNT = re.compile(r"-?\d{1,7}(?:[.,]\d*)?")
_FIRST_YEAR = 1800
_LAST_PLAUSIBLE_YEAR = 2200
_OPEN_END = datetime.date(9999, 12, 31)
_EPOCH = datetime.date(1970, 1, 1)
_UNKNOWN = (0, 99)  # as a month or a day
PARTIAL_RULES = [None, "first", "middle", "last"]


@dataclass(frozen=True)
class DateOptions:
    """What the user has said of one column."""

    dayfirst: bool | None = None
    date_format: str | None = None
    origin: Any = None
    origin_is_its_own: bool = False
    partial: str | None = None
    latest_year: int | None = None


@dataclass
class _Written:
    """A date whose `first` and `second` numbers are its day and month, or the reverse."""

    first: int
    second: int
    year: int


@dataclass
class _Partial:
    """A year, or a month of one."""

    year: int
    month: int | None

    def completed(self, rule: str) -> datetime.date:
        if self.month is None:
            return datetime.date(self.year, *{"first": (1, 1), "middle": (7, 1), "last": (12, 31)}[rule])
        day = {"first": 1, "middle": 15, "last": calendar.monthrange(self.year, self.month)[1]}[rule]
        return datetime.date(self.year, self.month, day)


Parsed = datetime.date | _Written | _Partial | None


def _calendar(year: int, month: int, day: int) -> datetime.date | _Partial | None:
    if year == _OPEN_END.year and (month in _UNKNOWN or day in _UNKNOWN):
        return _OPEN_END
    if day in _UNKNOWN:
        is_sound = _FIRST_YEAR <= year <= _LAST_PLAUSIBLE_YEAR and (month in _UNKNOWN or 1 <= month <= 12)
        return _Partial(year, None if month in _UNKNOWN else month) if is_sound else None
    try:
        return datetime.date(year, month, day) if year >= _FIRST_YEAR else None
    except ValueError:
        return None


def _parse_text(text: str) -> Parsed:
    found = _ISO.fullmatch(text)
    if found:
        return _calendar(*map(int, found.groups()))
    text = _TIME.sub(
        "", re.sub(r"^(\d+)[.,]0+$", r"\1", text) if re.fullmatch(r"(\d{4}|\d{6}|\d{8})[.,]0+", text) else text
    )
    text = re.sub(r"(?<![A-Za-z])(XX|UNK?|UK|\?\?)(?![A-Za-z])", "00", text, flags=re.IGNORECASE)
    if text.isdecimal():
        return _parse_digits(text)
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    years = [int(part) for part in parts if part.isdecimal() and len(part) == 4]
    others = [int(part) for part in parts if part.isdecimal() and len(part) != 4]
    words = [part for part in parts if not part.isdecimal()]
    if len(years) != 1 or len(parts) not in (2, 3) or len(words) > 1:
        return None
    if words:
        months = [k + 1 for k, name in enumerate(_MONTHS) if len(words[0]) >= 3 and name.startswith(words[0])]
        return _calendar(years[0], months[0], others[0] if others else 0) if months else None
    if len(others) == 1:
        return None if re.fullmatch(r"\d{4}[.,]\d+", text) else _calendar(years[0], others[0], 0)  # not a decimal year
    return _calendar(years[0], *others) if len(parts[0]) == 4 else _Written(others[0], others[1], years[0])


def _parse_digits(text: str) -> Parsed:
    if len(text) in (4, 6):
        return _calendar(int(text[:4]), int(text[4:] or 0), 0)
    if len(text) in (12, 14):  # with the time of day
        return _calendar(int(text[:4]), int(text[4:6]), int(text[6:8])) if text[:2] in ("19", "20", "99") else None
    if len(text) != 8:
        return None
    year_first = (
        _calendar(int(text[:4]), int(text[4:6]), int(text[6:])) if text[:2] in ("18", "19", "20", "21", "99") else None
    )
    return year_first or _Written(int(text[:2]), int(text[2:4]), int(text[4:]))


def _is_iso(text: str, form: str) -> bool:
    """Whether it is written as 2007-01-31, which no format changes unless it too begins with the year."""
    return bool(_ISO.match(text)) and not form.startswith("%Y")


def _in_full(text: str, form: str) -> str:
    """Fields that touch must have all their digits, or strptime would read 200711 as 2007-1-1."""
    touching = re.findall(r"(?:%[YymdjHMS]){2,}", form)
    widths = [len(fields) + 2 * fields.count("Y") + fields.count("j") for fields in touching]
    if touching == [form] and text.isdecimal() and not text.startswith("0") and not form.startswith("%Y"):
        # Stored as a number, it has lost its leading zeros: one of a day or month, or up to three from the year 2000.
        text = text.zfill(min(widths[0], len(text) + (3 if form.startswith("%y") else 1)))
    if set(widths) - set(map(len, re.findall(r"\d+", text))):
        raise ValueError(text)
    return text


class DateColumn:
    def __init__(self, column: Column, options: DateOptions) -> None:
        self.column = column
        self.options = options
        self.known = column.known()
        self.counts_days = options.origin is not None and not self._holds_years()
        self.parsed = [None if value is None else self._parse(value) for value in self.known]
        written = [date for date in self.parsed if isinstance(date, _Written)]
        # True where a date shows that the day comes first, and False where one shows that the month does.
        self.orders = {date.first > 12 for date in written if (date.first > 12) != (date.second > 12)}

    def read(self, other_orders: set[bool]) -> Any:
        """A day above 12 settles the order: first one in this column, else one in another column or file."""
        dates = self._completed(self._in_century(self._ordered(other_orders)))
        days = np.array([None if date is None else (date - _EPOCH).days for date in dates], dtype=float)
        days[np.isin(days, missing_days(self.column.missing))] = np.nan
        return self.column.spread(as_dates(days).astype("datetime64[s]"))

    def _holds_years(self) -> bool:
        """Whether a date_origin that was given for all columns would turn the year 1985 into a day of 1965."""
        numbers = [str(value) for value in self.known if value is not None and _COUNT.fullmatch(str(value))]
        partial = [isinstance(_parse_text(number), _Partial) for number in numbers]
        if self.options.origin_is_its_own or not partial or not all(partial):
            return False
        if self.options.partial is None:
            self.column.reject(
                [value is not None for value in self.known], "a number that may be a year or a count of days",
                "For years set partial_dates=; for days give this column its own date_origin, in a dict by column.",
            )  # fmt: skip
        return True

    def _parse(self, value: Any) -> Parsed:
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[D]").item()
        if isinstance(value, datetime.date):
            return datetime.date(value.year, value.month, value.day)
        text = str(int(value) if isinstance(value, (float, Decimal)) and value % 1 == 0 else value)
        if self.counts_days and _COUNT.fullmatch(text):
            day = day_of("date_origin", self.options.origin) + float(text.replace(",", ".")) // 1
            date = as_dates(np.array([day]))[0].item()
            is_sound = isinstance(date, datetime.date) and (date.year <= _LAST_PLAUSIBLE_YEAR or date == _OPEN_END)
            return date if is_sound else None
        if self.options.date_format is None:
            return _parse_text(text)
        return self._parse_by_format(text, self.options.date_format)

    @staticmethod
    def _parse_by_format(text: str, form: str) -> Parsed:
        try:
            date = datetime.datetime.strptime(_in_full(text, form), form).date()
        except ValueError:
            found = _parse_text(text)
            is_beyond_doubt = isinstance(found, _Partial) or found == _OPEN_END or _is_iso(text, form)
            return found if is_beyond_doubt else None
        if re.search("%[djxcUWV]", form):
            return date
        return _Partial(date.year, date.month if re.search("%[mbB]", form) else None)

    def _ordered(self, other_orders: set[bool]) -> list[Any]:
        dayfirst = self.options.dayfirst
        orders = {dayfirst} if dayfirst is not None else self.orders or other_orders
        if len(orders) != 1:
            doubtful = [isinstance(date, _Written) and date.first != date.second for date in self.parsed]
            problem = "a date in which day and month are ambiguous" + (", as both orders occur" if orders else "")
            self.column.reject(doubtful, problem, "Set dayfirst=True or dayfirst=False.")
        step = -1 if True in orders else 1
        dates = [_calendar(d.year, *(d.first, d.second)[::step]) if isinstance(d, _Written) else d for d in self.parsed]
        self.column.reject(
            [date is None and value is not None for date, value in zip(dates, self.known, strict=True)],
            "a value that is not a date with a four-digit year",
            "Correct it or list it in missing=; set date_format= for another form, or date_origin= for counts of "
            "days ('1960-01-01' in SAS and Stata, '1899-12-30' in Excel).",
        )
        return dates

    def _in_century(self, dates: list[Any]) -> list[Any]:
        """Put each two-digit year among the hundred that end with the latest year."""
        if "%y" not in (self.options.date_format or ""):
            return dates
        latest = self.options.latest_year
        is_birth = "birth" in self.column.name
        if latest is None:  # a supply or a cover may end some years from now
            latest = datetime.date.today().year + (0 if is_birth or self.column.name == "death" else 10)
        moved = list(dates)
        for k, (date, value) in enumerate(zip(dates, self.known, strict=True)):
            has_century = isinstance(value, (datetime.date, np.datetime64)) or _ISO.match(str(value))
            if date is not None and date != _OPEN_END and not has_century:
                year = latest - (latest - date.year) % 100
                moved[k] = (
                    replace(date, year=year) if isinstance(date, _Partial) else _calendar(year, date.month, date.day)
                )
        self.column.reject(
            [new is None and old is not None for new, old in zip(moved, dates, strict=True)],
            "29 February in a year without one",
            "Check latest_year=.",
        )
        if self.options.latest_year is None and (is_birth or moved != dates) and any(dates):
            self.column.warn(
                f"its two-digit years are read as {latest - 99} to {latest}. Set latest_year= to the last year that "
                "the column can hold."
            )
        return moved

    def _completed(self, dates: list[Any]) -> list[datetime.date | None]:
        is_partial = [isinstance(date, _Partial) for date in dates]
        if not any(is_partial):
            return dates
        # A format without a day has always meant the first.
        rule = self.options.partial or (
            "first" if self.options.date_format and "%d" not in self.options.date_format else None
        )
        if rule is None:
            self.column.reject(
                is_partial, "a date that lacks its day or month",
                "Set partial_dates= to 'first', 'middle' or 'last'; or date_origin=, if these are counts of days.",
            )  # fmt: skip
            return dates
        self.column.warn(
            f"{self.column.rows_with(is_partial).sum()} of {len(self.column.position)} dates lack their day or month, "
            f"and get the {rule} day of their month or year."
        )
        return [date.completed(rule) if isinstance(date, _Partial) else date for date in dates]


def missing_days(missing: Sequence[Any]) -> list[int]:
    """Those of the user's words for missing that are dates, so that one spelling serves for every format."""
    days = []
    for value in missing:
        text = f"{value.year:04}-{value.month:02}-{value.day:02}" if isinstance(value, datetime.date) else str(value)
        date = _parse_text(text)
        found = _ISO.match(text)
        if found:  # also a year such as 0001, which is no real date
            with suppress(ValueError):
                date = datetime.date(*map(int, found.groups()))
        elif isinstance(date, _Written) and (date.first > 12 or date.second > 12 or date.first == date.second):
            date = _calendar(date.year, *sorted([date.first, date.second]))
        if isinstance(date, datetime.date):
            days.append((date - _EPOCH).days)
    return days


def read_typed_dates(name: str, values: pd.Series, missing: Sequence[Any]) -> Array:
    """A column that is stored as dates or times. Times of day are dropped."""
    day = days(Table(values.to_frame(name), None), name, missing=True) if len(values) else np.zeros(0)
    day[np.isin(day, missing_days(missing))] = np.nan
    early = int((day < (datetime.date(_FIRST_YEAR, 1, 1) - _EPOCH).days).sum())
    if early:
        warn(
            f"Column {name!r}: {early} dates lie before the year {_FIRST_YEAR}. If they mean unknown, list them in "
            "missing=.",
            DataWarning,
        )
    return as_dates(day).astype("datetime64[s]")
