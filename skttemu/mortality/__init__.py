"""Mortality after a diagnosis: life years lost, standardised ratios and rate ratios."""
