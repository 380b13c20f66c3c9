"""How an analysis was weighted and modelled, and how its intervals were made."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import Imputations, Model, Resamples, Weights
from skttemu._table.columns import MATCHED_SET_COL
from skttemu.report._text import value_text
from skttemu.report._words import count_text, formula_words, listed

from .outcomes import hazard_ratio_text

POPULATIONS = {
    "everyone": "among everyone",
    "treated": "among the treated",
    "matched": "among the treated who were matched",
    "overlap": "among those who could well have had any treatment",
}


def has_own_weights(analysis: Analysis) -> bool:
    """Whether the table came with weights, of which no step can say how they were made."""
    if analysis.arms is not None and analysis.arms.has_own_weights:
        return True
    has_weighter = analysis.weights is not None and bool(analysis.weights.models or analysis.balancing.models)  # type: ignore[union-attr]
    return analysis.model.is_weighted and not has_weighter


def weighting_rows(analysis: Analysis) -> dict[str, str]:
    rows = {} if analysis.imputations is None else {"Missing values": _imputation(analysis.imputations)}
    if has_own_weights(analysis):
        rows["Given weights"] = "The table came with weights, and they are used. How they were made is not known here."
    treatment = analysis.treatment_weights
    if treatment is not None:
        population = POPULATIONS[analysis.arms.population if analysis.arms else "everyone"]
        if treatment.matching is None:
            rows["Treatment weights"] = _treatment_weights(treatment, population)
        else:
            rows["Matching"] = _matching(treatment, treatment.matching, analysis)
    if analysis.censoring_weights is not None:
        rows["Censoring weights"] = _censoring_weights(
            analysis.censoring_weights, treatment is not None and treatment.is_time_varying
        )
    return rows


def other_steps(analysis: Analysis) -> dict[str, str]:
    names = analysis.unknown_steps
    if not names:
        return {}
    return {
        "Other steps": f"The table also passed through {listed(names)}. What that did is not known here: it may have "
        "chosen people, moved time zero, or changed values or weights."
    }


def _imputation(facts: Imputations) -> str:
    how = "by chained equations" if facts.imputer is None else f"by {value_text(facts.imputer)}"
    made = (
        f"Baseline covariates were imputed {facts.n_imputations} times {how}, "
        "from the other covariates, treatment, the "
        "event and the cumulative hazard, on the assumption that they are missing at random."
    )
    if facts.auxiliary:
        made += f" The predictors also included {formula_words(list(facts.auxiliary))}."
    if facts.are_given:
        made = f"{facts.n_imputations} tables were imputed elsewhere, in a way that is not known here."
    first = "Counts, covariates, weights and balance are those of the first completed table."
    return f"{made} The results are pooled by Rubin's rules. {first}"


def with_imputations(analysis: Analysis, intervals: str) -> str:
    """`intervals` are those of one fit."""
    if analysis.imputations is None or intervals.startswith("missing"):
        return intervals
    return (
        "95% intervals by Rubin's rules. "
        f"They pool the standard errors of the completed tables, each of which has {intervals}"
    )


def _options(weights: Weights) -> list[str]:
    sentences = [f"Cross-fitted by person, with the folds {value_text(weights.cv)}."] * (weights.cv is not None)
    sentences += ["Stabilised."] * weights.is_stabilised
    capped = f"Truncated at quantile {value_text(weights.truncate)}."
    return [*sentences, "Not truncated." if weights.truncate is None else capped]


def _treatment_weights(weights: Weights, population: str) -> str:
    if not weights.models:
        return "None."
    model = "Logistic regression" if weights.learner is None else value_text(weights.learner)
    if weights.is_time_varying:
        text = f"{model} of each period's treatment on {formula_words(weights.models['treatment'])}"
        above = weights.models.get("numerator")
        numerator = [] if above is None else [f"The numerator has {formula_words(above)}."]
        return " ".join([f"{text}, for a marginal structural model.", *numerator, *_options(weights)])
    text = f"{model} of the treatment at time zero on {formula_words(weights.models['treatment'])}."
    return " ".join([text, f"The weights are for the effect {population}.", *_options(weights)])


def _matching(weights: Weights, settings: Mapping[str, Any], analysis: Analysis) -> str:
    model = "logistic regression" if weights.learner is None else value_text(weights.learner)
    sentences = [
        f"Nearest-neighbour matching without replacement, up to 1:{settings['ratio']}, on the logit of the propensity "
        f"score from {model} on {formula_words(weights.models['treatment'])}."
    ]
    if settings["caliper"] is not None:
        sentences.append(f"The caliper is {settings['caliper']:g} standard deviations.")
    if settings["exact"] is not None:
        sentences.append(f"A set agrees exactly in {formula_words(as_list(settings['exact']))}.")
    sentences += ["People are matched within each trial, and are a control once at most."] * bool(analysis.trials)
    sentences += ["A set is censored when one of its controls starts treatment."] * settings["censor_sets"]
    arms: Any = analysis.arms
    controls, treated = map(count_text, arms.unmatched)
    counted = ", counted once for each trial" * arms.has_entries
    return " ".join([*sentences, f"Left unmatched{counted}: {treated} treated and {controls} in the reference arm."])


def _censoring_weights(weights: Weights, has_no_arms: bool) -> str:
    formulas = {purpose: formula_words(formula) for purpose, formula in weights.models.items()}
    if not formulas:
        return "None, since there was no censoring for a model to explain."
    model = "Logistic regression"
    if weights.has_rates:
        model += " for censoring at one moment, and Poisson regression for that at any time,"
    model = model if weights.learner is None else value_text(weights.learner)
    apart = "" if has_no_arms else " per arm" if weights.is_pooled else " per arm and reason"
    sentences = [f"{model} is fitted{apart}."]
    if "adherence" in formulas:
        sentences.append(f"Deviation is modelled on {formulas['adherence']}.")
    if "loss" in formulas:
        each = " Each kind of loss has its own model." * (weights.n_kinds_of_loss > 1)
        sentences.append(f"Loss to follow-up is modelled on {formulas['loss']}.{each}")
    else:
        sentences.append("Any loss to follow-up is taken as uninformative.")
    if "competing" in formulas:
        sentences.append(f"Competing causes that censor are modelled on {formulas['competing']}, and the treatment.")
    sentences += ["Moments at which many are censored have probabilities of their own."] * weights.has_instants
    return " ".join(sentences + _options(weights))


def cox_text(model: Model) -> str:
    strata = model.settings["strata"]
    stratified = "" if strata is None else f", stratified by {formula_words(strata)}"
    ties = f"with {model.settings['ties'].capitalize()}'s rule for ties"
    return f"{'Weighted ' * model.is_weighted}Cox regression on {formula_words(model.terms)}{stratified}, {ties}."


def unknown_model_text(model: Model) -> str:
    return model.method or f"{model.name}, which does not describe its method."


def outcome_model_text(analysis: Analysis) -> str:
    """Of a trial."""
    model = analysis.model
    if model.design == "doubly robust":
        learner = "Logistic regression" if model.settings["model"] is None else value_text(model.settings["model"])
        text = f"{learner} of the later risk on {formula_words(model.terms)}, working back from each time"
        if model.settings["weighter"] is None:
            return f"{text}: the g-formula, by iterated conditional expectations."
        return f"{text}, each updated so that its weighted residuals sum to zero: targeted maximum likelihood (TMLE)."
    if model.design == "cox":
        return f"{cox_text(model)} {hazard_ratio_text(model)}".strip()
    if model.design == "kaplan-meier":
        by_cause = ", and Aalen-Johansen curves by cause" * model.competes
        return f"{'Weighted ' * model.is_weighted}Kaplan-Meier curves{by_cause}."
    if model.design != "pooled logit":
        return model.method or f"{model.name}; the appendix has any parameters."
    time_formula = model.settings["time_formula"]
    time = "a natural spline of time" if model.settings["time_basis"] == "spline" else "a level for each period"
    if time_formula is not None:
        time = f"the terms of time {value_text(time_formula)}"
    adjusted = f", adjusted for and standardised over {formula_words(model.terms)}" * bool(model.variables)
    curves = " For the curves, arm and time interact." * (time_formula is None)
    text = f"{'Weighted pooled' if model.is_weighted else 'Pooled'} logistic regression on arm and {time}{adjusted}."
    return f"{text}{curves} {hazard_ratio_text(model)}".strip()


def bootstrap_intervals(resamples: Resamples) -> str:
    drawn = "people" if resamples.drawn_col is None else f"groups of people, by {resamples.drawn_col}"
    if resamples.drawn_col == MATCHED_SET_COL:
        samples = f"{resamples.n_resamples:,} bootstrap samples of matched sets"
        return f"95% {resamples.ci} intervals from {samples}, with every step after matching refitted."
    samples = f"{resamples.n_resamples:,} bootstrap samples of {drawn}"
    return f"95% {resamples.ci} intervals from {samples}, with every step refitted."


def intervals(trial: Analysis) -> str:
    """How a trial's intervals were made."""
    return with_imputations(trial, _intervals_of_one_fit(trial))


