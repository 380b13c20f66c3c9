"""Risks from the censoring weights and the g-formula together."""

from ._risk import DoublyRobustRisk

__all__ = ["DoublyRobustRisk"]
