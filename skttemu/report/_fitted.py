"""The steps of a fitted analysis, and a trial's tables as they may be shown."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.exceptions import (
    BiasWarning,
    ConvergenceWarning,
    EmptyArmWarning,
    PositivityWarning,
    SeparationWarning,
    SparseDataWarning,
    VarianceWarning,
    collect_warnings,
)
from skttemu._common.types import Array, Times
from skttemu._estimator.steps import find_balance, find_step, steps_of, summary_of, with_steps
from skttemu._estimator.summary import is_ratio
from skttemu._table.frames import stack
from skttemu.inference.bootstrap import Bootstrap
from skttemu.inference.e_values import e_values
from skttemu.trial.outcome import PooledLogitHazard

from ._disclosure import SmallCountMask

# Other warnings, and errors, may quote ids.
_QUOTABLE = (BiasWarning, PositivityWarning, SeparationWarning, ConvergenceWarning, EmptyArmWarning, SparseDataWarning)
_RARE_RISK = 0.15
FIGURES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value", "e_value", "e_value_limit"]


def snapshot(result: Any) -> Any:
    """A copy that a later `fit` of the same objects leaves alone. Figures are drawn long after tables are made."""
    return with_steps(result, map(copy.copy, steps_of(result)))


class Fitted:
    """An estimator, Pipeline or Bootstrap of any design."""

    def __init__(self, result: Any, disclosure: SmallCountMask) -> None:
        self.result = result
        self.disclosure = disclosure
        self.bootstrap = result if isinstance(result, Bootstrap) else None
        self.steps = steps_of(getattr(result, "estimator_", result))
        self.builder = find_step(result, "attrition_")
        self.model = self.steps[-1]

    def summary(self, times: Times = None) -> pd.DataFrame:
        with collect_warnings():
            return summary_of(self.result, times)

    def warnings(self) -> list[str]:
        with collect_warnings() as raised:
            summary_of(self.result)
        raised = [each for step in self.steps for each in getattr(step, "_raised", [])] + raised
        kinds = _QUOTABLE if self.bootstrap else (*_QUOTABLE, VarianceWarning)
        messages = [message for kind, message in raised if issubclass(kind, kinds)]
        return [self.disclosure.text(message) for message in dict.fromkeys(messages)]


class FittedTrial(Fitted):
    def __init__(self, result: Any, disclosure: SmallCountMask) -> None:
        super().__init__(result, disclosure)
        self.sequential = find_step(result, "trials_")
        self.cloning = find_step(result, "strategies_")
        self.propensity = find_step(result, "propensity_")
        self.censoring = find_step(result, "censoring_")
        self.weighter = find_step(result, "weight_summary_")  # the last, whose weights the outcome model gets
        self.balancer = find_balance(result)
        self.assignment = self.cloning or self.propensity
        has_own_arms = isinstance(self.model, PooledLogitHazard) and hasattr(self.model, "risk_")
        if (self.assignment is None and not has_own_arms) or not hasattr(self.model, "summary"):
            raise ValueError(
                "A report needs a fitted Pipeline of CloneCensorTransformer, IPCWeighter and an outcome model; or one "
                "with PropensityWeighter; or a PooledLogitHazard alone; or a fitted Bootstrap of any of them. "
                "StudyReport takes the other designs."
            )
        check_is_fitted(self.model)
        self.counts_outcome = hasattr(self.model, "totals_")
        by_cause = getattr(self.model, "cause", None) is not None or getattr(self.model, "by_cause", False)
        if disclosure.min_count is not None and by_cause and not self.counts_outcome:
            raise ValueError("min_count needs each arm's events by cause. End the trial with PooledLogitHazard.")
        totals = self.model.totals_ if self.counts_outcome else getattr(self.weighter, "_totals", None)
        self.totals: Any = None if totals is None else totals.reset_index()
        self.shows_single_events = (
            disclosure.min_count is not None and getattr(self.model, "time_basis", "") != "spline"
        )
        with collect_warnings():
            self.at_horizon = summary_of(self.model)

    @property
    def n_entries(self) -> int:
        """The people at time zero, each once for every trial that they enter."""
        entries = self.assignment.flow_.iloc[:, 0]
        return int(entries.max() if self.cloning is not None else entries.sum())

    @property
    def is_dated(self) -> bool:
        step = self.cloning or self.propensity
        return step is not None and step.period_length is not None

    def is_hidden(self, table: pd.DataFrame) -> Array:
        """The rows of a result table that would give away a small count of events."""
        early = (table["time"] < self.at_horizon["time"].max()).to_numpy() & self.shows_single_events
        if self.totals is None:
            return np.full(len(table), self.disclosure.min_count is not None)
        small = self.disclosure.is_small(self.totals["events"])
        if "outcome" not in self.totals.columns or "outcome" not in table.columns:
            return early | small.any()
        hidden = self.totals["outcome"][small].unique().tolist()
        others = self.totals[~self.totals["outcome"].isin(hidden)].groupby("outcome", sort=False)["events"].sum()
        if len(hidden) == 1 and len(others) > 1:  # it would be the total less the rest
            hidden.append(others.idxmin())
        return early | table["outcome"].isin(hidden).to_numpy()

    def effects(self) -> pd.DataFrame:
        """The summary with E-values, unsuppressed. Each outcome's own risks say whether it is rare."""
        table = self.summary().assign(e_value=np.nan, e_value_limit=np.nan)
        risks = self.at_horizon[self.at_horizon["measure"] == "risk"]
        ratios = table[table["measure"].map(is_ratio).to_numpy(dtype=bool)]
        for outcome, rows in ratios.groupby(ratios.get("outcome", np.zeros(len(ratios))), sort=False):
            own = risks[risks["outcome"] == outcome] if "outcome" in table.columns else risks
            found = e_values(rows, rare=bool(own["estimate"].max() < _RARE_RISK))
            table.loc[rows.index, FIGURES[-2:]] = found[FIGURES[-2:]].to_numpy()
        return table[sorted(table.columns, key=lambda name: name != "outcome")]

    def baseline(self) -> pd.DataFrame:
        table = self.balancer.baseline_
        disclosure = self.disclosure
        share = np.minimum(disclosure.rounded(table["people"]) / max(disclosure.rounded(self.n_entries), 1), 1)
        shown = table[["covariate", "people"]].assign(percent=100 * share)
        shown[["mean", "sd"]] = table[["mean", "sd"]].where(table["people"].isna())
        shown = disclosure.hide(shown, ["percent", "mean", "sd"], disclosure.is_small(table["rarest"]))
        return disclosure.counts(shown, ["people"])

    def balance(self) -> tuple[pd.DataFrame, Array]:
        """The table, and its hidden rows."""
        table = self.balancer.balance_
        disclosure = self.disclosure
        # Weighted means, times the size of an arm, are close to counts.
        means = [] if disclosure.min_count is None else ["mean_reference", "mean"]
        hidden = disclosure.is_small(table["rarest"])
        return disclosure.hide(table.drop(columns=["rarest", *means]), ["smd_before", "smd_after"], hidden), hidden

    def arm_means(self) -> pd.DataFrame:
        """The weighted means behind the balance, with a row for each covariate and arm, the reference included."""
        balance = self.balancer.balance_
        hidden = balance["covariate"][self.disclosure.is_small(balance["rarest"])]
        at_risk = self.balancer.weight_summary_
        first = balance.drop_duplicates("covariate")
        reference = first.assign(arm=[at_risk["arm"].iloc[0]] * len(first), mean=first["mean_reference"])
        table = stack([reference, balance])[["covariate", "arm", "mean"]]
        if self.disclosure.min_count is not None:
            # A share times an arm's size is close to a count, so it is rounded as coarsely as counts are.
            sizes = at_risk["n_at_risk"][at_risk["time"] <= max(balance["time"].max(), at_risk["time"].min())]
            size = max(self.disclosure.rounded(sizes.min()), self.disclosure.min_count)
            coarse = self.disclosure.rounded(table["mean"] * size) / size
            table["mean"] = coarse.where(table["mean"].between(0, 1), table["mean"])
        return self.disclosure.hide(table, ["mean"], table["covariate"].isin(hidden).to_numpy())

    def coefficients(self, step: Any) -> pd.DataFrame:
        """Those of a weighter's models. One that rests on a few people would tell how few."""
        table = step.coefficients_
        is_small = self.disclosure.is_small
        described = [step.baseline_, step.balance_]
        rare = {name.partition("[")[0] for own in described for name in own["covariate"][is_small(own["rarest"])]}
        hidden = np.array([any(name in str(term) for name in rare) for term in table["term"]], dtype=bool)
        if hasattr(step, "censoring_"):
            counts = step.censoring_
            thin = counts[is_small(counts["censored"]) | is_small(counts["rows"] - counts["censored"])]
            hidden |= table["arm"].isin(thin["arm"]).to_numpy()
        else:
            hidden |= is_small(step.flow_.iloc[:, 0]).any()
        return self.disclosure.hide(table, ["estimate", "std_error"], hidden)

    def weights(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The table, and the rows of it that may be plotted."""
        table = self.weighter.weight_summary_
        disclosure = self.disclosure
        sizes = ["sum", "effective_size"]
        # Where a few stand in for the rest, their weight tells how few.
        thin = []
        if self.censoring is not None:
            counts = self.censoring.censoring_
            thin = counts["arm"][disclosure.is_small(counts["rows"] - counts["censored"])]
        hidden = disclosure.is_small(table["n_at_risk"]) | table["arm"].isin(thin).to_numpy()
        shown = table.assign(**{name: disclosure.rounded(table[name]) for name in sizes})
        return disclosure.counts(disclosure.hide(shown, [*sizes, "largest"], hidden), ["n_at_risk"]), table[~hidden]

    def rates(self, units_per_year: float | None) -> pd.DataFrame:
        table = self.totals[[name for name in ("outcome", "arm") if name in self.totals]].copy()
        disclosure = self.disclosure
        time = "person_time" if units_per_year is None else "person_years"
        for kind in ("", "weighted_"):
            table[f"{kind}events"] = disclosure.rounded(self.totals[f"{kind}events"])
            table[kind + time] = self.totals[f"{kind}person_time"] / (units_per_year or 1)
            table[f"{kind}rate"] = 10_000 * table[f"{kind}events"] / table[kind + time]
        table["events"] = self.totals["events"]
        small = disclosure.is_small(table["events"])
        table = disclosure.counts(
            disclosure.hide(table, ["rate", "weighted_events", "weighted_rate"], small), ["events"]
        )
        return table.rename(columns={name: f"{name}_per_10000" for name in ("rate", "weighted_rate")})
