"""Ids, codes and numbers from the ways in which they are written. Each distinct value is parsed once."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import plain
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.indexing import look_up
from skttemu._common.types import Array

from ._blocks import coded, is_coded_text
from ._formats.decoding import END_OF_FILE

NOT_AVAILABLE = {"na", "n/a", "#n/a", "nan", "nat", "null", "none", ".", "-"}
_SPELLINGS_OF_MISSING = {
    "".join(letters) for word in NOT_AVAILABLE for letters in product(*zip(word, word.upper(), strict=True))
}
_MARKERS = {"NA", "N/A", "#N/A", "NaN", "NULL", "."}
_GROUPING = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")
# A result beyond a limit of detection, or a number with its unit.
_QUALIFIED = re.compile(
    r"[<>\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}~]=? *[\d.,]+|[\d.,]+ *(%|[a-z/]{2,})"
)
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?([eE])\+\d+")
_WITH_ZERO_DECIMALS = re.compile(r"(-?\d+)[.,]0+")


def _trimmed(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if not isinstance(value, str):
        return plain(value) if not isinstance(value, np.datetime64) else value
    value = value.strip().strip(f"\ufeff\u200b{END_OF_FILE}").strip()
    quoted = re.fullmatch(r'=?"([^"]*)"', value) if value.endswith('"') else None
    return (quoted[1].strip() if quoted else value) or None


class Column:
    """`values` are those that occur, trimmed, and seldom listed twice; `position` is each row's, or -1."""

    def __init__(self, name: str, given: pd.Series, missing: Sequence[Any] = (), where: str = "") -> None:
        self.name = name
        self.given = given
        self.missing = missing
        self.where = where  # the file, if there are several
        self.position, distinct = coded(given)
        self.values = distinct.tolist()
        # Most ids and codes need no tidying, and one search through all of them tells that.
        characters = _joined(self.values)
        self.is_plain = characters.isalnum()
        self.are_digits = characters.isdigit()
        self.are_integers = given.dtype.kind in "iu" and not len(missing)
        if not self.is_plain and not self.are_integers:
            self.values = list(map(_trimmed, self.values))
        absent = {*missing, *map(str, missing)}
        if absent:
            self.values = [None if value in absent else value for value in self.values]

    def spread(self, parsed: Array) -> Array:
        """Each row's number or date, from those of `values`."""
        missing = np.array(["NaT" if parsed.dtype.kind == "M" else np.nan], parsed.dtype)
        return look_up(np.append(parsed, missing), self.position)

    def rows_with(self, chosen: Any) -> Array:
        """For each row, whether its value is among the `chosen` ones."""
        return np.append(np.asarray(chosen, bool), False)[self.position]

    def known(self) -> list[Any]:
        """The values, less the words for a missing one."""
        if self.are_digits or (self.is_plain and _SPELLINGS_OF_MISSING.isdisjoint(self.values)):
            return self.values
        return [None if isinstance(v, str) and v.lower() in NOT_AVAILABLE else v for v in self.values]

    def drop_markers(self) -> None:
        """Take what R, SQL and spreadsheets write for a missing value as one. Among numbers it is never in doubt."""
        found = [value for value in self.values if value in _MARKERS]
        if found:
            if not all(value is None or _NUMBER.fullmatch(_GROUPING.sub("", str(value))) for value in self.known()):
                self.warn(
                    f"{found[0]!r} is read as missing. missing={found!r} confirms it, and missing=[] keeps it as text."
                )
            self.values = [None if value in _MARKERS else value for value in self.values]

    def warn(self, problem: str) -> None:
        warn(f"Column {self.name!r}{self.where}: {problem}", DataWarning)

    def reject(self, bad: Sequence[bool], problem: str, remedy: str) -> None:
        if any(bad) and len(rows := np.flatnonzero(self.rows_with(bad))):
            count = "1 row has" if len(rows) == 1 else f"{len(rows)} rows have"
            first = f"{self.values[self.position[rows[0]]]!r}, in data row {self.given.index[rows[0]] + 1}"
            raise ValueError(f"Column {self.name!r}{self.where}: {count} {problem} (first: {first}). {remedy}")

    def text(self, values: list[Any] | None = None) -> Any:
        if not self.values:
            is_text = self.given.dtype == "string" or is_coded_text(self.given)
            return self.given.astype(object).array if is_text else self.given.array
        values = self.values if values is None else values
        is_text = self.is_plain and isinstance(values[0], str)  # then one value tells the type that pandas gives all
        if pd.Series(values[:1] if is_text else values).dtype == object:
            return np.fromiter(chain(values, [np.nan]), object, len(values) + 1)[self.position]
        spread = pd.Series(values).array.take(self.position, allow_fill=True)
        # Pandas would search a wrapped array for missing values each time it unwraps it.
        return np.asarray(spread) if isinstance(spread, pd.arrays.NumpyExtensionArray) else spread


def _joined(values: list[Any]) -> bytes:
    """Empty unless all are text, and none is empty."""
    try:
        return "".join(values).encode(errors="replace") if all(values) else b""
    except (TypeError, ValueError):
        return b""


