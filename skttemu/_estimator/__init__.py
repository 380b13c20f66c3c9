"""What estimators share: base classes, the replicate protocol, the result table and pitfalls."""
