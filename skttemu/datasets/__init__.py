"""Simulated data with known truth. None of it describes real people."""

from .dated import make_dated_cohort
from .episodes import make_case_crossover, make_recurrent_events, make_treatment_windows
from .omop import make_omop
from .population import make_population
from .registers import make_registers
from .sequential import make_sequential_cohort
from .trial import make_trial_cohort

__all__ = [
    "make_case_crossover",
    "make_dated_cohort",
    "make_omop",
    "make_population",
    "make_recurrent_events",
    "make_registers",
    "make_sequential_cohort",
    "make_treatment_windows",
    "make_trial_cohort",
]
