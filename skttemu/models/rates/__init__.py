"""Rates, their ratios, and the average ratio over a course of treatment."""

from ._average_rate_ratio import AverageRateRatio
from ._poisson import PoissonRateRatio
from ._rate_table import exact_limits, rate_columns, rate_rows, rate_table, totals_by

__all__ = [
    "AverageRateRatio",
    "PoissonRateRatio",
    "exact_limits",
    "rate_columns",
    "rate_rows",
    "rate_table",
    "totals_by",
]
