"""From register files to the tables that the estimators read."""

from . import adhd
from .builder import CohortBuilder
from .codes import ICD10_CHAPTERS, CodeList, classify_codes
from .covariates import Count, Flag, Latest, Recent
from .eligibility import Eligibility
from .population import follow_population
from .reading import read_register
from .records import Records, select_diagnoses
from .treatment import Treatment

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
