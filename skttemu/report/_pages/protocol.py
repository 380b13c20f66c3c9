"""A trial's protocol in words, read off its steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._estimator.steps import is_own
from skttemu.models.cox import StratifiedCox
from skttemu.models.kaplan_meier import ExtendedKaplanMeier
from skttemu.registers.cohort.records import Records
from skttemu.report._fitted import Fitted, FittedTrial
from skttemu.report._text import changed_parameters, value_text
from skttemu.report._words import formula_words, time_words
from skttemu.report.labels import label, level_label, standard_unit, time_unit
from skttemu.trial.outcome import DoublyRobustRisk, PooledLogitHazard
from skttemu.trial.strategies import Defer, Initiate, Never

from .display import sentence

_ORDERS = {
    "exact": "A clone is censored at the very time that it deviates, and covariates change on their own dates.",
    "deviation_first": "A clone that deviates in a period is not at risk in it.",
    "event_first": "Adherence is checked at the end of each period, so an event in that period counts.",
}
POPULATIONS = {
    "everyone": "among everyone",
    "treated": "among the treated",
    "overlap": "among those who could well have had any treatment",
}
_ASSUMPTIONS = (
    "The covariates hold every common cause of treatment, or loss, and the outcome; people of every kind could follow "
    "each strategy; the strategies are well defined; and the models are right."
)


def _at(time: float) -> str:
    """Such as "day 90"."""
    unit = standard_unit()
    return time_words(time) if unit is None or time % 1 else f"{unit.removesuffix('s')} {time:g}"


def _length(time: float) -> str:
    return f"{time:g} units of time" if time_unit() is None else time_words(time)


def strategy_text(strategy: Any, cloning: Any) -> str:
    if type(strategy) is Never:
        return "Take no treatment."
    if type(strategy) is Defer and cloning.grace_period == 0:
        return "Take no treatment at time zero, then take it or not."
    if type(strategy) is Defer:
        return f"Take no treatment until {_at(cloning.grace_period)}, then take it or not."
    if type(strategy) is not Initiate:
        return f"The rules of {type(strategy).__name__}."
    drugs = "any treatment" if strategy.drugs is None else value_text(strategy.drugs)
    when = f"by {_at(cloning.grace_period)}" if cloning.grace_period else "at time zero"
    if strategy.window is not None:
        when = "after {} and by {}".format(*map(_at, strategy.window))
    if strategy.timing == "uniform":
        when += ", at a time drawn evenly from those allowed"
    staying = "stay on it, " + ("switching allowed" if strategy.allow_switching else "without switching")
    if not cloning.sustained:
        return f"Start {drugs} {when}, then take it or not."
    may_pause = strategy.stay_on == "after_grace" and (cloning.grace_period or strategy.window)
    return f"Start {drugs} {when}, then {staying}." + " Staying on it is checked from that deadline on." * bool(
        may_pause
    )


def _records_text(records: Any) -> str:
    if isinstance(records, Records) and set(changed_parameters(records)) <= {"table", "codes"}:
        return records.table if records.codes is None else f"{value_text(records.codes)} in {records.table}"
    return value_text(records)


def event_words(fit: Fitted) -> str:
    """What a question is about."""
    event = label("event", "death" if fit.builder is not None and fit.builder.outcome is None else "the event")
    cause = next((step.cause for step in reversed(fit.steps) if getattr(step, "cause", None) is not None), None)
    if isinstance(cause, Mapping):
        return "each outcome"
    return event if cause is None else f"{event} from the cause {' or '.join(map(label, as_list(cause)))}"


def competing_text(model: Any) -> str:
    total = getattr(model, "competing", None) == "total" or getattr(model, "by_cause", False)
    return "Other causes stay present, as competing events." if total else "Other causes censor follow-up."


def outcome_text(model: Any, builder: Any) -> str:
    cause = getattr(model, "cause", None)
    event = label("event", "any event")
    if builder is not None:
        event = "death" if builder.outcome is None else f"the first record of {_records_text(builder.outcome)}"
    named = cause.items() if isinstance(cause, Mapping) else [(None, cause)]
    sentences = []
    for name, each in named:
        text = event if each is None else f"{event} from the cause {' or '.join(map(value_text, as_list(each)))}"
        sentences.append(f"{sentence(text)}." if name is None else f"{label(name)}: {text}.")
    return " ".join(sentences if cause is None else [*sentences, competing_text(model)])


def _weight_options(step: Any) -> list[str]:
    """What the two weighters have in common."""
    sentences = [f"Cross-fitted by person, with cv={value_text(step.cv)}."] * (step.cv is not None)
    sentences += ["Stabilised."] * bool(step.stabilize)
    capped = f"Truncated at quantile {value_text(step.truncate)}."
    return [*sentences, "Not truncated." if step.truncate is None else capped]


def _weights(step: Any, dated: bool) -> str:
    regression = "Logistic regression"
    if dated:
        regression += " for deviations at one moment, and Poisson regression for those at any time,"
    model = regression if step.model is None else value_text(step.model)
    sentences = [
        f"{model} on {formula_words(step._formulas.adherence)}, per arm{' and rule' * (step.risk_set == 'at_risk')}."
    ]
    sentences += _weight_options(step)
    loss = f"Loss to follow-up is modelled on {formula_words(step.loss_formula or step._formulas.adherence)}."
    sentences.append("Loss to follow-up is taken as uninformative." if not as_list(step.loss_col) else loss)
    if len(as_list(step.loss_col)) > 1:
        sentences.append("Each kind of loss has its own model.")
    if any(str(rule).startswith("cause: ") for rule in step.censoring_["rule"]):
        sentences.append("Competing causes that censor are weighted for, on the same covariates and the treatment.")
    return " ".join(sentences)


def _model(model: Any, is_weighted: bool) -> str:
    if isinstance(model, DoublyRobustRisk):
        learner = "Logistic regression" if model.model is None else value_text(model.model)
        text = f"{learner} of the later risk on {formula_words(model.formula)}, working back from each time"
        return f"{text}, with the weighted residuals added." if is_weighted else f"{text}: the g-formula."
    weighted = "Weighted " if is_weighted else ""
    if isinstance(model, StratifiedCox) and model.formula is not None:
        strata = "" if model.strata is None else f", stratified by {formula_words(model.strata)}"
        return f"{weighted}Cox regression on {formula_words(model.formula)}{strata}."
    if isinstance(model, ExtendedKaplanMeier):
        by_cause = ", and Aalen-Johansen curves by cause" if model.by_cause else ""
        return f"{weighted}Kaplan-Meier curves{by_cause}."
    if not isinstance(model, PooledLogitHazard):
        return value_text(model)
    time = "a natural spline of time" if model.time_basis == "spline" else "a level for each period"
    if model.time_formula is not None:
        time = f"the terms of time {value_text(model.time_formula)}"
    adjusted = (
        "" if model.covariates is None else f", adjusted for and standardised over {formula_words(model.covariates)}"
    )
    curves = " For the curves, arm and time interact." * (model.time_formula is None)
    return f"{'Weighted pooled' if is_weighted else 'Pooled'} logistic regression on arm and {time}{adjusted}.{curves}"


def bootstrap_intervals(boot: Any, steps: list[Any]) -> str:
    are_people = boot.drawn_col_ in (None, "id", *(getattr(step, "id_col", None) for step in steps))
    drawn = "people" if are_people else f"groups of people, by {boot.drawn_col_}"
    return f"95% {boot.ci} intervals from {boot.n_resamples:,} bootstrap samples of {drawn}, with every step refitted."


def intervals(trial: FittedTrial) -> str:
    """How the trial's intervals were made."""
    model = trial.model
    if trial.bootstrap is not None:
        return bootstrap_intervals(trial.bootstrap, trial.steps)
    if isinstance(model, DoublyRobustRisk):
        if model.weighter is None:
            return "missing, since the g-formula needs a bootstrap."
        return "95% Wald intervals from the influence function, clustered by person."
    errors = "are clustered by person"
    if not isinstance(model, PooledLogitHazard) and not getattr(model, "by_cause", False):
        errors = f"take {'clones' if trial.cloning else 'rows'} for independent people"
    if (cluster := getattr(model, "cluster", None)) is not None:
        errors = f"are clustered by {formula_words(cluster)}"
    kind = "log-log intervals of the risks alone," if isinstance(model, ExtendedKaplanMeier) else "Wald intervals"
    return f"95% {kind} from the outcome model, not bootstrapped. They {errors}, and treat the weights as known."


