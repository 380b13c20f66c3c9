"""Final estimators for any interval table."""
