"""Target trial emulation and register-based survival analysis for scikit-learn."""

from ._core.exceptions import (
    BiasWarning,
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
from .inference.e_values import e_values
from .inference.scan import DisorderScan
from .inference.sensitivity import SensitivityAnalysis
from .models.average_rate_ratio import AverageRateRatio
from .models.conditional_logit import CaseCrossoverCLR
from .models.cox import StratifiedCox
from .models.disorder_profile import DisorderProfile
from .models.kaplan_meier import ExtendedKaplanMeier
from .models.life_table import LifeTable
from .models.life_years_lost import LifeYearsLost
from .models.mortality_rate_ratio import MortalityRateRatio
from .models.poisson import PoissonRateRatio
from .models.pooled_logit import PooledLogitHazard
from .models.rates import rate_table
from .models.smr import StandardisedMortalityRatio
from .report.flow import plot_flow
from .report.life_years import plot_disorders, plot_life_years_by_age, plot_life_years_lost
from .report.results import plot_curves, plot_forest, plot_specifications
from .report.trial import TrialReport
from .report.weights import plot_balance, plot_weights
from .report.windows import plot_average_rate_ratio
from .timeline.case_crossover import CaseCrossoverSampler
from .timeline.episodes import EpisodeSplitter
from .timeline.lexis import LexisSplitter
from .timeline.periods import PeriodSplitter
from .timeline.windows import RiskWindowSplitter
from .trial.cloning import CloneCensorTransformer
from .trial.export import to_xy
from .trial.history import History
from .trial.strategies import Defer, Initiate, Never, Rule, Strategy
from .trial.weights import IPCWeighter

__all__ = [
    "AverageRateRatio",
    "BiasWarning",
    "Bootstrap",
    "BootstrapError",
    "CaseCrossoverCLR",
    "CaseCrossoverSampler",
    "CloneCensorTransformer",
    "ConvergenceWarning",
    "CountWeighted",
    "DataWarning",
    "Defer",
    "DisorderProfile",
    "DisorderScan",
    "EmptyArmError",
    "EmptyArmWarning",
    "EpisodeSplitter",
    "ExtendedKaplanMeier",
    "FailedFitWarning",
    "History",
    "IPCWeighter",
    "Initiate",
    "LexisSplitter",
    "LifeTable",
    "LifeYearsLost",
    "MortalityRateRatio",
    "Never",
    "PeriodSplitter",
    "PoissonRateRatio",
    "PooledLogitHazard",
    "PositivityWarning",
    "Resampling",
    "RiskWindowSplitter",
    "Rule",
    "SensitivityAnalysis",
    "SeparationWarning",
    "SkttemuWarning",
    "SparseDataWarning",
    "StandardisedMortalityRatio",
    "Strategy",
    "StratifiedCox",
    "TrialReport",
    "VarianceWarning",
    "__version__",
    "e_values",
    "plot_average_rate_ratio",
    "plot_balance",
    "plot_curves",
    "plot_disorders",
    "plot_flow",
    "plot_forest",
    "plot_life_years_by_age",
    "plot_life_years_lost",
    "plot_specifications",
    "plot_weights",
    "rate_table",
    "to_xy",
]
