"""Records that cannot all be true, and what the user has chosen to do about them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skttemu._common.arguments import check_choice, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.types import Array

KINDS = ["repeated", "unknown_id", "before_birth", "after_death", "death_before_index"]
_ACTIONS = ["raise", "drop_records", "drop_people"]


@dataclass
class _Found:
    kind: str
    table: str
    person: Array  # of each record
    ids: Any  # the distinct ones

    def __str__(self) -> str:
        return (
            f"{self.kind} in {self.table!r}: {len(self.person)} records of {len(self.ids)} ids ({listing(self.ids, 3)})"
        )


class Contradictions:
    def __init__(self, ids: pd.Index) -> None:
        self.ids = ids
        self.found: list[_Found] = []

    def note(self, kind: str, table: str, person: Array, ids: Any = None) -> None:
        if len(person):
            self.found.append(_Found(kind, table, person, pd.unique(self.ids.take(person) if ids is None else ids)))

    def settle(self, policy: Any, excluded: Array) -> pd.DataFrame:
        """Mark in `excluded` those who must go, and return the report."""
        actions = (
            dict.fromkeys(KINDS, "raise") | dict(policy)
            if isinstance(policy, Mapping)
            else dict.fromkeys(KINDS, policy)
        )
        for kind, action in actions.items():
            check_choice("A kind in contradictions", kind, KINDS)
            check_choice("contradictions", action, _ACTIONS)
        lines = list(map(str, self.found))
        if any(actions[each.kind] == "raise" for each in self.found):
            raise ValueError(
                "The registers contradict themselves.\n  " + "\n  ".join(lines) + "\nMend them, or set "
                "contradictions='drop_records' or 'drop_people', or a dict with one of those for each kind."
            )
        for each in self.found:
            # Without their only death record, a person would count as alive.
            is_only_death = (each.kind, each.table) == ("before_birth", "deaths")
            if each.kind != "unknown_id" and (actions[each.kind] == "drop_people" or is_only_death):
                excluded[each.person] = True
        if lines:
            warn(f"Contradictions are left out, with {excluded.sum()} people: {'; '.join(lines)}.", DataWarning)
        rows = [(c.kind, c.table, len(c.person), len(c.ids), listing(c.ids, 3), actions[c.kind]) for c in self.found]
        return pd.DataFrame(rows, columns=["kind", "table", "records", "people", "examples", "action"])
