"""Linking the registers to the people file."""
