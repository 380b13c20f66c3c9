"""Target trial emulation and register-based survival analysis for scikit-learn."""

from ._core.exceptions import (
    BootstrapError,
    ConvergenceWarning,
    DataWarning,
    EmptyArmError,
    EmptyArmWarning,
    FailedFitWarning,
    PositivityWarning,
    SeparationWarning,
    SkttemuWarning,
    SparseDataWarning,
    VarianceWarning,
)
from ._core.resampling import CountWeighted, Resampling
from ._core.version import __version__
from .inference.bootstrap import Bootstrap
from .models.pooled_logit import PooledLogitHazard
from .report.results import plot_curves, plot_forest
from .report.weights import plot_balance, plot_weights
from .timeline.periods import PeriodSplitter
from .trial.cloning import CloneCensorTransformer
from .trial.history import History
from .trial.strategies import Initiate, Never, Rule, Strategy
from .trial.weights import IPCWeighter

__all__ = [
    "Bootstrap",
    "BootstrapError",
    "CloneCensorTransformer",
    "ConvergenceWarning",
    "CountWeighted",
    "DataWarning",
    "EmptyArmError",
    "EmptyArmWarning",
    "FailedFitWarning",
    "History",
    "IPCWeighter",
    "Initiate",
    "Never",
    "PeriodSplitter",
    "PooledLogitHazard",
    "PositivityWarning",
    "Resampling",
    "Rule",
    "SeparationWarning",
    "SkttemuWarning",
    "SparseDataWarning",
    "Strategy",
    "VarianceWarning",
    "__version__",
    "plot_balance",
    "plot_curves",
    "plot_forest",
    "plot_weights",
]
