"""Analyses that wrap other estimators."""
