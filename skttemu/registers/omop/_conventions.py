"""Births and days of exposure, which OMOP spreads over several fields."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import DataWarning, collect_warnings, warn
from skttemu.registers.reading import read_register

from ._fields import BIRTH_PARTS
from ._tables import naming

_SEXES = {"8507": "male", "8532": "female"}


def people_of(
    person: pd.DataFrame, enrolment: pd.DataFrame, partial_dates: str, reading: dict[str, Any]
) -> pd.DataFrame:
    """OMOP requires the year of birth alone. What is not known is filled in, no later than observation begins."""
    with naming("person"):
        parts = _known_parts(person, reading)
        year, month, day = parts.T
        written = pd.DataFrame({"birth": year * 10_000 + np.nan_to_num(month) * 100 + np.nan_to_num(day)})
        birth = _dates(written, partial_dates)
        with collect_warnings():
            earliest = _dates(written, "first")
    observed_from = person["id"].map(enrolment.groupby("id")["start"].min()).astype(birth.dtype)
    birth = birth.mask(observed_from < birth, observed_from.mask(observed_from < earliest, earliest))
    people = person.drop(columns=[*BIRTH_PARTS, "birth_datetime"], errors="ignore")
    people.insert(1, "birth", birth)
    if "sex" in people.columns:
        people["sex"] = people["sex"].map(_SEXES).fillna("unknown")
    return people


def _dates(written: pd.DataFrame, partial_dates: str) -> pd.Series:
    dates = read_register(written, partial_dates=partial_dates)["birth"]
    return dates.set_axis(written.index[written["birth"].notna()]).reindex(written.index)


def _known_parts(person: pd.DataFrame, reading: dict[str, Any]) -> np.ndarray:
    """Year, month and day in a row for each person, NaN where they are unknown."""
    parts = person.reindex(columns=BIRTH_PARTS).to_numpy(dtype=float, na_value=np.nan, copy=True)
    parts[parts == 0] = np.nan
    if "birth_datetime" in person.columns:
        rows = np.flatnonzero(np.isnan(parts).any(axis=1) & person["birth_datetime"].notna())
        stamp = _birth_datetimes(person.iloc[rows], reading)
        stamped = np.column_stack([stamp.dt.year, stamp.dt.month, stamp.dt.day]).astype(float)
        differs = (np.abs(stamped - parts[rows]) > 0).any(axis=1)
        if differs.any():
            warn(f"For {differs.sum()} people birth_datetime contradicts the other fields, which count.", DataWarning)
        usable = ~differs & stamp.notna().to_numpy()
        parts[rows[usable]] = stamped[usable]
    parts[np.isnan(parts[:, 1]), 2] = np.nan  # a day says nothing without its month
    return parts


def _birth_datetimes(person: pd.DataFrame, reading: dict[str, Any]) -> pd.Series:
    stamps = pd.DataFrame({"row": range(len(person)), "birth": person["birth_datetime"].array})
    try:
        return read_register(stamps, **reading)["birth"]
    except ValueError as error:
        warn(f"birth_datetime cannot be read, and is not used. {error}", DataWarning)
        return pd.Series(pd.NaT, stamps.index)


def from_birth(enrolment: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    """Cover may begin with the month of birth, or before it. Observation cannot."""
    birth = enrolment["id"].map(people.groupby("id")["birth"].min()).astype(enrolment["start"].dtype)
    is_early = (enrolment["start"] < birth) & ~(enrolment["end"] < birth)
    if is_early.any():
        warn(f"{is_early.sum()} observation periods begin before birth, and are taken to begin with it.", DataWarning)
    return enrolment.assign(start=enrolment["start"].mask(is_early, birth))


def with_days(name: str, drugs: pd.DataFrame) -> pd.DataFrame:
    """Exposure lasts until its end date. days_supply is what was prescribed, and serves where there is no such date."""
    if "end" not in drugs.columns:
        return drugs.assign(days=drugs["days_supply"]) if "days_supply" in drugs.columns else drugs
    days = (drugs["end"] - drugs["date"]).dt.days + 1
    if "days_supply" not in drugs.columns:
        return drugs.assign(days=days)
    supply = drugs["days_supply"].astype(float)
    n_backward = int((days < 1).sum())
    if n_backward:
        warn(f"{n_backward} records of {name!r} end before they start, and last for their days_supply.", DataWarning)
    # One person may stop on the first day. Where many seem to, the start date stands in for an unknown end.
    is_longer = supply > 1
    n_cut_short = int(((days == 1) & is_longer).sum())
    if n_cut_short > 0.05 * is_longer.sum():
        warn(
            f"{n_cut_short} records of {name!r} end on the day that they start, though their days_supply is longer. "
            "The end date counts. If it only stands for an unknown end, use Treatment(supply='days_supply').",
            DataWarning,
        )
    return drugs.assign(days=days.where(days >= 1, supply))
