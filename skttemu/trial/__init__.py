"""Target trials: strategies, cloning, weights and the outcome model."""
