"""A study's protocol in words, read off what its steps say of themselves."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import MEDIAN, Arms, Cohort, Trials
from skttemu.report._text import changed_parameters, value_text
from skttemu.report._words import ending_words, length_words, listed, quoted, time_words
from skttemu.report.labels import label, level_label, standard_unit
from skttemu.trial.strategies import Continue, Defer, Discontinue, Initiate, InitiateWhen, Never

from .methods import POPULATIONS, intervals, other_steps, outcome_model_text, weighting_rows
from .outcomes import competing_text, outcome_text, records_text

FOR_THE_AUTHORS = "For the authors to write."
_ORDERS = {
    "exact": "A clone is censored at the very time that it deviates, and covariates change on their own dates.",
    "deviation_first": "A clone that deviates in a period is not at risk in it.",
    "event_first": "Adherence is checked at the end of each period, so an event in that period counts.",
}
_ASSUMPTIONS = (
    "Conditional exchangeability: the covariates hold every common cause of treatment, or loss, and the outcome. "
    "Positivity: people of every kind could follow each strategy. Consistency: the strategies are well defined. "
    "The models are correctly specified."
)


def _at(time: float) -> str:
    """Such as "day 90"."""
    unit = standard_unit()
    return time_words(time) if unit is None or time % 1 else f"{unit.removesuffix('s')} {time:g}"


def strategy_text(strategy: Any, arms: Arms) -> str:
    grace = arms.grace_period or 0
    if type(strategy) is Never:
        return "Take no treatment."
    if type(strategy) is Defer:
        return f"Take no treatment {f'until {_at(grace)}' if grace else 'at time zero'}, then take it or not."
    when = f"by {_at(grace)}" if grace else "at time zero"
    if type(strategy) is Discontinue:
        return f"Stop treatment {when}, then {'stay off it' if arms.sustained else 'take it or not'}."
    if type(strategy) not in (Initiate, InitiateWhen, Continue):
        return _own_strategy_text(strategy)
    drugs = "any treatment" if strategy.drugs is None else value_text(strategy.drugs)
    switching = "switching allowed" if strategy.allow_switching else "without switching"
    then = f"stay on it, {switching}" if arms.sustained else "take it or not"
    if type(strategy) is Continue:
        return f"Be on {drugs} at time zero, then {then}."
    if type(strategy) is InitiateWhen:
        when = f"within {length_words(strategy.within)} of when" if strategy.within else "as soon as"
        return f"Start {drugs} {when} {quoted(strategy.condition)} first holds, and not before, then {then}."
    if strategy.window is not None:
        when = "after {} and by {}".format(*map(_at, strategy.window))
    if strategy.timing == "uniform":
        when += ", at a time drawn evenly from those allowed"
    text = f"Start {drugs} {when}, then {then}."
    if strategy.duration is not None:
        text += f" Stop {length_words(strategy.duration)} after starting, and stay off it."
    may_pause = arms.sustained and strategy.stay_on == "after_grace" and bool(grace or strategy.window)
    return text + " Staying on it is checked from the deadline on." * may_pause


def _own_strategy_text(strategy: Any) -> str:
    kind = type(strategy)
    name = value_text(strategy).removesuffix("()")
    described = inspect.cleandoc(vars(kind).get("__doc__") or "").partition("\n\n")[0].replace("\n", " ")
    if not described or described.startswith(f"{kind.__name__}("):  # a dataclass writes its signature there
        return f"The rules of {name}, which the authors must define."
    return f"The rules of {name}, which its author describes as: {quoted(described)}"


def _trials(trials: Trials) -> str:
    text = f"A trial starts every {length_words(trials.period_length)}, with everyone who is "
    text += "followed then" if trials.eligible_col is None else "marked as eligible then"
    if trials.washout is not None:
        text += (
            " and not treated before"
            if trials.washout == np.inf
            else f" and untreated for {length_words(trials.washout)}"
        )
    return f"{text}. The {len(trials.sizes)} trials are pooled, and a person may be in several."


def _assignment(analysis: Analysis) -> dict[str, str]:
    cloning = analysis.cloning
    if cloning is not None:
        rows = {
            f"Strategy: {level_label('arm', arm)}" + " (reference)" * (number == 0): strategy_text(strategy, cloning)
            for number, (arm, strategy) in enumerate(cloning.strategies.items())
        }
        return rows | {
            "Assignment": "Each person is cloned into every arm at time zero. A clone is censored when it deviates."
        }
    if analysis.arms is not None:
        how, arms = "the arm of their treatment at time zero", analysis.arms.names
    elif analysis.is_trial:
        how, arms = "the arm that the table gives them", analysis.model.totals.index.unique("arm")
    else:
        return {}
    names = ", ".join(level_label("arm", value_text(arm)) for arm in arms)
    return {"Assignment": f"People are in {how}: {names}. The first is the reference."}


def follow_up_text(analysis: Analysis) -> str:
    origin = "time zero"
    cohort = analysis.cohort
    if cohort is not None and not analysis.unknown_steps:
        origin = "the day after the index date" if cohort.begins_next_day else "the index date"
    origin = origin if analysis.trials is None else "the start of each trial"
    horizon = analysis.model.horizon
    if np.isnan(horizon) and analysis.censoring_weights is not None:
        horizon = analysis.censoring_weights.summary["time"].max()
    cloning = analysis.cloning
    horizon = np.fmin(horizon, (analysis.arms and analysis.arms.horizon) or np.nan)
    periods = "" if cloning is None else f", in periods of {length_words(cloning.period_length or 1)}"
    until = "" if np.isnan(horizon) else f", to {_at(horizon)} at most"
    sentences = [f"From {origin}{periods}{until}.", _ORDERS[cloning.order] if cloning else "", landmark_text(analysis)]
    return " ".join(filter(None, sentences))


def landmark_text(analysis: Analysis) -> str:
    landmark = analysis.model.settings.get("origin") if analysis.model.design == "kaplan-meier" else None
    if not landmark:
        return ""
    return f"The curves start at a landmark, {_at(landmark)}, so the risks are among those who had no event by then."


def _contrast(trial: Analysis) -> str:
    whose = POPULATIONS[trial.arms.population if trial.arms else "everyone"]
    if trial.cloning is not None:
        among = "" if trial.treatment_weights is None else f" {whose}"
        return f"The per-protocol effect{among}: what would happen if everyone followed each strategy."
    if trial.treatment_weights is not None and (trial.treatment_weights.matching or {}).get("censor_sets"):
        return f"The effect of starting treatment against staying untreated, {whose}."
    if trial.arms is None:
        return "The contrast between the table's arms, whatever follows time zero."
    return f"The effect of the treatment at time zero, whatever follows, as in an intention-to-treat analysis, {whose}."


def _registers(cohort: Cohort) -> str:
    first, last = cohort.index_years
    years = f"in {first}" if first == last else f"from {first} to {last}"
    return (
        f"{listed(cohort.registers).capitalize()}. Index dates fall {years}, and the study ends on {cohort.study_end}."
    )


def _treatment(rules: Any) -> str:
    drugs = rules.drugs if isinstance(rules.drugs, Mapping) else {None: rules.drugs}
    codes = [
        value_text(codes) if name is None else f"{value_text(codes)} ({label(name)})" for name, codes in drugs.items()
    ]
    text = f"Records of {listed(codes)} in {rules.table}"
    if rules.supply is None:
        text += f", joined into episodes where they are at most {rules.gap} days apart."
    else:
        days = (
            f"the days in its column {quoted(rules.supply)}"
            if isinstance(rules.supply, str)
            else value_text(rules.supply)
        )
        text += f". Each covers {days}{' days' * isinstance(rules.supply, int)}."
        text += f" A gap of up to {rules.gap} days does not end an episode." * bool(rules.gap)
    return text + " The appendix has its other rules." * bool(
        set(changed_parameters(rules)) - {"drugs", "supply", "gap"}
    )


def design_rows(analysis: Analysis) -> dict[str, str]:
    """Who was studied, and how they came into any arms."""
    cohort = analysis.cohort
    if cohort is None:
        chosen = ", but for any whom the other steps leave out" * bool(analysis.unknown_steps)
        rows = {"Eligibility": f"Everyone in the table that was given{chosen}."}
    else:
        criteria = ". ".join(map(label, cohort.attrition["criterion"][1:]))
        rows = {
            "Registers": _registers(cohort),
            "Eligibility": f"{criteria}.",
            "Index record": records_text(cohort.index),
        }
        if cohort.treatment is not None:
            rows["Treatment"] = _treatment(cohort.treatment)
    rows |= other_steps(analysis)
    if analysis.trials is not None:
        rows["Trials"] = _trials(analysis.trials)
    return rows | _assignment(analysis)


def outcome_rows(analysis: Analysis) -> dict[str, str]:
    return {"Outcome": f"{outcome_text(analysis)} {competing_text(analysis)}".strip()}


def protocol(trial: Analysis, additions: Mapping[str, str]) -> pd.DataFrame:
    rows = {"Data source": FOR_THE_AUTHORS} | design_rows(trial) | {"Follow-up": follow_up_text(trial)}
    if trial.arms is not None and trial.arms.endings is not None:
        ways = [ending_words(way).removeprefix("censored: ") for way in trial.arms.endings.columns if way != MEDIAN]
        rows["End of follow-up"] = f"When one of these is first true of a person: {'; '.join(ways)}."
    rows |= outcome_rows(trial) | {"Contrast": _contrast(trial)} | weighting_rows(trial)
    rows.setdefault("Censoring weights", "None.")
    rows |= {"Outcome model": outcome_model_text(trial), "Intervals": intervals(trial), "Assumptions": _ASSUMPTIONS}
    return pd.DataFrame({**rows, **additions}.items(), columns=["component", "specification"])
