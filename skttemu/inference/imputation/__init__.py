"""Multiple imputation of baseline covariates."""

from ._imputation import MultipleImputation

__all__ = ["MultipleImputation"]
