"""A trial's participants, balance, weights, rates and effects. Each gives its main parts and those for the appendix."""

from functools import partial
from typing import Any

import pandas as pd

from skttemu._table.columns import DEADLINE
from skttemu.report._fitted import FittedTrial
from skttemu.report._words import number_text, quoted, rule_words, scale_text, term_words, time_words
from skttemu.report.labels import level_label
from skttemu.report.plots.flow import draw_flow
from skttemu.report.plots.weights import plot_balance, plot_overlap, plot_weights

from . import trial_tables
from .display import cells, estimates, readable, sentence, side_by_side
from .document import Listing, Part, Picture, Text
from .protocol import intervals
from .report import cohort_tables
from .trial_opening import risk_curves, shown_curves
from .trial_tables import FIGURES

Parts = tuple[list[Part], list[Part]]


def participants(trial: FittedTrial) -> Parts:
    counts = trial.disclosure.counts
    main = list[Part]()
    detail = cohort_tables(trial)
    if (sequential := trial.sequential) is not None:
        people = {"in any trial": sequential.n_people_, "never eligible": sequential.n_never_eligible_}
        table = pd.DataFrame(people.items(), columns=["group", "people"])
        detail.append(Listing("people", "People, each counted once", counts(table, ["people"])))
        table = counts(sequential.trials_, sequential.trials_.columns).reset_index()
        detail.append(Listing("trials", "The people in each trial", table))
        main.append(Text("In the arms, a person and their event are counted once for each trial that they are in."))
    if trial.assignment is not None or trial.builder is not None:
        remark = "" if trial.assignment is None else "Events are of any cause."
        main.append(Picture("Flow of participants", partial(draw_flow, trial.result, trial.disclosure), remark))
    if trial.assignment is not None:
        flow = trial.assignment.flow_
        caption = "How each arm's clones ended" if trial.cloning else "How each arm's follow-up ended"
        detail.append(Listing("flow", caption, counts(flow, flow.columns).reset_index()))
    if trial.balancer is not None and len(baseline := trial_tables.baseline(trial)):
        caption = f"Covariates at time zero, {'the same in every arm' if trial.cloning else 'arms together'}"
        main.append(Listing("baseline", caption, baseline))
    elif trial.balancer is not None:
        detail.append(Listing("baseline", "Covariates at time zero", baseline, note="The weights use none."))
    return main, detail


def balance(trial: FittedTrial) -> Parts:
    if trial.balancer is None:
        return [], []
    table, hidden = trial_tables.balance(trial)
    if table.empty:
        return [Text("There are no covariates, or no second arm, to compare.")], []
    when = "at time zero"
    note = ""
    if trial.cloning is not None:
        when = f"among clones still uncensored at {time_words(table['time'].iloc[0])}"
        note = " Past treatment, and what it affects, differ by design."
    flagged = f"{table['flagged'].sum()} of {len(table)} standardised mean differences exceed 0.1 after weighting."
    means = trial_tables.arm_means(trial)
    main: list[Part] = [
        Text(f"{sentence(when)}, {flagged}{note}"),
        Listing(
            "arm_means",
            f"The arms' weighted means, {when}",
            means,
            _means_beside_differences(means, table),
            "The mean of a yes-or-no covariate is the share who have it. A standardised difference is that from "
            "the reference arm, in standard deviations.",
        ),
        Picture("Balance before and after weighting", partial(plot_balance, trial.balancer.balance_[~hidden])),
    ]
    return main, [
        Listing(
            "balance",
            "Standardised mean differences from the reference arm",
            table,
            readable(table.drop(columns="time")),
        )
    ]


def _means_beside_differences(means: pd.DataFrame, balance: pd.DataFrame) -> pd.DataFrame:
    headings = [("Weighted mean", level_label("arm", arm)) for arm in means["arm"]]
    texts = [value if isinstance(value, str) else number_text(value) for value in means["mean"]]
    has_many = balance["arm"].nunique() > 1
    for column, stage in (("smd_before", "Unweighted"), ("smd_after", "Weighted")):
        arms = [f", {level_label('arm', arm)}" if has_many else "" for arm in balance["arm"]]
        headings += [("Standardised difference", stage + arm) for arm in arms]
        texts += [value if isinstance(value, str) else f"{value:z.2f}" for value in balance[column]]
    covariates = [*means["covariate"], *balance["covariate"], *balance["covariate"]]
    return side_by_side(pd.DataFrame({"Covariate": list(map(term_words, covariates))}), headings, texts)


