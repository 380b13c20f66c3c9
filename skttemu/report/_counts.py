"""The counts of events behind a fit's estimates, to be shown beside them or to decide what must be hidden."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.small_counts import factors_of
from skttemu._estimator.steps import final_step
from skttemu._estimator.summary import is_contrast
from skttemu.models.kaplan_meier import ExtendedKaplanMeier
from skttemu.mortality.life_years_lost import LifeYearsLost
from skttemu.mortality.scan import DisorderScan
from skttemu.mortality.smr import StandardisedMortalityRatio

from ._disclosure import HIDDEN, SmallCountMask
from ._words import count_text


def people_with_events(fitted: Any) -> Array:
    """Their number in every group that an estimate rests on."""
    model = final_step(fitted)
    if hasattr(model, "_events"):
        return model._events["people"].to_numpy()
    if hasattr(model, "_event_counts"):
        return np.append(model._event_counts.by_cell, model.rates_["events"] if hasattr(model, "rates_") else [])
    if isinstance(model, LifeYearsLost) and hasattr(model, "_deaths"):  # not if it was fitted to a life table
        return np.append(model._deaths, model.n_diagnosed_.sum())
    if isinstance(model, StandardisedMortalityRatio):
        return model.summary().query("measure == 'observed_deaths'")["estimate"].to_numpy()
    if isinstance(model, DisorderScan):
        raise ValueError("A scan withholds its own small counts. Give min_count to DisorderScan, and not here.")
    raise ValueError(f"min_count needs counts of events, which this {type(model).__name__} does not keep.")


def has_small_count(fitted: Any, mask: SmallCountMask) -> bool:
    return mask.min_count is not None and bool(mask.is_small(people_with_events(fitted)).any())


def on_steps(model: Any, table: pd.DataFrame) -> Array:
    """The rows that are points within a step function. Two of them would give the events in between."""
    if isinstance(model, ExtendedKaplanMeier):
        return (table["time"] < model.survival_.index[-1]).to_numpy()
    return table["time"].notna().to_numpy() & isinstance(model, LifeYearsLost)


def events_by_arm(model: Any, mask: SmallCountMask) -> pd.Series | None:
    """As text, indexed by arm or by outcome and arm. They are unweighted, and of all follow-up."""
    if not hasattr(model, "_events"):
        return None
    texts = [count_text(mask.shown(events, people)) for events, people in model._events.to_numpy()]
    return pd.Series(texts, model._events.index, dtype=object)


def events_beside(fitted: Any, table: pd.DataFrame, mask: SmallCountMask) -> list[str]:
    """Text for each row of the fit's summary. It is empty where the fit's counts are not those behind the row."""
    model = final_step(fitted)
    rows = table.to_dict("records")
    if (by_arm := events_by_arm(model, mask)) is not None:
        horizon = model.at_risk("all").index[-1]
        return ["" if row["time"] < horizon else _events_of_arm(by_arm, row) for row in rows]
    if hasattr(model, "_event_counts"):
        if has_small_count(model, mask):
            return [HIDDEN] * len(rows)
        texts = _events_by_term(model._event_counts, mask)
        return [texts.get(row["term"], "") for row in rows]
    deaths = {**model._deaths, "all": model._deaths.sum()} if hasattr(model, "_deaths") else {}
    return [
        count_text(mask.shown(deaths[row["term"]])) if row["term"] in deaths and pd.isna(row["time"]) else ""
        for row in rows
    ]


def _events_of_arm(by_arm: pd.Series, row: dict[str, Any]) -> str:
    own = (by_arm.loc[row["outcome"]] if by_arm.index.nlevels > 1 else by_arm).to_dict()
    reference = next(iter(own.values()))
    return f"{own[row['term']]} vs {reference}" if is_contrast(row["measure"]) else own[row["term"]]


def _events_by_term(counts: Any, mask: SmallCountMask) -> dict[str, str]:
    factors = {term: factors_of(term) for term in counts.terms}
    texts = {}
    for term, events in counts.by_term.items():
        # A term that interacts is an effect at the other term's zero alone, so not all its events are behind it.
        if len(factors[term]) == 1 and not any(factors[term] < other for other in factors.values()):
            texts[term] = count_text(mask.shown(events))
            if list(factors.values()).count(factors[term]) == 1:  # of two levels, the reference has all the others
                texts[term] += f" vs {count_text(mask.shown(counts.total - events))}"
    return texts


def exposure_terms(rates: pd.DataFrame) -> dict[str, Any]:
    """The levels in a Poisson model's `rates_`, by each name that their term may have."""
    name = rates.index.name
    terms = {f"{factor}[T.{level}]": level for level in rates.index for factor in (name, f"C({name})")}
    return terms | ({name: 1} if 1 in rates.index.tolist() else {})
