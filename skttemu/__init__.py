"""Target trial emulation and register-based survival analysis for scikit-learn."""

from ._common.exceptions import (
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
from ._common.version import __version__
from ._estimator.resampling import CountWeighted, Resampling
from ._moved import keep_old_paths as _keep_old_paths
from .inference.bootstrap import Bootstrap
from .inference.calibration import calibrate
from .inference.e_values import e_values
from .inference.imputation import MultipleImputation
from .inference.meta_analysis import meta_analysis
from .inference.negative_controls import negative_controls
from .inference.sensitivity import SensitivityAnalysis
from .inference.subgroups import SubgroupAnalysis
from .models.cox import StratifiedCox
from .models.kaplan_meier import ExtendedKaplanMeier
from .models.rates import AverageRateRatio, PoissonRateRatio, rate_table
from .models.self_controlled import CaseCrossoverCLR, SelfControlledCaseSeries
from .mortality.disorder_profile import DisorderProfile
from .mortality.life_table import LifeTable
from .mortality.life_years_lost import LifeYearsLost
from .mortality.mortality_rate_ratio import MortalityRateRatio
from .mortality.scan import DisorderScan
from .mortality.smr import StandardisedMortalityRatio
from .report.labels import set_labels
from .report.plots.arms import plot_by_arm
from .report.plots.clones import plot_clones
from .report.plots.curves import plot_curves
from .report.plots.flow import plot_flow
from .report.plots.follow_up import plot_follow_up
from .report.plots.forest import plot_forest
from .report.plots.life_years import plot_disorders, plot_life_years_by_age, plot_life_years_lost
from .report.plots.pooling import plot_calibration, plot_meta_analysis
from .report.plots.specifications import plot_specifications
from .report.plots.weights import plot_balance, plot_overlap, plot_weights
from .report.plots.windows import plot_average_rate_ratio
from .report.study import StudyReport
from .report.tables import baseline_table, results_table, save_table
from .report.trial import TrialReport
from .timeline.case_crossover import CaseCrossoverSampler
from .timeline.episodes import EpisodeSplitter
from .timeline.exposure_windows import ExposureWindowSplitter
from .timeline.lag import TreatmentLagger
from .timeline.lexis import LexisSplitter
from .timeline.periods import PeriodSplitter
from .timeline.windows import RiskWindowSplitter
from .trial.assignment import PropensityMatcher, PropensityWeighter, TreatmentWeighter
from .trial.censoring import IPCWeighter
from .trial.cloning import CloneCensorTransformer, SequentialTrials
from .trial.export import to_xy
from .trial.outcome import DoublyRobustRisk, PooledLogitHazard
from .trial.strategies import Continue, Defer, Discontinue, History, Initiate, InitiateWhen, Never, Rule, Strategy

_keep_old_paths()

__all__ = [
    "AverageRateRatio",
    "BiasWarning",
    "Bootstrap",
    "BootstrapError",
    "CaseCrossoverCLR",
    "CaseCrossoverSampler",
    "CloneCensorTransformer",
    "Continue",
    "ConvergenceWarning",
    "CountWeighted",
    "DataWarning",
    "Defer",
    "Discontinue",
    "DisorderProfile",
    "DisorderScan",
    "DoublyRobustRisk",
    "EmptyArmError",
    "EmptyArmWarning",
    "EpisodeSplitter",
    "ExposureWindowSplitter",
    "ExtendedKaplanMeier",
    "FailedFitWarning",
    "History",
    "IPCWeighter",
    "Initiate",
    "InitiateWhen",
    "LexisSplitter",
    "LifeTable",
    "LifeYearsLost",
    "MortalityRateRatio",
    "MultipleImputation",
    "Never",
    "PeriodSplitter",
    "PoissonRateRatio",
    "PooledLogitHazard",
    "PositivityWarning",
    "PropensityMatcher",
    "PropensityWeighter",
    "Resampling",
    "RiskWindowSplitter",
    "Rule",
    "SelfControlledCaseSeries",
    "SensitivityAnalysis",
    "SeparationWarning",
    "SequentialTrials",
    "SkttemuWarning",
    "SparseDataWarning",
    "StandardisedMortalityRatio",
    "Strategy",
    "StratifiedCox",
    "StudyReport",
    "SubgroupAnalysis",
    "TreatmentLagger",
    "TreatmentWeighter",
    "TrialReport",
    "VarianceWarning",
    "__version__",
    "baseline_table",
    "calibrate",
    "e_values",
    "meta_analysis",
    "negative_controls",
    "plot_average_rate_ratio",
    "plot_balance",
    "plot_by_arm",
    "plot_calibration",
    "plot_clones",
    "plot_curves",
    "plot_disorders",
    "plot_flow",
    "plot_follow_up",
    "plot_forest",
    "plot_life_years_by_age",
    "plot_life_years_lost",
    "plot_meta_analysis",
    "plot_overlap",
    "plot_specifications",
    "plot_weights",
    "rate_table",
    "results_table",
    "save_table",
    "set_labels",
    "to_xy",
]
