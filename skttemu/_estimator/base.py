"""Base classes of the estimators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, listing
from skttemu._common.coding import encode
from skttemu._common.exceptions import Raised
from skttemu._common.types import Array
from skttemu._table.clones import clusters_of, is_cloned
from skttemu._table.columns import DESCRIPTIVE, POPULATION_COL, STANDARD, TREATMENT_WEIGHT_COL
from skttemu._table.outcomes import check_causes, events_of, feature_frame, with_outcome
from skttemu._table.table import Table

from .competing import weighted_for_outcome
from .description.facts import Facts, Model
from .fitting import all_or_nothing, is_recorded, record, settings_of
from .output import OrderedOutputMixin
from .pitfalls import check_id_is_named, check_start_is_named

T = TypeVar("T")
# Takes a check of the user's table and its arguments, and runs it or not: `Estimator._check_once` or `skip_check`.
Check = Callable[..., None]


def skip_check(check: Callable[..., Any], *arguments: Any) -> None:
    """For `transform`, whose table may be a few people who lack a rare label."""


@dataclass(frozen=True)
class FullFit:
    """What a bootstrap replicate takes over from the fit to the full data."""

    choices: dict[Any, Any]
    origin: Array  # the replicate's person i is a copy of the full data's person origin[i]


class Estimator(BaseEstimator):
    """An estimator that can be refitted to a resample of its data.

    Subclasses never ask which of the two they are fitting. They pass what must stay as in the full data through
    `_learn`, and what concerns the user's own table alone through `_check_once`.
    """

    _full_fit: FullFit | None = None
    _cohort_fit: Any = None  # in a subgroup: the same step, fitted to the whole cohort

    def __sklearn_is_fitted__(self) -> bool:
        return is_recorded(self)

    def _begin_fit(self, frame: pd.DataFrame) -> None:
        self._learnt: dict[Any, Any] = {}
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = np.asarray(frame.columns, dtype=object)

    def _learn(self, key: Any, choose: Callable[[], T]) -> T:
        """Make a choice from the data (knots, levels, a grid) once, or take over the full data's."""
        if key not in self._learnt:
            inherited = {} if self._full_fit is None else self._full_fit.choices
            self._learnt[key] = inherited[key] if key in inherited else choose()
        return self._learnt[key]

    def _check_once(self, check: Callable[..., Any], *arguments: Any) -> None:
        """Check the user's table. A resample of it is not checked: it repeats people, and may lack a rare label."""
        if self._full_fit is None:
            check(*arguments)

    def _follow(self, fitted: "Estimator", origin: Array) -> None:
        """Become a replicate of `fitted`, in which person i is a copy of its person `origin[i]`."""
        self._full_fit = FullFit(getattr(fitted, "_learnt", {}), origin)

    def _has_scaled_terms(self) -> bool:
        """Whether the unit of its results is learnt from the data, as that of scale(x) or a spline is."""
        return False

    def _scale_as(self, fitted: "Estimator") -> None:
        self._cohort_fit = fitted

    def _fit_inner(self, key: Any, inner: "TableModel | TableTransformer", frame: pd.DataFrame, **options: Any) -> None:
        """Fit another estimator as a part of this one, so that it too keeps the full data's choices."""
        if self._full_fit is not None:
            inner._full_fit = replace(self._full_fit, choices=self._full_fit.choices[key])
        inner.fit(frame, **options)
        self._learnt[key] = inner._learnt

    def _originals(self, people: pd.Index) -> Array:
        """A number for each of these ids, which the copies of one person share."""
        if self._full_fit is None:
            return np.arange(len(people))
        return self._full_fit.origin[people.to_numpy().astype(int)]

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        if self._full_fit is not None:
            copy._full_fit = self._full_fit
        if self._cohort_fit is not None:
            copy._cohort_fit = self._cohort_fit
        return copy

    def _column_names(self) -> dict[str, Any]:
        return {option: getattr(self, option) for option in STANDARD if hasattr(self, option)}


class TableTransformer(OrderedOutputMixin, Estimator):
    """A step that turns one interval table into another."""

    id_col: str | None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from a table.

        Parameters
        ----------
        X : DataFrame
            An interval table. The outcome travels in it.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted step.
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Learn from a table, and return the new one.

        Parameters
        ----------
        X : DataFrame
            An interval table. The outcome travels in it.
        y : None
            Ignored.

        Returns
        -------
        DataFrame
            The new table, under the standard column names.
        """
        with all_or_nothing(self) as raised:
            table = Table(X, self.id_col)
            self._begin_fit(table.frame)
            times = getattr(self, "start_col", None), getattr(self, "stop_col", None)
            self._check_once(check_id_is_named, table, self.id_col, *times)
            self._check_once(check_start_is_named, table, *times)
            result = self._fit_transform(table)
            self._columns_out = list(result.columns)
            record(self, self._facts(result), raised)
        return self._as_output(result)

    def transform(self, X: Any) -> pd.DataFrame:
        """Return the new table, using what was learnt in :meth:`fit`.

        Parameters
        ----------
        X : DataFrame
            An interval table with the columns of the fit.

        Returns
        -------
        DataFrame
            The new table, under the standard column names.
        """
        check_is_fitted(self)
        frame = Table(X, self.id_col).frame
        known = list(self.feature_names_in_)
        if list(frame.columns) != known:
            differing = set(known) ^ set(frame.columns)
            if differing:
                raise ValueError(
                    f"The columns differ from those seen in fit: {listing(sorted(differing, key=str))}. "
                    "Pass a table with the same columns."
                )
            frame = frame[known]
        return self._as_output(self._transform(Table(frame, self.id_col)))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Give the columns of the new table.

        Parameters
        ----------
        input_features : None
            Ignored.

        Returns
        -------
        ndarray of str
            The names, in order.
        """
        check_is_fitted(self)
        return np.asarray(self._columns_out, dtype=object)

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        """What the step says of itself, beyond its name and settings."""
        return ()

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        return self._transform(table)

    def _transform(self, table: Table) -> pd.DataFrame:
        raise NotImplementedError


