"""Inverse probability weights, for censoring and for the treatment at time zero."""

from .baseline import PropensityWeighter
from .doubly_robust import DoublyRobustRisk
from .weighter import IPCWeighter

__all__ = ["DoublyRobustRisk", "IPCWeighter", "PropensityWeighter"]
