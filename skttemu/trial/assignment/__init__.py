"""Trials in which the arm is the treatment at time zero."""

from ._weighter import PropensityWeighter

__all__ = ["PropensityWeighter"]
