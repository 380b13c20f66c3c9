"""The rules under which counts and other aggregates may be shown. Each gives the fields that it lets through."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array, Times
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import MEDIAN, Arms, Cohort, Imputations, Model, Resamples, Trials, Weights
from skttemu.report._disclosure import HIDDEN, SmallCountMask, coarsened, hide, is_text

from ._estimates import HiddenEstimates

Shown = dict[str, Any]


@dataclass(frozen=True)
class Few:
    """What rests on a few people in one analysis."""

    mask: SmallCountMask
    estimates: HiddenEstimates
    arm_sizes: pd.Series | None
    arms_of_few_events: list[Any]  # in sequential trials, a few people's events can be many
    covariates: set[str]  # those with a rare level, in any arm
    has_entries: bool

    @classmethod
    def of(cls, analysis: Analysis, mask: SmallCountMask, estimates: HiddenEstimates) -> "Few":
        model = analysis.model
        described = [model.by_arm]
        for each in filter(None, [analysis.treatment_weights, analysis.censoring_weights]):
            described += [each.baseline, each.by_arm]
        rare = [table["covariate"][mask.is_small(table["rarest"])] for table in described if table is not None]
        events = model.events
        thin = [] if events is None else events.index.get_level_values("arm")[mask.is_small(events["people"])]
        return cls(
            mask=mask,
            estimates=estimates,
            arm_sizes=None if analysis.arms is None else analysis.arms.flow.iloc[:, 0],
            arms_of_few_events=list(thin) if model.cause is None else [],
            covariates={_column_of(name) for names in rare for name in names},
            has_entries=model.has_entries,
        )

    def in_rare_covariate(self, table: pd.DataFrame) -> Array:
        """A covariate's other levels add up to the rare one, so they go with it."""
        return np.array([_column_of(name) in self.covariates for name in table["covariate"]], dtype=bool)

    def size_of(self, arms: Any) -> Array:
        return np.full(len(arms), np.nan) if self.arm_sizes is None else self.arm_sizes.reindex(arms).to_numpy(float)


def _column_of(covariate: str) -> str:
    return covariate.partition("[")[0]


def cohort(facts: Cohort, mask: SmallCountMask) -> Shown:
    return {
        "index_years": facts.index_years,
        "attrition": mask.counts(facts.attrition, ["excluded", "remaining"]),
        "follow_up": facts.follow_up.map(mask.shown),
        "contradictions": mask.counts(facts.contradictions, ["records", "people"]),
        "n_with_default": {name: mask.shown(count) for name, count in facts.n_with_default.items()},
    }


def trials(facts: Trials, mask: SmallCountMask) -> Shown:
    counts = {name: mask.shown(getattr(facts, name)) for name in ("n_people", "n_never_eligible", "n_followed")}
    return counts | {"sizes": mask.counts(facts.sizes, facts.sizes.columns)}


def imputations(facts: Imputations, mask: SmallCountMask) -> Shown:
    return {"n_missing": facts.n_missing.astype(object).map(mask.shown)}


def resamples(facts: Resamples) -> Shown:
    """A replicate fails or warns where it draws none of a few people, and how often tells how few."""
    return {"n_failed": HIDDEN if facts.n_failed else 0, "warned": dict.fromkeys(facts.warned, HIDDEN)}


def arms(facts: Arms, few: Few) -> Shown:
    def counted(table: pd.DataFrame) -> pd.DataFrame:
        shown = few.mask.counts(table, table.columns.difference([MEDIAN, "events"]))
        shown = few.mask.counts(shown, {"events"} & set(table), table.index.isin(few.arms_of_few_events))
        return coarsened(hide(shown, [MEDIAN], few.mask.is_small(few.size_of(table.index))), [MEDIAN])

    endings = None if facts.endings is None else counted(facts.endings)
    unmatched = None if facts.unmatched is None else facts.unmatched.map(few.mask.shown)
    return {
        "unmatched": unmatched,
        "n_entries": few.mask.shown(facts.n_entries),
        "flow": counted(facts.flow),
        "endings": endings,
    }


