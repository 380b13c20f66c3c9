"""Strategies, cloning, weights and balance."""
