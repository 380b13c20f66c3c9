"""Plots of fitted estimators and of result tables."""
