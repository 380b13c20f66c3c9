"""A whole population's follow-up, for the scan across disorders."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import MOST_YEARS
from skttemu._common.runs import Runs
from skttemu._table.dates import YEAR, as_dates, shifted
from skttemu._table.frames import take_rows
from skttemu.registers.cohort._linkage.linkage import Linkage

from .eligibility import date_window


def follow_population(
    registers: Mapping[str, Any],
    *,
    between: tuple[Any, Any],
    causes: Mapping[Any, Any] | None = None,
    residence: int | str = 0,
    contradictions: str | Mapping[str, str] = "raise",
    danish_prefix: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The people and diagnoses that :meth:`skttemu.DisorderScan.fit` takes, from raw registers.

    Each person is followed from birth, immigration or the study's first day, whichever is last, until death,
    their next emigration or its last day. A warning counts those who are never followed.

    Parameters
    ----------
    registers : dict
        As for :class:`CohortBuilder`, with ``diagnoses``.
    between : (date, date)
        The study's first and last day.
    residence : int or str
        Wait this long after birth or immigration, such as ``"1 year"`` for a year of exposure to pollution.
    causes, contradictions, danish_prefix
        As in :class:`CohortBuilder`.

    Returns
    -------
    people, diagnoses : DataFrame
        A row for each person who is followed, and their diagnoses.

    Examples
    --------
    >>> from skttemu.datasets import make_registers
    >>> from skttemu.registers import follow_population
    >>> registers = make_registers(100, samples=["population"], random_state=0).registers
    >>> people, diagnoses = follow_population(registers, between=("2000-01-01", "2018-12-31"))
    >>> str(people["start"].min().date())
    '2000-01-01'
    """
    first, last = date_window(between)
    linkage = Linkage(registers, ["diagnoses"], danish_prefix)
    clash = [name for name in ("start", "stop", "event") if name in linkage.people.columns]
    if clash:
        raise ValueError(f"Name clash: the people file already has {listing(clash)}. Rename or drop it.")
    linkage.settle(contradictions)
    person = linkage.stays.person
    since = linkage.stays.since
    until = linkage.stays.until
    start = np.maximum(shifted(since, "residence", residence, 1), first)
    stop = np.minimum(np.minimum(until, linkage.death[person]), last)
    years = (stop - start).max(initial=0) / YEAR
    if years > MOST_YEARS:
        raise ValueError(
            f"between={between!r} follows people for up to {years:,.0f} years, and the limit is {MOST_YEARS}."
        )
    spell = np.flatnonzero((start <= stop) & ~linkage.excluded[person])
    spell = spell[Runs(person[spell]).is_first]
    person, died = person[spell], stop[spell] == linkage.death[person[spell]]
    absent = len(linkage.ids) - int(linkage.excluded.sum()) - len(person)
    if absent:
        warn(f"{absent} people are never alive and resident in the study period, and are left out.", DataWarning)
    days = {"birth": linkage.birth[person], "start": start[spell], "stop": stop[spell]}
    people = take_rows(linkage.people, person).assign(
        **{name: as_dates(day) for name, day in days.items()}, event=died * 1
    )
    if causes is not None:
        people["cause"] = linkage.causes_of_death(person, died, causes)
    records = linkage.records["diagnoses"]
    return people, take_rows(linkage.frames["diagnoses"], np.sort(records.rows[np.isin(records.person, person)]))
