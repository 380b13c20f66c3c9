"""Inverse probability of censoring weights: checks, spans and their product."""

from ._weighter import IPCWeighter

__all__ = ["IPCWeighter"]
