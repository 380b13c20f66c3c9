"""The one way from a fit to a report or a table."""

from ._analysis import gate

__all__ = ["gate"]
