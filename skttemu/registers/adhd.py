"""The code lists and protocol of Li L, Zhu N, Zhang L, et al., ADHD pharmacotherapy and mortality in individuals
with ADHD, JAMA 2024;331:850-860.
"""

from typing import Any

from skttemu.registers.cohort.builder import CohortBuilder
from skttemu.registers.cohort.covariates import Count, Flag, Recent
from skttemu.registers.cohort.eligibility import Eligibility
from skttemu.registers.cohort.treatment import Treatment

DRUGS = {
    "methylphenidate": "N06BA04",
    "amphetamine": "N06BA01",
    "dexamphetamine": "N06BA02",
    "lisdexamfetamine": "N06BA12",
    "atomoxetine": "N06BA09",
    "guanfacine": "C02AC02",
}
STIMULANTS = ["methylphenidate", "amphetamine", "dexamphetamine", "lisdexamfetamine"]
NON_STIMULANTS = ["atomoxetine", "guanfacine"]
COMORBIDITIES = {
    "alcohol_use": "F10",
    "tobacco_use": "F17",
    "drug_use": "F11-F16, F18-F19",
    "schizophrenia": "F20-F29",
    "bipolar": "F30-F31",
    "depression": "F32-F33",
    "anxiety": "F40-F41",
    "eating_disorder": "F50",
    "personality_disorder": "F60, F69",
    "intellectual_disability": "F70-F79",
    "autism": "F84",
    "conduct_disorder": "F91",
    "cardiovascular": "I00-I70, I73.0, I74-I75",
    "type_2_diabetes": "E11",
    "dyslipidemia": "E78",
    "epilepsy": "G40-G41",
    "suicide_attempt": "X60-X84, Y10-Y34",
    "injury": "V00-X59, X92-Y99",
}
COMEDICATION = {
    "antipsychotics": "N05A",
    "sedatives": "N05B, N05C",
    "antidepressants": "N06A",
    "antiepileptics": "N03A",
    "addiction_drugs": "N07B",
    "opioids": "N02A",
}
# The first match counts, so the last holds the unnatural causes that are left.
CAUSES = {
    "natural": "A00-R99, U07",
    "suicide": "X60-X84, Y10-Y34",
    "accidental injury": "V01-X39, X50-X59",
    "accidental poisoning": "X40-X49",
    "other unnatural": "S00-T98, V01-Y98",
}
OUTCOMES = {
    "all": None,
    "natural": "natural",
    "unnatural": ["suicide", "accidental injury", "accidental poisoning", "other unnatural"],
    "suicide": "suicide",
    "accidental injury": "accidental injury",
    "accidental poisoning": "accidental poisoning",
}


class _Recent(Recent):
    """Without periods, the study's "previous month" is the last 30 days."""

    _window_without_periods = 30


def covariates(*, lookback: int | str | None = None, window: int | None = None) -> dict[str, Any]:
    """The study's covariates from the registers: at baseline, and as ``recent_...`` in the previous period.

    The ``visits`` table needs ``setting`` ("inpatient" or "outpatient") and ``psychiatric`` (0/1).

    Parameters
    ----------
    lookback : int or str, optional
        As in :class:`~skttemu.registers.Flag`. The study's supplement gives none.
    window : int, optional
        As in :class:`~skttemu.registers.Recent`. For a cohort without periods the default is 30 days.
    """
    result: dict[str, Any] = {}
    for table, lists in (("diagnoses", COMORBIDITIES), ("dispensings", COMEDICATION)):
        for name, codes in lists.items():
            result |= {
                name: Flag(table, codes, lookback=lookback),
                f"recent_{name}": _Recent(table, codes, window=window),
            }
    for setting, bins in (("outpatient", [0, 1, 5, 10]), ("inpatient", [0, 1, 3, 5])):
        for reason, psychiatric in (("psychiatric", 1), ("somatic", 0)):
            where = {"setting": setting, "psychiatric": psychiatric}
            result[f"{reason}_{setting}"] = Count("visits", where=where, lookback=lookback, bins=bins)
            result[f"recent_{reason}_{setting}"] = _Recent("visits", where=where, window=window)
    return result


def builder() -> CohortBuilder:
    """The study's cohort. Change anything with ``set_params``.

    It gives the study's 30-day periods. For a trial that censors at exact times, set ``period_length=None``.
    Treatment follows the dispensings' ``days`` of supply, as the supplement does not give its episode rule.

    Examples
    --------
    >>> from skttemu.registers import adhd
    >>> adhd.builder().set_params(period_length=14, treatment__stockpile=True).horizon
    720
    """
    entry = Eligibility("F90", between=("2007-01-01", "2018-12-31"), ages=(6, 64), washout="18 months")
    parts: dict[str, Any] = {"treatment": Treatment(dict(DRUGS)), "covariates": covariates(), "causes": dict(CAUSES)}
    return CohortBuilder(entry, **parts, period_length=30, horizon=720, study_end="2020-12-31")
