"""Target trials: strategies, cloning, weights of treatment and of censoring, and models of the outcome."""

from .assignment import PropensityWeighter
from .censoring import IPCWeighter
from .outcome import DoublyRobustRisk

__all__ = ["DoublyRobustRisk", "IPCWeighter", "PropensityWeighter"]
