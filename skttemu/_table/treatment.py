"""The treatment column."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import plain
from skttemu._common.coding import encode
from skttemu._common.indexing import look_up
from skttemu._common.runs import Runs
from skttemu._common.types import Array

from .columns import SWITCH_SEPARATOR
from .table import Table

_SOUNDS_UNTREATED = re.compile(
    r"none|no|non|nej|nein|(un|not[ _-]|non[ _-]?)(treated|exposed|users?)|no[ _-](treatment|drug|medication|therapy)"
    r"|never|false|off|nan|n/?a|null|<na>|missing|unknown|not[ _-](known|recorded|available)|[-.?]"
)
# What a drug is compared with. It can be an arm of its own, but is not what "any treatment" means.
_SOUNDS_LIKE_COMPARATOR = re.compile(
    r"(placebo|sham|dummy|control|ctrl|comparator|comparison|reference|ref)s?([ _-](group|arm))?"
    r"|(usual|standard|routine)([ _-]of)?[ _-]care|treatment[ _-]as[ _-]usual"
)
# Letters for yes, by the letter for no that goes with them.
_YES_LETTERS = {"n": {"y", "j"}, "f": {"t"}}


def is_comparator(label: Any) -> bool:
    return isinstance(label, str) and bool(_SOUNDS_LIKE_COMPARATOR.fullmatch(label.strip().lower()))


def check_no_comparator(table: Table, name: str) -> None:
    """For a step that asks only whether someone is treated."""
    codes, levels = encode(table.column(name))
    table.reject(
        np.array([*map(is_comparator, levels), False])[codes], name,
        "a label such as 'placebo' or 'control', which would count as treatment",
        "Write no treatment as 0 or a missing value. If it is an active drug, give it its own name.",
    )  # fmt: skip


def read_treatment(table: Table, name: str, *, comparators: bool = False) -> tuple[Array, list[Any]]:
    """Codes (0 for untreated, else one more than the drug's position) and the drugs seen.

    A step that keeps each label apart may allow `comparators`, such as placebo, among the drugs.
    """
    values = table.column(name)
    codes, levels = encode(values)
    labels = [plain(level) for level in levels]
    words = [label.strip().lower() if isinstance(label, str) else None for label in labels]
    for no, yes in _YES_LETTERS.items():
        if no in words and (set(words) == {no} or yes & set(words)):
            is_yes, is_known = (
                np.array([*(word in some for word in words), False])[codes] for some in (yes, {no, *yes})
            )
            table.reject(~is_known, name, "a value that is neither yes nor no", "Write treatment as 0 or 1.")
            return is_yes.astype(np.int32), [label for label, word in zip(labels, words, strict=True) if word in yes][
                :1
            ]
    if labels and 0 in labels and set(labels) <= {0, 1}:
        table.reject(codes < 0, name, "a missing value among 0/1 codes", "Fill it in with 0 or 1.")
    odd = [isinstance(x, (int, float)) and (x < 0 or not float(x).is_integer()) for x in labels]
    if any(odd):
        table.reject(
            np.array([*odd, False])[codes], name, "a negative, infinite or fractional treatment",
            "Use 0/1 or drug labels; keep doses in another column.",
        )  # fmt: skip
    misleading = [word is not None and bool(_SOUNDS_UNTREATED.fullmatch(word)) for word in words]
    if any(misleading):
        table.reject(
            np.array([*misleading, False])[codes], name,
            f"a label such as {labels[misleading.index(True)]!r}, which would count as a drug",
            "Write no treatment as 0 or a missing value, and leave out the people whose treatment is not known.",
        )  # fmt: skip
    if any(map(is_comparator, labels)):
        if not comparators:
            check_no_comparator(table, name)
        table.reject(
            codes < 0, name, "a missing value, which beside a label such as 'placebo' cannot be told from unknown",
            "Write no treatment as 0, and leave out the people whose treatment is not known.",
        )  # fmt: skip
    is_drug = np.array(
        [
            not re.fullmatch(r"0*([.,]0+)?", word) if word is not None else label != 0
            for label, word in zip(labels, words, strict=True)
        ],
        dtype=bool,
    )
    renumber = np.append(np.cumsum(is_drug) * is_drug, 0).astype(np.int32)
    return look_up(renumber, codes), [label for label, drug in zip(labels, is_drug, strict=True) if drug]


def drug_key(label: Any) -> str:
    """A label as text, the same for 1, 1.0 and True."""
    label = plain(label)
    return str(int(label)) if isinstance(label, (int, float)) and float(label).is_integer() else str(label)


def is_binary(column: pd.Series, drugs: list[Any]) -> bool:
    return column.dtype.kind in "biuf" and set(drugs) <= {1}


def with_untreated_level(table: Table) -> Table:
    """For models: missing values among drug labels become the level 0, which comes first."""
    values = table.frame.get("treatment")
    if values is None or values.dtype.kind in "biuf" or not values.isna().any():
        return table
    codes, drugs = read_treatment(table, "treatment", comparators=True)
    frame = table.frame.copy(deep=False)
    frame["treatment"] = pd.Categorical.from_codes(codes, pd.Index([0, *drugs], dtype=object))
    return Table(frame, table.id_col)


def switches_by_period(cell: Array, drug: Array, drugs: list[Any], n_cells: int) -> pd.Categorical:
    """Each period's drugs after its first. `cell` and `drug` describe spells of use, in order of time."""
    switch = ~Runs(cell).is_first & (drug != np.roll(drug, 1))
    cell = cell[switch]
    drug = drug[switch]
    keys = np.array([drug_key(label) for label in drugs], dtype=object)
    for key in keys:
        if SWITCH_SEPARATOR in key:
            raise ValueError(f"The drug label {key!r} contains {SWITCH_SEPARATOR!r}. Rename it.")
    joined = np.full(n_cells, "", dtype=object)
    number = Runs(cell).position()
    for k in range(number.max(initial=-1) + 1):
        here = number == k
        joined[cell[here]] += (SWITCH_SEPARATOR if k else "") + keys[drug[here] - 1]
    return pd.Categorical(joined)


def drug_codes(table: Table) -> Array:
    """Those of `read_treatment`, for telling drugs apart; zeros if the table has no treatment."""
    if "treatment" not in table.frame.columns:
        return np.zeros(len(table), np.int32)
    return read_treatment(table, "treatment", comparators=True)[0]


def is_treated(table: Table, name: str) -> Array:
    """For counts and descriptions, in which a comparator such as placebo is no treatment."""
    codes, drugs = read_treatment(table, name, comparators=True)
    return look_up(np.array([False, *(not is_comparator(drug) for drug in drugs)]), codes)
