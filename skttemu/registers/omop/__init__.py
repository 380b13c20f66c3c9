"""Registers from tables in the OMOP common data model, versions 5.3 and 5.4."""

from ._reading import read_omop

__all__ = ["read_omop"]
