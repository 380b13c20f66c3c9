"""The outcome model of a trial."""

from ._pooled_logit import PooledLogitHazard

__all__ = ["PooledLogitHazard"]
