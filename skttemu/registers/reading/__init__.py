"""Registers from files of any format, frames and databases, as typed tables."""

from ._dates import PARTIAL_RULES as PARTIAL_RULES
from ._filters import IdFilter as IdFilter
from ._formats.databases import Database as Database
from ._formats.databases import DatabaseTable as DatabaseTable
from ._formats.databases import connected as connected
from ._formats.databases import refuse_address as refuse_address
from ._reading import Files as Files
from ._reading import read_register

__all__ = ["read_register"]
