"""Treatment strategies, written as rules that a row can break."""

from ._ready_made import Defer, Initiate, Never
from ._rules import Rule, Strategy
from ._when_and_whether import Continue, Discontinue, InitiateWhen
from .history import History

__all__ = ["Continue", "Defer", "Discontinue", "History", "Initiate", "InitiateWhen", "Never", "Rule", "Strategy"]
