"""Inverse probability weights, for censoring and for the treatment at time zero."""

from .baseline import PropensityWeighter
from .weighter import IPCWeighter

__all__ = ["IPCWeighter", "PropensityWeighter"]
