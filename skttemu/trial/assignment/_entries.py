"""Each timeline's first row, and the treatment on it."""

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array
from skttemu._estimator.results.summary import label_column
from skttemu._table.frames import take_rows
from skttemu._table.table import Table
from skttemu._table.treatment import is_binary, is_comparator, read_treatment

from ._scores import Entries

_MOST_ARMS = 20


def first_rows(table: Table) -> Array:
    start = table.numbers("start") if "start" in table.frame.columns else np.zeros(len(table))
    order = sort_order(table.timeline, start)
    runs = Runs(table.timeline[order])
    second = runs.first[runs.sizes > 1] + 1
    table.reject(
        start[order[second]] == start[order[second - 1]], "id", "the same start as the person's first row",
        "Each person needs one row at time zero. Remove the duplicates, or name the start column with start_col=.",
        order[second],
    )  # fmt: skip
    return order[runs.first]


def last_rows(table: Table) -> Array:
    order = sort_order(table.timeline, table.numbers("stop"))
    return order[Runs(table.timeline[order]).last]


def treatments(table: Table, rows: Array) -> tuple[Array, pd.Index]:
    """Codes for the treatments on these rows, and their names. No treatment, 0, comes first, then any comparator."""
    first = Table(take_rows(table.frame, rows, ["id", table.column("treatment").name]))
    codes, drugs = read_treatment(first, "treatment", comparators=True)
    names = [0, 1] if is_binary(first.column("treatment"), drugs) else [0, *drugs]
    occurs = np.bincount(codes, minlength=len(names)) > 0
    present = np.flatnonzero(occurs).tolist()
    if not getattr(first.column("treatment").dtype, "ordered", False):  # an order that the user chose stands
        present.sort(key=lambda code: code > 0 and not is_comparator(names[code]))
    number = np.zeros(len(names), np.intp)
    number[present] = np.arange(len(present))
    return number[codes], pd.Index(label_column([names[code] for code in present]))


def check_arms(arms: pd.Index) -> None:
    if len(arms) < 2:
        raise ValueError(
            f"Everyone has the treatment {listing(arms)} at time zero, so there is nothing to compare. If people "
            "start later, use CloneCensorTransformer with a grace period, or put SequentialTrials first."
        )
    if len(arms) > _MOST_ARMS:
        raise ValueError(f"There are {len(arms)} treatments at time zero. Group them into at most {_MOST_ARMS}.")


def read_entries(table: Table, rows: Array, codes: Array, seen: pd.Index, arms: pd.Index) -> Entries:
    arm = arms.get_indexer(seen)[codes]
    table.reject(arm < 0, "treatment", "a value that the fit did not see", f"Use one of {list(arms)}.", rows)
    return Entries(table, rows, table.person[rows], arm, table.weights("sample_weight")[rows], arms)
