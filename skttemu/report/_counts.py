"""The counts of events behind a fit's estimates, to be shown beside them or to decide what must be hidden."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.steps import final_step
from skttemu._estimator.summary import is_contrast
from skttemu.mortality.life_years_lost import LifeYearsLost
from skttemu.mortality.smr import StandardisedMortalityRatio

from ._disclosure import SmallCountMask
from ._words import count_text

_LEVELS = re.compile(r"\[.*?\]")


def events_by_arm(model: Any) -> pd.Series | None:
    """Unweighted, indexed by arm or by outcome and arm."""
    return model.totals_["events"] if hasattr(model, "totals_") else getattr(model, "_events", None)


def event_counts(fitted: Any) -> Array:
    """Every count of events that an estimate rests on, or that could be had from two of them."""
    model = final_step(fitted)
    if (by_arm := events_by_arm(model)) is not None:
        return by_arm.to_numpy()
    if hasattr(model, "_term_events"):
        by_term = model._term_events
        # A factor's reference level has the events that its other levels leave.
        by_factor = by_term.groupby(lambda term: _LEVELS.sub("", term)).sum()
        by_level = model.rates_["events"] if hasattr(model, "rates_") else []
        return np.concatenate([[model._n_events], by_term, model._n_events - by_factor, by_level])
    if isinstance(model, LifeYearsLost) and hasattr(model, "_deaths"):  # not if it was fitted to a life table
        return np.append(model._deaths, model.n_diagnosed_.sum())
    if isinstance(model, StandardisedMortalityRatio):
        return model.summary().query("measure == 'observed_deaths'")["estimate"].to_numpy()
    raise ValueError(f"min_count needs counts of events, which this {type(model).__name__} does not keep.")


def events_beside(fitted: Any, table: pd.DataFrame, mask: SmallCountMask) -> list[str]:
    """Text for each row of the fit's summary: the events of its arm and the reference, or those with its term and
    without.
    """
    model = final_step(fitted)

    def text(count: float) -> str:
        return count_text(mask.shown(count))

    by_arm = events_by_arm(model)
    by_term = getattr(model, "_term_events", getattr(model, "_deaths", pd.Series(dtype=float))).to_dict()
    if hasattr(model, "_deaths"):
        by_term["all"] = model._deaths.sum()
    cells = []
    for row in table.to_dict("records"):
        counts = by_term if pd.isna(row["time"]) else {}  # they are not kept by age band
        if by_arm is not None:
            counts = (by_arm.loc[row["outcome"]] if by_arm.index.nlevels > 1 else by_arm).to_dict()
        cell = text(counts[row["term"]]) if row["term"] in counts else ""
        if cell and by_arm is not None and is_contrast(row["measure"]):
            cell += f" vs {text(next(iter(counts.values())))}"
        elif cell and hasattr(model, "_n_events") and _is_yes_or_no(row["term"], counts):
            cell += f" vs {text(model._n_events - counts[row['term']])}"
        cells.append(cell)
    return cells


def _is_yes_or_no(term: str, terms: Iterable[str]) -> bool:
    """Whether the events without this term are its reference's: it is no interaction, nor one level of several."""
    factor = _LEVELS.sub("", term)
    return ":" not in factor and sum(_LEVELS.sub("", other) == factor for other in terms) == 1


def exposure_terms(rates: pd.DataFrame) -> dict[str, Any]:
    """The levels in a Poisson model's `rates_`, by each name that their term may have."""
    name = rates.index.name
    spellings = {
        level: [f"{name}[T.{level}]", f"C({name})[T.{level}]", *[name] * (level == 1)] for level in rates.index
    }
    return {term: level for level, terms in spellings.items() for term in terms}
