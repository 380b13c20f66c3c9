"""What the TARGET statement asks for: the trial beside its emulation, definitions, missing values, the checklist."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu.registers.cohort.covariates import Count, Flag, Latest, Recent
from skttemu.registers.cohort.records import Records
from skttemu.report._pages.document import File, Listing, Part, Sections
from skttemu.report._pages.outcomes import outcome_text, records_text
from skttemu.report._pages.protocol import FOR_THE_AUTHORS, follow_up_text, protocol
from skttemu.report._text import value_text
from skttemu.report._words import column_words, count_text, quoted

_SAME = "The same."
_OF_THE_INDEX_DATE = {
    "age": "Age in years on the index date.",
    "year": "The year of the index date.",
    "calendar_time": "The index date, in decimal years.",
}
# Each item's topic, and the tables that answer it. An item without any is the authors' to write.
_ITEMS: dict[str, list[str]] = {
    "Abstract": [],
    "Background": [],
    "Causal question": ["main"],
    "Rationale for the emulation": [],
    "Data sources": ["target_trial"],
    "Specification of the target trial": ["target_trial"],
    "Its emulation": ["target_trial", "definitions"],
    "Selection of participants": ["eligibility", "people", "flow"],
    "Baseline characteristics": ["baseline_by_arm"],
    "Length of follow-up, and why it ended": ["endings"],
    "Missing data": ["missing"],
    "Outcomes": ["rates", "main"],
    "Effect estimates": ["main", "effects"],
    "Additional analyses": ["subgroups", "sensitivity", "calibration"],
    "Interpretation": [],
    "Limitations": [],
    "Ethics": [],
    "Registration": [],
    "Sharing of data and code": [],
    "Funding": [],
    "Conflicts of interest": [],
}


def protocol_parts(trial: Analysis, additions: Mapping[str, str]) -> list[Part]:
    emulation = protocol(trial, additions)
    target = [_in_the_target_trial(trial, component, text) for component, text in emulation.to_numpy()]
    both = emulation.rename(columns={"specification": "emulation"})
    both.insert(1, "target_trial", target)
    both["emulation"] = both["emulation"].mask(both["emulation"] == both["target_trial"], _SAME)
    note = "The target trial is the randomised trial that one would run to answer the question."
    return [Listing("target_trial", "The trial as specified", both, note=note), File("protocol", emulation)]


def _in_the_target_trial(trial: Analysis, component: str, emulation: str) -> str:
    if component.startswith("Strategy: ") or component in ("Eligibility", "Contrast"):
        return emulation
    arms = "strategy" if trial.cloning else "treatment"
    texts = {
        "Assignment": f"People are randomised to a {arms} at time zero, and know which.",
        "Follow-up": "From randomisation"
        + "".join(follow_up_text(trial).partition(", to ")[1:]).partition(". ")[0].rstrip(".")
        + ".",
        "Outcome": outcome_text(trial),
        "Matching": "None, since randomisation makes the arms alike.",
        "Treatment weights": "None, since randomisation makes the arms alike.",
        "Censoring weights": "Needed for those who deviate or are lost." if trial.cloning else "Needed for those lost.",
    }
    return texts.get(component, "")


def _definition(covariate: Any) -> str:
    """Of one that was built from the registers."""
    if not isinstance(covariate, Records):
        return value_text(covariate)
    records = records_text(Records(covariate.table, covariate.codes, where=covariate.where))
    if isinstance(covariate, (Flag, Count)):
        days = f" {covariate.lookback} days" if isinstance(covariate.lookback, int) else f" {covariate.lookback}"
        when = "at any time" if covariate.lookback is None else f"in the{days}"
        what = "Any record" if isinstance(covariate, Flag) else "The number of records"
        return f"{what} of {records}, {when} before the index date."
    if isinstance(covariate, Recent):
        window = "period" if covariate.window is None else f"{covariate.window} days"
        return f"Any record of {records} in the previous {window}; it changes over time."
    if isinstance(covariate, Latest):
        when = "before the index date" if covariate.baseline else "so far; it changes over time"
        return f"The latest {quoted(column_words(covariate.column))} of {records} {when}."
    return value_text(covariate)


def variables(trial: Analysis) -> list[str]:
    """The columns that the fitted models read."""
    names = list(trial.model.variables)
    for weights in filter(None, [trial.treatment_weights, trial.censoring_weights]):
        names += [name.partition("[")[0] for name in weights.baseline["covariate"]] if weights.models else []
    return list(dict.fromkeys(names))


def covariate_parts(trial: Analysis) -> list[Part]:
    names = variables(trial)
    if not names:
        return []
    built = {} if trial.cohort is None else trial.cohort.covariates
    given = "A column of the table" if trial.cohort is None else "From the people file, or added by a step"
    known = {} if trial.cohort is None or trial.unknown_steps else dict(_OF_THE_INDEX_DATE)
    known |= {name: _definition(covariate) for name, covariate in built.items()}
    texts = [known.get(name, f"{given}. {FOR_THE_AUTHORS}") for name in names]
    definitions = pd.DataFrame({"covariate": names, "definition": texts})
    return [Listing("definitions", "Definitions of the covariates", definitions), *missing_values(trial)]


def missing_values(analysis: Analysis, suffix: str = "") -> list[Part]:
    imputed = [] if analysis.imputations is None else analysis.imputations.n_missing.index
    names = list(dict.fromkeys([*variables(analysis), *imputed]))
    if not names or not (analysis.is_trial or len(imputed)):
        return []
    table = pd.DataFrame(
        [(name, *_missing(analysis, name)) for name in names], columns=["covariate", "missing", "handling"]
    )
    note = "What was done to the data before the first step is not known here."
    return [Listing(f"missing{suffix}", "Missing values, and what was done about them", table, note=note)]


def _missing(trial: Analysis, name: str) -> tuple[str, str]:
    imputations = trial.imputations
    if imputations is not None:
        if imputations.are_given:
            return "not known", "Multiple imputation, done elsewhere."
        count = imputations.n_missing.get(name)
        if count:
            return count_text(count), "Multiple imputation."
    if trial.unknown_steps:
        return "not known", "None reached the models, but another step may have filled them in or left people out."
    if trial.cohort is None or name not in trial.cohort.n_with_default:
        return "0", "None is needed. The models refuse a missing value."
    covariate = trial.cohort.covariates[name]
    default = getattr(covariate, "value", covariate).default
    count = count_text(trial.cohort.n_with_default[name])
    if default is None:
        return count, "None is needed. The models refuse a missing value."
    return (
        count,
        f"Those without a record got the value {value_text(default)}. This counts all who have it at time zero.",
    )


def checklist(opening: list[Part], sections: Sections, appendix: Sections, additions: Mapping[str, str]) -> Listing:
    places: dict[str, str] = {}
    for prefix, parts in {"": [("", opening), *sections], "A": appendix}.items():
        tables = [part for _, section in parts for part in section if isinstance(part, Listing)]
        places |= {table.name: f"Table {prefix}{number}" for number, table in enumerate(tables, start=1)}
    rows = []
    for item, (topic, names) in enumerate(_ITEMS.items(), start=1):
        where = ", ".join(places[name] for name in names if name in places)
        if topic == "Causal question":
            where = "The first page"
        if topic == "Data sources" and "Data source" not in additions:
            where = ""
        rows.append((item, topic, where or FOR_THE_AUTHORS))
    table = pd.DataFrame(rows, columns=["item", "topic", "where"])
    note = (
        "The topics are abridged from Cashin AG, Hansford HJ, Hernan MA, et al., JAMA 2025;334:1084-1093. Check the "
        "wording and sub-items there."
    )
    return Listing("checklist", "The TARGET statement's items, and where each is", table, note=note)
