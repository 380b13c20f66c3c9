"""A trial's tables, under their released names and columns."""

import numpy as np
import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.results.summary import is_ratio
from skttemu._table.frames import stack
from skttemu.inference.e_values import e_values
from skttemu.report._disclosure import as_numbers, hide, is_text, visible
from skttemu.report._pages.report import FIGURES

_RARE_RISK = 0.15


def effects(trial: Analysis) -> pd.DataFrame:
    """The summary with E-values. Each outcome's own risks say whether it is rare."""
    table = trial.summary().reset_index(drop=True).assign(e_value=np.nan, e_value_limit=np.nan)
    risks = visible(trial.model_summary()).query("measure == 'risk'")
    ratios = visible(table[table["measure"].map(is_ratio).to_numpy(dtype=bool)])
    for outcome, rows in ratios.groupby(ratios.get("outcome", np.zeros(len(ratios))), sort=False):
        own = risks[risks["outcome"] == outcome] if "outcome" in table.columns else risks
        found = e_values(rows, rare=bool(own["estimate"].max() < _RARE_RISK))
        table.loc[rows.index, FIGURES[-2:]] = found[FIGURES[-2:]].to_numpy()
    table = hide(table, FIGURES[-2:], is_text(table["estimate"]) & table["measure"].map(is_ratio))
    return table[sorted(table.columns, key=lambda name: name != "outcome")]


def _with_percent(table: pd.DataFrame) -> pd.DataFrame:
    """A yes-or-no covariate gets a percent, and any other its mean and SD."""
    is_share = table["people"].notna()
    percent = table["mean"].mask(~is_text(table["mean"]), 100 * as_numbers(table["mean"]))
    return table.assign(
        percent=percent.where(is_share), mean=table["mean"].mask(is_share), sd=table["sd"].mask(is_share)
    )


def baseline(described: pd.DataFrame) -> pd.DataFrame:
    return _with_percent(described)[["covariate", "people", "percent", "mean", "sd"]]


def baseline_by_arm(trial: Analysis) -> pd.DataFrame:
    """Before weighting: the covariates of the weights and, where they are taken at the same time, of the model."""
    tables = [trial.balancing.by_arm] if trial.balancing is not None and len(trial.balancing.by_arm) else []
    if trial.model.by_arm is not None and (trial.cloning is None or not tables):
        tables.append(trial.model.by_arm)
    tables = [table for table in tables if len(table)]
    if not tables:
        return pd.DataFrame()
    table = stack(tables).drop_duplicates(["covariate", "arm"])
    size = as_numbers(table["size"])
    spread = np.sqrt(as_numbers(table["variance"]) * size / (size - 1).where(size > 1))
    table = _with_percent(table.assign(sd=table["variance"].mask(~is_text(table["variance"]), spread)))
    return table[["covariate", "arm", "size", "people", "percent", "mean", "sd"]]


def rates(totals: pd.DataFrame, units_per_year: float | None) -> pd.DataFrame:
    totals = totals.reset_index()
    table = totals[[name for name in ("outcome", "arm") if name in totals]].copy()
    time = "person_time" if units_per_year is None else "person_years"
    for kind in ("", "weighted_"):
        table[f"{kind}events"] = totals[f"{kind}events"]
        table[kind + time] = as_numbers(totals[f"{kind}person_time"]) / (units_per_year or 1)
        table[f"{kind}rate_per_10000"] = 10_000 * as_numbers(totals[f"{kind}events"]) / table[kind + time]
        table = hide(table, [kind + time, f"{kind}rate_per_10000"], is_text(totals["person_time"]))
    return table
