"""The nonparametric bootstrap over people."""

from skttemu._estimator.resampling import seed_entropy as seed_entropy

from ._bootstrap import Bootstrap

__all__ = ["Bootstrap"]
