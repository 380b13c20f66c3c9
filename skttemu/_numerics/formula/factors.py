"""The factors of a formula: evaluated with formulaic, and kept as codes where they are categorical."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from skttemu._common.arguments import listing, plain
from skttemu._common.coding import array_of, encode, is_all_finite
from skttemu._common.limits import MOST_COLUMNS, MOST_PEOPLE_AS_LEVELS
from skttemu._common.types import Array
from skttemu._table.table import Table

from .expressions import Expression, helpers
from .spline import NaturalSpline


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


def _categorical(
    values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None, spans_intercept: bool = True
) -> Categorical:
    if not spans_intercept:
        raise ValueError("spans_intercept=False is for penalised models, and is not supported")
    return Categorical(pd.Series(values), contrasts, levels)


def _vector(*values: Any) -> list[Any]:
    return list(values)


FUNCTIONS = {**TRANSFORMS, "ns": _ns, "C": _categorical, "factor": _categorical, "c": _vector}


@dataclass(frozen=True)
class Factor:
    text: str
    is_column: bool

    def expression(self, available: Any) -> Expression:
        return _read_expression(self.text, frozenset(available))

    def columns(self, available: Any) -> list[str]:
        """The table's columns that this factor reads, known to it or not."""
        return [self.text] if self.is_column else list(self.expression(available).columns)

    def evaluate(self, table: Table, rows: Array, state: dict[Any, Any]) -> Coded | Categorical:
        """The factor on the chosen rows. `state` keeps what is learnt, such as knots."""
        if self.is_column or ("learnt", self.text) in state or len(rows) == len(table):
            result = self._evaluate(table, rows, state)
        else:
            result = self._learn_and_evaluate(table, rows, state)
        state["learnt", self.text] = True
        return result

    def _learn_and_evaluate(self, table: Table, rows: Array, state: dict[Any, Any]) -> Coded | Categorical:
        """Some rows, such as a deadline's single period, have too few values to scale by. Then all rows serve."""
        before = copy.deepcopy(state)
        try:
            return self._evaluate(table, rows, state)
        except ValueError as error:
            state.clear()
            state.update(before)
            try:
                self._evaluate(table, np.arange(len(table)), state)
            except ValueError:
                raise error from None
        return self._evaluate(table, rows, state)

    def _evaluate(self, table: Table, rows: Array, state: dict[Any, Any]) -> Coded | Categorical:
        value = _read(table, self.text, rows, state) if self.is_column else self._run(table, rows, state)
        if isinstance(value, Categorical):
            if len(value.values) != len(rows):
                raise ValueError(f"The formula term {self.text!r} does not give one value per row.")
            return value
        if isinstance(value, (Mapping, pd.DataFrame)):
            parts = {key: part for key, part in value.items() if not str(key).startswith("__")}
            names = [f"{self.text}[{key}]" for key in parts]
            matrix = np.column_stack(list(parts.values()))
        elif np.ndim(value) == 2:
            names = [f"{self.text}[{j + 1}]" for j in range(value.shape[1])]
            matrix = np.asarray(value)
        elif np.shape(value) != rows.shape:
            raise ValueError(f"The formula term {self.text!r} does not give one value per row.")
        else:
            series = pd.Series(value, copy=False)
            if series.dtype.kind not in "biuf":
                return Categorical(series)
            names = [str(self.text)]
            matrix = series.to_numpy()[:, None]
        is_checked = self.is_column and matrix.dtype == float  # as it was read
        if matrix.dtype.kind not in "biu" and not is_checked:
            matrix = matrix.astype(float, copy=False)
            if not is_all_finite(matrix):
                bad = ~np.isfinite(matrix).all(axis=1)
                table.reject(bad, self.text, "a missing or infinite value", "Replace it or drop those people.", rows)
        return Coded(names, matrix)

    def _run(self, table: Table, rows: Array, state: dict[Any, Any]) -> Any:
        expression = self.expression(table.frame.columns)
        given = [_read(table, name, rows, state).rename(name) for name in expression.columns]
        as_given = expression.as_category is not None or ".cat." in expression.code
        data = given if as_given else [_widened(values) for values in given]
        scope = FUNCTIONS | helpers(state, len(rows)) | {f"_column_{k}_": values for k, values in enumerate(data)}
        try:
            with np.errstate(all="ignore"):
                # Aliases are numbered within each term, so each term needs a state of its own.
                value = stateful_eval(expression.code, scope, None, state.setdefault(("term", self.text), {}), None)
        except Exception as error:
            raise ValueError(f"The formula term {self.text!r} cannot be evaluated: {error}") from error
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, Categorical) and value.values.dtype.kind == "f" and "/" not in self.text.replace("//", ""):
            from_integers = all(values.dtype.kind in "biu" for values in given)
            if from_integers and not (value.values % 1 != 0).any():
                value.values = value.values.astype(np.int64)  # so that a level reads 5, and not 5.0
        return value

    def code(self, table: Table, rows: Array, factor: Categorical, state: dict[Any, Any], full: bool) -> Coded:
        """A categorical factor as contrasts, or as one indicator per level if `full`."""
        codes, seen = encode(factor.values)
        table.reject(codes < 0, self.text, "a missing value", "Fill it in or drop those people.", rows)
        known = [plain(level) for level in (seen if factor.levels is None else factor.levels)]
        self._check_size(table, rows, len(known))
        levels = state.setdefault(("levels", self.text), known)
        place = {level: number for number, level in enumerate(levels)}
        codes = np.array([place.get(plain(level), -1) for level in seen], np.min_scalar_type(-len(levels) - 1))[codes]
        remedy = f"The fit knew {listing(levels)}. Merge rare levels, or list them all in C(x, levels=[...])."
        table.reject(codes < 0, self.text, "a level that the fit did not see", remedy, rows)
        if len(levels) == 1:
            # Kept as a constant column, so that it is reported with a NaN coefficient.
            return Coded([f"{self.text}[{levels[0]}]"], np.ones((1, 1)), codes)
        try:
            contrasts = _as_contrasts(factor.contrasts)
            matrix = contrasts.get_coding_matrix(levels, reduced_rank=not full)
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(
                f"The contrasts of {self.text!r} do not suit its levels {listing(levels)}: {error}"
            ) from error
        pattern = contrasts.get_factor_format(levels, reduced_rank=not full)
        names = [pattern.format(name=self.text, field=field) for field in matrix.columns]
        return Coded(names, matrix.to_numpy(dtype=float), codes)

    def _check_size(self, table: Table, rows: Array, n_levels: int) -> None:
        if n_levels <= MOST_PEOPLE_AS_LEVELS:
            return
        n_people = np.count_nonzero(np.bincount(table.person[rows]))
        is_person = table.id_col in self.columns(table.frame.columns) or 0.9 * n_people <= n_levels <= n_people
        if is_person or n_levels > MOST_COLUMNS:
            raise ValueError(
                f"The formula term {self.text!r} has {n_levels:,} levels, and the limit is "
                f"{MOST_PEOPLE_AS_LEVELS if is_person else MOST_COLUMNS:,}. To compare people with themselves use "
                "strata; if it is a number held as text, convert it; else merge its levels."
            )


