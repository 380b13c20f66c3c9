"""Treatment strategies, written as rules that a row can break."""

from ._ready_made import Defer, Initiate, Never
from ._rules import Rule, Strategy
from .history import History

__all__ = ["Defer", "History", "Initiate", "Never", "Rule", "Strategy"]
