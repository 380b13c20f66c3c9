"""Rows that speak of a table and are no part of it: labels and units under the header, and notes at the foot."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ._values import NOT_AVAILABLE

_MOST_AT_AN_EDGE = 5
_SAMPLE = 200
_NUMBER_OR_DATE = re.compile(r"[-+\d.,/:\sTZ]*\d[-+\d.,/:\sTZ]*")
_WORDS = re.compile(r"\D+|.*[^\W\d]{2}.*\s.*|.*\s.*[^\W\d]{2}.*")


def remarks(columns: dict[str, pd.Series], keys: list[str]) -> list[int]:
    """Their positions. Such a row holds no number, and has words or nothing where the others have an id or a date."""
    size = len(next(iter(columns.values()), ()))
    # Only a column whose values are mostly not words can tell.
    telling = [key for key in keys if _is_mostly_data(columns[key])]
    if not telling:
        return []

    def is_remark(row: int) -> bool:
        cells = {name: _text(values.iloc[row]) for name, values in columns.items()}
        has_data = any(cells[key] and not _WORDS.fullmatch(cells[key]) for key in keys)
        # Beside an id of letters, a word for a date may be someone's bad date, unless it shows the form of dates.
        is_told = "id" in telling or any("yy" in cells[key].lower() for key in telling)
        has_number = any(map(_NUMBER_OR_DATE.fullmatch, cells.values()))
        return is_told and any(cells.values()) and not (has_data or has_number)

    def leading(rows: Iterable[int]) -> list[int]:
        found = []
        for row in rows:
            if not is_remark(row):
                break
            found.append(row)
        return found

    edge = min(_MOST_AT_AN_EDGE, size)
    return sorted({*leading(range(edge)), *leading(range(size - 1, size - 1 - edge, -1))})


def _text(value: Any) -> str:
    return "" if not pd.api.types.is_scalar(value) or pd.isna(value) else str(value).strip()


def _is_mostly_data(values: pd.Series) -> bool:
    texts = [text for text in map(_text, values.iloc[:_SAMPLE]) if text and text.lower() not in NOT_AVAILABLE]
    return bool(texts) and 2 * sum(not _WORDS.fullmatch(text) for text in texts) >= len(texts)
