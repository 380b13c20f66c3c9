"""A paper's Table 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.coding import encode
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array, Columns
from skttemu._estimator.description.small_counts import rarest, repeated_people
from skttemu._estimator.pitfalls import check_id_is_named
from skttemu._table import columns as reserved
from skttemu._table.clones import is_cloned, is_matched
from skttemu._table.table import Table
from skttemu._table.treatment import read_treatment, with_untreated_level
from skttemu.report._disclosure import HIDDEN, SmallCountMask
from skttemu.report._words import count_text, fixed_text
from skttemu.report.labels import label, level_label

_MOST_LEVELS = 50
_LEAST_MEAN_WEIGHT = 0.1
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_OWN_COLUMNS = {
    *reserved.STANDARD.values(),
    *(name for key, name in vars(reserved).items() if key.endswith("_COL")),
    "lost",
}


def baseline_table(
    X: Any,
    columns: Columns | None = None,
    *,
    by: str | None = "arm",
    time: float = 0,
    medians: Columns | None = None,
    min_count: int | None = None,
    id_col: str | None = "id",
) -> pd.DataFrame:
    """Describe people at time zero, group by group, as a paper's first table does.

    A weighted table is described both before and after weighting. A standardised difference is that from the first
    group, over the root of the two groups' mean variance before weighting; with more groups, the largest is given.
    Whole weights count people. Weights whose mean is below 0.1, such as a survey's shares, are scaled to a mean of one.

    Parameters
    ----------
    X : DataFrame
        A row per person, or an interval table under the standard names, such as the one that a weighter returns.
    columns : list of str, optional
        What to describe. Text, categories and 0/1 columns get n (%), and other numbers mean (SD). The default is every
        column of those kinds that this package gives no meaning to.
    by : str or None
        The groups. ``"treatment"`` is the first treatment that each person has received by `time`.
    time : float
        With arms, describe those who are still uncensored just after this time, under their weights then. Clones are
        alike at time zero, so give the end of grace. In a period table, give a time within the last period of grace,
        since what comes just after its end is the next period.
    medians : list of str, optional
        Give these as median (quartiles).
    min_count : int, optional
        Counts from 1 to below this are suppressed, with the figures that rest on them. Other counts are rounded to a
        multiple of it.
    id_col : str
        The column of people.

    Returns
    -------
    DataFrame
        Text, with a row for each characteristic or level. Percentages leave out those with a missing value, who are
        counted in a row of their own.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import baseline_table
    >>> people = pd.DataFrame({"treatment": [0, 0, 1, 1], "age": [30, 40, 50, 60], "smokes": [0, 1, 1, 1]})
    >>> baseline_table(people, by="treatment")[1:]
                             0           1   SMD
    age, mean (SD)  35.0 (7.1)  55.0 (7.1)  4.00
    smokes, n (%)     1 (50.0)   2 (100.0)  1.41
    """
    check_positive("time", time, zero=True)
    if min_count is not None:
        check_positive("min_count", min_count, whole=True)
    table = with_untreated_level(Table(X, id_col))
    check_id_is_named(table, id_col, "start", "stop")
    sample = _Sample.of(table, by, time, SmallCountMask(min_count))
    if columns is None:
        columns = [name for name in table.frame.columns if name not in {*_OWN_COLUMNS, id_col, by}]
        columns = [name for name in columns if pd.api.types.infer_dtype(table.frame[name]) not in _TIMES]
    rows = [("People", sample.sizes())]
    for name in dict.fromkeys([*as_list(columns), *as_list(medians)]):
        rows += sample.describe(table, name, name in as_list(medians))
    headings = [level_label(by, group) for group in sample.groups] + ["SMD"] * (len(sample.groups) > 1)
    stages = ["Matched", "Matched and weighted"] if is_matched(table) else ["Before weighting", "After weighting"]
    index = pd.MultiIndex.from_product([stages, headings]) if len(sample.weights) > 1 else pd.Index(headings)
    return pd.DataFrame([cells for _, cells in rows], [text for text, _ in rows], index)


@dataclass
class _Sample:
    """Each person's, or clone's, first row. `weights` are those before weighting and, if there are any, after."""

    rows: Array
    group: Array
    groups: list[Any]
    weights: list[Array]
    mask: SmallCountMask
    person: Array | None  # if someone may have several of the rows

    @classmethod
    def of(cls, table: Table, by: str | None, time: float, mask: SmallCountMask) -> "_Sample":
        has_arms = is_cloned(table)
        if by == "treatment" and reserved.RULE_COL in table.frame.columns:
            raise ValueError(
                "Cannot group by 'treatment' after cloning, because each person is in every arm. Pass the table from "
                "before cloning."
            )
        if by != reserved.ARM_COL and reserved.RULE_COL in table.frame.columns:
            raise ValueError(
                f"With by={by!r}, each person's clones would be counted as several people. Use by='arm', or pass the "
                "table from before cloning."
            )
        start = table.numbers("start") if "start" in table.frame.columns else np.zeros(len(table))
        clone = table.timeline + (
            table.labels(reserved.ARM_COL)[0].astype(np.int64) * table.n_timelines if has_arms else 0
        )
        order = sort_order(clone, start)
        runs = Runs(clone[order])
        rows = order[runs.first]
        if "start" not in table.frame.columns and len(rows) < len(table):
            raise ValueError("People have several rows, and no column 'start' says which is first. Rename yours.")
        begun = start[order] <= time + runs.spread(start[rows])
        group, groups = (np.zeros(len(table), int), pd.Index(["All"])) if by is None else table.labels(by)
        deciding = rows
        if by == "treatment":
            taken = begun & (read_treatment(table, by, comparators=True)[0][order] > 0)
            first_taken = runs.latest(taken & (runs.sum_before(taken) == 0))[runs.last]
            deciding = np.where(first_taken >= 0, order[first_taken], rows)
        weights = [table.weights("sample_weight")[rows]]
        kept = weights[0] > 0
        has_own = not has_arms or reserved.INCOMING_COL in table.frame.columns
        if has_arms:
            current = order[runs.latest(begun)[runs.last]]
            after = table.weights("sample_weight")[current]
            kept = (after > 0) & (table.numbers("stop")[current] > time + start[rows])
            weights = [table.weights(table.optional(reserved.INCOMING_COL, reserved.INCOMING_COL))[rows], after]
        if not kept.any():
            raise ValueError(f"Nobody is followed beyond time={time:g}.")
        present, codes = np.unique(group[deciding][kept], return_inverse=True)
        weights = [each[kept] for each in weights]
        # Weights that add up to less than a tenth of the people, as a survey's shares do, are no counts.
        weights = [each / each.mean() if each.mean() < _LEAST_MEAN_WEIGHT and has_own else each for each in weights]
        return cls(rows[kept], codes, groups[present].tolist(), weights, mask, repeated_people(table, rows[kept]))

    def sizes(self) -> list[str]:
        counts = np.bincount(self.group)
        cells = [
            [self._count(total, n) for total, n in zip(np.bincount(self.group, w), counts, strict=True)]
            for w in self.weights
        ]
        return self._row(cells, None)

    def describe(self, table: Table, name: Any, as_median: bool) -> Iterator[tuple[str, list[str]]]:
        column = table.column(name).take(self.rows)
        known = column.notna().to_numpy()
        values = np.zeros(0)
        is_number = column.dtype.kind in "biuf" or as_median
        if column.dtype.name != "category" and pd.api.types.infer_dtype(column[known]) in _NUMBERS and not is_number:
            values, is_number = column.astype(object).where(known, np.nan).to_numpy(dtype=float), True
        elif is_number:
            values = table.numbers(name, missing=True)[self.rows]
        if is_number and np.isin(values[known], [0, 1]).all() and not as_median:
            yield f"{label(name)}, n (%)", self._share(values == 1, known)
        elif is_number:
            kind = "median (quartiles)" if as_median else "mean (SD)"
            yield f"{label(name)}, {kind}", self._centre(values, known, as_median)
        else:
            codes, levels = encode(column)
            if len(levels) > _MOST_LEVELS:
                raise ValueError(
                    f"Column {name!r} has {len(levels):,} levels. Group them, or leave it out of columns=."
                )
            yield f"{label(name)}, n (%)", self._row([[""] * len(self.groups)] * len(self.weights), None)
            # The other levels' differences would give away a rare one.
            has_rare = any(
                self._rests_on_few(codes == k, own) for k in range(len(levels)) for own in self._members(known)
            )
            for k, level in enumerate(levels):
                yield f"  {level_label(name, level)}", self._share(codes == k, known, has_rare)
        if not known.all():
            yield "  Missing", self._share(~known, np.ones(len(known), bool))

    def _members(self, known: Array) -> list[Array]:
        return [known & (self.group == k) for k in range(len(self.groups))]

    def _rests_on_few(self, values: Array, own: Array) -> bool:
        """Whether the group is small, or a few set it apart from a constant: a count gives away its complement too."""
        if self.mask.min_count is None:
            return False
        person = None if self.person is None else self.person[own]
        return bool(self.mask.is_small([own.sum(), rarest(values[own], person)]).any())

    def _count(self, weighted: float, people: int) -> str:
        return f"<{self.mask.min_count}" if self.mask.is_small(people) else count_text(self.mask.rounded(weighted))

    def _share(self, has: Array, known: Array, beside_rare: bool = False) -> list[str]:
        members = self._members(known)
        is_small = [self._rests_on_few(has, own) for own in members]

        def cell(weight: Array, own: Array, hidden: bool) -> str:
            count, total = (self.mask.rounded(weight[rows].sum()) for rows in (own & has, own))
            if hidden:
                return f"<{self.mask.min_count}" if self.mask.is_small(has[own].sum()) else HIDDEN
            return f"{count_text(count)} ({fixed_text(100 * count / total, 1)})" if total else ""

        cells = [[cell(weight, *pair) for pair in zip(members, is_small, strict=True)] for weight in self.weights]
        is_hidden = any(is_small) or beside_rare
        return self._row(cells, [HIDDEN] * len(cells) if is_hidden else self._differences(has * 1.0, members))

    def _centre(self, values: Array, known: Array, as_median: bool) -> list[str]:
        members = self._members(known)
        is_small = [self._rests_on_few(values, own) for own in members]
        spread = values[known].std() if known.any() else 0.0
        if as_median and known.any():  # a skewed value's SD says nothing of its middle
            low, middle, high = np.percentile(values[known], [25, 50, 75])
            spread = min(filter(None, [high - low, abs(middle)]), default=spread)
        digits = int(np.clip(1 - np.floor(np.log10(spread)), 1, 8)) if spread > 0 else 1

        def cell(weight: Array, own: Array, hidden: bool) -> str:
            if hidden or not own.any():
                return HIDDEN * hidden
            if as_median:
                middle, low, high = _quantiles(values[own], weight[own], [0.5, 0.25, 0.75])
                return "{} ({}, {})".format(*(fixed_text(value, digits) for value in (middle, low, high)))
            mean, variance = _moments(values[own], weight[own])
            # Whole weights count people. Others only say how much each of the rows matters.
            size = weight[own].sum() if (weight % 1 == 0).all() else own.sum()
            if size < 2:
                return fixed_text(mean, digits)
            return f"{fixed_text(mean, digits)} ({fixed_text(np.sqrt(variance * size / (size - 1)), digits)})"

        cells = [[cell(weight, *pair) for pair in zip(members, is_small, strict=True)] for weight in self.weights]
        return self._row(cells, [HIDDEN] * len(cells) if any(is_small) else self._differences(values, members))

    def _differences(self, values: Array, members: list[Array]) -> list[str]:
        if len(members) < 2 or any(max(own.sum(), self.weights[0][own].sum()) < 2 for own in members):
            return [""] * len(self.weights)
        moments = np.array([[_moments(values[own], weight[own]) for own in members] for weight in self.weights])
        gaps = moments[:, 1:, 0] - moments[:, :1, 0]
        with np.errstate(all="ignore"):
            smd = np.where(gaps == 0, 0.0, gaps / np.sqrt((moments[0, 1:, 1] + moments[0, 0, 1]) / 2))
        return [fixed_text(stage[np.abs(stage).argmax()].round(6), 2) for stage in smd]

    def _row(self, cells: list[list[str]], differences: list[str] | None) -> list[str]:
        ends = [[text] * (len(self.groups) > 1) for text in differences or [""] * len(cells)]
        return [text for stage, end in zip(cells, ends, strict=True) for text in [*stage, *end]]


def _moments(values: Array, weight: Array) -> tuple[float, float]:
    centred = values - values[0]  # so that a constant has exactly no variance
    mean = np.average(centred, weights=weight)
    return values[0] + mean, np.average((centred - mean) ** 2, weights=weight)


def _quantiles(values: Array, weight: Array, shares: list[float]) -> Array:
    """Where the weights' running total passes each share; midway, if it meets one exactly."""
    order = np.argsort(values)
    reached = np.cumsum(weight[order]) / weight.sum()
    below, above = (values[order][np.searchsorted(reached, np.add(shares, slack))] for slack in (-1e-12, 1e-12))
    return (below + above) / 2
