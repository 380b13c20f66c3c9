"""A trial's first page: the question, the answer, the main table and the main figure."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skttemu._estimator.small_counts import factors_of
from skttemu._estimator.summary import VALUES, arms_in
from skttemu.models.kaplan_meier import ExtendedKaplanMeier
from skttemu.report._counts import events_beside, events_by_arm
from skttemu.report._disclosure import HIDDEN
from skttemu.report._fitted import FittedTrial
from skttemu.report._words import (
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
from skttemu.trial.outcome import DoublyRobustRisk

from .display import estimates, readable, sentence, side_by_side
from .document import Listing, Part, Picture, Text
from .protocol import POPULATIONS, competing_text, event_words, intervals, strategy_text
from .report import suppression_note, warnings_of

_MAIN_MEASURES = ["risk", "risk_difference", "risk_ratio", "hazard_ratio"]


def usual_scale(trial: FittedTrial) -> float:
    """Percent, unless the first outcome is rare."""
    risks = _first_outcome(trial.at_horizon).query("measure == 'risk'")["estimate"]
    return 10_000 if risks.max() < 0.02 else 100


def opening(trial: FittedTrial, question: str | None, per: float) -> list[Part]:
    table = _main_rows(trial.summary())
    hidden = trial.is_hidden(table)
    warnings = _unweighted_warning(trial) + warnings_of(trial)
    parts: list[Part] = [Text(_question(trial, table) if question is None else str(question), "lead")]
    if trial.cloning is not None:
        for arm, strategy in trial.cloning.strategies_.items():
            parts.append(Text(f"{sentence(level_label('arm', arm))}: {strategy_text(strategy, trial.cloning)}", "item"))

    sentences = _answer(_first_outcome(table.assign(estimate=table["estimate"].mask(hidden))), per)
    sentences.append(_caveat(trial))
    if not warnings:
        sentences.append("The fit gave no warning about positivity.")
    parts += [Text(" ".join(sentences)), *warnings, _main_table(trial, table, hidden, per)]

    if not arms_in(table):
        parts += [] if hidden.any() else [Picture("Estimates with 95% intervals", partial(plot_forest, table))]
    elif trial.shows_single_events:
        parts.append(Text("The curves are left out: their steps would show single events."))
    return [*parts, *risk_curves(trial, per)[:1], *suppression_note(trial.disclosure)]


def _main_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Those at the last time. Of a regression, the arms' terms, since its others are no effects of the strategies."""
    if arms_in(table):
        return table[table["time"].isna() | (table["time"] == table["time"].max())]
    of_arm = [not factors_of(str(term)).isdisjoint(["arm", "C(arm)"]) for term in table["term"]]
    return table[of_arm] if any(of_arm) else table


def _first_outcome(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["outcome"] == table["outcome"].iloc[0]] if "outcome" in table.columns else table


def _question(trial: FittedTrial, table: pd.DataFrame) -> str:
    event = event_words(trial)
    horizon = table["time"].max()
    asked = f"the rate of {event}" if np.isnan(horizon) else f"the risk of {event} by {time_words(horizon)}"
    if trial.cloning is not None:
        return f"What would {asked} be if everyone followed each of these strategies?"
    whose = POPULATIONS["everyone" if trial.propensity is None else trial.propensity.population]
    return f"What would {asked} be under each treatment at time zero, {whose}?"


def _answer(table: pd.DataFrame, per: float) -> list[str]:
    arms = arms_in(table)
    rows = {(row["measure"], row["term"]): row for row in table[np.isfinite(table["estimate"])].to_dict("records")}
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


def _caveat(trial: FittedTrial) -> str:
    method = "cloning, censoring and weighting" if trial.cloning else "comparing the treatments at time zero"
    design = "a trial" if trial.sequential is None else "a sequence of trials"
    return f"This observational study emulates {design} by {method}, and rests on the assumptions in its protocol."


def _unweighted_warning(trial: FittedTrial) -> list[Part]:
    if trial.cloning is None or trial.weighter is not None or isinstance(trial.model, DoublyRobustRisk):
        return []
    return [
        Text(
            "The clones are not weighted, so whatever predicts both deviating and the outcome biases the "
            "estimates, unless it is known at time zero and the outcome model adjusts for it.",
            "warning",
        )
    ]


def _main_table(trial: FittedTrial, table: pd.DataFrame, hidden: Any, per: float) -> Listing:
    """A row for each outcome and arm."""
    note = f"The limits are {intervals(trial)}"
    events = events_by_arm(trial.model, trial.disclosure)
    if not arms_in(table) or events is None:
        shown = readable(trial.disclosure.hide(table, VALUES, hidden, coarsen=False), per)
        if any(counts := events_beside(trial.result, table, trial.disclosure)):
            shown.insert(len(shown.columns), "Events vs reference", counts)
        return Listing("main", "Estimated effects", shown, shown, note)

    texts = np.where(hidden, HIDDEN, estimates(table, per)).tolist()
    rows = shown = _by_outcome_and_arm(table, texts, events, per)
    if table["time"].max() < trial.at_horizon["time"].max():
        whole = {name: name.replace("Hazard ratio", "Hazard ratio, all follow-up") for name in rows.columns}
        rows = shown = rows.rename(columns=whole | {"Events": "Events, all follow-up"})
    if "Outcome" in rows.columns:
        shown = rows.assign(Outcome=rows["Outcome"].mask(rows["Outcome"].duplicated(), ""))
    note += " Events are counted without weights"
    note += ", and one that comes before any deviation counts in every arm." if trial.cloning else "."
    if trial.sequential is not None:
        note += " A person's event counts once for each trial that they are in."
    if getattr(trial.model, "cause", None) is not None:
        note += f" {competing_text(trial.model)}"
    return Listing("main", f"Risks by {time_words(table['time'].max())}, and their contrasts", rows, shown, note)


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


def shown_curves(trial: FittedTrial) -> pd.DataFrame:
    curves = trial.summary("all").query("measure == 'risk'")
    return curves[:0] if trial.shows_single_events else curves[~trial.is_hidden(curves)]


def risk_curves(trial: FittedTrial, per: float) -> list[Part]:
    """A figure for each outcome that may be shown."""
    curves = shown_curves(trial)
    remark = "The bands are pointwise."
    if isinstance(trial.model, ExtendedKaplanMeier):
        remark += " The numbers at risk are sums of weights."
    elif hasattr(trial.model, "at_risk"):
        remark += f" The numbers at risk are {'uncensored clones' if trial.cloning else 'people'}, without weights."
    figures = list[Part]()
    for outcome, rows in curves.groupby("outcome", sort=False) if "outcome" in curves else [(None, curves)]:
        which = "" if outcome is None else f"The outcome is {quoted(label(outcome))}. "
        if len(rows):
            figures.append(Picture("Risk curves with 95% bands", partial(_draw, trial, rows, per), which + remark))
    return figures


def _draw(trial: FittedTrial, rows: pd.DataFrame, per: float) -> Any:
    ax = draw_curves(rows, rows, trial.model, per)
    if hasattr(trial.model, "at_risk"):
        counts = trial.model.at_risk(tick_times(ax, trial.model))
        write_at_risk(ax, trial.disclosure.counts(counts, counts.columns))
    return ax
