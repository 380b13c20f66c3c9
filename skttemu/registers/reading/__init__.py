"""Register files of any format, as typed tables."""

from ._dates import PARTIAL_RULES as PARTIAL_RULES
from ._reading import column_names as column_names
from ._reading import read_register

__all__ = ["read_register"]
