"""A trial's first page: the question, the answer, the main table and the main figure."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.small_counts import factors_of
from skttemu._estimator.results.summary import arms_in
from skttemu.report._disclosure import is_text, visible
from skttemu.report._events import events_beside
from skttemu.report._pages.display import estimates, readable, sentence, side_by_side
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._pages.methods import POPULATIONS, curves_title, has_own_weights, intervals
from skttemu.report._pages.outcomes import competing_text, event_words, hazard_ratio_text
from skttemu.report._pages.protocol import landmark_text, strategy_text
from skttemu.report._pages.report import suppression_note, warnings_of
from skttemu.report._words import (
    count_text,
    estimate_sentence,
    interval_in_prose,
    interval_text,
    listed,
    measure_words,
    quoted,
    time_words,
)
from skttemu.report.labels import label, level_label
from skttemu.report.plots.curves import draw_curves, tick_times, write_at_risk
from skttemu.report.plots.forest import plot_forest

_MAIN_MEASURES = ["risk", "risk_difference", "risk_ratio", "hazard_ratio"]


def usual_scale(trial: Analysis) -> float:
    """Percent, unless the first outcome is rare."""
    risks = visible(_first_outcome(trial.model_summary())).query("measure == 'risk'")["estimate"]
    return 10_000 if risks.max() < 0.02 else 100


def opening(trial: Analysis, question: str | None, per: float, min_count: int | None) -> list[Part]:
    table = _main_rows(trial.summary())
    parts: list[Part] = [Text(_question(trial, table) if question is None else str(question), "lead")]
    if trial.cloning is not None:
        for arm, strategy in trial.cloning.strategies.items():
            parts.append(Text(f"{sentence(level_label('arm', arm))}: {strategy_text(strategy, trial.cloning)}", "item"))

    sentences = [*_answer(_first_outcome(table), per), landmark_text(trial), _caveat(trial)]
    parts += [Text(" ".join(filter(None, sentences))), *_unadjusted_warning(trial), *warnings_of(trial)]
    parts.append(_main_table(trial, table, per))

    if not arms_in(table) and not is_text(table["estimate"]).any():
        parts.append(Picture("Estimates with 95% intervals", partial(plot_forest, table)))
    elif arms_in(table) and trial.model.has_steps and min_count is not None:
        parts.append(Text("The curves are left out: their steps would show single events."))
    return [*parts, *risk_curves(trial, per)[:1], *suppression_note(min_count)]


def _main_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Those at the last time. Of a regression, the arms' terms, since its others are no effects of the strategies."""
    if arms_in(table):
        return table[table["time"].isna() | (table["time"] == table["time"].max())]
    of_arm = [not factors_of(str(term)).isdisjoint(["arm", "C(arm)"]) for term in table["term"]]
    return table[of_arm] if any(of_arm) else table


def _first_outcome(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["outcome"] == table["outcome"].iloc[0]] if "outcome" in table.columns else table


def _question(trial: Analysis, table: pd.DataFrame) -> str:
    event = event_words(trial)
    horizon = table["time"].max()
    asked = f"the rate of {event}" if np.isnan(horizon) else f"the risk of {event} by {time_words(horizon)}"
    if trial.cloning is not None:
        return f"What would {asked} be if everyone followed each of these strategies?"
    if trial.arms is None:
        return f"What would {asked} be in each arm?"
    if trial.treatment_weights is not None and (trial.treatment_weights.matching or {}).get("censor_sets"):
        return f"What would {asked} be on starting treatment, and on staying untreated, {POPULATIONS['matched']}?"
    return f"What would {asked} be under each treatment at time zero, {POPULATIONS[trial.arms.population]}?"


def _answer(table: pd.DataFrame, per: float) -> list[str]:
    arms = arms_in(table)
    known = [row for row in visible(table).to_dict("records") if np.isfinite(row["estimate"])]
    rows = {(row["measure"], row["term"]): row for row in known}
    if not arms:
        return list(map(estimate_sentence, rows.values()))
    if any(("risk", arm) not in rows for arm in arms):
        return []
    unit = "%" if per == 100 else "" if per == 1 else f" per {per:,.10g}"
    names = {arm: quoted(level_label("arm", arm)) for arm in arms}
    risks = [f"{interval_text(rows['risk', arm], per).partition(' ')[0]}{unit} under {names[arm]}" for arm in arms]
    outcome = f" of the outcome {quoted(label(table['outcome'].iloc[0]))}" if "outcome" in table.columns else ""
    sentences = [f"The estimated risk{outcome} by {time_words(table['time'].max())} is {listed(risks)}."]
    for arm in arms[1:]:
        if ("risk_ratio", arm) in rows:
            ratio = interval_in_prose(rows["risk_ratio", arm])
            whose = f" for {names[arm]}" if len(arms) > 2 else ""
            sentences.append(f"The risk ratio{whose} is {ratio}.")
    return sentences


def _is_weighted(trial: Analysis) -> bool:
    return any(weights.models for weights in filter(None, [trial.treatment_weights, trial.censoring_weights]))


