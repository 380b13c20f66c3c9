"""A trial's participants, balance, weights, rates and effects. Each gives its main parts and those for the appendix."""

from functools import partial
from typing import Any

import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import MEDIAN, Arms
from skttemu._table.columns import DEADLINE
from skttemu.report._disclosure import is_text, visible
from skttemu.report._pages.display import estimates, readable, sentence, side_by_side, text_table
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._pages.methods import intervals
from skttemu.report._pages.report import cohort_tables
from skttemu.report._words import (
    count_text,
    ending_words,
    figure_text,
    fixed_text,
    follow_up_words,
    number_text,
    quoted,
    rule_words,
    scale_text,
    term_words,
    time_words,
)
from skttemu.report.labels import label, level_label
from skttemu.report.plots.flow import plot_flow
from skttemu.report.plots.weights import draw_balance, plot_overlap, plot_weights

from . import tables as trial_tables
from .opening import risk_curves, shown_curves

Parts = tuple[list[Part], list[Part]]


def participants(trial: Analysis) -> Parts:
    main = list[Part]()
    detail = cohort_tables(trial.cohort)
    trials = trial.trials
    if trials is not None:
        people = {"in any trial": trials.n_people, "never eligible": trials.n_never_eligible}
        detail.append(
            Listing("people", "People, each counted once", pd.DataFrame(people.items(), columns=["group", "people"]))
        )
        detail.append(Listing("trials", "The people in each trial", trials.sizes.reset_index()))
    if trial.model.has_entries:
        main.append(Text("In the arms, a person and their event are counted once for each trial that they are in."))
    includes_death = trial.cohort is not None and bool(trial.cohort.outcomes) and trial.cohort.death_is_event
    any_cause = f"Events are of any cause{', death included' * includes_death}."
    if trial.arms is not None or trial.cohort is not None:
        remark = "" if trial.arms is None else any_cause
        main.append(Picture("Flow of participants", partial(plot_flow, trial), remark))
    if trial.arms is not None:
        main += [] if trial.arms.endings is None else [_endings(trial.arms, any_cause)]
        caption = "How each arm's clones ended" if trial.cloning else "How each arm's follow-up ended"
        note = "The end of follow-up is here every other ending, loss included."
        detail.append(Listing("flow", caption, trial.arms.flow.reset_index(), note=note))
    by_arm = trial_tables.baseline_by_arm(trial)
    if len(by_arm):
        main.append(_baseline_by_arm(trial, by_arm))
    if trial.balancing is not None:
        baseline = trial_tables.baseline(trial.balancing.baseline)
        caption = f"Covariates at time zero, {'the same in every arm' if trial.cloning else 'arms together'}"
        listing = Listing("baseline", caption, baseline, note="" if len(baseline) else "The weights use none.")
        (main if trial.cloning and len(baseline) else detail).append(listing)
    return main, detail


def _endings(arms: Arms, any_cause: str) -> Listing:
    endings = arms.endings
    ways = [way for way in endings.columns if way != MEDIAN]
    columns = [("", [*(sentence(ending_words(way)) for way in ways), f"Median {follow_up_words().lower()}"])]
    for arm, row in zip(endings.index, endings.to_dict("records"), strict=True):
        columns.append((level_label("arm", arm), [*(count_text(row[way]) for way in ways), figure_text(row[MEDIAN])]))
    note = f"Counts and medians are without weights. {any_cause}"
    return Listing("endings", "Length of follow-up, and why it ended", endings.reset_index(), text_table(columns), note)


def _baseline_by_arm(trial: Analysis, table: pd.DataFrame) -> Listing:
    def cell(row: dict[str, Any]) -> str:
        if pd.notna(row["people"]):
            first, second = count_text(row["people"]), figure_text(row["percent"], partial(fixed_text, digits=1))
        else:
            first, second = figure_text(row["mean"]), figure_text(row["sd"])
        return first if second in ("", "hidden") else f"{first} ({second})"

    rows = table.to_dict("records")
    names = [term_words(row["covariate"]) + (", n (%)" if pd.notna(row["people"]) else ", mean (SD)") for row in rows]
    headings = [f"{level_label('arm', row['arm'])} (n = {count_text(row['size'])})" for row in rows]
    shown = side_by_side(pd.DataFrame({"Covariate": names}), headings, list(map(cell, rows)))
    caption = f"Covariates by arm before {_adjusting(trial)}, {_when_compared(trial)}"
    note = "Imputed values are included, from the first completed table." * (trial.imputations is not None)
    return Listing("baseline_by_arm", caption, table, shown, note)