def weights(facts: Weights, few: Few) -> Shown:
    mask = few.mask
    few_stay: Any = []
    few_decide = list(few.arm_sizes.index) if mask.is_small(few.size_of(facts.summary["arm"])).any() else []  # type: ignore[union-attr]
    counts = facts.censoring
    if counts is not None:
        few_stay = counts["arm"][mask.is_small(counts["rows"] - counts["censored"])].tolist()
        few_decide += [*few_stay, *counts["arm"][mask.is_small(counts["censored"])]]
    # A rare reference level shows in the intercept, and so in every coefficient that is measured from it.
    is_thin = facts.coefficients["arm"].isin(few_decide) | bool(few.covariates)
    coefficients = coarsened(facts.coefficients, ["estimate", "std_error"])
    return {
        "summary": _weight_summary(facts.summary, few, few_stay),
        "baseline": _baseline(facts.baseline, few),
        "by_arm": _by_arm(facts.by_arm, few),
        "balance": _balance(facts.balance, few),
        "coefficients": hide(coefficients, ["estimate", "std_error"], is_thin),
        "censoring": None if counts is None else mask.counts(counts, ["rows", "censored"]),
        "totals": _totals(
            facts.totals, few, facts.totals is not None and facts.totals.index.isin(few.arms_of_few_events)
        ),
    }


def _weight_summary(table: pd.DataFrame, few: Few, few_stay: list[Any]) -> pd.DataFrame:
    """Where a few stand in for the rest, their weight tells how few. So the largest is never given."""
    mask = few.mask
    is_thin = mask.is_small(table["n_at_risk"]) | table["arm"].isin(few_stay)
    shown = table.assign(sum=mask.rounded(table["sum"]), effective_size=mask.rounded(table["effective_size"]))
    shown = hide(hide(shown, ["sum"], is_thin), ["effective_size"], is_thin | bool(few.covariates))
    return mask.counts(hide(shown, ["largest"], True), ["n_at_risk"])


def _baseline(table: pd.DataFrame, few: Few) -> pd.DataFrame:
    is_rare = few.mask.is_small(table["rarest"])
    is_share = table["people"].notna()
    size = table["people"] / table["mean"]
    shown = table[["covariate", "people", "mean", "sd"]].assign(sd=table["sd"].mask(is_share))
    shown["mean"] = shown["mean"].mask(is_share, _share(table["mean"], size.fillna(1), few.mask))
    shown = hide(coarsened(shown, ["mean", "sd"]), ["mean", "sd"], is_rare)
    return few.mask.counts(shown, ["people"], is_rare & few.has_entries & (table["mean"] < 0.5))


def _share(share: pd.Series, size: pd.Series, mask: SmallCountMask) -> pd.Series:
    """A share times its group's size is a count, so it is worked out from the rounded counts."""
    return np.minimum(mask.rounded(share * size) / np.maximum(mask.rounded(size), mask.min_count or 1), 1)


def _by_arm(table: pd.DataFrame | None, few: Few) -> pd.DataFrame | None:
    if table is None:
        return None
    is_share = table["people"].notna()
    shown = table.drop(columns="rarest").assign(variance=table["variance"].mask(is_share))
    for name in ("mean", "weighted_mean"):
        shown[name] = table[name].mask(is_share, _share(table[name], table["size"], few.mask))
    figures = ["mean", "variance", "weighted_mean"]
    hidden = few.in_rare_covariate(table) | few.mask.is_small(table["size"])
    shown = hide(coarsened(shown, figures), figures, hidden)
    # In a small arm, rounding would move a share by more than the imbalance that it is there to show.
    shown = hide(shown, ["weighted_mean"], is_share & (table["size"] < 10 * (few.mask.min_count or 0)))
    return few.mask.counts(few.mask.counts(shown, ["people"], hidden), ["size"])


