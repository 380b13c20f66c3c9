"""Registers written in days from an index date of 1 March 2010, which is day 1."""

import pandas as pd

from skttemu.registers import CohortBuilder, Eligibility, Treatment

DRUGS = {"a": "N06BA04", "b": "N06BA09"}


def date(day):
    return pd.Timestamp("2010-03-01") + pd.Timedelta(days=day - 1)


def records(*rows, columns=("code", "days")):
    """Person 1's records, from (day, value, ...)."""
    frame = pd.DataFrame([(1, date(day), *rest) for day, *rest in rows], columns=["id", "date", *columns])
    return frame.astype({"date": "datetime64[ns]"})


def dispensings(*rows):
    return records(*[(day, DRUGS.get(drug, drug), days) for day, drug, days in rows])


def one_person(birth="1990-01-01", death=None, drugs=(), diagnoses=(), **tables):
    return {
        "people": pd.DataFrame({"id": [1], "birth": birth}),
        "deaths": records(*([] if death is None else [(death, "X70")]), columns=["code"]),
        "diagnoses": records((1, "F90.0"), *diagnoses, columns=["code"]),
        "dispensings": dispensings(*drugs),
        **tables,
    }


def builder(entry=None, **options):
    defaults = {"horizon": 120, "study_end": "2030-12-31"} | (
        {"treatment": Treatment(DRUGS)} if "washout" in (entry or {}) else {}
    )
    return CohortBuilder(Eligibility("F90", **(entry or {})), **defaults | options)