def label_values(column: Column, is_id: bool) -> list[str | None]:
    """The distinct ids or codes as text, so that they keep their zeros and are alike from every format."""
    if column.are_integers:
        return list(map(str, column.values))
    values = column.known()
    if column.is_plain:
        return values
    largest_exact = 2**24 if column.given.dtype == np.float32 else 2**53
    labels = [None if value is None else _label(value, is_id, largest_exact) for value in values]
    column.reject(
        [label is None and value is not None for label, value in zip(labels, values, strict=True)],
        "a decimal number, which may have lost digits", "Export that column again, as text.",
    )  # fmt: skip
    return labels


def _label(value: Any, is_id: bool, largest_exact: int) -> str | None:
    """None if the value may have lost digits. In a code, such as 250.00, the decimals mean something."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) <= largest_exact else None
    if isinstance(value, Decimal):
        is_whole = value == value.to_integral_value() and (is_id or int(value.as_tuple().exponent) < -2)
        value = int(value) if is_whole else f"{value:f}"
    text = str(value)
    found = _SCIENTIFIC.fullmatch(text)
    if found:
        # R writes 100000 as 1e+05, exactly. Spreadsheets write a capital E, and drop digits.
        number = Decimal(text.replace(",", "."))
        is_exact = (
            found[2] == "e" and len(found[1] or "") < 5 and number == int(number) and len(text) < len(str(int(number)))
        )
        return str(int(number)) if is_exact else None
    found = _WITH_ZERO_DECIMALS.fullmatch(text)
    return found[1] if found and (is_id or len(found[1]) > 4) else text


def _number(text: str, decimal: str) -> float | None:
    grouping = "," if decimal == "." else "."
    if grouping in text and not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", text):
        return None
    try:
        return float(text.replace(grouping, "").replace(decimal, "."))
    except ValueError:
        return None


def _cell_text(value: Any) -> Any:
    """A number among text as a spreadsheet shows it."""
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return value
    return str(int(value) if float(value).is_integer() else value)


def read_numbers(column: Column, decimal: str | None, *, required: bool, points_usual: bool) -> Any:
    """Numbers; or, unless they are `required`, text if some value is not one or has a leading zero."""
    known = column.known()
    texts = [None if v is None else _GROUPING.sub("", str(v).replace("\N{MINUS SIGN}", "-")) for v in known]
    wrong = [text is not None and not _NUMBER.fullmatch(text) for text in texts]
    if not required and (any(wrong) or not any(texts) or any(re.match(r"0\d", text or "") for text in texts)):
        is_number = [text is not None and not is_wrong for text, is_wrong in zip(texts, wrong, strict=True)]
        n_numbers = column.rows_with(is_number).sum() if any(is_number) else 0
        is_mostly = n_numbers and 0 < column.rows_with(wrong).sum() < n_numbers
        if is_mostly or (n_numbers and any(_QUALIFIED.fullmatch(text or "") for text in texts)):
            warn(
                f"Column {column.name!r}{column.where} is {'mostly' if is_mostly else 'partly'} numbers, but is kept "
                f"as text because of {known[wrong.index(True)]!r}. Name it in text= to confirm that.",
                DataWarning,
            )
        return column.text([_cell_text(value) for value in column.values])
    column.reject(wrong, "a value that is not a number", "Correct it, or list it in missing=.")
    # A cell that is stored as a number is that number, whatever the decimal mark of the text beside it.
    stored = [np.nan if value is None else None if isinstance(value, str) else float(value) for value in known]
    texts = [text if number is None else None for text, number in zip(texts, stored, strict=True)]
    readings = {
        mark: [number if text is None else _number(text, mark) for text, number in zip(texts, stored, strict=True)]
        for mark in decimal or ".,"
    }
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
    numbers = np.array(readings[possible[0]], dtype=float)
    numbers[np.isin(numbers, missing_numbers(column.missing))] = np.nan
    is_whole = len(numbers) and not (numbers % 1 != 0).any() and np.abs(numbers).max() < 2**53
    if not required and (np.abs(numbers) >= 2**53).any() and all(text is None or text.isdigit() for text in texts):
        return column.text()  # numbers this long are ids, and would lose digits
    return (
        look_up(numbers.astype(np.int64), column.position)
        if is_whole and (column.position >= 0).all()
        else column.spread(numbers)
    )


def missing_numbers(missing: Sequence[Any]) -> list[float]:
    """Those of the user's words for missing that are numbers, so that 999 is also 999.0."""
    texts = [str(value) for value in missing if not isinstance(value, bool)]
    return [number for text in texts if _NUMBER.fullmatch(text) and (number := _number(text, ".")) is not None]


def with_labels(name: str, values: pd.Series, labels: Mapping[Any, str] | None) -> pd.Series:
    """Stata, SPSS and SAS store categories as numbers with labels. An id or a code keeps a label only if it is one."""
    if not labels or pd.api.types.infer_dtype(values) == "string":
        return values
    present = values.dropna().unique()
    if name in ("id", "code") and not all(re.fullmatch(r"\S*\d\S*", label) for label in labels.values() if label):
        return values
    if all(value in labels for value in present):
        order = sorted(key for key in labels if not isinstance(key, str))
        return values.map(labels).astype(pd.CategoricalDtype(list(dict.fromkeys(labels[key] for key in order))))
    used = {plain(value): labels[value] for value in present if value in labels}
    if used:
        warn(
            f"Column {name!r} has labels for only some of its values, such as {dict(list(used.items())[:3])}, and is "
            "kept as numbers. If those mean unknown, list them in missing=.",
            DataWarning,
        )
    return values
