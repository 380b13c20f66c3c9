"""Plots of fitted estimators and of result tables."""

from .curves import plot_curves
from .forest import plot_forest
from .specifications import plot_specifications

__all__ = ["plot_curves", "plot_forest", "plot_specifications"]
