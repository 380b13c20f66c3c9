"""Who enters a cohort, and when."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.arguments import check_choice
from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.messages import Notice, PeopleCount
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.dates import as_dates, completed_years, day_of
from skttemu.registers.cohort._linkage.linkage import ENROLMENT, Linkage

from ._members import Cohort, Coverage
from .records import Records


class Attrition:
    """The candidates who remain, and how many people each criterion took. A person stays while any date of theirs
    does.
    """

    def __init__(self, size: int, counts_dates: bool = False) -> None:
        self.counts_dates = counts_dates
        self.rows: list[tuple[str, int, int, float]] = [("In the people file", 0, size, np.nan)]

    def note(self, criterion: str, n_people: int, n_dates: float = np.nan) -> None:
        self.rows.append((criterion, self.rows[-1][2] - n_people, n_people, n_dates))
        if not n_people:
            raise ValueError(f"Nobody is eligible. Check the last criterion:\n{self.table().to_string(index=False)}")

    def keep(self, criterion: str, cohort: Cohort, meets: Array) -> Cohort:
        cohort = cohort[meets]
        self.note(criterion, len(Runs(cohort.people)), len(cohort))
        return cohort

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.rows, columns=["criterion", "excluded", "remaining", "dates"])
        return table if self.counts_dates else table.drop(columns="dates")


def date_window(between: Any) -> tuple[float, float]:
    if np.shape(between) != (2,) or (first := day_of("between", between[0])) > (last := day_of("between", between[1])):
        raise ValueError(f"between must be a first and a last date, in that order; got {between!r}.")
    return first, last


def _duration(given: Any) -> str:
    return given if isinstance(given, str) else f"{given} days"


class Eligibility(BaseEstimator):
    """The criteria of a cohort. A person's index date is that of one of their index records.

    Parameters
    ----------
    index : code list or Records
        The diagnoses that define the cohort; or any :class:`Records`, such as dispensings.
    entry : {"first", "first_eligible", "every"}
        Which index record. ``"first"`` takes the first ever, and leaves the person out if it fails a criterion.
        ``"first_eligible"`` takes the first that meets them all, such as new use after a washout though there was use
        years before. ``"every"`` follows the person from each that does, and numbers those timelines in ``trial``.
    between : (date, date), optional
        The first and last index date allowed.
    ages : (int, int), optional
        The lowest and highest age at the index date, in completed years.
    residence : int or str
        Everyone must live in the country, and be enrolled, on the index date, and for this long before it, or since
        birth. Give days, or text such as ``"18 months"``.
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
        entry: str = "first",
        between: tuple[Any, Any] | None = None,
        ages: tuple[int, int] | None = None,
        residence: int | str = 0,
        washout: int | str | None = None,
        exclude_types: Any = None,
        criteria: Mapping[str, Callable[[pd.DataFrame], Any]] | None = None,
    ) -> None:
        self.index = index
        self.entry = entry
        self.between = between
        self.ages = ages
        self.residence = residence
        self.washout = washout
        self.exclude_types = exclude_types
        self.criteria = criteria

    def _records(self) -> Records:
        return self.index if isinstance(self.index, Records) else Records("diagnoses", self.index)

    def _apply(
        self, linkage: Linkage, drugs: Records | None, coverage: Coverage, study_end: float
    ) -> tuple[Attrition, Cohort]:
        """All but the user's own criteria. The cohort's `index` is the index date itself."""
        check_choice("entry", self.entry, ["first", "first_eligible", "every"])
        flow = Attrition(len(linkage.ids), counts_dates=self.entry != "first")
        if linkage.excluded.any():
            flow.note("No contradiction in the records", int((~linkage.excluded).sum()))
        records = self._records()
        found = linkage.select(records)
        found = found[Runs(found.person if self.entry == "first" else found.keys()).first]
        cohort = Cohort(linkage, found.person, found.day)
        try:
            cohort = flow.keep(f"An index record in {records.table}", cohort, ~linkage.excluded[found.person])
        except ValueError as error:
            unmatched = ", ".join(item for _, item in linkage.unmatched)
            raise ValueError(f"{error}\nNo record has the codes {unmatched}." if unmatched else str(error)) from None
        cohort = self._in_study(flow, cohort, study_end)
        cohort = self._of_age(flow, cohort)
        cohort = self._observed(flow, cohort)
        return flow, self._washed_out(flow, cohort, drugs, coverage)

    def _in_study(self, flow: Attrition, cohort: Cohort, study_end: float) -> Cohort:
        first, last = (-np.inf, np.inf) if self.between is None else date_window(self.between)
        last = min(last, study_end)
        since, until = as_dates(np.array([first, last]))
        which = "The first" if self.entry == "first" else "One"
        text = f"{which} by {until}" if self.between is None else f"{which} from {since} to {until}"
        return flow.keep(text, cohort, (cohort.index >= first) & (cohort.index <= last))

    def _of_age(self, flow: Attrition, cohort: Cohort) -> Cohort:
        if self.ages is None:
            return cohort
        if np.shape(self.ages) != (2,):
            raise ValueError(f"ages must be the lowest and the highest age; got {self.ages!r}.")
        youngest, oldest = self.ages
        age = completed_years(cohort.linkage.birth[cohort.people], cohort.index)
        return flow.keep(f"Aged {youngest} to {oldest}", cohort, (age >= youngest) & (age <= oldest))

    def _observed(self, flow: Attrition, cohort: Cohort) -> Cohort:
        stays = cohort.linkage.stays
        state = "Resident"
        if ENROLMENT in cohort.linkage.frames:
            state = "Enrolled"
            cohort = flow.keep("Ever enrolled", cohort, np.isin(cohort.people, stays.person))
        since, until = stays.at(cohort.people, cohort.index)
        text = f"{state} for {_duration(self.residence)}" if self.residence else f"{state} on the index date"
        return flow.keep(
            text, cohort, (until >= cohort.index) & (since <= cohort.look_back("residence", self.residence))
        )

    def _washed_out(self, flow: Attrition, cohort: Cohort, drugs: Records | None, coverage: Coverage) -> Cohort:
        if self.washout is None:
            return cohort
        if drugs is None:
            raise ValueError("A washout needs the builder's treatment, whose drugs it looks for.")
        duration = _duration(self.washout)
        if drugs.table in coverage.stated:
            is_covered = coverage.covers(cohort, drugs.table, "washout", self.washout)
            cohort = flow.keep(f"The {duration} before lie within the register of {drugs.table}", cohort, is_covered)
        is_new = cohort.count_before(drugs, "washout", self.washout) == 0
        cohort = flow.keep(f"No study drug in the {duration} before", cohort, is_new)
        if ENROLMENT in cohort.linkage.frames:  # it says when records were kept, so there is no need to guess
            since = cohort.linkage.stays.at(cohort.people, cohort.index)[0]
            count = len(np.unique(cohort.people[since > cohort.look_back("washout", self.washout)]))
            if count:
                message = Notice.of(
                    PeopleCount(count, "person was", "people were"),
                    " not enrolled for the whole washout, and may have passed it for want of data.",
                    remedy=f"Set residence={self.washout!r}.",
                )
                warn(message, BiasWarning)
        elif drugs.table not in coverage.stated:
            coverage.check_washout(cohort, drugs.table, self.washout)
        return cohort

    def _apply_own(self, flow: Attrition, cohort: Cohort, baseline: pd.DataFrame) -> tuple[Cohort, pd.DataFrame]:
        """`baseline` has a row for each member."""
        for text, criterion in (self.criteria or {}).items():
            meets = np.asarray(criterion(baseline.copy()) if callable(criterion) else None)
            if meets.dtype != bool or meets.shape != (len(baseline),):
                raise ValueError(
                    f"The criterion {text!r} must be a function that returns True or False for each person."
                )
            cohort = flow.keep(text, cohort, meets)
            baseline = baseline[meets].reset_index(drop=True)
        if self.entry == "first_eligible":
            is_first = Runs(cohort.people).is_first
            cohort = flow.keep("The first such date", cohort, is_first)
            baseline = baseline[is_first].reset_index(drop=True)
        return cohort, baseline