def weights(trial: FittedTrial) -> Parts:
    if trial.weighter is None:
        return [], []
    table, plotted = trial_tables.weights(trial)
    main = list[Part]()
    detail = list[Part]()
    if trial.propensity is not None:
        # A histogram's tails would show single people.
        for arm in trial.propensity.arms_[1:] if trial.disclosure.min_count is None else []:
            remark = f"The probability is that of {quoted(level_label('arm', arm))}. "
            remark += "Where one arm has people and another has none, weights cannot make them alike."
            main.append(Picture("Overlap of the arms", partial(plot_overlap, trial.propensity, arm=arm), remark))
        caption = "The treatment model's log odds of each arm against the reference"
        detail += _coefficients("treatment_coefficients", caption, trial_tables.coefficients(trial, trial.propensity))
    if trial.censoring is None:
        return [*main, Listing("weights", "Weights by arm", table)], detail
    censoring = trial.disclosure.counts(trial.censoring.censoring_, ["rows", "censored"])
    rows = "Rows of follow-up" if trial.is_dated else "Person-periods"
    main.append(Picture("Mean and largest weight over time", partial(plot_weights, plotted)))
    remark = "The effective size is the number of people with equal weights who would give the same precision."
    detail += [
        Listing("censoring", f"{rows} that could break each rule, and those censored", censoring),
        *_coefficients(
            "censoring_coefficients",
            "The censoring models' coefficients",
            trial_tables.coefficients(trial, trial.censoring),
        ),
        Picture("Sum of weights and effective size over time", partial(plot_weights, plotted, show="size"), remark),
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
        verb = "keeping it" if scale == "log odds" else "breaking it"
        if "scale" in row and row["rule"] == DEADLINE:  # with exact times, its models are of starting treatment
            verb = "starting"
        return level_label("arm", row["arm"]), f"{rule_words(row['rule'])}: {scale} of {verb}"

    def text(row: dict[str, Any]) -> str:
        if isinstance(row["estimate"], str) or pd.isna(row["estimate"]):
            return cells([row["estimate"]])[0]
        return f"{number_text(row['estimate'])} ({number_text(row['std_error'], 2)})"

    records = table.to_dict("records")
    terms = pd.DataFrame({"Term": [term_words(term) for term in table["term"]]})
    note = "Standard errors are in brackets. A term that is constant in a model's rows has no coefficient there."
    if "rule" in table.columns:
        note = f"Each rule of each arm has its own model. {note}"
    return [
        Listing(name, caption, table, side_by_side(terms, list(map(heading, records)), list(map(text, records))), note)
    ]


def rates(trial: FittedTrial, units_per_year: float | None) -> list[Part]:
    if trial.totals is None:
        return []
    unit = "units of person-time" if units_per_year is None else "person-years"
    caption = f"Events{'' if trial.counts_outcome else ' of any cause'}, and rates per 10,000 {unit}"
    return [Listing("rates", caption, trial_tables.rates(trial, units_per_year))]


def effects(trial: FittedTrial, per: float) -> list[Part]:
    table = trial_tables.effects(trial)
    hidden = trial.is_hidden(table)
    shown = readable(trial.disclosure.hide(table, FIGURES, hidden, coarsen=False), per)
    table = trial.disclosure.hide(table, FIGURES, hidden)
    note = (
        f"The limits in this section are {intervals(trial)} An E-value is how strongly, as a risk ratio, an unmeasured "
        "confounder would have to be tied to both treatment and outcome to explain the estimate, or its nearer limit, "
        "away."
    )
    caption = "Every estimate; contrasts are against the reference arm"
    parts = [Listing("effects", caption, table, shown, note), *risk_curves(trial, per)[1:]]
    curves = shown_curves(trial)
    if trial.disclosure.min_count is None and len(curves):
        keys = readable(curves[[name for name in ("outcome", "time") if name in curves.columns]])
        shown = side_by_side(keys, [level_label("arm", arm) for arm in curves["term"]], estimates(curves, per))
        caption = f"Risks over time{scale_text(per)} (95% CI)"
        parts.append(Listing("curves", caption, curves.drop(columns=["measure", "p_value"]), shown))
    return parts
