"""Simulated data with known truth. None of it describes real people."""

from .episodes import make_case_crossover, make_recurrent_events, make_treatment_windows
from .trial import make_trial_cohort

__all__ = ["make_case_crossover", "make_recurrent_events", "make_treatment_windows", "make_trial_cohort"]
