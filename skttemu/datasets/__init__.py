"""Seeded simulators with known truth. All data here are simulated."""

from .trial import make_trial_cohort

__all__ = ["make_trial_cohort"]
