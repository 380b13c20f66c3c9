"""What the bootstrap draws: people, clusters of them, or rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing
from skttemu._common.exceptions import VarianceWarning, warn
from skttemu._common.runs import lies_within
from skttemu._common.types import Array
from skttemu._estimator.base import Estimator
from skttemu._estimator.composition.wrapping import analyses_in, first_to_read_ids, own_id_col
from skttemu._numerics.formula.formula import Formula
from skttemu._table.clones import is_matched
from skttemu._table.columns import MATCHED_SET_COL, STANDARD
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

    @cached_property
    def set_of_person(self) -> pd.Series | None:
        """If matched sets are drawn and nobody is in two, the place of each person's."""
        if self.drawn_col != MATCHED_SET_COL or self.own_col in (None, self.drawn_col):
            return None
        table = Table(self.X, self.own_col)
        if not is_matched(table) or not lies_within(table.person, self.member):
            return None
        return pd.Series(self.member[np.unique(table.person, return_index=True)[1]], table.people)

    @classmethod
    def of(cls, X: Any, template: Any, fitted: Any, id_col: str | None) -> "Draws":
        """`id_col` is the user's choice, if they made one. `template` is the unfitted estimator of the table."""
        if not isinstance(X, pd.DataFrame) and not hasattr(X, "to_pandas"):
            X = X if hasattr(X, "shape") else np.asarray(X)
            return cls(X, np.arange(X.shape[0]), pd.RangeIndex(X.shape[0]))
        analyses = analyses_in(fitted, fitted=True)
        steps = [step for own in analyses for step in own]
        X = ordinary_frame(X, [id_col, *(getattr(step, "id_col", None) for step in steps), *STANDARD.values()])
        own_col = own_id_col(template, X)
        drawn_col = id_col or _common_cluster_col(analyses, X, own_col) or own_col
        if id_col is None and drawn_col == own_col and is_matched(Table(X, own_col)):
            drawn_col = MATCHED_SET_COL
        table = Table(X, drawn_col)
        if id_col is not None:
            table.column(id_col)
        elif own_col is None and _made_ids(analyses[0]):
            raise ValueError("The id column is made inside the Pipeline. Name yours with Bootstrap(id_col=).")
        is_covariate = drawn_col != own_col and drawn_col in _covariates(steps, table)
        return cls(X, table.person, table.people, drawn_col, own_col, None if is_covariate else drawn_col)


def _made_ids(steps: list[Any]) -> bool:
    """Whether the first step that reads ids was given some, though the input has none."""
    step = first_to_read_ids(steps)
    return step is not None and step.id_col in getattr(step, "feature_names_in_", ())


def _common_cluster_col(analyses: list[list[Any]], X: pd.DataFrame, own_col: str | None) -> str | None:
    finals = {repr(getattr(steps[-1], "cluster", None)): steps[-1] for steps in analyses}
    names = {_cluster_col(final, X, own_col) for final in finals.values()} - {None}
    if len(names) > 1:
        raise ValueError(
            f"The settings have different clusters, {listing(sorted(map(str, names)))}, and one bootstrap cannot draw "
            "them all. Put Bootstrap inside SensitivityAnalysis, or name one with Bootstrap(id_col=)."
        )
    return names.pop() if names else None


def _cluster_col(final: Any, X: pd.DataFrame, own_col: str | None) -> str | None:
    """The column of the last step's clusters, if they hold several people each and can be drawn."""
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


def _covariates(steps: list[Any], table: Table) -> set[str]:
    """The columns in the fitted steps' formulas, whose values a replicate must keep."""
    learnt = [choice for step in steps for choice in getattr(step, "_learnt", {}).values()]
    return {name for choice in learnt if isinstance(choice, Formula) for name in choice.columns(table)}