def _intervals_of_one_fit(trial: Analysis) -> str:
    model = trial.model
    if trial.resamples is not None:
        return bootstrap_intervals(trial.resamples)
    if model.design == "doubly robust":
        if model.settings["weighter"] is None:
            return "missing, since the g-formula needs a bootstrap."
        return "95% Wald intervals from the influence function, clustered by person."
    if not model.design:
        return f"those that {model.name} gives, not bootstrapped."
    errors = "are clustered by person"
    if trial.arms is not None and trial.arms.method == "matching":
        errors = "come from comparing within the matched sets"
    elif model.design != "pooled logit" and not model.competes:
        errors = f"take {'clones' if trial.cloning else 'rows'} for independent people"
    if model.cluster is not None:
        errors = f"are clustered by {formula_words(model.cluster)}"
    kind = "log-log intervals of the risks alone," if model.design == "kaplan-meier" else "Wald intervals"
    weights = ", and treat the weights as known" * model.is_weighted
    return f"95% {kind} from the outcome model, not bootstrapped. They {errors}{weights}."


def curves_title(curves: pd.DataFrame) -> tuple[str, str]:
    """A figure's title, and what its caption says of the bands."""
    if curves["ci_lower"].isna().all():
        return "Risk curves", ""
    return "Risk curves with 95% bands", "The bands are pointwise."
