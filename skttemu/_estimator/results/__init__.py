"""The table that `summary()` gives: its rows, scales and confidence intervals."""
