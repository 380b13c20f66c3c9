"""Which OMOP concepts lie below which."""

from collections.abc import Mapping
from typing import Any

from skttemu._table.frames import as_frame

ANCESTORS = "concept_ancestor"
ANCESTOR_COL = "ancestor_concept_id"
DESCENDANT_COL = "descendant_concept_id"


class Hierarchy:
    """From the table concept_ancestor, which pairs a concept with those at every depth below it."""

    def __init__(self, pairs: Any) -> None:
        frame = as_frame(pairs)
        # By way of objects, since pandas 2.2 cannot turn empty categories into text.
        self.descendants = frame[DESCENDANT_COL].astype(object).astype(str).to_numpy()
        self.rows = frame.groupby(frame[ANCESTOR_COL].astype(object).astype(str).to_numpy()).indices

    @classmethod
    def among(cls, registers: Mapping[str, Any]) -> "Hierarchy | None":
        return cls(registers[ANCESTORS]) if ANCESTORS in registers else None

    def below(self, concept: str) -> list[str]:
        return self.descendants[self.rows.get(concept, [])].tolist()
