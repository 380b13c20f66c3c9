"""Modules that an earlier release had under another path. Programs that import them there keep working."""

import importlib
import sys

MOVED = {
    "inference.scan": "mortality.scan",
    "models.average_rate_ratio": "models.rates",
    "models.conditional_logit": "models.self_controlled",
    "models.disorder_profile": "mortality.disorder_profile",
    "models.life_table": "mortality.life_table",
    "models.life_years_lost": "mortality.life_years_lost",
    "models.mortality_rate_ratio": "mortality.mortality_rate_ratio",
    "models.poisson": "models.rates",
    "models.pooled_logit": "trial.outcome",
    "models.smr": "mortality.smr",
    "registers.builder": "registers.cohort.builder",
    "registers.covariates": "registers.cohort.covariates",
    "registers.eligibility": "registers.cohort.eligibility",
    "registers.population": "registers.cohort.population",
    "registers.records": "registers.cohort.records",
    "registers.treatment": "registers.cohort.treatment",
    "report.flow": "report.plots.flow",
    "report.life_years": "report.plots.life_years",
    "report.plots.results": "report.plots",
    "report.plots.subgroups": "report.plots.forest",
    "report.results": "report.plots",
    "report.weights": "report.plots.weights",
    "report.windows": "report.plots.windows",
    "trial.diagnostics": "trial.censoring._diagnostics",
    "trial.history": "trial.strategies.history",
    "trial.sequential": "trial.cloning",
    "trial.weights": "trial",
    "trial.weights.baseline": "trial.assignment",
    "trial.weights.doubly_robust": "trial.outcome.doubly_robust",
    "trial.weights.weighter": "trial.censoring",
}


def keep_old_paths() -> None:
    """Make each old path a second name of its module."""
    for old, new in MOVED.items():
        module = importlib.import_module(f"skttemu.{new}")
        folder, name = old.rsplit(".", 1)
        sys.modules[f"skttemu.{old}"] = module
        setattr(importlib.import_module(f"skttemu.{folder}"), name, module)