def _caveat(trial: Analysis) -> str:
    method = "comparing the arms at time zero" if trial.arms is None else "comparing the treatments at time zero"
    if trial.arms is not None and trial.arms.method == "matching":
        method = "matching on the propensity score"
    if trial.cloning is not None and trial.model.design == "doubly robust":
        method = "cloning, censoring and " + ("doubly robust estimation" if _is_weighted(trial) else "the g-formula")
    elif trial.cloning is not None:
        method = "cloning, censoring and weighting" if _is_weighted(trial) else "cloning and censoring"
    design = "a trial" if trial.trials is None else "a sequence of trials"
    return f"This observational study emulates {design} by {method}, and rests on the assumptions in its protocol."


def _unadjusted_warning(trial: Analysis) -> list[Part]:
    model = trial.model
    if _is_weighted(trial) or has_own_weights(trial) or trial.unknown_steps or model.design in ("doubly robust", ""):
        return []
    if trial.cloning is not None:
        text = (
            "The clones are not weighted, so whatever predicts both deviating and the outcome biases the "
            "estimates, unless it is known at time zero and the outcome model adjusts for it."
        )
        return [Text(text, "warning")] if trial.censoring_weights is None else []
    is_crude = model.design in ("pooled logit", "kaplan-meier") and not model.variables
    return [Text("The arms are compared as they are, with no adjustment for confounding.", "warning")] * is_crude


def _main_table(trial: Analysis, table: pd.DataFrame, per: float) -> Listing:
    """A row for each outcome and arm."""
    model = trial.model
    notes = [f"The confidence intervals are {intervals(trial)}"]
    about_outcome = [competing_text(trial), hazard_ratio_text(model)]
    if not arms_in(table) or model.events is None:
        shown = readable(table, per)
        counts = events_beside(model, table)
        if any(counts):
            shown.insert(len(shown.columns), "Events vs reference", counts)
        return Listing("main", "Estimated effects", shown, shown, " ".join(filter(None, notes + about_outcome)))

    rows = shown = _by_outcome_and_arm(table, estimates(table, per), model.events["events"].map(count_text), per)
    if table["time"].max() < model.horizon:
        whole = {name: name.replace("Hazard ratio", "Hazard ratio, all follow-up") for name in rows.columns}
        rows = shown = rows.rename(columns=whole | {"Events": "Events, all follow-up"})
    if "Outcome" in rows.columns:
        shown = rows.assign(Outcome=rows["Outcome"].mask(rows["Outcome"].duplicated(), ""))
    in_every_arm = ", and one that comes before any deviation counts in every arm" * bool(trial.cloning)
    notes.append(f"Events are counted without weights{in_every_arm}.")
    notes += ["A person's event counts once for each trial that they are in."] * model.has_entries
    caption = f"Risks by {time_words(table['time'].max())}, and their contrasts"
    return Listing("main", caption, rows, shown, " ".join(filter(None, notes + about_outcome)))


def _by_outcome_and_arm(table: pd.DataFrame, texts: list[str], events: pd.Series, per: float) -> pd.DataFrame:
    arms = arms_in(table)
    outcomes = table["outcome"].tolist() if "outcome" in table.columns else [None] * len(table)
    measures = table["measure"].replace("cumulative_incidence", "risk").tolist()
    found = dict(zip(zip(outcomes, measures, table["term"], strict=True), texts, strict=True))
    records = []
    for outcome, arm in product(dict.fromkeys(outcomes), arms):
        key = label(outcome), level_label("arm", arm)
        records.append((key, "Events", (events if outcome is None else events.loc[outcome]).loc[arm]))
        for measure in (name for name in _MAIN_MEASURES if name in measures):
            text = found.get((outcome, measure, arm), "reference" if arm == arms[0] else "")
            records.append((key, f"{measure_words(measure, per)} (95% CI)", text))
    keys, headings, cells = map(list, zip(*records, strict=True))
    wide = side_by_side(pd.DataFrame(keys, columns=["Outcome", "Arm"]), headings, cells)
    return wide if "outcome" in table.columns else wide.drop(columns="Outcome")


def shown_curves(trial: Analysis) -> pd.DataFrame:
    """A curve of which only the last point may be shown is none."""
    curves = trial.summary("all").query("measure == 'risk'")
    is_masked = trial.model.has_steps and trial.model.at_risk is None
    return curves[:0] if is_masked else visible(curves)


def risk_curves(trial: Analysis, per: float) -> list[Part]:
    """A figure for each outcome that may be shown."""
    model = trial.model
    counted = "uncensored clones" if trial.cloning else "entries into trials" if model.has_entries else "people"
    if model.design == "kaplan-meier" and model.is_weighted:
        at_risk = "The numbers at risk are sums of weights."
    else:
        at_risk = "" if model.at_risk is None else f"The numbers at risk are {counted}, without weights."
    curves = shown_curves(trial)
    figures = list[Part]()
    for outcome, rows in curves.groupby("outcome", sort=False) if "outcome" in curves else [(None, curves)]:
        if len(rows):
            title, bands = curves_title(rows)
            which = "" if outcome is None else f"The outcome is {quoted(label(outcome))}."
            figures.append(
                Picture(title, partial(_draw, trial, rows, per), " ".join(filter(None, [which, bands, at_risk])))
            )
    return figures


def _draw(trial: Analysis, rows: pd.DataFrame, per: float) -> Any:
    ax = draw_curves(rows, rows, trial.model, per)
    if trial.model.at_risk is not None:
        write_at_risk(ax, trial.model.at_risk(tick_times(ax, trial.model)))
    return ax
