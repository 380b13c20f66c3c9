"""A trial's protocol in words, read off its steps."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skttemu._estimator.steps import is_own
from skttemu.trial.outcome import PooledLogitHazard
from skttemu.trial.strategies import Defer, Initiate, Never

from ._fitted_trial import FittedTrial
from ._text import changed_parameters, value_text

_ORDERS = {
    "exact": "A clone is censored at the very time that it deviates, and covariates change on their own dates.",
    "deviation_first": "A clone that deviates in a period is not at risk in it.",
    "event_first": "Adherence is checked at the end of each period, so an event in that period counts.",
}
_ASSUMPTIONS = (
    "The covariates hold every common cause of treatment, or loss, and the outcome; people of every kind could follow "
    "each strategy; the strategies are well defined; and the models are right."
)


def _strategy(strategy: Any, cloning: Any) -> str:
    if type(strategy) is Never:
        return "Take no treatment."
    if type(strategy) is Defer:
        return f"Take no treatment until time {value_text(cloning.grace_period)}, then take it or not."
    if type(strategy) is not Initiate:
        return f"The rules of {type(strategy).__name__}."
    drugs = "any treatment" if strategy.drugs is None else value_text(strategy.drugs)
    when = f"by time {value_text(cloning.grace_period)}"
    if strategy.window is not None:
        when = "after time {} and by time {}".format(*map(value_text, strategy.window))
    if strategy.timing == "uniform":
        when += ", at a time drawn evenly from those allowed"
    staying = "stay on it, " + ("switching allowed" if strategy.allow_switching else "without switching")
    return f"Start {drugs} {when}, then {staying if cloning.sustained else 'take it or not'}."


def _outcomes(model: Any, builder: Any) -> str:
    cause = getattr(model, "cause", None)
    event = "any event"
    if builder is not None:
        event = "death" if builder.outcome is None else f"the first of {value_text(builder.outcome)}"
    named = cause.items() if isinstance(cause, Mapping) else [(None, cause)]
    parts = [
        ("" if name is None else f"{name}: ") + (event if each is None else f"cause {value_text(each)}")
        for name, each in named
    ]
    total = getattr(model, "competing", None) == "total"
    others = "Other causes stay present, as competing events." if total else "Other causes censor follow-up."
    text = "; ".join(parts)
    return (
        (text if isinstance(cause, Mapping) else text[0].upper() + text[1:]) + "." + f" {others}" * (cause is not None)
    )


def _weights(step: Any, dated: bool) -> str:
    regression = "Logistic regression"
    if dated:
        regression += " for deviations at one moment, and Poisson regression for those at any time,"
    model = regression if step.model is None else value_text(step.model)
    sentences = [
        f"{model} on {value_text(step._formulas.adherence)}, per arm{' and rule' * (step.risk_set == 'at_risk')}."
    ]
    sentences += [f"Cross-fitted by person, with cv={value_text(step.cv)}."] * (step.cv is not None)
    sentences += ["Stabilised."] * bool(step.stabilize)
    capped = f"Truncated at quantile {value_text(step.truncate)}."
    sentences.append("Not truncated." if step.truncate is None else capped)
    loss = f"Loss to follow-up is modelled on {value_text(step.loss_formula or step._formulas.adherence)}."
    sentences.append("Loss to follow-up is taken as uninformative." if step.loss_col is None else loss)
    return " ".join(sentences)


def _model(model: Any) -> str:
    if not isinstance(model, PooledLogitHazard):
        return value_text(model)
    time = "a natural spline of time" if model.time_basis == "spline" else "a level for each period"
    adjusted = (
        "" if model.covariates is None else f", adjusted for and standardised over {value_text(model.covariates)}"
    )
    return f"Weighted pooled logistic regression on arm and {time}{adjusted}. For the curves, arm and time interact."


def intervals(trial: FittedTrial) -> str:
    """How the trial's intervals were made."""
    model = trial.model
    boot = trial.bootstrap
    if boot is not None:
        drawn = (
            "people"
            if boot.drawn_col_ in (None, "id", trial.cloning.id_col)
            else f"groups of people, by {boot.drawn_col_}"
        )
        return (
            f"95% {boot.ci} intervals from {boot.n_resamples:,} bootstrap samples of {drawn}, with every step refitted."
        )
    errors = "are clustered by person"
    if not isinstance(model, PooledLogitHazard) and not getattr(model, "by_cause", False):
        errors = "take clones for independent people"
    if (cluster := getattr(model, "cluster", None)) is not None:
        errors = f"are clustered by {value_text(cluster)}"
    return (
        f"95% Wald intervals from the outcome model, not bootstrapped. They {errors}, and treat the weights as known."
    )


def protocol(trial: FittedTrial, additions: Mapping[str, str]) -> pd.DataFrame:
    cloning = trial.cloning
    builder = trial.builder
    rows = {"Eligibility": "Everyone in the table that was given."}
    if builder is not None:
        rows["Eligibility"] = "; ".join(map(str, builder.attrition_["criterion"][1:])) + "."
        rows["Index record"] = value_text(builder.eligibility.index)
    for number, (arm, strategy) in enumerate(cloning.strategies_.items()):
        rows[f"Strategy: {arm}" + " (reference)" * (number == 0)] = _strategy(strategy, cloning)
    rows["Assignment"] = "Each person is cloned into every arm at time zero. A clone is censored when it deviates."
    horizon = trial.weighter.weight_summary_["time"].max()
    rows["Follow-up"] = (
        f"From {'time zero' if builder is None else 'the index date, in days'}, in periods of length "
        f"{cloning.period_length_:g}, to time {min(horizon, cloning.horizon or horizon):g} at most. "
        + _ORDERS[cloning.order_]
    )
    rows["Outcome"] = _outcomes(trial.model, builder)
    rows["Contrast"] = "The per-protocol effect: what would happen if everyone followed each strategy."
    rows |= {
        "Censoring weights": _weights(trial.weighter, cloning.order_ == "exact"),
        "Outcome model": _model(trial.model),
    }
    rows |= {"Intervals": intervals(trial), "Assumptions": _ASSUMPTIONS, **additions}
    return pd.DataFrame(rows.items(), columns=["component", "specification"])


def parameters(trial: FittedTrial) -> pd.DataFrame:
    """Those that differ from their defaults. Other libraries' steps may hold data, and are only named."""
    rows = []
    for step in trial.steps:
        given = changed_parameters(step) if is_own(step) else {}
        for name, value in given.items() or [("", "")]:
            items = value.items() if name == "covariates" and isinstance(value, Mapping) else [(None, value)]
            rows += [(type(step).__name__, name if k is None else f"{name}: {k}", value_text(v)) for k, v in items]
    return pd.DataFrame(rows, columns=["step", "parameter", "value"])
