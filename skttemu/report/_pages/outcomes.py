"""What the outcome is, and what was done about competing events."""

import re
from collections.abc import Mapping
from typing import Any

from skttemu._common.arguments import as_list
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import Model
from skttemu.registers.cohort.records import Records
from skttemu.report._text import changed_parameters, value_text
from skttemu.report._words import listed, quoted
from skttemu.report.labels import label

from .display import sentence


def records_text(records: Any) -> str:
    if isinstance(records, list):
        return " or ".join(map(records_text, records))
    if isinstance(records, Records) and set(changed_parameters(records)) <= {"table", "codes"}:
        return records.table if records.codes is None else f"{value_text(records.codes)} in {records.table}"
    return value_text(records)


def _either(causes: Any) -> str:
    return " or ".join(label(cause, value_text(cause)) for cause in as_list(causes))


def event_words(analysis: Analysis) -> str:
    """What a question is about."""
    cohort = analysis.cohort
    cause = analysis.model.cause
    is_death = cohort is not None and not cohort.outcomes
    event = label("event", "death" if is_death else "the event")
    if isinstance(cause, Mapping):
        return "each outcome"
    if cohort is not None and as_list(cause) == ["outcome"] and "outcome" in cohort.outcomes:
        return label("outcome", label("event", "the outcome"))
    if cause is not None:
        return f"{event} from the cause {_either(cause)}"
    if cohort is not None and cohort.outcomes and cohort.death_is_event and not re.search("death", event, re.I):
        return f"{label('event', 'the outcome')} or death"
    return event


def _definition(analysis: Analysis, cause: Any) -> str:
    """Of the events of these causes; of all, if there are none."""
    cohort = analysis.cohort
    if cohort is None or not cohort.outcomes:
        event = label("event", "any event") if cohort is None else "death"
        return event if cause is None else f"{event} from the cause {_either(cause)}"
    chosen = [records for name, records in cohort.outcomes.items() if cause is None or name in as_list(cause)]
    parts = [f"the first record of {records_text(records)}" for records in chosen]
    deaths = [name for name in as_list(cause) if name not in cohort.outcomes]
    if deaths:
        parts.append("death" if deaths == ["death"] else f"death from the cause {_either(deaths)}")
    elif cause is None and cohort.death_is_event:
        parts.append("death")
    from_time_zero = ", from time zero on" * bool(chosen)
    return ", or ".join(parts) + ", whichever comes first" * (len(parts) > 1) + from_time_zero


def outcome_text(analysis: Analysis) -> str:
    cause = analysis.model.cause
    if isinstance(cause, Mapping):
        return " ".join(f"{label(name)}: {_definition(analysis, each)}." for name, each in cause.items())
    return f"{sentence(_definition(analysis, cause))}."


def _has_other_causes(model: Model) -> bool:
    """Whether some outcome leaves out a cause that events have."""
    outcomes = model.cause.values() if isinstance(model.cause, Mapping) else [model.cause]
    return any(each is not None and set(model.causes_of_events) - set(as_list(each)) for each in outcomes)


def competing_text(analysis: Analysis) -> str:
    """Empty if no event competes with the outcome."""
    model = analysis.model
    sentences = []
    if _has_other_causes(model) and not isinstance(model.cause, Mapping):
        others = [label(cause) for cause in model.causes_of_events if cause not in as_list(model.cause)]
        sentences.append(f"The other {'causes are' if len(others) > 1 else 'cause is'} {listed(others)}.")
    if _has_other_causes(model) and model.competes:
        sentences.append("Other causes stay present, as competing events, so a risk is a cumulative incidence.")
    elif _has_other_causes(model):
        sentences.append("Other causes censor follow-up, so the estimates are for a world without them.")
    censoring = [label(cause, "death" if cause == "death" else quoted(cause)) for cause in model.causes_of_censoring]
    if censoring:
        sentences.append(
            f"Follow-up is censored at {listed(censoring)}, so the estimates are for a world without that."
        )
        sentences.append("A risk is then higher than the share who had the outcome.")
    if censoring or (sentences and not model.competes):
        weights = analysis.censoring_weights
        is_weighted = weights is not None and "competing" in weights.models
        sentences.append(
            "Weights account for that censoring." if is_weighted else "That censoring is taken as uninformative."
        )
    return " ".join(sentences)


def hazard_ratio_text(model: Model) -> str:
    """Which hazard ratio it is. Empty for the ordinary one."""
    if model.design not in ("pooled logit", "cox"):
        return ""
    sentences = []
    if _has_other_causes(model):
        kind = "subdistribution hazard ratio, as in Fine and Gray's model" if model.competes else "cause-specific one"
        sentences.append(f"The hazard ratio of a single cause is a {kind}.")
    if model.design == "pooled logit" and model.variables:
        sentences.append("The hazard ratio is conditional on the covariates, while the risks are standardised.")
    return " ".join(sentences)
