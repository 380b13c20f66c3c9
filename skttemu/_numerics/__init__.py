"""Designs, likelihoods and solvers that more than one folder uses."""
