"""What the bootstrap draws: people, clusters of them, or rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import VarianceWarning, warn
from skttemu._common.runs import lies_within
from skttemu._common.types import Array
from skttemu._estimator.base import Estimator
from skttemu._estimator.resampling import ChoosesWhatIsDrawn
from skttemu._estimator.steps import steps_of
from skttemu._numerics.formula.formula import Formula
from skttemu._table.columns import STANDARD
from skttemu._table.frames import ordinary_frame
from skttemu._table.table import Table


@dataclass
class Draws:
    """`X` is the data, and `member` says which of `people` each of its rows belongs to."""

    X: Any
    member: Array
    people: pd.Index
    drawn_col: str | None = None  # None if rows are drawn
    own_col: str | None = None  # the column that the estimator takes for people
    renumbered_col: str | None = None  # `drawn_col`, unless a formula needs its values

    @property
    def nested_col(self) -> str | None:
        """The people within what is drawn, if that is larger."""
        return None if self.own_col == self.drawn_col else self.own_col

    @classmethod
    def of(cls, X: Any, fitted: Any, id_col: str | None) -> "Draws":
        """`id_col` is the user's choice, if they made one."""
        if not isinstance(X, pd.DataFrame) and not hasattr(X, "to_pandas"):
            X = X if hasattr(X, "shape") else np.asarray(X)
            return cls(X, np.arange(X.shape[0]), pd.RangeIndex(X.shape[0]))
        id_cols = [id_col, *(getattr(step, "id_col", None) for step in steps_of(fitted))]
        X = ordinary_frame(X, [*id_cols, *STANDARD.values()])
        own_col = own_id_col(fitted, X)
        drawn_col = id_col or _cluster_col(fitted, X, own_col) or own_col
        table = Table(X, drawn_col)
        if id_col is not None:
            table.column(id_col)
        elif own_col is None and _made_ids(fitted):
            raise ValueError("The id column is made inside the Pipeline. Name yours with Bootstrap(id_col=).")
        is_covariate = drawn_col != own_col and drawn_col in _covariates(fitted, table)
        return cls(X, table.person, table.people, drawn_col, own_col, None if is_covariate else drawn_col)


def own_id_col(estimator: Any, X: pd.DataFrame) -> str | None:
    """The column that the estimator takes for people, if the table has it."""
    step = _first_to_read_ids(estimator)
    name = "id" if step is None else step.id_col
    if isinstance(step, ChoosesWhatIsDrawn):
        name = step._drawn_col(X)
    return name if name in X.columns else None


def _first_to_read_ids(estimator: Any) -> Any:
    return next((step for step in steps_of(estimator) if hasattr(step, "id_col")), None)


def _made_ids(estimator: Any) -> bool:
    """Whether the first step that reads ids was given some, though the input has none."""
    step = _first_to_read_ids(estimator)
    return step is not None and step.id_col in getattr(step, "feature_names_in_", ())


def _cluster_col(estimator: Any, X: pd.DataFrame, own_col: str | None) -> str | None:
    """The column of the last step's clusters, if they hold several people each and can be drawn."""
    final = steps_of(estimator)[-1]
    names = as_list(getattr(final, "cluster", None)) if isinstance(final, Estimator) else []
    if not names or {own_col, "id", getattr(final, "id_col", None)} & set(names):
        return None
    if set(names) <= set(X.columns):
        table = Table(X, own_col)
        cluster = table.groups(names)[0]
        if lies_within(cluster, table.person):
            return None
        if len(names) == 1 and lies_within(table.person, cluster):
            return names[0]
    warn(
        f"The model has cluster={final.cluster!r}, but the bootstrap draws people, so its intervals ignore that "
        "dependence. Give the table one column of groups that hold whole people, and name it with Bootstrap(id_col=).",
        VarianceWarning,
    )
    return None


def _covariates(estimator: Any, table: Table) -> set[str]:
    """The columns in the fitted steps' formulas, whose values a replicate must keep."""
    learnt = [choice for step in steps_of(estimator) for choice in getattr(step, "_learnt", {}).values()]
    return {name for choice in learnt if isinstance(choice, Formula) for name in choice.columns(table)}
