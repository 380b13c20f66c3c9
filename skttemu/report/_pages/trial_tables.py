"""A trial's tables, with their small counts suppressed."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.summary import is_ratio
from skttemu._table.frames import stack
from skttemu.inference.e_values import e_values
from skttemu.report._disclosure import HIDDEN
from skttemu.report._fitted import FittedTrial

_RARE_RISK = 0.15
FIGURES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value", "e_value", "e_value_limit"]


def effects(trial: FittedTrial) -> pd.DataFrame:
    """The summary with E-values, unsuppressed. Each outcome's own risks say whether it is rare."""
    table = trial.summary().assign(e_value=np.nan, e_value_limit=np.nan)
    risks = trial.at_horizon[trial.at_horizon["measure"] == "risk"]
    ratios = table[table["measure"].map(is_ratio).to_numpy(dtype=bool)]
    for outcome, rows in ratios.groupby(ratios.get("outcome", np.zeros(len(ratios))), sort=False):
        own = risks[risks["outcome"] == outcome] if "outcome" in table.columns else risks
        found = e_values(rows, rare=bool(own["estimate"].max() < _RARE_RISK))
        table.loc[rows.index, FIGURES[-2:]] = found[FIGURES[-2:]].to_numpy()
    return table[sorted(table.columns, key=lambda name: name != "outcome")]


def baseline(trial: FittedTrial) -> pd.DataFrame:
    table = trial.balancer.baseline_
    disclosure = trial.disclosure
    share = np.minimum(disclosure.rounded(table["people"]) / max(disclosure.rounded(trial.n_entries), 1), 1)
    shown = table[["covariate", "people"]].assign(percent=100 * share)
    shown[["mean", "sd"]] = table[["mean", "sd"]].where(table["people"].isna())
    shown = disclosure.hide(shown, ["percent", "mean", "sd"], disclosure.is_small(table["rarest"]))
    shown = disclosure.counts(shown, ["people"])
    if trial.sequential is not None:
        shown["people"] = _unless_repeated(shown["people"], disclosure.is_small(table["rarest"]) & (share < 0.5))
    return shown


def balance(trial: FittedTrial) -> tuple[pd.DataFrame, Array]:
    """The table, and its hidden rows."""
    table = trial.balancer.balance_
    disclosure = trial.disclosure
    # Weighted means, times the size of an arm, are close to counts.
    means = [] if disclosure.min_count is None else ["mean_reference", "mean"]
    hidden = disclosure.is_small(table["rarest"])
    return disclosure.hide(table.drop(columns=["rarest", *means]), ["smd_before", "smd_after"], hidden), hidden


def arm_means(trial: FittedTrial) -> pd.DataFrame:
    """The weighted means behind the balance, with a row for each covariate and arm, the reference included."""
    balance = trial.balancer.balance_
    hidden = balance["covariate"][trial.disclosure.is_small(balance["rarest"])]
    at_risk = trial.balancer.weight_summary_
    first = balance.drop_duplicates("covariate")
    reference = first.assign(arm=[at_risk["arm"].iloc[0]] * len(first), mean=first["mean_reference"])
    table = stack([reference, balance])[["covariate", "arm", "mean"]]
    if trial.disclosure.min_count is not None:
        # A share times an arm's size is close to a count, so it is rounded as coarsely as counts are.
        sizes = at_risk["n_at_risk"][at_risk["time"] <= max(balance["time"].max(), at_risk["time"].min())]
        size = max(trial.disclosure.rounded(sizes.min()), trial.disclosure.min_count)
        coarse = trial.disclosure.rounded(table["mean"] * size) / size
        table["mean"] = coarse.where(table["mean"].between(0, 1), table["mean"])
    return trial.disclosure.hide(table, ["mean"], table["covariate"].isin(hidden).to_numpy())


def coefficients(trial: FittedTrial, step: Any) -> pd.DataFrame:
    """Those of a weighter's models. One that rests on a few people would tell how few."""
    table = step.coefficients_
    is_small = trial.disclosure.is_small
    described = [step.baseline_, step.balance_]
    rare = {name.partition("[")[0] for own in described for name in own["covariate"][is_small(own["rarest"])]}
    hidden = np.array([any(name in str(term) for name in rare) for term in table["term"]], dtype=bool)
    if hasattr(step, "censoring_"):
        counts = step.censoring_
        thin = counts[is_small(counts["censored"]) | is_small(counts["rows"] - counts["censored"])]
        hidden |= table["arm"].isin(thin["arm"]).to_numpy()
    else:
        hidden |= is_small(step.flow_.iloc[:, 0]).any()
    return trial.disclosure.hide(table, ["estimate", "std_error"], hidden)


def weights(trial: FittedTrial) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, and the rows of it that may be plotted."""
    table = trial.weighter.weight_summary_
    disclosure = trial.disclosure
    sizes = ["sum", "effective_size"]
    # Where a few stand in for the rest, their weight tells how few.
    thin = []
    if trial.censoring is not None:
        counts = trial.censoring.censoring_
        thin = counts["arm"][disclosure.is_small(counts["rows"] - counts["censored"])]
    hidden = disclosure.is_small(table["n_at_risk"]) | table["arm"].isin(thin).to_numpy()
    shown = table.assign(**{name: disclosure.rounded(table[name]) for name in sizes})
    return disclosure.counts(disclosure.hide(shown, [*sizes, "largest"], hidden), ["n_at_risk"]), table[~hidden]


def rates(trial: FittedTrial, units_per_year: float | None) -> pd.DataFrame:
    table = trial.totals[[name for name in ("outcome", "arm") if name in trial.totals]].copy()
    disclosure = trial.disclosure
    time = "person_time" if units_per_year is None else "person_years"
    for kind in ("", "weighted_"):
        table[f"{kind}events"] = disclosure.rounded(trial.totals[f"{kind}events"])
        table[kind + time] = trial.totals[f"{kind}person_time"] / (units_per_year or 1)
        table[f"{kind}rate"] = 10_000 * table[f"{kind}events"] / table[kind + time]
    table["events"] = trial.totals["events"]
    small = trial.has_few_with_events
    table = disclosure.counts(disclosure.hide(table, ["rate", "weighted_events", "weighted_rate"], small), ["events"])
    table["events"] = _unless_repeated(table["events"], small)
    return table.rename(columns={name: f"{name}_per_10000" for name in ("rate", "weighted_rate")})


def _unless_repeated(counts: pd.Series, of_few_people: Array) -> pd.Series:
    """A count that is not small itself is hidden all the same if it is a few people's, counted several times."""
    is_number = [not isinstance(count, str) for count in counts]
    return counts.mask(of_few_people & np.array(is_number), HIDDEN) if of_few_people.any() else counts
