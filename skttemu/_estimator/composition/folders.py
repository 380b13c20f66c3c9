"""Folders in which long work keeps what it has finished, as JSON files beside a manifest."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

AFRESH = "Give another folder, or delete this one to start afresh."
_UNFINISHED = ".part"


def write_json(path: Path, content: Any) -> None:
    """A reader sees the whole file or none, whenever this process dies."""
    part = path.with_name(f"{path.name}.{uuid.uuid4().hex}{_UNFINISHED}")
    with open(part, "w", encoding="utf-8") as file:
        json.dump(content, file, allow_nan=False, default=str)
        file.flush()
        os.fsync(file.fileno())
    os.replace(part, path)


def read_json(path: Path, keys: set[str], work: str, remedy: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        content = None
    if not isinstance(content, dict) or not keys <= content.keys():
        raise ValueError(f"{path} is damaged, or was not written by a {work}. {remedy}")
    return content


def json_number(number: float) -> float | str | None:
    """JSON has no NaN or infinity. NumPy reads these back."""
    return None if np.isnan(number) else str(number) if np.isinf(number) else number


def open_manifest(folder: Path, work: str, manifest: dict[str, Any]) -> dict[str, Any]:
    """The folder's own, which is `manifest` if the folder is new. It is of the same format and data."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{work}.json"
    if not path.exists():
        if any(file.suffix != _UNFINISHED and not file.name.startswith(".") for file in folder.iterdir()):
            raise ValueError(f"The folder {folder} holds other files and no {path.name}. Give an empty or new one.")
        write_json(path, manifest)
    version = read_json(path, {"format"}, work, AFRESH)["format"]
    if version != manifest["format"]:
        raise ValueError(
            f"The folder {folder} has format {version!r}; this skttemu reads {manifest['format']}. Upgrade it."
        )
    saved = read_json(path, set(manifest), work, AFRESH)
    if saved["data"] != manifest["data"]:
        raise ValueError(f"The folder {folder} holds a {work} of other data. {AFRESH}")
    return saved
