"""Any kind of data frame as a pandas one with ordinary column types."""

import json
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.threads import MANY_ROWS, side_by_side
from skttemu._common.types import Array

from .columns import ARM_ORDER_COL, STANDARD
from .per_member import PerMember, PerMemberDtype, is_per_member, take_values

# The relative error of a number that was stored in single precision.
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
_MOST_BLOCKS = 84  # pandas warns on adding to a frame of over 100 separate columns, and cloning adds a dozen
_BLANKS = (float, type(pd.NA))


def collected(X: Any) -> Any:
    """A lazy frame's rows; anything else as it is."""
    return X.collect() if type(X).__name__ == "LazyFrame" else X


def as_frame(X: Any) -> pd.DataFrame:
    X = collected(X)
    if isinstance(X, pd.DataFrame):
        return X
    if not hasattr(X, "to_pandas"):
        raise ValueError(
            f"Expected a DataFrame with named columns, got {type(X).__name__}. If an earlier Pipeline step "
            "made it, call set_output(transform='pandas') on that step."
        )
    frame = X.to_pandas()
    if type(X).__module__.startswith("polars"):
        # Only an Enum has an order. Other categories come as they were first met, which must not choose a reference.
        for name, kind in X.schema.items():
            if type(kind).__name__ == "Categorical":
                frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
        if ARM_ORDER_COL in frame.columns and "arm" in frame.columns and type(X.schema["arm"]).__name__ != "Enum":
            frame["arm"] = frame["arm"].to_numpy()
    return frame


def ordinary_frame(X: Any, from_index: Iterable[Any]) -> pd.DataFrame:
    """`X` itself if nothing need change. Levels of its index that are named in `from_index` become columns too."""
    frame = as_frame(X)
    changes = {}
    for position, kind in enumerate(frame.dtypes):
        is_plain = isinstance(kind, np.dtype) and kind.kind != "O"
        if not is_plain and (values := _ordinary(frame.iloc[:, position])) is not None:
            changes[position] = values
    levels = [name for name in frame.index.names if name is not None and name in from_index and name not in frame]
    if changes or levels:
        frame = frame.copy(deep=False)
        for position, values in changes.items():
            frame.isetitem(position, values)
        for name in reversed(levels):
            frame.insert(0, name, frame.index.get_level_values(name))
    return _with_arm_order(frame)


