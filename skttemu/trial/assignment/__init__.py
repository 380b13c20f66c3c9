"""Making the treatments comparable: weights and matching at time zero, and weights over time."""

from ._matcher import PropensityMatcher
from ._over_time import TreatmentWeighter
from ._weighter import PropensityWeighter

__all__ = ["PropensityMatcher", "PropensityWeighter", "TreatmentWeighter"]
