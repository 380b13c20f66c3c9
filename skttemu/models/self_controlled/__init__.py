"""Designs in which cases are their own controls."""

from ._case_crossover import CaseCrossoverCLR
from ._case_series import SelfControlledCaseSeries

__all__ = ["CaseCrossoverCLR", "SelfControlledCaseSeries"]
