"""An analysis as it may be shown.

Reports and tables are drawn from what `gate` returns, and from nothing else. Under `min_count` every aggregate is
blanked, and only those that have a rule here come back. So a fact that is added later is withheld until it gets one.
"""

from dataclasses import fields, replace
from functools import cache, partial
from typing import Any, TypeVar

import pandas as pd

from skttemu._common.exceptions import collect_warnings
from skttemu._common.types import Times
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.description.facts import Subgroups
from skttemu._estimator.results.summary import VALUES
from skttemu.report._disclosure import SmallCountMask, hide, is_text

from . import _aggregates as rules
from ._estimates import HiddenEstimates
from ._warnings import in_plain_words

T = TypeVar("T")


def gate(result: Any, min_count: int | None) -> Analysis:
    """Its warnings are in plain words, and it has no id. Under `min_count`, a figure that may not be shown is text."""
    return _gated(describe(result), SmallCountMask(min_count), is_hidden=False, horizon=None)


def _gated(analysis: Analysis, mask: SmallCountMask, is_hidden: bool, horizon: float | None) -> Analysis:
    """A subgroup has the `horizon` that all share, and `is_hidden` if another's counts are small."""
    shown = analysis if mask.min_count is None else _masked(analysis, mask, is_hidden, horizon)
    parts = shown.parts
    if mask.min_count is None:
        parts = {key: _gated(part, mask, False, None) for key, part in analysis.parts.items()}
    # An error's text, and the examples of contradictions, may quote ids.
    failures = {key: error.split(":")[0] for key, error in analysis.failures.items()}
    cohort = shown.cohort and replace(shown.cohort, contradictions=shown.cohort.contradictions.drop(columns="examples"))
    steps = in_plain_words(analysis, mask, is_hidden)
    return replace(shown, steps=steps, cohort=cohort, parts=parts, failures=failures)


def _only(facts: T | None, rule: Any, *arguments: Any) -> T | None:
    """The settings among these facts, and the aggregates that `rule` gives."""
    if facts is None:
        return None
    blank = {each.name: None for each in fields(facts) if not each.metadata.get("setting")}  # type: ignore[arg-type]
    return replace(facts, **blank | rule(facts, *arguments))  # type: ignore[type-var]


def _masked(analysis: Analysis, mask: SmallCountMask, is_hidden: bool, horizon: float | None) -> Analysis:
    if analysis.subgroups is not None:
        return _masked_subgroups(analysis, analysis.subgroups, mask, is_hidden)
    if analysis.grid is not None:
        parts = {key: _gated(part, mask, is_hidden, horizon) for key, part in analysis.parts.items()}
        return Analysis(grid=_only(analysis.grid, lambda _: {}), parts=parts)
    estimates = HiddenEstimates.of(analysis, mask, is_hidden, horizon)
    few = rules.Few.of(analysis, mask, estimates)
    return Analysis(
        summary=estimates.masking(analysis.summary),
        model_summary=estimates.masking(analysis.model_summary),
        cohort=_only(analysis.cohort, rules.cohort, mask),
        trials=_only(analysis.trials, rules.trials, mask),
        arms=_only(analysis.arms, rules.arms, few),
        treatment_weights=_only(analysis.treatment_weights, rules.weights, few),
        censoring_weights=_only(analysis.censoring_weights, rules.weights, few),
        model=_only(analysis.model, rules.model, few) or analysis.model,
        imputations=_only(analysis.imputations, rules.imputations, mask),
        resamples=_only(analysis.resamples, rules.resamples),
    )


def _masked_subgroups(analysis: Analysis, subgroups: Subgroups, mask: SmallCountMask, is_hidden: bool) -> Analysis:
    """With the whole cohort's result, the other levels of a column would give away one that has a small count."""
    common = subgroups.common_times(None)
    horizon = None if common is None else common[0]

    @cache
    def hides(key: Any, times: Any) -> bool:
        times = list(times) if isinstance(times, tuple) else times
        with collect_warnings():
            own = _gated(analysis.parts[key], mask, False, horizon).plain
            return any(is_text(plain.summary(subgroups.common_times(times))["estimate"]).any() for plain in own)

    def thin_columns(times: Any) -> set[Any]:
        times = tuple(times) if pd.api.types.is_list_like(times) else times
        counts = subgroups.counts
        thin = set(counts["by"][mask.is_small(counts["people"]) | mask.is_small(counts["events"]) | is_hidden])
        return thin | {key[0] for key in analysis.parts if hides(key, times)}

    def masked(table_at: Any, names: list[str], times: Times = None, *level: float) -> pd.DataFrame:
        times = None if isinstance(times, str) else times
        table = table_at(times, *level)
        return hide(table, names, table["by"].isin(thin_columns(times)))

    thin = thin_columns(None)
    counts = mask.counts(subgroups.counts, ["people"])
    shown = {
        "counts": mask.counts(counts, ["events"], counts["by"].isin(thin).to_numpy()),
        "heterogeneity": partial(masked, subgroups.heterogeneity, ["statistic", "p_value"]),
    }
    return Analysis(
        summary=partial(masked, analysis.summary, VALUES),
        subgroups=_only(subgroups, lambda _: shown),
        parts={key: _gated(part, mask, key[0] in thin, horizon) for key, part in analysis.parts.items()},
    )