def _ordinary(values: pd.Series) -> Any:
    """The values under an ordinary type, or None if theirs is one."""
    kind = values.dtype
    if isinstance(kind, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(kind, pd.ArrowDtype):
        return _from_arrow(values)
    if isinstance(kind, (pd.Float32Dtype, pd.Float64Dtype)):  # these can hold a NaN that does not count as missing
        return values.to_numpy(dtype=kind.numpy_dtype, na_value=np.nan)
    if kind == np.dtype(object):
        present = (value for value in values.to_numpy() if value is not None and not isinstance(value, _BLANKS))
        return _from_decimals(values) if isinstance(next(present, None), Decimal) else None
    return None


def _from_arrow(values: pd.Series) -> Any:
    import pyarrow as pa

    kind = values.dtype.pyarrow_dtype
    if pa.types.is_dictionary(kind):
        return pa.array(values.array).to_pandas().array
    if pa.types.is_floating(kind):
        return values.to_numpy(dtype=values.dtype.numpy_dtype, na_value=np.nan)
    if pa.types.is_decimal(kind):
        return _from_decimals(values.astype(object))
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return pd.array(values.astype(object)) if values.isna().any() else values.to_numpy(values.dtype.numpy_dtype)
    return None


def _from_decimals(values: pd.Series) -> Any:
    """Whole numbers stay exact, since they may be ids."""
    codes, distinct = pd.factorize(values)
    if not all(isinstance(value, (Decimal, int, float)) for value in distinct):
        return None
    if (codes >= 0).all() and all(np.isfinite(float(value)) and value == int(value) for value in distinct):
        return pd.Index([int(value) for value in distinct]).to_numpy()[codes]
    return np.array([*map(float, distinct), np.nan])[codes]


def constant_column(names: Iterable[Any], size: int) -> pd.Categorical:
    """A list of names on every row, as text, so that it survives any file format."""
    return pd.Categorical.from_codes(np.zeros(size, np.int8), [json.dumps([str(name) for name in names])])


def names_in(column: pd.Series) -> list[str] | None:
    """The list in a `constant_column`; None if the column holds something else."""
    try:
        names = json.loads(column.iloc[0])
    except (TypeError, ValueError):
        return None
    return names if isinstance(names, list) else None


def _with_arm_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Files and Polars forget the order of categories, and with it which arm is the reference."""
    if not len(frame) or not frame.columns.is_unique or not {"arm", ARM_ORDER_COL} <= set(frame.columns):
        return frame
    if isinstance(frame["arm"].dtype, pd.CategoricalDtype) or (order := names_in(frame[ARM_ORDER_COL])) is None:
        return frame
    arms = list(frame["arm"].dropna().unique())
    if not all(str(arm) in order for arm in arms):  # the user has recoded them
        return frame
    frame = frame.copy(deep=False)
    frame["arm"] = pd.Categorical(frame["arm"], sorted(arms, key=lambda arm: order.index(str(arm))))
    return frame


def as_double(values: Array) -> Array:
    """Single-precision numbers as the decimals that they were typed as: 0.1, and not 0.10000000149."""
    wide = values.astype(float)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(6 - np.floor(np.log10(np.abs(wide))), 0, 22)
        short = np.round(wide * scale) / scale
    return np.where(short.astype(values.dtype) == values, short, wide)


def take_rows(
    frame: pd.DataFrame, rows: Array, names: Sequence[Any] | None = None, *, spread: bool = True
) -> pd.DataFrame:
    """Chosen rows under a fresh index, of all columns or of those `names`.

    Without `spread`, columns that are held per member stay so, and the flags beside them are not copied either.
    """
    if names is not None:  # pandas 2 would copy the whole of each column in frame[names]
        frame = pd.DataFrame({k: frame[name] for k, name in enumerate(names)}, frame.index, copy=False)
        frame.columns = list(names)
    compact = [values.array for _, values in frame.items() if is_per_member(values)] if has_per_member(frame) else []
    if not compact and (len(rows) < MANY_ROWS or not 0 < frame.shape[1] <= _MOST_BLOCKS):
        taken = frame.take(rows)
        taken.index = pd.RangeIndex(len(rows))
        return taken
    shared = {id(each.member): each.member for each in compact}
    members = {key: member.take(rows) for key, member in shared.items()}

    narrow_rows = rows.astype(np.int32) if compact and not spread else None

    def take(values: pd.Series) -> pd.Series:
        if narrow_rows is not None and values.dtype == np.int8 and values.name not in STANDARD.values():
            return pd.Series(PerMember(values, narrow_rows, is_baseline=False), copy=False)
        if not is_per_member(values):
            return take_values(values, rows)
        own = values.array.at(members[id(values.array.member)])
        return own.spread() if spread else pd.Series(own, copy=False)

    columns = side_by_side(take, [values for _, values in frame.items()], len(rows))
    taken = pd.DataFrame(dict(enumerate(columns)), copy=False)
    taken.columns = frame.columns
    return taken.copy() if count_blocks(taken) > _MOST_BLOCKS else taken


def renamed(frame: pd.DataFrame, renames: Mapping[Any, str], reserved: Iterable[str]) -> pd.DataFrame:
    """A shallow copy, to which a step may add the `reserved` columns."""
    taken = [name for name in frame.columns if name not in renames]
    for name in [*renames.values(), *reserved]:
        if name in taken:
            raise ValueError(
                f"Name clash: the table already has a column {name!r}, a name that this step "
                "gives a meaning of its own. Rename or drop yours."
            )
    # A deep copy merges columns into blocks; pandas warns on adding to a frame of over 100 of them.
    frame = frame.copy(deep=count_blocks(frame) > 90)
    frame.columns = [renames.get(name, name) for name in frame.columns]
    for standard in renames.values():  # steps read these from the frame itself
        if is_per_member(frame[standard]):
            frame[standard] = frame[standard].array.spread()
    return frame


def has_per_member(frame: pd.DataFrame) -> bool:
    return any(isinstance(kind, PerMemberDtype) for kind in frame.dtypes)


def spread_out(frame: pd.DataFrame) -> pd.DataFrame:
    """With no column held per member."""
    return take_rows(frame, np.arange(len(frame))) if has_per_member(frame) else frame


def count_blocks(frame: pd.DataFrame) -> int:
    """The columns that a deep copy merges, by their type."""
    return sum(isinstance(kind, np.dtype) for kind in frame.dtypes)


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One under another, with a fresh index. Empty frames have no say in the types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
