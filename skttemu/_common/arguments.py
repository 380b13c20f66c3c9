"""Checks of the arguments that users give, and their values in messages."""

import datetime
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .types import Array

_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.DateOffset)


def plain(value: Any) -> Any:
    """A numpy scalar as the Python value that a user would type."""
    return value.item() if isinstance(value, np.generic) else value


def as_list(value: Any) -> list[Any]:
    """None as no items, a scalar as one, a collection as its own."""
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def listing(values: Iterable[Any], most: int = 12) -> str:
    items = [repr(plain(value)) for value in values]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {listing(choices)}.")


def check_positive(name: str, value: Any, *, whole: bool = False, zero: bool = False) -> None:
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    number = isinstance(value, kinds) and not isinstance(value, (bool, np.timedelta64)) and np.isfinite(value)
    if not number or value < 0 or (value == 0 and not zero):
        wanted = ("a non-negative" if zero else "a positive") + (" whole number" if whole else " number")
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def as_numbers(name: str, given: Any) -> Array:
    """An argument that holds one or more times."""
    values = as_list(given[()] if isinstance(given, np.ndarray) else given)
    if any(isinstance(value, _DATES) for value in values):
        raise ValueError(f"{name} must be numbers in the table's own unit, and not dates or durations; got {given!r}.")
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one or more numbers; got {given!r}.") from None


def increasing(name: str, given: Any, above: float = -np.inf) -> Array:
    values = as_numbers(name, given)
    if not np.isfinite(values).all() or (np.diff(values, prepend=above) <= 0).any():
        raise ValueError(f"{name} must be increasing, finite{' and positive' * (above == 0)}; got {given!r}.")
    return values
