"""Intervals and robustness for any estimator: the bootstrap, grids of settings and E-values."""
