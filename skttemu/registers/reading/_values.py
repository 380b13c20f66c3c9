"""Ids, dates and numbers from the ways in which they are written. Each distinct value is parsed once."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import plain
from skttemu._common.exceptions import DataWarning, warn
from skttemu._table.dates import as_dates, day_of

from ._text_files import END_OF_FILE

NOT_AVAILABLE = {"na", "n/a", "#n/a", "nan", "nat", "null", "none", ".", "-"}
_MARKERS = {"NA", "N/A", "#N/A", "NaN", "NULL", "."}
_MONTHS = ["january", "february", "march", "april", "may", "june"]
_MONTHS += ["july", "august", "september", "october", "november", "december"]
_TIME = re.compile(
    r"(?:[Tt:]|,? +)\d{1,2}(?::\d\d|\.\d\d\.\d\d)[\d:.,]* ?(?:[AaPp][Mm])? ?(?:Z|UTC|[+-]\d\d:?\d{0,2})?$"
)
_GROUPING = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_SPREADSHEET_FLOAT = re.compile(r"\d[.,]\d+E\+\d+")


def _trimmed(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode()
    if not isinstance(value, str):
        return plain(value) if not isinstance(value, np.datetime64) else value
    value = value.strip().strip(f"\ufeff\u200b{END_OF_FILE}").strip()
    quoted = re.fullmatch(r'=?"([^"]*)"', value) if value.endswith('"') else None
    return (quoted[1].strip() if quoted else value) or None


class Column:
    """`values` are the distinct ones, trimmed; `position` is each row's, or -1."""

    def __init__(self, name: str, given: pd.Series, missing: set[str]) -> None:
        self.name = name
        self.given = given
        self.position, distinct = pd.factorize(given)
        self.values = [None if value in missing else value for value in map(_trimmed, distinct.tolist())]

    def spread(self, parsed: Any) -> Any:
        return pd.api.extensions.take(parsed, self.position, allow_fill=True)

    def known(self) -> list[Any]:
        """The values, less the words for a missing one."""
        return [None if isinstance(v, str) and v.lower() in NOT_AVAILABLE else v for v in self.values]

    def drop_markers(self) -> None:
        """Take what R, SQL and spreadsheets write for a missing value as one. Among numbers it is never in doubt."""
        if found := [value for value in self.values if value in _MARKERS]:
            if not all(value is None or _NUMBER.fullmatch(_GROUPING.sub("", value)) for value in self.known()):
                warn(
                    f"Column {self.name!r}: {found[0]!r} is read as missing. missing={found!r} confirms it, and "
                    "missing=[] keeps it as text.",
                    DataWarning,
                )
            self.values = [None if value in _MARKERS else value for value in self.values]

    def reject(self, bad: list[bool], problem: str, remedy: str) -> None:
        rows = np.flatnonzero(np.append(bad, False)[self.position])
        if len(rows):
            count = "1 row has" if len(rows) == 1 else f"{len(rows)} rows have"
            first = f"{self.values[self.position[rows[0]]]!r}, in data row {self.given.index[rows[0]] + 1}"
            raise ValueError(f"Column {self.name!r}: {count} {problem} (first: {first}). {remedy}")

    def text(self, values: list[Any] | None = None) -> Any:
        if not self.values:
            return self.given.array
        return pd.Series(self.values if values is None else values).array.take(self.position, allow_fill=True)


def read_labels(column: Column) -> Any:
    """Ids and codes as text, so that they keep their zeros and match between formats."""
    values = column.known()
    spoilt = [
        bool(_SPREADSHEET_FLOAT.fullmatch(v))
        if isinstance(v, str)
        else isinstance(v, float) and not (v.is_integer() and v < 2**53)
        for v in values
    ]
    column.reject(spoilt, "a decimal number, which may have lost digits", "Export that column again, as text.")
    return column.text([None if v is None else str(int(v) if isinstance(v, float) else v) for v in values])


def _number(text: str, decimal: str) -> float | None:
    grouping = "," if decimal == "." else "."
    if grouping in text and not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", text):
        return None
    try:
        return float(text.replace(grouping, "").replace(decimal, "."))
    except ValueError:
        return None