@lru_cache(maxsize=256)
def _read_expression(text: str, available: frozenset[Any]) -> Expression:
    return Expression.read(text, available, FUNCTIONS)


def _as_contrasts(given: Any) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    given = given() if isinstance(given, type) else given
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def _holds_numbers(values: pd.Series) -> bool:
    kind = values.dtype.categories.dtype if isinstance(values.dtype, pd.CategoricalDtype) else values.dtype
    return kind.kind in "biuf"


def _widened(values: pd.Series) -> pd.Series:
    """Numbered categories as their numbers, and narrow integers as wide ones, which do not wrap around."""
    if isinstance(values.dtype, pd.CategoricalDtype) and _holds_numbers(values):
        values = pd.Series(np.asarray(values), name=values.name)
    return values.astype(np.int64) if values.dtype.kind in "iu" and values.dtype.itemsize < 8 else values


def _read(table: Table, name: str, rows: Array, state: dict[Any, Any]) -> pd.Series:
    """A column on the chosen rows, as numbers or as categories, whichever it was when first read."""
    table, rows = table.holder_of(name, rows)
    values = table.complete(name)
    if values.dtype == object and not isinstance(values.iloc[0], str):  # it takes 40 bytes a row to find out
        values = values.infer_objects()
    kind = "number" if values.dtype.kind in "biufmM" else "numbered category" if _holds_numbers(values) else "text"
    first_kind = state.setdefault(("kind", name), kind)
    if first_kind == "text" and kind != "text":
        raise ValueError(f"Column {name!r} held text in the fit, but holds numbers here. Use the labels of the fit.")
    is_clean = values.dtype == float and table.is_finite(name, values)
    if (values.dtype.kind in "fmM" and not is_clean) or (first_kind == "number" and kind != "number"):
        values = pd.Series(table.numbers(name), copy=False)
    elif values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype):
        values = values.astype(values.dtype.numpy_dtype)
    values = pd.Series(array_of(values)[table.picker(rows)], dtype=values.dtype, copy=False)
    if ("reference", name) in state:
        codes, seen = encode(values)
        order = sorted(seen, key=lambda level: level != state["reference", name])
        return pd.Series(pd.Categorical.from_codes(codes, seen, ordered=False).reorder_categories(order))
    return values.astype("category") if first_kind != "number" and kind == "number" else values