def _adjusting(trial: Analysis) -> str:
    return "matching" if trial.arms is not None and trial.arms.method == "matching" else "weighting"


def _when_compared(trial: Analysis) -> str:
    weights = trial.balancing
    if weights is not None and weights.is_time_varying:
        return "in the periods that follow an untreated one"
    if weights is None or weights.purpose == "treatment" or weights.balance.empty:
        return "at time zero"
    return f"among clones still uncensored at {time_words(weights.balance['time'].iloc[0])}"


def balance(trial: Analysis) -> Parts:
    if trial.balancing is None:
        return [], []
    table = trial.balancing.balance.drop(columns="rarest", errors="ignore")
    if table.empty:
        why = "The weights use no covariates, or there is no second arm, so no balance is shown."
        return [Text(why + " The outcome model adjusts for its covariates instead." * bool(trial.model.variables))], []
    when = _when_compared(trial)
    known = visible(table, "smd_after")
    share = f"{known['flagged'].sum()} of {len(known)}"
    text = f"{sentence(when)}, {share} standardised mean differences exceed 0.1 after {_adjusting(trial)}."
    text += " The others are hidden." * (len(known) < len(table))
    text += " Past treatment, and what it affects, differ by design." * (trial.balancing.purpose == "censoring")
    by_arm = trial.balancing.by_arm
    order = pd.factorize(by_arm["arm"])[0].clip(max=1).argsort(kind="stable")
    means = by_arm[["covariate", "arm"]].assign(mean=by_arm["weighted_mean"]).iloc[order].reset_index(drop=True)
    note = (
        "The mean of a yes-or-no covariate is the share who have it. A standardised difference is that from "
        f"the reference arm, in standard deviations{' of the treated' * (_adjusting(trial) == 'matching')}."
    )
    shown = _means_beside_differences(means, table, _adjusting(trial))
    whose = "The treatment groups'" if trial.balancing.is_time_varying else "The arms'"
    main: list[Part] = [Text(text), Listing("arm_means", f"{whose} weighted means, {when}", means, shown, note)]
    if len(known):
        main.append(
            Picture(f"Balance before and after {_adjusting(trial)}", partial(draw_balance, known, _adjusting(trial)))
        )
    caption = "Standardised mean differences from the reference arm"
    shown = readable(table.drop(columns="time")).rename(
        columns=lambda text: text.replace("weighting", _adjusting(trial))
    )
    return main, [Listing("balance", caption, table, shown)]


def _means_beside_differences(means: pd.DataFrame, balance: pd.DataFrame, adjusting: str) -> pd.DataFrame:
    headings = [("Weighted mean", level_label("arm", arm)) for arm in means["arm"]]
    texts = list(map(figure_text, means["mean"]))
    has_many = balance["arm"].nunique() > 1
    stages = ("Unmatched", "Matched") if adjusting == "matching" else ("Unweighted", "Weighted")
    for column, stage in zip(("smd_before", "smd_after"), stages, strict=True):
        arms = [f", {level_label('arm', arm)}" if has_many else "" for arm in balance["arm"]]
        headings += [("Standardised difference", stage + arm) for arm in arms]
        texts += [figure_text(value, lambda smd: fixed_text(round(smd, 6), 2)) for value in balance[column]]
    covariates = [*means["covariate"], *balance["covariate"], *balance["covariate"]]
    return side_by_side(pd.DataFrame({"Covariate": list(map(term_words, covariates))}), headings, texts)