class TableModel(Estimator):
    """A final step, fitted to an interval table or to features and a structured `y`."""

    id_col: str | None
    stop_col: str | None
    event_col: str
    _cluster: Any = None  # the `cluster` that its errors have
    _design = ""  # its name in a report, if that knows it
    _compares_within_people = False  # whether it matters which rows are one person's
    _chooses_weights = False  # whether it finds each outcome's weights for competing causes itself

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array
            An interval table; or, with `y`, a matrix of features.
        y : structured array, optional
            The event and time of each row, as made by ``sksurv.util.Surv``.
        sample_weight : array, optional
            It multiplies the table's weight column.

        Returns
        -------
        self
            The fitted model.
        """
        with all_or_nothing(self) as raised:
            table = self._table(X, y)
            self._begin_fit(table.frame if y is None else feature_frame(X))
            self._has_y = y is not None
            self._cluster = clusters_of(
                table, *(getattr(self, name, None) for name in ("cluster", "strata", "weight_col"))
            )
            times = getattr(self, "start_col", None), self.stop_col
            if y is None:
                self._check_once(check_start_is_named, table, *times)
            if self._compares_within_people:
                self._check_once(check_id_is_named, table, self.id_col, *times)
            self._fit(table, sample_weight)
            self._record(raised, table, sample_weight)
        return self

    def _record(self, raised: list[Raised], table: Table | None = None, sample_weight: Any = None) -> None:
        record(self, (), raised)  # the facts may ask it for results
        settings = settings_of(self)
        common = Model(
            name=type(self).__name__, design=self._design, settings=settings, cause=settings.get("cause"),
            cluster=self._cluster, rate_unit=settings.get("per"),
        )  # fmt: skip
        if table is not None:
            common = replace(common, **self._facts_of_table(table, sample_weight))
        record(self, (*self._facts_of_parts(), replace(common, **self._facts())), raised)

    def _facts(self) -> dict[str, Any]:
        """The fields of `Model` that the model knows better than this class does."""
        return {}

    def _facts_of_parts(self) -> tuple[Facts, ...]:
        """Those of the steps that it fits itself."""
        return ()

    def _facts_of_table(self, table: Table, sample_weight: Any) -> dict[str, Any]:
        names = self._column_names()
        weights = table.weights(names.get("weight_col"), sample_weight, copy=False)
        facts = {
            "n_people": len(table.people),
            "has_entries": bool(table.has_trials),
            "is_weighted": bool(((weights > 0) & (weights < weights.max())).any()),
        }
        if self.event_col not in table.frame.columns:
            return facts
        events = table.numbers(self.event_col)
        if names.get("cause_col") in table.frame.columns:
            codes, causes = encode(table.column(names["cause_col"]))
            rows = np.flatnonzero(codes >= 0)
            of_events, of_others = (np.unique(codes[rows[own]]) for own in (events[rows] > 0, events[rows] == 0))
            facts["causes_of_events"] = causes[of_events].tolist()
            facts["causes_of_censoring"] = causes[np.setdiff1d(of_others, of_events)].tolist()
            cause = getattr(self, "cause", None)
            if not isinstance(cause, Mapping):
                events = events * events_of(table, names["cause_col"], events > 0, cause)
        # A person's copies in several arms or trials count once.
        has_copies = is_cloned(table) or table.has_trials
        return facts | {"n_events": len(np.unique(table.person[events > 0])) if has_copies else int(events.sum())}

    def _table(self, X: Any, y: Any = None) -> Table:
        table = Table(with_outcome(X, y, self.stop_col, self.event_col), self.id_col)
        if self._chooses_weights:
            return table
        return weighted_for_outcome(table, getattr(self, "weight_col", None), getattr(self, "cause", None))

    def _named_features(self, X: Any) -> pd.DataFrame:
        """New rows. A plain matrix must have the columns of the fit, and gets their names."""
        frame = feature_frame(X)
        if hasattr(X, "columns"):
            return frame
        if frame.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return frame.set_axis(self.feature_names_in_, axis=1)

    def _features(self, *reserved: Any) -> list[str]:
        """The columns of a feature matrix that have no other role."""
        taken = {*self._column_names().values(), *DESCRIPTIVE, TREATMENT_WEIGHT_COL, POPULATION_COL, *reserved}
        return [name for name in self.feature_names_in_ if name not in taken]

    def _check_cause(self, table: Table, cause: Any, event_col: str) -> None:
        """Refuse a cause that no event has, since it is likely mistyped."""
        if cause is not None:
            cause_col = self._column_names()["cause_col"]
            self._check_once(check_causes, table, cause_col, table.numbers(event_col) > 0, as_list(cause))

    def _fit(self, table: Table, sample_weight: Any) -> None:
        raise NotImplementedError
