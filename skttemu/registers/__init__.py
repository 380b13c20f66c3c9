"""From register files to the tables that the estimators read."""

from . import adhd
from .codes import ICD10_CHAPTERS, CodeList, classify_codes
from .cohort.builder import CohortBuilder
from .cohort.covariates import Count, Flag, Latest, Recent
from .cohort.eligibility import Eligibility
from .cohort.population import follow_population
from .cohort.records import Records, select_diagnoses
from .cohort.treatment import Treatment
from .reading import read_register

__all__ = [
    "ICD10_CHAPTERS",
    "CodeList",
    "CohortBuilder",
    "Count",
    "Eligibility",
    "Flag",
    "Latest",
    "Recent",
    "Records",
    "Treatment",
    "adhd",
    "classify_codes",
    "follow_population",
    "read_register",
    "select_diagnoses",
]
