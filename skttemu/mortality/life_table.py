"""A life table that says what it holds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_choice, listing, plain
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.frames import as_frame
from skttemu._table.table import Table

from ._survival_curves import SurvivalCurve, TableCurves

_USUAL_COLUMN = {"rates": "rate", "probabilities": "probability", "survival": "survival"}


def check_rates(table: Table, name: str) -> Array:
    rates = table.numbers(name)
    table.reject(rates < 0, name, "a negative rate", "Give deaths per person-year.")
    if (rates > 1).mean() > 0.2:
        warn(f"Many values of {name!r} pass 1. They are read per person-year, not per 1,000 or 100,000.", DataWarning)
    return rates


class LifeTable:
    r"""Mortality by age, as a reference for :class:`LifeYearsLost` and the SMR, or in place of individual data.

    With rates :math:`m`, survival falls within a band as :math:`\exp(-m t)`. A probability :math:`q` over a band of
    width :math:`n` gives the rate

    .. math:: m = \frac{q}{n (1 - q / 2)},

    since those who die in a band live through half of it.

    Parameters
    ----------
    data : DataFrame
        A row per age, or per age and value of the estimator's ``match_on`` columns. Bands may be of any width;
        the last is as wide as the one before. A column ``period`` or ``year`` holds the lower limits of calendar
        periods, unless it is in ``match_on``.
    kind : {"rates", "probabilities", "survival"}
        Deaths per person-year, constant within a band; the chance of dying within the band; or the share or
        number alive at its start. With the last two, survival is linear within a band.
    value_col : str, optional
        The column that holds them. The default is ``rate``, ``probability`` or ``survival``.
    age_col : str
        The bands' lower limits.

    References
    ----------
    Preston SH, Heuveline P, Guillot M. Demography: Measuring and Modeling Population Processes. Oxford: Blackwell,
    2001.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import LifeTable
    >>> table = LifeTable(pd.DataFrame({"age": [90, 91], "probability": [0.5, 1]}), kind="probabilities")
    >>> table.life_expectancy([90, 91], tau=92).tolist()
    [1.0, 0.5]
    """

    def __init__(self, data: Any, *, kind: str, value_col: str | None = None, age_col: str = "age") -> None:
        check_choice("kind", kind, list(_USUAL_COLUMN))
        self.data = as_frame(data)
        self.kind = kind
        self.age_col = age_col
        self.value_col = _USUAL_COLUMN[kind] if value_col is None else value_col

    def __repr__(self) -> str:
        return f"LifeTable({len(self.data)} rows, kind={self.kind!r}, value_col={self.value_col!r})"

    def life_expectancy(self, ages: Any, *, tau: float) -> Array:
        """Give the years left before an age limit.

        Parameters
        ----------
        ages : float or list of float
            The ages to count from.
        tau : float
            The age to count to.

        Returns
        -------
        ndarray
            A value for each age; NaN below the table's first.
        """
        curve = self._curves(pd.DataFrame(index=[0]), tau).curves[0]
        return curve.life_expectancy(np.atleast_1d(np.asarray(ages, dtype=float)), tau)

    def _calendar_col(self, matched: Any) -> str | None:
        return next((name for name in ("period", "year") if name in self.data.columns and name not in matched), None)

    def _values(self) -> tuple[Table, Array, Array]:
        table = Table(self.data, None)
        age = table.numbers(self.age_col)
        value = check_rates(table, self.value_col) if self.kind == "rates" else table.numbers(self.value_col)
        wrong = (value < 0) | ((value > 1) & (self.kind == "probabilities"))
        table.reject(wrong, self.value_col, f"a value that kind={self.kind!r} cannot have", "Check kind and the scale.")
        return table, age, value

    def _by_band(self, matched: list[Any]) -> pd.DataFrame:
        """By the `matched` columns, any ``period`` and ``age``: each band's ``rate`` and, if given, ``probability``."""
        table, age, value = self._values()
        calendar = self._calendar_col(matched)
        bands = pd.DataFrame({name: table.complete(name).to_numpy() for name in matched} | {"age": age})
        if calendar is not None:
            bands["period"] = table.numbers(calendar)
        remedy = "Keep one rate per cell, or name the column that tells them apart in match_on."
        table.reject(bands.duplicated().to_numpy(), self.value_col, "a second rate for one cell", remedy)
        if self.kind == "rates":
            return bands.assign(rate=value)
        curve = table.groups([*matched, *as_list(calendar)])[0]
        order = np.lexsort((age, curve))
        bands = bands.take(order)
        age = age[order]
        value = value[order]
        runs = Runs(curve[order])
        width = np.roll(age, -1) - age
        width = np.where(runs.is_last, runs.previous(width, 1.0), width)
        if self.kind == "survival":
            fallen = np.where(runs.is_last, 0.0, value - np.roll(value, -1))
            table.reject(fallen < 0, self.value_col, "a rise in survival", "Check kind.", order)
            value = np.divide(fallen, value, out=np.ones(len(value)), where=value > 0)
        # Those who die in a band live through half of it.
        bands = bands.assign(probability=value, rate=value / (width * (1 - value / 2)))
        return bands[~runs.is_last] if self.kind == "survival" else bands

    def _curves(self, strata: pd.DataFrame, tau: float) -> TableCurves:
        """A curve for each row of `strata`, whose columns the table must have."""
        table, age, value = self._values()
        curves = []
        for number in range(len(strata)):
            chosen = np.ones(len(table), bool)
            for name in strata.columns:
                chosen &= (table.complete(name).astype(object) == strata[name].iloc[number]).to_numpy(dtype=bool)
            rows = np.flatnonzero(chosen)[np.argsort(age[chosen], kind="stable")]
            if not len(rows):
                raise ValueError(
                    f"The life table has no rows for {strata.iloc[number].to_dict()}. Use the same labels."
                )
            remedy = "Keep one table, or name the column that tells them apart in match_on."
            table.reject(np.diff(age[rows]) == 0, self.age_col, "a repeated age", remedy, rows[1:])
            if self.kind == "survival":
                table.reject(np.diff(value[rows]) > 0, self.value_col, "a rise in survival", "Check kind.", rows[1:])
            curves.append(self._curve(age[rows], value[rows]))
        end = min(curve.ages[-1] if curve.survival[-1] > 0 else np.inf for curve in curves)
        if end < tau:
            after = "its last rate is carried on" if self.kind == "rates" else "no years lived after it are counted"
            warn(f"The life table ends at age {end:g}, before tau={tau:g}: {after}. Lower tau.", DataWarning)
        return TableCurves(curves)

    def _curve(self, age: Array, value: Array) -> SurvivalCurve:
        if self.kind == "survival":
            return SurvivalCurve(age, value, None)
        edges = np.append(age, age[-1] + (age[-1] - age[-2] if len(age) > 1 else 1))
        if self.kind == "rates":
            return SurvivalCurve(edges, np.exp(-np.append(0, np.cumsum(value * np.diff(edges)))), value)
        return SurvivalCurve(edges, np.append(1, np.cumprod(1 - value)), None)


