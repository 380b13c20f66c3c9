"""The columns that cloning adds, and the count of how the clones end."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._table import columns
from skttemu._table.frames import constant_column
from skttemu._table.table import Table
from skttemu.trial.strategies import Rule

from ._adherence import Adherence

ADDED = [
    columns.ARM_COL,
    columns.RULE_COL,
    columns.DEVIATED_COL,
    columns.INCOMING_COL,
    columns.ARM_ORDER_COL,
    columns.CHECK_ORDER_COL,
]
ADDED_FOR_WAITING = [columns.STATUS_COL, columns.DUE_COL, columns.TIMING_COL]
ADDED_FOR_DATES = [columns.OPENING_COL, columns.FOLLOW_UP_END_COL, columns.DATED_COL]


def rule_names(arms: Iterable[list[Rule]]) -> list[str]:
    return list(dict.fromkeys(["", *(rule.name for rules in arms for rule in rules)]))


def add_arms(result: pd.DataFrame, sizes: dict[Any, int], clones: Adherence, rules: list[str], order: str) -> None:
    """`sizes` has each arm's number of rows."""
    arm = np.repeat(np.arange(len(sizes), dtype=np.int16), list(sizes.values()))
    result[columns.ARM_COL] = pd.Categorical.from_codes(arm, list(sizes))
    result[columns.RULE_COL] = pd.Categorical.from_codes(clones.rule, rules)
    result[columns.DEVIATED_COL] = clones.deviated
    result[columns.ARM_ORDER_COL] = constant_column(sizes, len(result))
    result[columns.CHECK_ORDER_COL] = pd.Categorical.from_codes(np.zeros(len(result), np.int8), [order])


def add_weights(result: pd.DataFrame, table: Table, weight_col: str | None, source: Array, at_risk: Array) -> None:
    if table.optional(weight_col, "sample_weight") is None:
        result["sample_weight"] = at_risk.astype(float)
        return
    weight = table.weights(weight_col)[source]
    result["sample_weight"] = weight * at_risk
    result[columns.INCOMING_COL] = weight


def add_waiting(result: pd.DataFrame, clones: Adherence) -> None:
    result[columns.STATUS_COL] = pd.Categorical.from_codes(clones.status, columns.STATUSES)
    narrow = clones.due.astype(np.float32)
    result[columns.DUE_COL] = narrow if np.array_equal(narrow, clones.due, equal_nan=True) else clones.due
    result[columns.TIMING_COL] = pd.Categorical.from_codes(clones.timing, columns.TIMINGS)


def add_dates(result: pd.DataFrame, clones: Adherence, rules: list[str], ends_follow_up: Array, length: float) -> None:
    result[columns.OPENING_COL] = pd.Categorical.from_codes(clones.opening, rules)
    result[columns.FOLLOW_UP_END_COL] = ends_follow_up
    result[columns.DATED_COL] = np.int16(length) if length.is_integer() and length < 2**15 else length


def clone_flow(clones: pd.DataFrame) -> pd.DataFrame:
    arms, rules = clones["arm"].cat.categories, clones["rule"].cat.categories
    arm = clones["arm"].cat.codes.to_numpy()
    start = clones["start"].to_numpy()

    def by_arm(rows: Array) -> Array:
        return np.bincount(arm[rows], minlength=len(arms))

    deviated = clones["deviated"].to_numpy()
    censored = np.flatnonzero(deviated)
    rule = clones["rule"].cat.codes.to_numpy()[censored]
    if columns.STATUS_COL in clones.columns and columns.DEADLINE in rules:
        rule[(clones[columns.STATUS_COL] == "missed").to_numpy()[censored]] = rules.get_loc(columns.DEADLINE)
    flow = pd.DataFrame({"clones": by_arm(np.flatnonzero(start == start.min()))}, pd.Index(arms, name="arm"))
    for number, name in enumerate(rules[1:], start=1):
        flow[f"censored: {name}"] = by_arm(censored[rule == number])
    flow["events"] = by_arm(np.flatnonzero((clones["event"] == 1).to_numpy() & ~deviated))
    flow["end of follow-up"] = flow["clones"] - flow.iloc[:, 1:].sum(axis=1)
    return flow
