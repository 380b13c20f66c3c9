"""Register files of any format, as typed tables."""

from ._reading import read_register

__all__ = ["read_register"]