def read_numbers(column: Column, decimal: str | None, *, required: bool, points_usual: bool) -> Any:
    """Numbers; or, unless they are `required`, text if some value is not one or has a leading zero."""
    known = column.known()
    texts = [None if v is None else _GROUPING.sub("", str(v).replace("\N{MINUS SIGN}", "-")) for v in known]
    wrong = [text is not None and not _NUMBER.fullmatch(text) for text in texts]
    if not required and (any(wrong) or not any(texts) or any(re.match(r"0\d", text or "") for text in texts)):
        rows = np.append(np.array(wrong, float) - [text is None for text in texts], -1)[column.position]
        if 0 < (rows > 0).sum() < (rows == 0).sum():
            example = known[wrong.index(True)]
            warn(f"Column {column.name!r} is mostly numbers, but is kept as text because of {example!r}.", DataWarning)
        return column.text()
    column.reject(wrong, "a value that is not a number", "Correct it, or list it in missing=.")
    readings = {mark: [np.nan if text is None else _number(text, mark) for text in texts] for mark in decimal or ".,"}
    possible = [mark for mark, numbers in readings.items() if None not in numbers]
    if not possible:
        if not required and decimal is None and any((text or "").count(".") > 1 for text in texts):
            return column.text()  # dates or version numbers
        mark = min(readings, key=lambda mark: readings[mark].count(None))
        column.reject(
            [x is None for x in readings[mark]], f"a number whose decimal mark is not {mark!r}", "Use one mark."
        )
    if len(possible) == 2 and (not points_usual or any("," in (text or "") for text in texts)):
        marked = [bool(re.search("[.,]", text or "")) for text in texts]
        column.reject(marked, "a mark that may separate decimals or thousands", "Set decimal='.' or decimal=','.")
    numbers = column.spread(np.array(readings[possible[0]], dtype=float))
    whole = len(numbers) and not (numbers % 1 != 0).any() and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


@dataclass
class _Written:
    """A date whose `first` and `second` numbers are its day and month, or the reverse."""

    first: int
    second: int
    year: int


def _calendar(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(year, month, day) if year >= 1800 else None
    except ValueError:
        return None


def _parse_date(value: Any) -> datetime.date | _Written | None:
    if isinstance(value, (datetime.date, np.datetime64)):
        return pd.Timestamp(value).date()
    text = _TIME.sub("", re.sub(r"\.0+$", "", str(value)) if re.fullmatch(r"\d{8}\.0+", str(value)) else str(value))
    if re.fullmatch(r"\d{8}", text):
        dated = (
            _calendar(int(text[:4]), int(text[4:6]), int(text[6:]))
            if text[:2] in ("18", "19", "20", "21", "99")
            else None
        )
        return dated or _Written(int(text[:2]), int(text[2:4]), int(text[4:]))
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    sizes = [len(number) for number in numbers]
    if len(parts) != 3 or sizes.count(4) != 1:
        return None
    if words:
        month = [j + 1 for j, name in enumerate(_MONTHS) if len(words[0]) >= 3 and name.startswith(words[0])]
        year, day = sorted(numbers * (3 - len(numbers)), key=len, reverse=True)[:2]
        return _calendar(int(year), month[0], int(day)) if month and len(words) == 1 else None
    first, second, third = map(int, numbers)
    return _calendar(first, second, third) if sizes[0] == 4 else _Written(first, second, third)


class DateColumn:
    def __init__(self, column: Column, date_format: str | None, origin: Any) -> None:
        self.column = column
        self.known = column.known()
        self.parsed = [None if value is None else self._parse(value, date_format, origin) for value in self.known]
        written = [date for date in self.parsed if isinstance(date, _Written)]
        self.orders = {date.first > 12 for date in written if (date.first > 12) != (date.second > 12)}

    @staticmethod
    def _parse(value: Any, date_format: str | None, origin: Any) -> datetime.date | _Written | None:
        if origin is not None and re.fullmatch(r"-?\d{1,6}([.,]\d*)?", str(value)):
            count = float(str(value).replace(",", ".")) // 1
            return as_dates(np.array([day_of("date_origin", origin) + count]))[0].item()
        if date_format is None or isinstance(value, (datetime.date, np.datetime64)):
            return _parse_date(value)
        try:
            return datetime.datetime.strptime(
                str(int(value) if isinstance(value, float) else value), date_format
            ).date()
        except ValueError:
            return None

    def read(self, dayfirst: bool | None, file_orders: set[bool]) -> Any:
        """A day above 12 settles the order: first one in this column, else one elsewhere in the file."""
        orders = {dayfirst} if dayfirst is not None else self.orders or file_orders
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
        return self.column.spread(np.array(dates, dtype="datetime64[D]").astype("datetime64[s]"))
