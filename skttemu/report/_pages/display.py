"""A table of the code's names and numbers, as text that a reader can follow."""

from collections.abc import Callable
from functools import partial
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skttemu._estimator.results.summary import DETAILS, VALUES
from skttemu.report._words import (
    LIMITS,
    column_words,
    deviation_words,
    figure_text,
    fixed_text,
    follow_up_words,
    interval_text,
    measure_words,
    number_text,
    p_text,
    term_words,
)
from skttemu.report.labels import label, level_label

ESTIMATE = "Estimate (95% CI)"
_HEADINGS = {
    "by": "Characteristic",
    "chi_square": "Chi-square",
    "missing_information": "Fraction of missing information",
    "df": "Degrees of freedom",
    "e_value": "E-value",
    "e_value_limit": "E-value of the limit",
    "effective_size": "Effective size",
    "flagged": "Above 0.1",
    "largest": "Largest weight",
    "mean_reference": "Mean, reference arm",
    "n_at_risk": "At risk",
    "null_mean": "Mean",
    "null_sd": "SD",
    "p_value": "P",
    "systematic_error": "Expected absolute error",
    "person_time": "Person-time",
    "person_years": "Person-years",
    "rate_per_10000": "Rate",
    "rule": "Reason for censoring",
    "sd": "SD",
    "smd_after": "Difference after weighting",
    "smd_before": "Difference before weighting",
    "statistic": "Chi-square",
    "sum": "Sum of weights",
    "term": "Of",
    "weighted_person_time": "Weighted person-time",
    "weighted_person_years": "Weighted person-years",
    "weighted_rate_per_10000": "Weighted rate",
}
_WORDS: dict[str, Callable[[Any], str]] = {
    "arm": lambda arm: level_label("arm", arm),
    "by": column_words,
    "covariate": term_words,
    "criterion": label,
    "end": column_words,
    "kind": column_words,
    "mean": figure_text,
    "outcome": label,
    "percent": lambda value: figure_text(value, partial(fixed_text, digits=1)),
    "sd": figure_text,
    "p_value": p_text,
    "rule": deviation_words,
    "time": lambda time: "" if pd.isna(time) else f"{time:,.6g}",
}


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def sentence(words: str) -> str:
    return words[:1].upper() + words[1:]


def readable(rows: pd.DataFrame, per: float = 1, group: Any = "arm") -> pd.DataFrame:
    """An estimate and its limits become one column. Standard errors beside limits are left to the CSV file.

    A term may be a level of the column `group`.
    """
    has_limits = {"measure", *LIMITS} <= set(rows.columns)
    columns = []
    for name, column in sorted(rows.items(), key=lambda item: item[0] != "outcome"):
        values = column.tolist()
        if has_limits and name == "estimate":
            columns.append((ESTIMATE, estimates(rows, per)))
        elif name == "measure":
            columns.append(("Measure", [measure_words(measure, per) for measure in values]))
        elif name in ("term", "group"):
            columns.append((_heading(name), [label((group, term), term_words(term)) for term in values]))
        elif name == "subgroup" and "by" in rows.columns:
            columns.append(("Subgroup", list(map(level_label, rows["by"], values))))
        elif not (has_limits and name in ("std_error", *LIMITS)):
            columns.append((_heading(name), list(map(_WORDS[name], values)) if name in _WORDS else cells(values)))
    columns = [(heading, texts) for heading, texts in columns if any(texts) or not texts]
    return text_table(columns)


def text_table(columns: list[tuple[Any, list[str]]]) -> pd.DataFrame:
    """From each column's heading, or pair of headings, and cells. Two may have the same heading."""
    table = pd.DataFrame(dict(enumerate(texts for _, texts in columns)), dtype=object)
    return table.set_axis(pd.Index([heading for heading, _ in columns]), axis=1)


def estimates(rows: pd.DataFrame, per: float = 1) -> list[str]:
    return [interval_text(row, per) for row in rows.to_dict("records")]


def _heading(name: Any) -> str:
    if name == "time":
        return follow_up_words()
    if str(name).startswith("censored: "):
        return f"Censored: {deviation_words(name.removeprefix('censored: '))}"
    return _HEADINGS.get(name, sentence(column_words(name)))


def cells(values: list[Any]) -> list[str]:
    are_whole = all(value % 1 == 0 for value in values if is_number(value) and np.isfinite(value))

    def cell(value: Any) -> str:
        if isinstance(value, (bool, np.bool_)):
            return "yes" if value else "no"
        if not is_number(value) or np.isnan(value):
            return "" if value is None or is_number(value) else str(value)
        return f"{value:,.0f}" if are_whole else number_text(value if abs(value) > 1e-10 else 0)

    return list(map(cell, values))


def side_by_side(keys: pd.DataFrame, headings: list[Any], texts: list[str]) -> pd.DataFrame:
    """A row for each distinct row of `keys`, which is text, and a column per heading, both in their own order."""
    cells: dict[tuple[Any, ...], dict[Any, str]] = {}
    for key, heading, text in zip(keys.to_numpy().tolist(), headings, texts, strict=True):
        # Two things that were given the same label each keep a row.
        free = next(k for k in count() if heading not in cells.setdefault((*key, k), {}))
        cells[*key, free][heading] = text
    has_pairs = any(isinstance(heading, tuple) for heading in headings)
    columns = [(("", name) if has_pairs else name, [key[k] for key in cells]) for k, name in enumerate(keys.columns)]
    columns += [(heading, [row.get(heading, "") for row in cells.values()]) for heading in dict.fromkeys(headings)]
    return text_table(columns)


def by_measure(rows: pd.DataFrame, per: float) -> pd.DataFrame:
    """A result table with its measures side by side. The time and the arm are given only if the rows differ in them."""
    alike = [name for name in ("term", "time") if rows[name].nunique() <= 1]
    keys = rows.drop(columns=["measure", *VALUES, *DETAILS, *alike], errors="ignore")
    headings = [f"{measure_words(measure, per)} (95% CI)" for measure in rows["measure"]]
    return side_by_side(readable(keys), headings, estimates(rows, per))


def flattened(shown: pd.DataFrame) -> pd.DataFrame:
    """With one row of headings, for a CSV file."""
    names = [": ".join(filter(None, name)) if isinstance(name, tuple) else name for name in shown.columns]
    return shown.set_axis(names, axis=1)
