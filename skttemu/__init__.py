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
from .models.average_rate_ratio import AverageRateRatio
from .models.conditional_logit import CaseCrossoverCLR
from .models.cox import StratifiedCox
from .models.kaplan_meier import ExtendedKaplanMeier
from .models.poisson import PoissonRateRatio
from .models.pooled_logit import PooledLogitHazard
from .models.rates import rate_table
from .report.results import plot_curves, plot_forest
from .report.weights import plot_balance, plot_weights
from .report.windows import plot_average_rate_ratio
from .timeline.case_crossover import CaseCrossoverSampler
from .timeline.episodes import EpisodeSplitter
from .timeline.lexis import LexisSplitter
from .timeline.periods import PeriodSplitter
from .timeline.windows import RiskWindowSplitter
from .trial.cloning import CloneCensorTransformer
from .trial.history import History
from .trial.strategies import Initiate, Never, Rule, Strategy
from .trial.weights import IPCWeighter

__all__ = [
    "AverageRateRatio",
    "Bootstrap",
    "BootstrapError",
    "CaseCrossoverCLR",
    "CaseCrossoverSampler",
    "CloneCensorTransformer",
    "ConvergenceWarning",
    "CountWeighted",
    "DataWarning",
    "EmptyArmError",
    "EmptyArmWarning",
    "EpisodeSplitter",
    "ExtendedKaplanMeier",
    "FailedFitWarning",
    "History",
    "IPCWeighter",
    "Initiate",
    "LexisSplitter",
    "Never",
    "PeriodSplitter",
    "PoissonRateRatio",
    "PooledLogitHazard",
    "PositivityWarning",
    "Resampling",
    "RiskWindowSplitter",
    "Rule",
    "SeparationWarning",
    "SkttemuWarning",
    "SparseDataWarning",
    "Strategy",
    "StratifiedCox",
    "VarianceWarning",
    "__version__",
    "plot_average_rate_ratio",
    "plot_balance",
    "plot_curves",
    "plot_forest",
    "plot_weights",
    "rate_table",
]
