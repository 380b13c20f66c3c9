"""The factors of a formula: evaluated with formulaic, and kept as codes where they are categorical."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from .spline import NaturalSpline
from .table import Table, encode, listing, plain
from .types import Array


@dataclass
class Coded:
    """A factor's columns: `values[codes]`, or `values` itself, a row per row, if `codes` is None."""

    names: list[str]
    values: Array
    codes: Array | None = None

    def at(self, rows: Array) -> Array:
        return self.values.take(rows if self.codes is None else self.codes[rows], axis=0)


@dataclass
class Categorical:
    values: pd.Series
    contrasts: Any = None
    levels: Sequence[Any] | None = None


@stateful_transform
def _ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, Array]:
    x = np.asarray(x, dtype=float)
    if not np.isfinite(x).all():
        return {1: x}  # reported, with the person, as any other non-finite term
    if "spline" not in _state:
        _state["spline"] = NaturalSpline.learn(x, df, knots, boundary_knots)
    return dict(enumerate(_state["spline"].basis(x).T, start=1))


def _categorical(values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> Categorical:
    return Categorical(pd.Series(values), contrasts, levels)


def _vector(*values: Any) -> list[Any]:
    return list(values)


FUNCTIONS = {**TRANSFORMS, "ns": _ns, "C": _categorical, "factor": _categorical, "c": _vector}
# A lag would run on from one person's rows into the next person's.
del FUNCTIONS["lag"]


@dataclass(frozen=True)
class Factor:
    text: str
    is_column: bool

    def columns(self, available: Any) -> list[str]:
        """The table's columns that this factor reads, known to it or not."""
        if self.is_column:
            return [self.text]
        quoted = re.findall(r"`([^`]*)`", self.text) + re.findall(r"""\bQ\(["'](.*?)["']\)""", self.text)
        tree = ast.parse(re.sub(r"`[^`]*`", "None", self.text), mode="eval")
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise ValueError(f"In the formula term {self.text!r}, ^ is not a power. Write **, as in I(age**2).")
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called]
        data = [n for n in names if n in available or not (n in FUNCTIONS or hasattr(builtins, n))]
        return list(dict.fromkeys(quoted + data))

    def evaluate(self, table: Table, rows: Array, state: dict[Any, Any]) -> Coded | Categorical:
        """The factor on the chosen rows. `state` keeps what is learnt, such as knots."""
        data = {name: _read(table, name, rows) for name in self.columns(table.frame.columns)}
        if self.is_column:
            value = data[self.text]
        else:
            # Arithmetic on narrow integers, such as age**2 in int8, would wrap around in silence.
            data = {name: v.astype(np.int64) if v.dtype.kind in "iu" else v for name, v in data.items()}
            scope = LayeredMapping(LayeredMapping(data, name="data"), FUNCTIONS)
            try:
                with np.errstate(all="ignore"):
                    value = stateful_eval(self.text, scope, None, state, None)
            except Exception as error:
                raise ValueError(f"The formula term {self.text!r} cannot be evaluated: {error}") from error
            value = getattr(value, "__wrapped__", value)
        if isinstance(value, Categorical):
            return value
        if isinstance(value, (Mapping, pd.DataFrame)):
            parts = {key: part for key, part in value.items() if not str(key).startswith("__")}
            names, matrix = [f"{self.text}[{key}]" for key in parts], np.column_stack(list(parts.values()))
        elif np.ndim(value) == 2:
            names, matrix = [f"{self.text}[{j + 1}]" for j in range(value.shape[1])], np.asarray(value)
        elif np.shape(value) != rows.shape:
            raise ValueError(f"The formula term {self.text!r} does not give one value per row.")
        elif (series := pd.Series(value, copy=False)).dtype.kind not in "biuf":
            return Categorical(series)
        else:
            names, matrix = [str(self.text)], series.to_numpy()[:, None]
        if matrix.dtype.kind not in "biu":
            matrix = matrix.astype(float, copy=False)
            bad = ~np.isfinite(matrix).all(axis=1) if matrix.shape[1] != 1 else ~np.isfinite(matrix[:, 0])
            table.reject(bad, self.text, "a missing or infinite value", "Replace it or drop those people.", rows)
        return Coded(names, matrix)

    def code(self, table: Table, rows: Array, factor: Categorical, state: dict[Any, Any], full: bool) -> Coded:
        """A categorical factor as contrasts, or as one indicator per level if `full`."""
        codes, seen = encode(factor.values)
        table.reject(codes < 0, self.text, "a missing value", "Fill it in or drop those people.", rows)
        known = [plain(level) for level in (seen if factor.levels is None else factor.levels)]
        levels = state.setdefault(("levels", self.text), known)
        codes = (
            pd.Index(levels, dtype=object)
            .get_indexer(seen.astype(object))
            .astype(np.min_scalar_type(-len(levels)))[codes]
        )
        remedy = f"The fit knew {listing(levels)}. Merge rare levels, or list them all in C(x, levels=[...])."
        table.reject(codes < 0, self.text, "a level that the fit did not see", remedy, rows)
        contrasts = factor.contrasts or TreatmentContrasts()
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if len(levels) == 1:
            # Kept as a constant column, so that it is reported with a NaN coefficient.
            return Coded([f"{self.text}[{levels[0]}]"], np.ones((1, 1)), codes)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=not full)
        pattern = contrasts.get_factor_format(levels, reduced_rank=not full)
        names = [pattern.format(name=self.text, field=field) for field in matrix.columns]
        return Coded(names, matrix.to_numpy(dtype=float), codes)


def _read(table: Table, name: str, rows: Array) -> pd.Series:
    values = table.complete(name)
    if values.dtype == object:
        values = values.infer_objects()
    if values.dtype.kind in "fmM" and not (values.dtype == float and np.isfinite(values.to_numpy()).all()):
        values = pd.Series(table.numbers(name), copy=False)
    elif values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype):
        values = values.astype(values.dtype.numpy_dtype)
    array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    return pd.Series(array[table.picker(rows)], dtype=values.dtype, copy=False)
