"""Designs in which cases are their own controls."""

from ._case_crossover import CaseCrossoverCLR

__all__ = ["CaseCrossoverCLR"]
