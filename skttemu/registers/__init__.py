"""From register files to the tables that the estimators read."""

from . import adhd
from .codes import ICD10_CHAPTERS, CodeList, classify_codes
from .cohort.builder import CohortBuilder
from .cohort.covariates import Count, Flag, FromParents, Latest, Recent
from .cohort.eligibility import Eligibility
from .cohort.population import follow_population
from .cohort.records import Records, select_diagnoses
from .cohort.supply import Supply
from .cohort.treatment import Treatment
from .omop import read_omop
from .reading import read_register

__all__ = [
    "ICD10_CHAPTERS",
    "CodeList",
    "CohortBuilder",
    "Count",
    "Eligibility",
    "Flag",
    "FromParents",
    "Latest",
    "Recent",
    "Records",
    "Supply",
    "Treatment",
    "adhd",
    "classify_codes",
    "follow_population",
    "read_omop",
    "read_register",
    "select_diagnoses",
]
