"""Cox regression on start-stop rows."""

from ._cox import StratifiedCox

__all__ = ["StratifiedCox"]
