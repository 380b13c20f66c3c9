"""Inverse probability of censoring weights."""

from .weighter import IPCWeighter

__all__ = ["IPCWeighter"]
