"""Weights for competing causes that censor. Each outcome needs those of the causes that are not its own."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._table.columns import COMPETING_COL, TIME_FACTOR_COL
from skttemu._table.frames import constant_column, names_in
from skttemu._table.table import Table
from skttemu._table.treatment import drug_key

Causes: TypeAlias = frozenset[str]


def cause_texts(causes: Iterable[Any]) -> Causes:
    """As text, which survives any file format."""
    return frozenset(map(drug_key, causes))


def has_cause(table: Table, cause_col: str, causes: Causes) -> Array:
    codes, labels = encode(table.column(cause_col))
    return np.array([*(drug_key(label) in causes for label in labels), False])[codes]


def numbered(name: str, number: int) -> str:
    return f"{name}_{number}" if number else name


def describe_weight_sets(sets: Sequence[Causes], size: int) -> pd.Categorical:
    return constant_column([json.dumps(sorted(causes)) for causes in sets], size)


def read_weight_sets(table: Table) -> list[Causes]:
    """Those of COMPETING_COL; a table without it is weighted for no cause."""
    texts = names_in(table.frame[COMPETING_COL]) if COMPETING_COL in table.frame.columns else None
    return [frozenset(json.loads(text)) for text in texts or ["[]", "[]"]]


@dataclass
class OutcomeWeights:
    """One outcome's weights, by row of the table."""

    causes: Causes  # those that are weighted for
    ratio: Array | None  # to the table's own weights; None if they are these
    time_factor: Array | None

    @classmethod
    def of(cls, table: Table, cause: Any) -> "OutcomeWeights":
        """`cause` is None if events of any cause count, or stay present."""
        sets = read_weight_sets(table)
        listed = frozenset().union(*sets)
        wanted = sets[1] if cause is None else listed - cause_texts(as_list(cause))
        if wanted in sets:
            return cls._stored(table, sets, wanted)
        # An outcome of several causes. Their factors multiply, so each is divided out of the weights for all.
        without_one = [listed - {own} for own in listed - wanted]
        if not {listed, *without_one} <= set(sets):
            raise ValueError(
                f"The weights for competing causes have no set for the outcome {listing(as_list(cause))}. Give "
                "IPCWeighter(competing_causes=) the same dict of outcomes as cause= has here."
            )
        whole, *parts = (cls._stored(table, sets, causes) for causes in (listed, *without_one))
        ratio = _without_each(whole.ratio, [part.ratio for part in parts])
        if whole.time_factor is None:
            return cls(wanted, ratio, None)
        return cls(wanted, ratio, _without_each(whole.time_factor, [part.time_factor for part in parts]))

    @classmethod
    def _stored(cls, table: Table, sets: list[Causes], causes: Causes) -> "OutcomeWeights":
        number = sets.index(causes)
        ratio = table.numbers(numbered(COMPETING_COL, number)) if number else None
        name = numbered(TIME_FACTOR_COL, number)
        return cls(causes, ratio, table.numbers(name) if name in table.frame.columns else None)


def _without_each(whole: Array | None, parts: list[Array | None]) -> Array:
    """Each of `parts` is `whole` without one factor. None stands for ones."""
    all_factors, *others = (np.ones(1) if values is None else values for values in (whole, *parts))
    result = all_factors
    for part in others:
        result = result * part / all_factors
    return result


def weighted_for_outcome(table: Table, weight_col: str | None, cause: Any) -> Table:
    """The table with the weights of one outcome as its own."""
    if COMPETING_COL not in table.frame.columns or weight_col not in table.frame.columns:
        return table
    own = OutcomeWeights.of(table, cause)
    if own.ratio is None:
        return table
    frame = table.frame.copy(deep=False)
    frame[weight_col] = table.weights(weight_col) * own.ratio
    frame[COMPETING_COL] = describe_weight_sets([own.causes] * 2, len(frame))
    return Table(frame, table.id_col)