def weights(trial: Analysis) -> Parts:
    if trial.weights is None:
        return [], []
    table = trial.weights.summary
    main = list[Part]()
    detail = list[Part]()
    treatment = trial.treatment_weights
    if treatment is not None:
        # Under min_count there are no propensities, since a histogram's tails would show single people.
        has_scores = trial.arms is not None and trial.arms.propensity is not None and treatment.models
        for arm in trial.arms.names[1:] if trial.arms and has_scores else []:
            remark = f"The probability is that of {quoted(level_label('arm', arm))}. "
            remark += "Where one arm has people and another has none, weights cannot make them alike."
            main.append(Picture("Overlap of the arms", partial(plot_overlap, trial, arm=arm), remark))
        caption = "The treatment model's log odds of each arm against the reference"
        detail += _coefficients("treatment_coefficients", caption, treatment.coefficients)
    censoring = trial.censoring_weights
    if censoring is None:
        return [*main, Listing("weights", "Weights by arm", table)], detail
    rows = "Rows of follow-up" if censoring.has_rates else "Person-periods"
    title = "Mean weight over time" if is_text(table["largest"]).all() else "Mean and largest weight over time"
    main.append(Picture(title, partial(plot_weights, table)))
    remark = "The effective size is the number of people with equal weights who would give the same precision."
    detail += [
        Listing("censoring", f"{rows} that could break each rule, and those censored", censoring.censoring),
        *_coefficients("censoring_coefficients", "The censoring models' coefficients", censoring.coefficients),
        Picture("Sum of weights and effective size over time", partial(plot_weights, table, show="size"), remark),
        Listing("weights", "Weights by arm and period", table),
    ]
    return main, detail


def _coefficients(name: str, caption: str, table: pd.DataFrame) -> list[Part]:
    """A row per term and a column per model. Another library's model has no coefficients."""
    if table.empty:
        return []

    def heading(row: dict[str, Any]) -> tuple[str, str]:
        if "rule" not in row:
            return level_label("arm", row["arm"]), "Log odds"
        scale = row.get("scale", "log odds")
        verb = "keeping it" if scale.startswith("log odds") else "breaking it"
        if "scale" in row and row["rule"] == DEADLINE:  # with exact times, its models are of starting treatment
            verb = label(("rule verb", DEADLINE), "starting")
        return level_label("arm", row["arm"]), f"{rule_words(row['rule'])}: {scale} of {verb}"

    def text(row: dict[str, Any]) -> str:
        if isinstance(row["estimate"], str) or pd.isna(row["estimate"]):
            return figure_text(row["estimate"])
        return f"{number_text(row['estimate'])} ({number_text(row['std_error'], 2)})"

    records = table.to_dict("records")
    terms = pd.DataFrame({"Term": [term_words(term) for term in table["term"]]})
    note = "Standard errors are in brackets. A term that is constant in a model's rows has no coefficient there."
    if "rule" in table.columns:
        note = f"Each column is a model of its own. {note}"
    return [
        Listing(name, caption, table, side_by_side(terms, list(map(heading, records)), list(map(text, records))), note)
    ]


def rates(trial: Analysis, units_per_year: float | None) -> list[Part]:
    if trial.totals is None:
        return []
    unit = "units of person-time" if units_per_year is None else "person-years"
    caption = f"Events{' of any cause' * (trial.model.totals is None)}, and rates per 10,000 {unit}"
    return [Listing("rates", caption, trial_tables.rates(trial.totals, units_per_year))]


def effects(trial: Analysis, per: float, with_curves: bool) -> list[Part]:
    table = trial_tables.effects(trial)
    note = (
        f"The confidence intervals in this section are {intervals(trial)} "
        "An E-value is how strongly, as a risk ratio, an unmeasured "
        "confounder would have to be tied to both treatment and outcome to explain the estimate, or its nearer limit, "
        "away."
    )
    caption = "Every estimate; contrasts are against the reference arm"
    parts = [Listing("effects", caption, table, readable(table, per), note), *risk_curves(trial, per)[1:]]
    curves = shown_curves(trial)
    if with_curves and len(curves):
        keys = readable(curves[[name for name in ("outcome", "time") if name in curves.columns]])
        shown = side_by_side(keys, [level_label("arm", arm) for arm in curves["term"]], estimates(curves, per))
        caption = f"Risks over time{scale_text(per)} (95% CI)"
        parts.append(Listing("curves", caption, curves.drop(columns=["measure", "p_value"]), shown))
    return parts
