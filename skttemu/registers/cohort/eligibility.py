"""Who enters a cohort, and when."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.runs import latest_before
from skttemu._common.types import Array
from skttemu._table.dates import as_dates, completed_years, day_of, shifted

from ._linkage import Linkage
from .covariates import Cohort
from .records import Records


class Attrition:
    """The people who remain, and how many each criterion took."""

    def __init__(self, size: int) -> None:
        self.people = np.arange(size)
        self.rows = [("In the people file", 0, size)]

    def keep(self, criterion: str, meets: Array) -> None:
        self.rows.append((criterion, int((~meets).sum()), int(meets.sum())))
        self.people = self.people[meets]
        if not len(self.people):
            raise ValueError(f"Nobody is eligible. Check the last criterion:\n{self.table().to_string(index=False)}")

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=["criterion", "excluded", "remaining"])


def date_window(between: Any) -> tuple[float, float]:
    if np.shape(between) != (2,) or (first := day_of("between", between[0])) > (last := day_of("between", between[1])):
        raise ValueError(f"between must be a first and a last date, in that order; got {between!r}.")
    return first, last


def _duration(given: Any) -> str:
    return given if isinstance(given, str) else f"{given} days"


class Eligibility(BaseEstimator):
    """The criteria of a cohort. A person's index date is that of their first ever index record.

    Parameters
    ----------
    index : code list or Records
        The diagnoses that define the cohort; or any :class:`Records`, such as dispensings.
    between : (date, date), optional
        The first and last index date allowed.
    ages : (int, int), optional
        The lowest and highest age at the index date, in completed years.
    residence : int or str
        Everyone must live in the country on the index date, and for this long before it, or since birth. Give
        days, or text such as ``"18 months"``.
    washout : int or str, optional
        The time before the index date in which none of the treatment's drugs may be dispensed.
    exclude_types : label or list, optional
        Values of the diagnoses' ``type`` column that count for nothing, in the index and the covariates.
    criteria : dict, optional
        By description, functions that take a row per person, with the baseline covariates, and return True
        for those who stay.

    Examples
    --------
    >>> from skttemu.registers import Eligibility
    >>> Eligibility("F90", between=("2007-01-01", "2018-12-31"), ages=(6, 64), washout="18 months").ages
    (6, 64)
    """

    def __init__(
        self,
        index: Any,
        *,
        between: tuple[Any, Any] | None = None,
        ages: tuple[int, int] | None = None,
        residence: int | str = 0,
        washout: int | str | None = None,
        exclude_types: Any = None,
        criteria: Mapping[str, Callable[[pd.DataFrame], Any]] | None = None,
    ) -> None:
        self.index = index
        self.between = between
        self.ages = ages
        self.residence = residence
        self.washout = washout
        self.exclude_types = exclude_types
        self.criteria = criteria

    def _records(self) -> Records:
        return self.index if isinstance(self.index, Records) else Records("diagnoses", self.index)

    def _apply(self, linkage: Linkage, drugs: Records | None, study_end: float) -> tuple[Attrition, Array, Array]:
        """The attrition before the user's own criteria; and by person, the index day and the last day of residence."""
        flow = Attrition(len(linkage.ids))
        records = self._records()
        index = linkage.select(records).first_days(len(linkage.ids))
        if linkage.excluded.any():
            flow.keep("No contradiction in the records", ~linkage.excluded)
        flow.keep(f"An index record in {records.table}", np.isfinite(index[flow.people]))
        first, last = (-np.inf, np.inf) if self.between is None else date_window(self.between)
        since, until = as_dates(np.array([first, last := min(last, study_end)]))
        text = f"The first by {until}" if self.between is None else f"The first from {since} to {until}"
        flow.keep(text, (index[flow.people] >= first) & (index[flow.people] <= last))
        if self.ages is not None:
            if np.shape(self.ages) != (2,):
                raise ValueError(f"ages must be the lowest and the highest age; got {self.ages!r}.")
            age = completed_years(linkage.birth[flow.people], index[flow.people])
            flow.keep(f"Aged {self.ages[0]} to {self.ages[1]}", (age >= self.ages[0]) & (age <= self.ages[1]))

        person, since, until = linkage.spells
        spell = latest_before(person, since, flow.people, index[flow.people] + 1)
        leaves = np.full(len(index), -np.inf)
        leaves[flow.people] = np.where(spell >= 0, until[spell], -np.inf)
        needed = np.maximum(shifted(index[flow.people], "residence", self.residence, -1), linkage.birth[flow.people])
        text = f"Resident for {_duration(self.residence)}" if self.residence else "Resident on the index date"
        flow.keep(text, (leaves[flow.people] >= index[flow.people]) & (since[spell] <= needed))
        if self.washout is not None:
            if drugs is None:
                raise ValueError("A washout needs the builder's treatment, whose drugs it looks for.")
            earlier = Cohort(linkage, flow.people, index[flow.people]).count_before(drugs, "washout", self.washout)
            flow.keep(f"No study drug in the {_duration(self.washout)} before", earlier == 0)
        return flow, index, leaves

    def _apply_own(self, flow: Attrition, baseline: pd.DataFrame) -> pd.DataFrame:
        for text, criterion in (self.criteria or {}).items():
            meets = np.asarray(criterion(baseline.copy()) if callable(criterion) else None)
            if meets.dtype != bool or meets.shape != (len(baseline),):
                raise ValueError(
                    f"The criterion {text!r} must be a function that returns True or False for each person."
                )
            flow.keep(text, meets)
            baseline = baseline[meets].reset_index(drop=True)
        return baseline
