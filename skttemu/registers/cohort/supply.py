"""How long a dispensing lasts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array, Columns
from skttemu._table.dates import days
from skttemu._table.table import Table

from ._dated import Dated

_IMPLAUSIBLE_DAYS = 3660
_CODES_FOR_UNKNOWN = (999, 9999, 99999)
_ROUNDING = 1e-6  # 21 tablets at 0.7 a day come to 30.000000000000004 days


class Supply(BaseEstimator):
    """Days of supply from an end date, or from the amount dispensed and the daily dose.

    Parameters
    ----------
    end : str, optional
        The column of the last day that the dispensing covers.
    quantity : str or list of str, optional
        In place of `end`: the column of the amount, or columns to multiply, such as packages and their size.
    per_day : float or str
        The daily dose in the same unit, or its column.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu.registers import Supply, Treatment
    >>> rows = pd.DataFrame({"id": [1], "code": "N06BA04", "date": "2010-01-01", "packages": 2, "size": 30})
    >>> Treatment("N06BA", supply=Supply(quantity=["packages", "size"], per_day=2)).episodes(rows)["last_day"].item()
    Timestamp('2010-01-30 00:00:00')
    """

    def __init__(self, end: str | None = None, *, quantity: Columns | None = None, per_day: float | str = 1.0) -> None:
        self.end = end
        self.quantity = quantity
        self.per_day = per_day

    def _days(self, table: Table, records: Dated) -> Array:
        if (self.end is None) == (self.quantity is None):
            raise ValueError("A Supply needs either end= or quantity=.")
        if self.end is not None:
            return days(table, self.end, missing=True)[records.rows] - records.day + 1
        factors = [table.numbers(name, missing=True)[records.rows] for name in as_list(self.quantity)]
        if isinstance(self.per_day, str):
            dose = table.numbers(self.per_day, missing=True)[records.rows]
        else:
            check_positive("per_day", self.per_day)
            dose = np.full(len(records), float(self.per_day))
        # A returned pack may have two negative numbers, which must not cancel.
        sign = np.where(np.min([*factors, dose], axis=0) < 0, -1, 1)
        return sign * np.abs(np.prod(factors, axis=0) / np.where(dose == 0, np.nan, dose))

    def _column(self) -> str:
        return self.end or as_list(self.quantity)[0]


@dataclass
class SupplyRules:
    """`supply` and `fallback` have an entry for each drug."""

    supply: list[Any]
    fallback: list[int | None]
    longest: int | None

    def days(self, table: Table, records: Dated, drug: Array) -> Array:
        """Whole days for each record. `drug` counts from 1."""
        result = np.empty(len(records))
        n_fallen_back = 0
        for rule, fallback, chosen in self._groups(drug):
            own = records[chosen]
            supply, name = _read(rule, table, own)
            unusable = np.isnan(supply) | (supply == 0) | (supply > (self.longest or np.inf))
            if fallback is not None:
                supply[unusable] = fallback
                n_fallen_back += int(unusable.sum())
            remedy = "Fill it in, net out returned packs, or give fallback= a number of days for those missing or zero."
            table.reject(~(supply > 0), name, "a supply that is missing, zero or negative", remedy, own.rows)
            if fallback is None:
                table.reject(unusable, name, "a supply above longest_supply", "Correct it, or set fallback=.", own.rows)
            if self.longest is None and name is not None:
                _check_plausible(supply, name, is_typed_in=isinstance(rule, str))
            result[chosen] = supply
        if n_fallen_back:
            warn(
                f"{n_fallen_back} of {len(records)} dispensings have a supply that is missing, zero or too long, and "
                "get the fallback.",
                DataWarning,
            )
        result -= _ROUNDING
        return np.maximum(np.ceil(result, out=result), 1, out=result)

    def _groups(self, drug: Array) -> Iterator[tuple[Any, int | None, Array]]:
        """Drugs that share their rules are read together."""
        rules = list(zip(self.supply, self.fallback, strict=True))
        for number, rule in enumerate(rules):
            if (
                rules.index(rule) == number
                and (chosen := np.array([False, *(each == rule for each in rules)])[drug]).any()
            ):
                yield *rule, chosen


def _read(rule: Any, table: Table, records: Dated) -> tuple[Array, str | None]:
    """The days as given, and the column to blame for them."""
    if isinstance(rule, Supply):
        return rule._days(table, records), rule._column()
    if isinstance(rule, str):
        return table.numbers(rule, missing=True)[records.rows], rule
    check_positive("supply", 1 if rule is None else rule, whole=True)
    return np.full(len(records), float(rule or 1)), None


def _check_plausible(supply: Array, name: str, is_typed_in: bool) -> None:
    doubtful = (supply > _IMPLAUSIBLE_DAYS) | (np.isin(supply, _CODES_FOR_UNKNOWN) & is_typed_in)
    if doubtful.any():
        warn(
            f"Column {name!r}: {doubtful.sum()} dispensings last {supply[doubtful].min():,.0f} days or more, which may "
            "be a code for unknown. Set longest_supply=, and fallback= for those above it.",
            DataWarning,
        )
