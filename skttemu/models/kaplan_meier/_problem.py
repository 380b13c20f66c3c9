"""A table's groups, from which curves are made under any weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.description.small_counts import events_and_people
from skttemu._estimator.results.estimates import Estimate
from skttemu._estimator.support import AtRisk
from skttemu._numerics.risk_sets import RiskSets
from skttemu._table.table import Intervals

from ._product_limit import Curve, ProductLimit


@dataclass
class CurveLabels:
    groups: list[Any]
    causes: list[Any] | None  # None if the curves are not by cause

    def estimates(self, curves: list[Curve | None], times: Array) -> list[Estimate]:
        """A group that has nobody gets NaN."""
        n_states = 1 + len(self.causes or [])
        nobody = np.full((2, n_states, len(times)), np.nan)
        # Both are by group, state and time. State 0 is survival.
        values, errors = np.stack([nobody if curve is None else curve.read(times) for curve in curves], axis=1)
        risk = 1 - values[:, 0]
        with np.errstate(all="ignore"):
            ratio = risk / risk[0]
        unknown = np.full_like(risk, np.nan)

        def by_group(
            measure: str, values: Array, errors: Array, outcome: Any = "all", first: int = 0
        ) -> list[Estimate]:
            labels = {} if self.causes is None else {"outcome": outcome}
            return [
                Estimate(measure, [self.groups[g]], values[g], times, errors[g], labels=labels)
                for g in range(first, len(self.groups))
            ]

        found = by_group("survival", values[:, 0], errors[:, 0])
        found += by_group("risk", risk, errors[:, 0])
        found += by_group("risk_difference", risk - risk[0], unknown, first=1)
        found += by_group("risk_ratio", ratio, unknown, first=1)
        for state, cause in enumerate(self.causes or [], start=1):
            found += by_group("cumulative_incidence", values[:, state], errors[:, state], cause)
        return found


class CurveProblem:
    """`group` and `cause` hold a code for each of the table's rows."""

    def __init__(self, intervals: Intervals, group: Array, cause: Array, labels: CurveLabels) -> None:
        self.intervals = intervals
        self.group = group
        self.cause = cause
        self.labels = labels
        self.rows: list[Array] = []
        self.estimators: list[ProductLimit] = []
        for code in range(len(labels.groups)):
            rows = np.flatnonzero((group == code) & (intervals.stop > intervals.start))
            sets = RiskSets.of(Intervals(intervals.start[rows], intervals.stop[rows], intervals.event[rows]))
            self.rows.append(rows)
            self.estimators.append(ProductLimit(sets, cause[rows[sets.rows]], len(labels.causes or [])))

    def curves(self, weights: Array) -> list[Curve | None]:
        """None for a group that has nobody."""
        return [
            estimator.curve(weights[rows[estimator.sets.rows]]) if weights[rows].any() else None
            for rows, estimator in zip(self.rows, self.estimators, strict=True)
        ]

    def replicate(self, weights: Array, copies: Array, times: Array) -> list[Estimate]:
        return self.labels.estimates(self.curves(weights), times)

    def add_errors(self, curves: list[Curve | None], weights: Array, cluster: tuple[Array, int] | None) -> None:
        """By the jackknife if each row's `cluster` and their number are given, and else by Greenwood's formula."""
        for rows, estimator, curve in zip(self.rows, self.estimators, curves, strict=True):
            if curve is None:
                continue
            if cluster is None:
                curve.errors = estimator.greenwood(curve)
            else:
                at = rows[estimator.sets.rows]
                curve.errors = estimator.jackknife(curve, weights[at], cluster[0][at], cluster[1])

    def events(self, weights: Array, person: Array) -> pd.DataFrame:
        """The unweighted `events`, and the `people` who have them: by group or, with causes, by outcome and group."""
        groups = pd.Index(self.labels.groups, name="arm", tupleize_cols=False)
        counted = self.intervals.event & (weights > 0) & (self.intervals.stop > self.intervals.start)
        chosen = {"all": counted} | {
            name: counted & (self.cause == k) for k, name in enumerate(self.labels.causes or [])
        }
        counts = {name: events_and_people(self.group[rows], person[rows], groups) for name, rows in chosen.items()}
        return counts["all"] if self.labels.causes is None else pd.concat(counts, names=["outcome"])

    def at_risk(self, weights: Array, count: Callable[[Array, Array, Array], AtRisk]) -> list[AtRisk]:
        """For each group."""
        return [count(self.intervals.start[rows], self.intervals.stop[rows], weights[rows]) for rows in self.rows]
