"""Steps that copy people: into the arms of a trial, and into a sequence of trials."""

from ._cloner import CloneCensorTransformer
from ._sequential import SequentialTrials

__all__ = ["CloneCensorTransformer", "SequentialTrials"]
