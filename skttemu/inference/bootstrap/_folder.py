"""The folder in which a bootstrap keeps its finished replicates. docs/bootstrap.md describes the format."""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common import exceptions
from skttemu._common.arguments import listing, plain
from skttemu._estimator.composition.folders import AFRESH, json_number, open_manifest, read_json, write_json
from skttemu._table.frames import spread_out

from ._draws import Draws
from ._replicates import ReplicateResult

FORMAT = 1
_WORK = "bootstrap"
_WITHOUT_EFFECT = {"n_jobs", "progress", "verbose", "memory"}
# Another machine or release may differ in the last digits.
_SAME_ESTIMATE = 1e-6


class ReplicateFolder:
    """`settings` are all that a replicate depends on, and `estimates` those of the full data."""

    def __init__(
        self,
        path: Any,
        draws: Draws,
        y: Any,
        settings: dict[str, Any],
        estimates: Any,
        seed: int,
        seed_was_chosen: bool,
    ) -> None:
        self.path = Path(path).expanduser()
        digests = {name: _digest(text) for name, value in settings.items() for name, text in _leaves(name, value)}
        is_ordered = draws.drawn_col is None or y is not None  # else people are drawn in the order of their ids
        data = _digest(_fingerprint(draws.X, is_ordered) + ("" if y is None else _fingerprint(y, is_ordered)))
        numbers = [json_number(each) for each in estimates.tolist()]
        manifest = {"format": FORMAT, "data": data, "settings": digests, "estimates": numbers, "seed": seed}
        saved = open_manifest(self.path, _WORK, manifest)
        differing = sorted({name for name, _ in set(digests.items()) ^ set(saved["settings"].items())})
        differing += ["random_state"] * (seed_was_chosen and saved["seed"] != seed)
        if differing:
            raise ValueError(
                f"The folder {self.path} holds a bootstrap with other settings: {listing(differing)}. {AFRESH}"
            )
        # This also finds a change in the user's own code, which no setting shows.
        earlier = np.array(saved["estimates"], dtype=float)
        if earlier.shape != estimates.shape or not np.allclose(
            earlier, estimates, _SAME_ESTIMATE, 1e-9, equal_nan=True
        ):
            raise ValueError(
                f"The folder {self.path} holds a bootstrap whose estimates on the full data were different. If a model "
                f"in it is random, give that a random_state. {AFRESH}"
            )
        self.seed: int = saved["seed"]

    def save(self, number: int, result: ReplicateResult) -> None:
        estimates = None if result.estimates is None else [json_number(each) for each in result.estimates.tolist()]
        warnings = [[category.__name__, _without_ids(str(message))] for category, message in result.warnings]
        error = result.error and _without_ids(result.error)
        write_json(self._file(number), {"estimates": estimates, "error": error, "warnings": warnings})

    def load(self, number: int) -> ReplicateResult | None:
        if not self._file(number).exists():
            return None
        remedy = "Delete that file, and the replicate is computed again."
        saved = read_json(self._file(number), {"estimates", "error", "warnings"}, _WORK, remedy)
        estimates = None if saved["estimates"] is None else np.array(saved["estimates"], dtype=float)
        warnings = [(getattr(exceptions, name, exceptions.SkttemuWarning), text) for name, text in saved["warnings"]]
        return ReplicateResult(estimates, saved["error"], warnings)

    def _file(self, number: int) -> Path:
        return self.path / f"replicate-{number:06}.json"


def _without_ids(message: str) -> str:
    return re.sub(r" \(first: id .*?\)", "", message)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _fingerprint(data: Any, is_ordered: bool) -> str:
    frame = spread_out(pd.DataFrame(data.toarray() if hasattr(data, "toarray") else data))
    names = sorted(frame.columns, key=str)
    # The unit of dates differs between versions of pandas.
    dates = {name: frame[name].dt.as_unit("ms") for name in names if frame[name].dtype.kind in "mM"}
    columns = pd.DataFrame({k: dates.get(name, frame[name]) for k, name in enumerate(names)}, copy=False)
    rows = pd.util.hash_pandas_object(columns, index=False).to_numpy()
    return str(list(map(str, names))) + hashlib.sha256((rows if is_ordered else np.sort(rows)).tobytes()).hexdigest()


def _leaves(name: str, value: Any) -> list[tuple[str, str]]:
    """A setting as pairs of a name and text. Defaults are left out, so that a folder outlives a new argument."""
    if isinstance(value, (pd.DataFrame, pd.Series, np.ndarray)):
        return [(name, _fingerprint(value, is_ordered=True))]
    if isinstance(value, Mapping):
        kind, parts = str(list(value)), dict(value)
    elif isinstance(value, (list, tuple, range)):
        kind, parts = "list", dict(enumerate(value))
    elif not isinstance(value, type) and (hasattr(value, "get_params") or dataclasses.is_dataclass(value)):
        given = value.get_params(deep=False) if hasattr(value, "get_params") else vars(value)
        defaults = {key: each.default for key, each in inspect.signature(type(value)).parameters.items()}
        kind = type(value).__name__
        parts = {
            key: each
            for key, each in given.items()
            if key not in _WITHOUT_EFFECT and repr(each) != repr(defaults.get(key))
        }
    else:
        text = repr(sorted(map(repr, value)) if isinstance(value, (set, frozenset)) else plain(value))
        return [(name, re.sub(r" at 0x[0-9a-fA-F]+", "", text))]
    return [(name, kind), *(leaf for key, part in parts.items() for leaf in _leaves(f"{name}.{key}", part))]