def over_calendar(reference: LifeTable, strata: pd.DataFrame, years_in: Callable[[Array, Array], Array]) -> LifeTable:
    """A table by age alone, in which each band is the mean of its calendar periods.

    `years_in` takes the ages and periods, and gives the person-years to weight by, by row of `strata`, age and period.
    """
    matched = list(strata.columns)
    bands = reference._by_band(matched)
    name = "rate" if reference.kind == "rates" else "probability"
    ages = np.unique(bands["age"])
    periods = np.unique(bands["period"])
    years = years_in(ages, periods)
    tables = []
    for number in range(len(strata)):
        labels = strata.iloc[number].to_dict()
        own = bands[
            np.all([np.ones(len(bands), bool), *(bands[key] == label for key, label in labels.items())], axis=0)
        ]
        values = own.pivot(index="age", columns="period", values=name).reindex(index=ages, columns=periods).to_numpy()
        # At an age that nobody is followed at, the periods count as they do at all ages together.
        overall = years[number].sum(axis=0) if years[number].any() else years.sum(axis=(0, 1))
        weights = np.where(years[number].any(axis=1, keepdims=True), years[number], overall)
        if np.isnan(values[weights > 0]).any():
            age, period = np.argwhere(np.isnan(values) & (weights > 0))[0]
            cell = labels | {"age": plain(ages[age]), "period": plain(periods[period])}
            raise ValueError(f"The life table has no row for {cell}. Add it, with the table's own labels.")
        mean = (np.nan_to_num(values) * weights).sum(axis=1) / weights.sum(axis=1)
        tables.append(pd.DataFrame({**labels, "age": ages, name: mean}))
    return LifeTable(pd.concat(tables, ignore_index=True), kind="rates" if name == "rate" else "probabilities")


def as_life_table(given: Any, preferred: str | None = None) -> LifeTable:
    """A DataFrame will do if a column's name says what it holds."""
    if isinstance(given, LifeTable):
        return given
    kinds = [kind for kind, name in _USUAL_COLUMN.items() if name in as_frame(given).columns]
    kinds = [preferred] if preferred in kinds else kinds
    if len(kinds) != 1:
        raise ValueError(
            f"Say what the life table holds: give it exactly one of the columns {listing(_USUAL_COLUMN.values())}, "
            "or wrap it as LifeTable(data, kind=..., value_col=...)."
        )
    return LifeTable(given, kind=kinds[0])
