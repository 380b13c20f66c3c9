"""The folder in which a scan keeps its finished disorders. docs/life_years_lost.md describes the format."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._estimator.results.summary import VALUES, label_column

from ._input import Disorder
from ._job import DisorderResult

FORMAT = 1
_MANIFEST = "scan.json"
_UNFINISHED = ".part"
_NUMBERS = ["time", *VALUES]


def _write(path: Path, content: Any) -> None:
    """A reader sees the whole file or none, whenever this process dies."""
    part = path.with_name(f"{path.name}.{uuid.uuid4().hex}{_UNFINISHED}")
    with open(part, "w", encoding="utf-8") as file:
        json.dump(content, file, allow_nan=False, default=str)
        file.flush()
        os.fsync(file.fileno())
    os.replace(part, path)


def _read(path: Path, keys: set[str], remedy: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        content = None
    if not isinstance(content, dict) or not keys <= content.keys():
        raise ValueError(f"{path} is damaged, or was not written by a scan. {remedy}")
    return content


def _to_json(number: float) -> float | str | None:
    return None if np.isnan(number) else str(number) if np.isinf(number) else number


class ScanFolder:
    def __init__(
        self, path: Any, data: str, settings: dict[str, Any], defaults: dict[str, Any], seed: int, seed_was_chosen: bool
    ) -> None:
        self.path = Path(path)
        self.seed = seed
        self.path.mkdir(parents=True, exist_ok=True)
        manifest = self.path / _MANIFEST
        remedy = "Give another folder, or delete this one to start afresh."
        if not manifest.exists():
            if any(file.suffix != _UNFINISHED and not file.name.startswith(".") for file in self.path.iterdir()):
                raise ValueError(
                    f"The folder {self.path} holds other files and no {_MANIFEST}. Give an empty or new one."
                )
            _write(manifest, {"format": FORMAT, "data": data, "settings": settings, "seed": seed})
        if (version := _read(manifest, {"format"}, remedy)["format"]) != FORMAT:
            raise ValueError(f"The folder {self.path} has format {version!r}; this skttemu reads {FORMAT}. Upgrade it.")
        saved = _read(manifest, {"data", "settings", "seed"}, remedy)
        if saved["data"] != data:
            raise ValueError(f"The folder {self.path} holds a scan of other data. {remedy}")
        # A folder that is older than a setting was made with its default.
        earlier = defaults | saved["settings"]
        differing = [name for name, value in settings.items() if earlier.get(name) != value]
        if seed_was_chosen and saved["seed"] != seed:
            differing.append("random_state")
        if differing:
            raise ValueError(f"The folder {self.path} holds a scan with other settings: {listing(differing)}. {remedy}")
        self.seed = saved["seed"]

    def _file(self, disorder: Disorder) -> Path:
        # A digest, because names are the user's text and file systems may ignore case.
        return (
            self.path / f"{hashlib.sha256(json.dumps([disorder.level, disorder.name]).encode()).hexdigest()[:24]}.json"
        )

    def save(self, disorder: Disorder, result: DisorderResult) -> None:
        if result.table is not None:
            columns = {name: result.table[name].tolist() for name in result.table}
            columns |= {name: [_to_json(x) for x in columns[name]] for name in _NUMBERS}
            content = {"level": disorder.level, "disorder": disorder.name, "warnings": result.warnings}
            _write(self._file(disorder), content | {"table": columns})

    def load(self, disorder: Disorder) -> DisorderResult | None:
        if not (path := self._file(disorder)).exists():
            return None
        saved = _read(path, {"table", "warnings"}, "Delete that file, and the disorder is computed again.")
        columns = {
            name: np.array(values, dtype=float) if name in _NUMBERS else label_column(values)
            for name, values in saved["table"].items()
        }
        return DisorderResult(pd.DataFrame(columns), saved["warnings"])