def _balance(table: pd.DataFrame, few: Few) -> pd.DataFrame:
    shown = table[["covariate", "arm", "time", "smd_before", "smd_after", "flagged"]]
    shown = shown.round({"smd_before": 2, "smd_after": 2})
    return hide(shown, ["smd_before", "smd_after", "flagged"], few.in_rare_covariate(table))


def _totals(table: pd.DataFrame | None, few: Few, hidden: Any) -> pd.DataFrame | None:
    """Person-time falls short of the full follow-up by so much for each event, and so it goes with the events."""
    if table is None:
        return None
    mask = few.mask
    size = few.size_of(table.index.get_level_values("arm"))
    hidden = hidden | mask.is_small(table["events"]) | mask.is_small(size)
    times = ["person_time", "weighted_person_time"]
    shown = table.assign(weighted_events=mask.rounded(table["weighted_events"]))
    # As coarsely as counts: to at least the follow-up of `min_count` people.
    if mask.min_count != 1:
        shown[times] = table[times].apply(lambda time: _to_nearest(time, (mask.min_count or 1) * time / size))
    return mask.counts(hide(shown, [*times, "weighted_events"], hidden), ["events"], hidden)


def _to_nearest(values: pd.Series, least_step: pd.Series) -> pd.Series:
    """To a multiple of 1, 2 or 5 times a power of ten. Without a least step, to about three significant digits."""
    least_step = least_step.where(least_step > 0, values.where(values > 0, 1) / 500)
    power = 10 ** np.floor(np.log10(least_step))
    step = power * np.array([1, 2, 5, 10])[np.searchsorted([1, 2, 5], least_step / power)]
    return np.round(values / step) * step


def model(facts: Model, few: Few) -> Shown:
    mask = few.mask
    are_all = few.estimates.are_all
    shown: Shown = {name: getattr(facts, name) for name in ("percentiles", "break_even", "troubled")}
    shown["counts"] = facts.counts and {item: mask.shown(count) for item, count in facts.counts.items()}
    shown["by_arm"] = _by_arm(facts.by_arm, few)
    events = facts.events
    if events is not None:
        hidden = mask.is_small(events["people"]) | (are_all and not mask.is_small(events["people"]).any())
        if "outcome" in events.index.names:
            hidden |= events.index.get_level_values("outcome").isin(few.estimates.outcomes)
        shown["events"] = mask.counts(events[["events"]], ["events"], hidden)
        shown["totals"] = _totals(facts.totals, few, hidden)
    if facts.term_events is not None:
        shown["term_events"] = None if are_all else mask.counts(facts.term_events, ["with", "without"])
    if facts.rates is not None:
        shown["rates"] = _rates(facts.rates, mask, are_all)
    if facts.tests is not None:
        shown["tests"] = hide(coarsened(facts.tests, ["chi_square", "p_value"]), ["chi_square", "p_value"], are_all)
    if facts.deaths is not None:
        shown["deaths"] = facts.deaths.map(mask.shown)
    if facts.at_risk is not None and not facts.has_steps:
        shown["at_risk"] = partial(_at_risk, facts.at_risk, mask)
    return shown


def _rates(rates: pd.DataFrame, mask: SmallCountMask, are_all: bool) -> pd.DataFrame:
    is_thin = mask.is_small(rates["events"]) | mask.is_small(rates["people"])
    # Where no level has few events, and yet some cell has few people, it may be any of them.
    hidden = is_thin | (are_all and not mask.is_small(rates["events"]).any())
    shown = mask.counts(coarsened(rates[["events", "person_time"]], ["person_time"]), ["events"], hidden)
    return hide(shown, ["person_time"], is_text(shown["events"]))


def _at_risk(at_risk: Any, mask: SmallCountMask, times: Times = "all") -> pd.DataFrame:
    counts = at_risk(times)
    return mask.counts(counts, counts.columns)
