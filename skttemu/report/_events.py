"""The counts of events that stand beside a fit's estimates."""

from typing import Any

import pandas as pd

from skttemu._estimator.description.facts import Model
from skttemu._estimator.results.summary import is_contrast

from ._words import count_text


def events_beside(model: Model, table: pd.DataFrame) -> list[str]:
    """Text for each row of its summary. It is empty where the model's counts are not those behind the row."""
    rows = table.to_dict("records")
    if model.events is not None:
        by_arm = model.events["events"].map(count_text)
        return ["" if row["time"] < model.horizon else _events_of_arm(by_arm, row) for row in rows]
    if model.term_events is not None:
        pairs = model.term_events.iterrows()
        texts = {term: " vs ".join(filter(None, map(count_text, counts))) for term, counts in pairs}
        return [texts.get(row["term"], "") for row in rows]
    deaths = {} if model.deaths is None else model.deaths
    return [count_text(deaths.get(row["term"])) if pd.isna(row["time"]) else "" for row in rows]


def _events_of_arm(by_arm: pd.Series, row: dict[str, Any]) -> str:
    own = (by_arm.loc[row["outcome"]] if by_arm.index.nlevels > 1 else by_arm).to_dict()
    reference = next(iter(own.values()))
    return f"{own[row['term']]} vs {reference}" if is_contrast(row["measure"]) else own[row["term"]]


def exposure_terms(rates: pd.DataFrame) -> dict[str, Any]:
    """The levels in a Poisson model's rates, by each name that their term may have."""
    name = rates.index.name
    terms = {f"{factor}[T.{level}]": level for level in rates.index for factor in (name, f"C({name})")}
    return terms | ({name: 1} if 1 in rates.index.tolist() else {})
