"""The folder in which a scan keeps its finished disorders. docs/life_years_lost.md describes the format."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._estimator.composition.folders import AFRESH, json_number, open_manifest, read_json, write_json
from skttemu._estimator.results.summary import VALUES, label_column

from ._input import Disorder
from ._job import DisorderResult

FORMAT = 1
_NUMBERS = ["time", *VALUES]


class ScanFolder:
    def __init__(
        self, path: Any, data: str, settings: dict[str, Any], defaults: dict[str, Any], seed: int, seed_was_chosen: bool
    ) -> None:
        self.path = Path(path)
        saved = open_manifest(self.path, "scan", {"format": FORMAT, "data": data, "settings": settings, "seed": seed})
        # A folder that is older than a setting was made with its default.
        earlier = defaults | saved["settings"]
        differing = [name for name, value in settings.items() if earlier.get(name) != value]
        if seed_was_chosen and saved["seed"] != seed:
            differing.append("random_state")
        if differing:
            raise ValueError(f"The folder {self.path} holds a scan with other settings: {listing(differing)}. {AFRESH}")
        self.seed = saved["seed"]

    def _file(self, disorder: Disorder) -> Path:
        # A digest, because names are the user's text and file systems may ignore case.
        return (
            self.path / f"{hashlib.sha256(json.dumps([disorder.level, disorder.name]).encode()).hexdigest()[:24]}.json"
        )

    def save(self, disorder: Disorder, result: DisorderResult) -> None:
        if result.table is not None:
            columns = {name: result.table[name].tolist() for name in result.table}
            columns |= {name: [json_number(x) for x in columns[name]] for name in _NUMBERS}
            content = {"level": disorder.level, "disorder": disorder.name, "warnings": result.warnings}
            write_json(self._file(disorder), content | {"table": columns})

    def load(self, disorder: Disorder) -> DisorderResult | None:
        path = self._file(disorder)
        if not path.exists():
            return None
        saved = read_json(path, {"table", "warnings"}, "scan", "Delete that file, and the disorder is computed again.")
        columns = {
            name: np.array(values, dtype=float) if name in _NUMBERS else label_column(values)
            for name, values in saved["table"].items()
        }
        return DisorderResult(pd.DataFrame(columns), saved["warnings"])
