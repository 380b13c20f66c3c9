"""Checked access to the columns of a user's table."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing, plain
from skttemu._common.coding import are_whole, are_written_dates, encode, is_all_finite, merge_close, without_unused
from skttemu._common.indexing import examples, look_up
from skttemu._common.types import Array

from .columns import DATED_COL, STANDARD, TIMELINES_COL
from .frames import SINGLE_PRECISION, as_double, names_in, ordinary_frame, renamed, take_rows
from .per_member import is_per_member, take_values

SPLIT_PEOPLE = " In cross-validation, keep each person in one fold, with GroupKFold and groups=."
OTHER_EVENT_COLUMN = (
    "Only the event_col of CloneCensorTransformer is censored with the clones, so name this column there."
)


@dataclass
class Intervals:
    start: Array
    stop: Array
    event: Array


class Table:
    """A DataFrame whose columns are read through checks that name the first offending person.

    A `person` is a value of the id column, and is the default cluster of errors. A `timeline` is a run of rows on one
    clock, and a person may have several. What the bootstrap draws is its own choice: see `Resampling`.
    """

    def __init__(self, X: Any, id_col: str | None = "id") -> None:
        self.frame = ordinary_frame(X, [id_col, *STANDARD.values()] if id_col else [])
        if len(self.frame) == 0:
            raise ValueError("The table is empty (0 rows). Check the filters and merges that made it.")
        repeated = self.frame.columns[self.frame.columns.duplicated()]
        if len(repeated):
            raise ValueError(f"Column {listing(repeated.unique())} appears more than once. Rename or drop one.")
        self.id_col = self.optional(id_col, "id")
        self._picked: tuple[Any, Array | slice] = None, slice(None)
        self._members_picked: dict[bool, tuple[Any, Any, Array]] = {}
        self._complete: set[Any] = set()  # the columns found to have no missing value
        self._finite: set[Any] = set()  # and those found to be plain, finite numbers

    def __len__(self) -> int:
        return len(self.frame)

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        """The same people and rows with other columns, so that the ids need not be read again."""
        table = Table(frame, self.id_col)
        table._people = self._people
        table._timelines = self._timelines
        return table

    def picker(self, rows: Array) -> Array | slice:
        """The quickest index for these rows: a slice, which copies nothing, if they follow each other."""
        if self._picked[0] is not rows:
            follow_on = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
            self._picked = rows, slice(rows[0], rows[-1] + 1) if follow_on else rows
        return self._picked[1]

    def optional(self, name: str | None, default: str) -> str | None:
        """The column's name, or None where the default is absent. A name that the user chose must exist."""
        if name is None or (name == default and name not in self.frame.columns):
            return None
        self._stored(name)
        return name

    def column(self, name: Any) -> pd.Series:
        values = self._stored(name)
        return values.array.spread().rename(name) if is_per_member(values) else values

    def holds_per_member(self, name: Any) -> bool:
        values = self._stored(name)
        return is_per_member(values) and values.array.is_baseline

    def holder_of(self, name: Any, rows: Array) -> tuple["Table", Array]:
        """The shortest table that holds this column, and the places of these rows in it."""
        values = self._stored(name)
        if not is_per_member(values):
            return self, rows
        member, kind = values.array.member, values.array.is_baseline
        last = self._members_picked.get(kind)
        if last is None or last[0] is not member or last[1] is not rows:
            last = self._members_picked[kind] = member, rows, member[self.picker(rows)].astype(np.intp)
        return Table(values.array.by_member.to_frame(name), None), last[2]

    def _stored(self, name: Any) -> pd.Series:
        if name not in self.frame.columns:
            if name in self.frame.index.names and name is not None:
                raise ValueError(f"{name!r} is in the table's index, and must be a column. Call reset_index().")
            names = [str(column) for column in self.frame.columns]
            close = difflib.get_close_matches(str(name), names, 1)
            close += [column for column in names if column.endswith(f"__{name}")]
            hint = f"Did you mean {close[-1]!r}? " if close else ""
            if close and close[-1].endswith(f"__{name}"):
                hint += "A ColumnTransformer keeps names with verbose_feature_names_out=False. "
            option = next((option for option, value in STANDARD.items() if value == name), None)
            remedy = f"Add it, or name yours with {option}=." if option else "Add it, or correct the name."
            raise ValueError(f"Column {name!r} is not in the table, which has {listing(names)}. {hint}{remedy}")
        return self.frame[name]

    def reject(self, bad: Array, name: Any, problem: str, remedy: str, rows: Array | None = None) -> None:
        """Raise if any of `bad` is true. `rows` maps its positions to the table's."""
        if not bad.any():
            return
        where = np.flatnonzero(bad)
        first = int((where if rows is None else rows[where]).min())
        named = self.id_col is not None and name != self.id_col
        who = f"id {plain(self.column(self.id_col).iloc[first])!r}" if named else f"row {first}"
        count = "1 row has" if len(where) == 1 else f"{len(where)} rows have"
        raise ValueError(f"Column {name!r}: {count} {problem} (first: {who}). {remedy}")

    def complete(self, name: Any) -> pd.Series:
        values = self.column(name)
        if name not in self._complete and not self.is_finite(name, values):
            remedy = "Fill it in or drop those people."
            if name not in (*STANDARD.values(), self.id_col):
                remedy += " For a baseline covariate, wrap the analysis in MultipleImputation."
            self.reject(values.isna().to_numpy(), name, "a missing value", remedy)
            self._complete.add(name)
        return values

    def is_finite(self, name: Any, values: pd.Series) -> bool:
        """`is_all_finite` of a column's `values`, which are read once."""
        if name not in self._finite and is_all_finite(values):
            self._finite.add(name)
        return name in self._finite

    def check_complete(self, name: Any) -> None:
        if not is_per_member(self._stored(name)):  # those have no missing value
            self.complete(name)

    def numbers(self, name: Any, *, missing: bool = False, copy: bool = True) -> Array:
        values = self.column(name) if missing else self.complete(name)
        if values.dtype.kind in "mM":
            self.reject(
                np.ones(len(self), bool), name, "a date or duration where a number is needed",
                "Convert it, for example with (date - origin).dt.days.",
            )  # fmt: skip
        if values.dtype.kind not in "biuf":
            parsed = pd.to_numeric(values.astype(object), errors="coerce")
            wrong = (parsed.isna() & values.notna()).to_numpy()
            self.reject(wrong, name, "a value that is not a number", "Convert the column to numbers.")
            values = parsed
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu":
            return values.to_numpy().astype(float)
        if values.dtype == np.float32:
            numbers = as_double(values.to_numpy())
        else:
            numbers = np.array(values.to_numpy(dtype=float, na_value=np.nan), copy=copy or None, order="C")
        if name not in self._finite and not is_all_finite(numbers):
            self.reject(np.isinf(numbers), name, "an infinite value", "Replace it or drop those people.")
        return numbers

    def times(self, name: Any, *, missing: bool = False, copy: bool = True) -> Array:
        """Numbers whose differences are lengths of time, as those of 20211231 and 20220101 are not."""
        times = self.numbers(name, missing=missing, copy=copy)
        if are_written_dates(times):
            self.reject(
                ~np.isnan(times), name, "a number that looks like a date written as yyyymmdd or yyyymm",
                "Convert it, as with pandas.to_datetime(column, format='%Y%m%d'), and count the days.",
            )  # fmt: skip
        return times

    def precision(self, *names: Any) -> float:
        """The relative error with which these columns are stored, if it is more than that of double precision."""
        kinds = [self.column(name).dtype for name in names if name in self.frame.columns]
        return SINGLE_PRECISION if any(kind == np.float32 for kind in kinds) else 0.0

    def flags(self, name: Any) -> Array:
        values = self.complete(name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.dtype.categories.dtype)
        if values.dtype == bool:
            return values.to_numpy().copy()
        ones = (values == 1).to_numpy(dtype=bool)
        self.reject(
            ~ones & (values != 0).to_numpy(dtype=bool), name, "a code other than 0/1 or boolean",
            "Recode it; kinds of event belong in the cause column.",
        )  # fmt: skip
        return ones.copy()

    def labels(self, name: Any) -> tuple[Array, pd.Index]:
        values = self._stored(name)
        if is_per_member(values):
            codes, levels = encode(values.array.by_member)
            return without_unused(look_up(codes, values.array.member), levels)
        codes, levels = encode(values)
        if codes.min() < 0:
            self.complete(name)
        self._complete.add(name)
        return codes, levels

    def groups(self, names: Sequence[Any]) -> tuple[Array, int]:
        """A code for each distinct combination of the columns, in sorted order, and their number."""
        columns = [self._people if name == self.id_col else self.labels(name) for name in names]
        return _combined(columns) if columns else (np.zeros(len(self), np.int32), 1)

    def labelled_groups(self, names: list[Any]) -> tuple[Array, pd.DataFrame]:
        """The codes of `groups`, and a row of labels for each."""
        codes = self.groups(names)[0]
        return codes, take_rows(self.frame, examples(codes), names)

    @cached_property
    def _people(self) -> tuple[Array, pd.Index]:
        if self.id_col is None:
            return np.arange(len(self), dtype=np.int32), pd.RangeIndex(len(self))
        return self.labels(self.id_col)

    @property
    def person(self) -> Array:
        """Each row's position in `people`."""
        return self._people[0]

    @property
    def people(self) -> pd.Index:
        return self._people[1]

    @cached_property
    def _timelines(self) -> tuple[Array, int]:
        names = names_in(self.frame[TIMELINES_COL]) if TIMELINES_COL in self.frame.columns else None
        if not names or self.id_col is None:
            return self.person, len(self.people)
        # Each run of rows is read once, and steps leave the rows of a timeline together.
        changes = self.person[1:] != self.person[:-1]
        for name in names:
            values = self.complete(name).to_numpy()
            changes |= values[1:] != values[:-1]
        first = np.append(0, np.flatnonzero(changes) + 1)
        keys = [encode(take_values(self.column(name), first)) for name in names]
        codes, size = _combined([(self.person[first], self.people), *keys])
        return np.repeat(codes, np.diff(first, append=len(self))), size

    @property
    def timeline(self) -> Array:
        """Each row's timeline. They are numbered in order of person."""
        return self._timelines[0]

    @property
    def n_timelines(self) -> int:
        return self._timelines[1]

    @property
    def has_trials(self) -> bool:
        """Whether a person may enter several times, each with the covariates of that moment."""
        return TIMELINES_COL in self.frame.columns

    def person_of(self, timeline: Array) -> Array:
        """Whose each of these timelines is."""
        return timeline if self.n_timelines == len(self.people) else look_up(self._owners, timeline)

    @cached_property
    def _owners(self) -> Array:
        return self.person[examples(self.timeline)]

    def weights(self, name: str | None, sample_weight: Any = None, *, copy: bool = True) -> Array:
        """The weight column times a `sample_weight` argument; ones if there is neither.

        Without `copy` the result may be the user's own array, or ones that take no memory, and must not be changed.
        """
        name = self.optional(name, "sample_weight")
        if name is None and sample_weight is None:
            return np.ones(len(self)) if copy else np.broadcast_to(1.0, len(self))
        weights = np.ones(len(self)) if name is None else self.numbers(name, copy=copy)
        if sample_weight is not None:
            extra = np.asarray(sample_weight, dtype=float)
            if extra.shape not in ((), (len(self),)):
                raise ValueError(
                    f"sample_weight has shape {extra.shape} but the table has {len(self)} rows here. "
                    "Put the weights in a 'sample_weight' column, which follows the rows through a Pipeline."
                )
            weights = weights * extra
        name = name or "sample_weight"
        self.reject(~np.isfinite(weights), name, "a missing or infinite weight", "Give every row a weight.")
        self.reject(weights < 0, name, "a negative weight", "Weights must be zero or more.")
        self.reject(np.full(len(self), not weights.any()), name, "zero weight", "Some must be positive.")
        return weights

    def intervals(
        self, start_col: str | None, stop_col: str | None, event_col: str, *, origin: float = 0.0, copy: bool = True
    ) -> Intervals:
        """Checked (start, stop] rows. `origin` is the start of a table that has none.

        Without `copy`, the times may be the user's own arrays: change none, and leave none on a fitted estimator.
        """
        start_col = self.optional(start_col, "start")
        if stop_col is None:
            start = self.counter(start_col)
            start -= min(start.min(), 1)
            return Intervals(start, start + 1, self.flags(event_col))
        stop = self.times(stop_col, copy=copy)
        event = self.flags(event_col)
        if start_col is None:
            self.reject(stop < 0, stop_col, "a negative time", "With no start column, time runs from zero.")
            start = np.full(len(self), origin)
            stop = merge_close(stop, self.precision(stop_col))
        else:
            start = self.times(start_col, copy=copy)
            if not (are_whole(start) and are_whole(stop)):
                start, stop = np.split(merge_close(np.append(start, stop), self.precision(start_col, stop_col)), 2)
        self.reject(stop < start, stop_col, "stop < start", "Correct the times; a row covers (start, stop].")
        remedy = "Count the first day as day 1, so that stop > start, or drop those people."
        if DATED_COL in self.frame.columns:
            remedy = OTHER_EVENT_COLUMN
        self.reject(event & (stop == start), event_col, "an event in an empty interval (stop equals start)", remedy)
        return Intervals(start, stop, event)

    def counter(self, name: str | None) -> Array:
        if name is None:
            raise ValueError("With stop_col=None, start_col must name a column that counts the periods.")
        values = self.numbers(name)
        wrong = (values != np.round(values)) | (values < 0)
        self.reject(wrong, name, "a period that is not a whole number from 0", "Count periods from 0 or 1.")
        return values

    def standardised(
        self, names: Mapping[str, str | None], adds: Iterable[str] = (), first_period: float | None = None
    ) -> pd.DataFrame:
        """A shallow copy with standard names. `names` maps options such as "id_col" to the user's columns.

        A counter of periods stays, beside the start and stop made from it. It begins at `first_period`.
        """
        if names.get("stop_col", "stop") is None:
            counter = self.counter(names["start_col"])
            others = {option: name for option, name in names.items() if option not in ("start_col", "stop_col")}
            frame = self.standardised(others, [*adds, "stop", *["start"] * (names["start_col"] != "start")])
            frame["start"] = (counter - (min(counter.min(), 1) if first_period is None else first_period)).astype(
                np.int64
            )
            frame["stop"] = frame["start"] + 1
            return frame
        renames = {}
        for option, name in names.items():
            standard = STANDARD[option]
            if name is not None and name != standard:
                self._stored(name)
                renames[name] = standard
        disowned = [STANDARD[option] for option, name in names.items() if name is None]
        frame = renamed(self.frame, renames, reserved=[*disowned, *adds])
        if "id_col" in names and self.id_col is None:
            frame.insert(0, "id", np.arange(len(frame)))
        for option in ("start_col", "stop_col", "event_col"):
            name = names.get(option)
            if name in self.frame.columns and self.frame[name].dtype.kind not in "biuf":  # categories, or text
                numbers = self.numbers(name)
                frame[STANDARD[option]] = numbers if (numbers % 1).any() else numbers.astype(np.int64)
        return frame


def _combined(columns: list[tuple[Array, pd.Index]]) -> tuple[Array, int]:
    """From several columns' codes and levels, a code for each combination that occurs, and their number."""
    codes, levels = columns[0]
    for more, own_levels in columns[1:]:
        codes, levels = encode(pd.Series(codes.astype(np.int64) * len(own_levels) + more, copy=False))
    return codes, len(levels)
