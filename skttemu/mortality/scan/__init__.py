"""Mortality metrics for every disorder in a register."""

from ._scan import DisorderScan

__all__ = ["DisorderScan"]
