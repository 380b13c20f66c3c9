"""What a strategy may look at."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive, listing
from skttemu._common.coding import encode
from skttemu._common.indexing import look_up
from skttemu._common.types import Array
from skttemu._numerics.formula.factors import Coded, Factor
from skttemu._table.columns import SWITCH_COL, SWITCH_SEPARATOR
from skttemu._table.frames import take_rows
from skttemu._table.grid import GRID_TOLERANCE
from skttemu._table.periods import Periods
from skttemu._table.table import Table
from skttemu._table.treatment import check_no_comparator, drug_key, is_comparator, read_treatment


class History:
    """Everyone's periods, in order of person and time, as given to :meth:`Strategy.rules`.

    Every array has one value per row. It is made by :class:`CloneCensorTransformer`. With dated records a row is
    part of a period, so measure time with :attr:`period`, :meth:`after` and :meth:`since_first`, and never by counting
    rows.

    Attributes
    ----------
    period : ndarray of int
        The row's period, from 0.
    treated : ndarray of bool
        Whether any drug was used in the row.
    period_length : float
        The length of a period, in the table's unit.
    sustained : bool
        The transformer's setting.

    Examples
    --------
    >>> from skttemu import CloneCensorTransformer, Never, Rule, Strategy
    >>> from skttemu.datasets import make_trial_cohort
    >>> class NotWhileSick(Strategy):
    ...     def rules(self, history):
    ...         return [Rule("start", history.column("sick") == 1, history.treated)]
    >>> step = CloneCensorTransformer({"never": Never(), "careful": NotWhileSick()})
    >>> step.fit(make_trial_cohort(100, random_state=0).data).arms_
    ['never', 'careful']
    """

    def __init__(
        self,
        table: Table,
        periods: Periods,
        treatment_col: str,
        grace_period: Any,
        sustained: bool,
        check: Callable[..., None],
        time_cols: Mapping[str, Array] | None = None,
    ) -> None:
        """`time_cols` holds the start and stop of rows that were cut, under the table's names for them."""
        self._table = table
        self._periods = periods
        self._runs = periods.runs
        self._grace_period = grace_period
        self._check = check
        self._treatment_col = treatment_col
        self.period = periods.period
        self.period_length = periods.grid.length
        self.sustained = sustained
        self._time_cols = time_cols or {}
        # A rule on dated rows is judged twice: as a row starts, and once it is under way and so counts as past.
        self._under_way = False
        self._looked_back = False
        # Each row's time of origin, for every clock that a strategy has started. Dated rows are cut as one ticks.
        self._clocks: list[Array] = []

        codes, drugs = read_treatment(table, treatment_col, comparators=True)
        # A label such as placebo is a drug like any other only if a strategy asks for it by name.
        self._unnamed_comparators = {drug_key(drug) for drug in drugs if is_comparator(drug)}
        self._code = codes[periods.rows]
        self._sequences: list[tuple[str, ...]] = [(), *[(drug_key(drug),) for drug in drugs]]
        self.treated = self._code > 0
        if SWITCH_COL in table.frame.columns:
            later, texts = encode(table.column(SWITCH_COL))
            tails = [(), *[tuple(filter(None, str(text).split(SWITCH_SEPARATOR))) for text in texts]]
            self._code, pairs = pd.factorize(self._code.astype(np.int64) * len(tails) + later[periods.rows] + 1)
            self._sequences = [self._sequences[pair // len(tails)] + tails[pair % len(tails)] for pair in pairs]

    @property
    def grace_period(self) -> float:
        """The transformer's grace period, in the table's unit."""
        if self._grace_period is None:
            raise ValueError("Set grace_period, in the table's time unit: a strategy here needs it.")
        return self._grace_period

    @property
    def grace_periods(self) -> int:
        """The same as a number of periods, if it is a whole one."""
        return self.periods(self.grace_period, name="grace_period")

    @property
    def at_time_zero(self) -> Array:
        """Each person's first row, as it starts. Name a rule that applies there alone ``"time zero"``."""
        self._looked_back = True
        return np.zeros_like(self._runs.is_first) if self._under_way else self._runs.is_first.copy()

    @property
    def _has_no_grace(self) -> bool:
        return self._grace_period == 0

    @cached_property
    def table(self) -> pd.DataFrame:
        """The user's table in the same order."""
        frame = take_rows(self._table.frame, self._periods.rows)
        return frame.assign(**{name: times for name, times in self._time_cols.items() if name in frame.columns})

    def column(self, name: str) -> Array:
        """Give a column's values, checked to be complete.

        Parameters
        ----------
        name : str
            The column.

        Returns
        -------
        ndarray
            A value for each row.
        """
        if name in self._time_cols:
            return self._time_cols[name]
        return self._table.complete(name).to_numpy()[self._periods.rows]

    def periods(self, duration: float, *, name: str = "duration") -> int:
        """Give a duration as a number of periods.

        Parameters
        ----------
        duration : float
            In the table's unit. It must fall on a period boundary.
        name : str
            What to call it in an error.

        Returns
        -------
        int
            The number of periods.
        """
        return self._periods.grid.count(name, duration, zero=True)

    def after(self, time: float, *, name: str = "time") -> Array:
        """Tell whether the row starts at or after a time. Dated rows are cut there.

        Parameters
        ----------
        time : float
            Since time zero, in the table's unit. In a period table it must fall on a period boundary.
        name : str
            What to call it in an error.

        Returns
        -------
        ndarray of bool
            A value for each row.
        """
        periods = self._periods
        check_positive(name, time, zero=True)
        if self._in_periods(time) % 1:
            periods.grid.check_can_cut(name, time)
            # A clock that was started one period earlier ticks at that time.
            self._clocks.append(np.where(self.period == time // self.period_length, time - self.period_length, np.nan))
        return periods.start > time - periods.grid.slack

    def before(self, condition: Any) -> Array:
        """Tell whether the condition held in an earlier row of the same person.

        Parameters
        ----------
        condition : array of bool
            A value for each row.

        Returns
        -------
        ndarray of bool
            A value for each row.
        """
        self._looked_back = True
        first = self._first_row(condition)
        rows = np.arange(len(first))
        return rows >= first if self._under_way else rows > first

    def since_first(self, condition: Any) -> Array:
        """Count the whole periods since the condition first held.

        Parameters
        ----------
        condition : array of bool
            A value for each row.

        Returns
        -------
        ndarray of int
            0 for one period from then, and -1 before it.
        """
        first = self._first_row(condition)
        met = np.arange(len(first)) >= first
        origin = np.where(met, np.append(self._periods.start, np.nan)[first], np.nan)
        self._clocks.append(origin)
        return np.where(met, self._periods.grid.period_at(np.where(met, self._periods.start - origin, 0)), -1)

    def starts_with(self, drugs: Any = None) -> Array:
        """Tell whether the row's first drug is one of `drugs`.

        Parameters
        ----------
        drugs : label or list of labels, optional
            None means any drug.

        Returns
        -------
        ndarray of bool
            A value for each row.
        """
        allowed = self._keys(drugs)
        return self._each(lambda used: bool(used) and used[0] in allowed)

    def uses_only(self, drugs: Any = None) -> Array:
        """Tell whether the row is treated, and with nothing but `drugs`.

        Parameters
        ----------
        drugs : label or list of labels, optional
            None means any drug.

        Returns
        -------
        ndarray of bool
            A value for each row.
        """
        allowed = self._keys(drugs)
        return self._each(lambda used: bool(used) and all(drug in allowed for drug in used))

    def switched(self, drugs: Any = None) -> Array:
        """Tell whether the row has a drug other than the last of `drugs` used before it.

        Parameters
        ----------
        drugs : label or list of labels, optional
            None means any drug.

        Returns
        -------
        ndarray of bool
            A value for each row.
        """
        allowed = self._keys(drugs)
        if len(self._keys(None)) <= 1:
            return np.zeros(len(self.period), bool)
        first = self._each(lambda used: allowed.get(used[0], -2) if used else -1)
        last = self._each(lambda used: next((allowed[d] for d in reversed(used) if d in allowed), -1))
        earlier = self._runs.previous(self._runs.latest(last >= 0), -1)
        changed = self.treated & (earlier >= 0) & (first != last[earlier])
        return changed | self._each(lambda used: len(set(used)) > 1)

    def _after_first(self, condition: Any, duration: float, name: str) -> Array:
        """Whether the row starts `duration` or more after the condition first held. Dated rows are cut there."""
        periods = self._periods
        check_positive(name, duration, zero=True)
        periods.grid.check_can_cut(name, duration)
        due = np.append(periods.start, np.nan)[self._first_row(condition)] + duration
        is_met = np.arange(len(due)) >= self._first_row(condition)
        # The first row of the next person stands for "never", so theirs is no time at all.
        due[~self._runs.spread(is_met[self._runs.last])] = np.nan
        is_due_next = is_met & (periods.start > due - self.period_length - periods.grid.slack) & (periods.start < due)
        self._clocks.append(np.where(is_due_next, due - self.period_length, np.nan))
        return is_met & (periods.start > due - periods.grid.slack)

    def _holds(self, condition: str) -> Array:
        """Where an expression of the columns, such as "cd4 < 350", is true."""
        factor = Factor(condition, False)
        names = factor.columns(self._table.frame.columns)
        if not names:
            raise ValueError(f"The condition {condition!r} names no column of the table. Write it as in 'cd4 < 350'.")
        values = Table(pd.DataFrame({name: self.column(name) for name in names}), None)
        rows = np.arange(len(values))
        coded = factor.evaluate(values, rows, {})
        found = coded.at(rows) if isinstance(coded, Coded) else np.zeros((0, 0))
        if found.shape[1] != 1 or not np.isin(found, [0, 1]).all():
            raise ValueError(f"The condition {condition!r} is not true or false. Write it as in 'cd4 < 350'.")
        return found[:, 0].astype(bool)

    def _in_periods(self, duration: float) -> float:
        """A whole number, if it is one but for rounding."""
        periods = duration / self.period_length
        return round(periods) if abs(periods - round(periods)) <= GRID_TOLERANCE else periods

    def _first_row(self, condition: Any) -> Array:
        """For each row, its person's first row that meets the condition; a row after their last if none does."""
        holds = np.broadcast_to(condition, self.period.shape).astype(bool, copy=False)
        return self._runs.spread(self._runs.first_where(holds))

    def _each(self, describe: Callable[[tuple[str, ...]], Any]) -> Array:
        return look_up(np.array([describe(used) for used in self._sequences]), self._code)

    def _keys(self, drugs: Any) -> dict[str, int]:
        """A number for each of the drugs, or for each that anyone uses."""
        seen = sorted({drug for used in self._sequences for drug in used})
        keys = seen
        if drugs is not None:
            keys = [drug_key(drug) for drug in as_list(drugs)]
            self._check(self._check_drugs, keys, seen)
            self._unnamed_comparators -= set(keys)
        return {key: number for number, key in enumerate(keys)}

    def _check_comparators(self) -> None:
        """Call it once every strategy has given its rules."""
        if self._unnamed_comparators:
            check_no_comparator(self._table, self._treatment_col)

    def _check_drugs(self, keys: list[str], seen: list[str]) -> None:
        column = self._table.column(self._treatment_col)
        declared = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else []
        unknown = [key for key in keys if key not in seen and key not in map(drug_key, declared)]
        if unknown or not keys:
            raise ValueError(
                f"Unknown drug {listing(unknown)}: no row of column {self._treatment_col!r} has it. "
                f"Choose from {listing(seen)}."
            )
