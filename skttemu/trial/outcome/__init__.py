"""The models that end a trial."""

from ._pooled_logit import PooledLogitHazard
from .doubly_robust import DoublyRobustRisk

__all__ = ["DoublyRobustRisk", "PooledLogitHazard"]