def _treatment_weights(step: Any) -> str:
    if not step.formula:
        return "None."
    model = "Logistic regression" if step.model is None else value_text(step.model)
    sentences = [f"{model} of the treatment at time zero on {formula_words(step.formula)}."]
    return " ".join(sentences + _weight_options(step))


def _trials(step: Any) -> str:
    text = f"A trial starts every {_length(step.period_length_)}, with everyone who is "
    text += "followed then" if step.eligible_col is None else f"marked in {value_text(step.eligible_col)} then"
    if step.washout is not None:
        text += " and not treated before" if step.washout == np.inf else f" and untreated for {_length(step.washout)}"
    return f"{text}. The {len(step.trials_)} trials are pooled, and a person may be in several."


def _assignment(trial: FittedTrial) -> dict[str, str]:
    if (cloning := trial.cloning) is None:
        arms = trial.model.totals_.index.unique("arm") if trial.propensity is None else trial.propensity.arms_
        names = ", ".join(level_label("arm", value_text(arm)) for arm in arms)
        return {
            "Assignment": f"People are in the arm of their treatment at time zero: {names}. The first is the reference."
        }
    rows = {}
    for number, (arm, strategy) in enumerate(cloning.strategies_.items()):
        rows[f"Strategy: {level_label('arm', arm)}" + " (reference)" * (number == 0)] = strategy_text(strategy, cloning)
    rows["Assignment"] = "Each person is cloned into every arm at time zero. A clone is censored when it deviates."
    return rows


