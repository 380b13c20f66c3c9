"""The nonparametric bootstrap over people."""

from skttemu._estimator.composition.wrapping import own_id_col as own_id_col
from skttemu._estimator.resampling import seed_entropy as seed_entropy

from ._bootstrap import Bootstrap
from ._draws import Draws as Draws

__all__ = ["Bootstrap"]
