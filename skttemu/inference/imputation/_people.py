"""A row for each person, with the covariates to impute and all that predicts them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.coding import encode
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array
from skttemu._estimator.support import AtRisk
from skttemu._table import columns
from skttemu._table.frames import take_rows
from skttemu._table.table import Table
from skttemu._table.treatment import read_treatment

_MOST_LEVELS = 50
# The parameters that name covariates, and those of them that name every other column when they are None.
_NAMING = ("formula", "covariates", "loss_formula", "numerator", "stabilize", "exact", "match_on", "z_scores")
_ALSO_NAMING = ("strata", "group", "by", "at_start")


def _settings(steps: list[Any]) -> Iterator[tuple[str, Any]]:
    for step in steps:
        given = step.get_params() if hasattr(step, "get_params") else {}
        yield from ((name.rpartition("__")[2], value) for name, value in given.items())


def protected_columns(steps: list[Any]) -> set[Any]:
    """Times, events, treatment and all else that has a role. Those are never imputed."""
    named = [value for name, value in _settings(steps) if name.endswith(("_col", "_cols"))]
    own = [name for key, name in vars(columns).items() if key.endswith("_COL")]
    return {*columns.STANDARD.values(), *own, "lost", *(name for value in named for name in as_list(value))}


def named_covariates(steps: list[Any], frame: pd.DataFrame) -> list[Any]:
    """The columns that the steps' formulas name. A Cox model without a formula takes them all."""
    protected = protected_columns(steps)
    others = [name for name in frame.columns if name not in protected]
    if getattr(steps[-1], "formula", "") is None:
        return others
    texts = [
        str(each) for name, value in _settings(steps) if name in (*_NAMING, *_ALSO_NAMING) for each in as_list(value)
    ]
    texts += [
        str(getattr(each, "condition", ""))
        for name, value in _settings(steps)
        if name == "strategies" and value
        for each in value.values()
    ]
    text = " + ".join(texts)
    return [name for name in others if re.search(rf"(?<![\w.]){re.escape(str(name))}(_at_start)?(?![\w(])", text)]


@dataclass
class People:
    """`covariates` are as each person's first row has them. `outcome` holds complete numbers."""

    person: Array  # of each of the table's rows
    covariates: pd.DataFrame
    outcome: Array

    @classmethod
    def of(cls, table: Table, names: list[Any], roles: dict[str, Any]) -> "People":
        """`roles` maps the standard names to the table's own."""
        has_start = roles["start"] in table.frame.columns
        start = table.numbers(roles["start"]) if has_start else np.zeros(len(table))
        order = sort_order(table.person, start)
        first = order[Runs(table.person[order]).first]
        for name in names:
            _check_can_be_imputed(table, name, first)
        return cls(table.person, take_rows(table.frame, first, names), _outcome(table, roles, start, first))

    @property
    def n_missing(self) -> pd.Series:
        return self.covariates.isna().sum().rename("missing")


def _check_can_be_imputed(table: Table, name: Any, first: Array) -> None:
    values = table.column(name)
    is_missing = values.isna().to_numpy()
    if is_missing.all():
        raise ValueError(
            f"Column {name!r} is missing for everyone, so there is nothing to impute it from. Leave it out."
        )
    if not is_missing.any():
        return
    codes, levels = encode(values)
    table.reject(
        codes != codes[first][table.person], name,
        "a value that differs from the person's first, beside missing values",
        "Only baseline covariates are imputed, once for each person. "
        "Carry the last value forward, with a flag for none "
        "yet; or impute elsewhere, and name the column of the imputations with imputation_col=.",
    )  # fmt: skip
    if not is_number(values) and len(levels) > _MOST_LEVELS:
        raise ValueError(f"Column {name!r} has {len(levels):,} levels, too many to impute. Group them.")


def is_number(values: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(values)
    return kind in ("integer", "floating", "mixed-integer-float", "decimal")


def _outcome(table: Table, roles: dict[str, Any], start: Array, first: Array) -> Array:
    """By person: their events of each cause, their Nelson-Aalen cumulative hazard, and their treatment."""
    present = table.frame.columns
    stop = table.numbers(roles["stop"]) if roles["stop"] in present else start + 1
    time = stop - start
    found: list[Array] = [np.ones(len(first))]

    def total(values: Array) -> Array:
        return np.bincount(table.person, values, len(first))

    if roles["event"] in present:
        events = table.numbers(roles["event"])
        times, moment = np.unique(stop, return_inverse=True)
        at_risk = AtRisk.of(start, stop, np.ones(len(stop))).at(times)
        hazard = np.append(0, np.cumsum(np.bincount(moment, events) / np.maximum(at_risk, 1)))
        found += [total(events), total(hazard[moment + 1] - hazard[np.searchsorted(times, start, side="right")])]
        if roles["cause"] in present:
            codes, causes = encode(table.column(roles["cause"]))
            found += [total(events * (codes == k)) for k in range(1, min(len(causes), _MOST_LEVELS))]
    if roles["treatment"] in present:
        drug, drugs = read_treatment(table, roles["treatment"], comparators=True)
        for k in range(1, min(len(drugs), _MOST_LEVELS) + 1):
            found += [drug[first] == k, total(drug == k) > 0, total(time * (drug == k)) / total(time).clip(1e-300)]
    return np.column_stack(found).astype(float)