def _follow_up(trial: FittedTrial) -> str:
    origin = "time zero" if trial.builder is None else "the index date"
    origin = origin if trial.sequential is None else "the start of each trial"
    horizon = trial.at_horizon["time"].max()
    if (cloning := trial.cloning) is None:
        return f"From {origin}." if np.isnan(horizon) else f"From {origin}, to {_at(horizon)} at most."
    if trial.weighter is not None:
        horizon = trial.weighter.weight_summary_["time"].max()
    horizon = np.fmin(horizon, cloning.horizon or np.nan)
    until = "" if np.isnan(horizon) else f", to {_at(horizon)} at most"
    return f"From {origin}, in periods of {_length(cloning.period_length_)}{until}. {_ORDERS[cloning.order_]}"


def _contrast(trial: FittedTrial) -> str:
    whose = POPULATIONS["everyone" if trial.propensity is None else trial.propensity.population]
    if trial.cloning is not None:
        among = "" if trial.propensity is None else f" {whose}"
        return f"The per-protocol effect{among}: what would happen if everyone followed each strategy."
    return f"The effect of the treatment at time zero, whatever follows, as in an intention-to-treat analysis, {whose}."


def eligibility(builder: Any) -> dict[str, str]:
    if builder is None:
        return {"Eligibility": "Everyone in the table that was given."}
    criteria = "; ".join(map(label, builder.attrition_["criterion"][1:]))
    return {"Eligibility": f"{criteria}.", "Index record": _records_text(builder.eligibility.index)}


def protocol(trial: FittedTrial, additions: Mapping[str, str]) -> pd.DataFrame:
    builder = trial.builder
    rows = eligibility(builder)
    if trial.sequential is not None:
        rows["Trials"] = _trials(trial.sequential)
    rows |= _assignment(trial)
    rows |= {
        "Follow-up": _follow_up(trial),
        "Outcome": outcome_text(trial.model, builder),
        "Contrast": _contrast(trial),
    }
    if trial.propensity is not None:
        rows["Treatment weights"] = _treatment_weights(trial.propensity)
    rows["Censoring weights"] = "None." if trial.censoring is None else _weights(trial.censoring, trial.is_dated)
    rows["Outcome model"] = _model(trial.model, trial.weighter is not None)
    rows |= {"Intervals": intervals(trial), "Assumptions": _ASSUMPTIONS, **additions}
    return pd.DataFrame(rows.items(), columns=["component", "specification"])


def parameters(fit: Fitted) -> pd.DataFrame:
    """Those that differ from their defaults. Other libraries' steps may hold data, and are only named."""
    rows = []
    for step in fit.steps:
        given = changed_parameters(step) if is_own(step) else {}
        for name, value in given.items() or [("", "")]:
            items = value.items() if name == "covariates" and isinstance(value, Mapping) else [(None, value)]
            rows += [(type(step).__name__, name if k is None else f"{name}: {k}", value_text(v)) for k, v in items]
    return pd.DataFrame(rows, columns=["step", "parameter", "value"])
