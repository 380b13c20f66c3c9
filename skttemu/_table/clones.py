"""What a cloned table says of itself, for the steps after cloning."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.coding import are_whole
from skttemu._common.types import Array, Columns

from .columns import ARM_COL, ARM_ORDER_COL, CHECK_ORDER_COL, DEVIATED_COL, MATCHED_SET_COL, RULE_COL
from .table import Table


def is_cloned(table: Table) -> bool:
    """Whether a step has made the arms. A covariate that happens to be called "deviated" does not say so."""
    present = set(table.frame.columns)
    return ARM_ORDER_COL in present or {ARM_COL, RULE_COL, DEVIATED_COL} <= present


def checks_at_period_end(table: Table, weight_col: str | None) -> bool:
    """Whether the order is "event_first"."""
    if CHECK_ORDER_COL in table.frame.columns:
        orders = table.labels(CHECK_ORDER_COL)[1]
        if len(orders) > 1:
            raise ValueError(f"Column {CHECK_ORDER_COL!r} holds {listing(orders)}. Clone everyone alike.")
        return bool(orders[0] == "event_first")
    # Clones that were made by hand do not say. Only under event_first does a deviating row keep its weight.
    return (
        DEVIATED_COL in table.frame.columns
        and is_cloned(table)
        and bool(table.weights(weight_col)[table.flags(DEVIATED_COL)].any())
    )


def read_arms(table: Table, arm_col: str | None) -> tuple[Array, pd.Index]:
    """Arm codes and names, reference first. A table without arms is one arm, "all"."""
    name = table.optional(arm_col, ARM_COL)
    return (np.zeros(len(table), np.int32), pd.Index(["all"])) if name is None else table.labels(name)


def recode(table: Table, name: str | None, codes: Array, seen: pd.Index, known: pd.Index) -> Array:
    """Codes into the levels that a fit knew."""
    if seen.equals(known):
        return codes
    codes = known.get_indexer(seen).astype(np.int32)[codes]
    table.reject(codes < 0, name, "a value that the fit did not see", f"Use one of {list(known)}.")
    return codes


def is_matched(table: Table) -> bool:
    """Whether PropensityMatcher made it. A user's own column of that name says nothing."""
    return {MATCHED_SET_COL, ARM_ORDER_COL} <= set(table.frame.columns)


def clusters_of(table: Table, cluster: Columns | None, strata: Columns | None, weight_col: Any) -> Columns | None:
    """A model's `cluster`. By default it is the matched set, unless the model compares within unweighted sets."""
    if cluster is not None or not is_matched(table):
        return cluster
    is_weighted = weight_col in table.frame.columns and not are_whole(table.numbers(weight_col))
    return MATCHED_SET_COL if is_weighted or MATCHED_SET_COL not in as_list(strata) else None
