"""A trial from each period in which a person is eligible."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, as_numbers, check_positive
from skttemu._common.coding import are_whole, array_of
from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.limits import check_rows
from skttemu._common.messages import Notice, PeopleCount
from skttemu._common.runs import Runs, expand, ranges
from skttemu._common.types import Array, Columns
from skttemu._estimator.base import Check, TableTransformer, skip_check
from skttemu._estimator.description.facts import Facts, Trials
from skttemu._table.columns import STANDARD, SWITCH_COL, TIMELINES_COL, TRIAL_COL
from skttemu._table.frames import constant_column
from skttemu._table.grid import GRID_TOLERANCE, Grid, snap_to_grid
from skttemu._table.pieces import end_columns, keep_at_end
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines, read_timelines
from skttemu._table.treatment import check_no_comparator, is_treated

AT_START_SUFFIX = "_at_start"


@dataclass
class _Starts:
    """Each person-trial's time zero, and the sorted row that is in force then."""

    row: Array
    time: Array

    def take(self, chosen: Array) -> "_Starts":
        return _Starts(self.row[chosen], self.time[chosen])


class SequentialTrials(TableTransformer):
    r"""Start a trial in each period in which a person is eligible, and stack the trials.

    The table's clock is common to all, such as calendar time, and people may enter it at any period. Each copy of a
    person's later rows gets ``trial``, the time at which it began, and a clock that starts there. ``id`` stays the
    person, who is the cluster of the errors and what :class:`Bootstrap` draws.

    A row :math:`(s, t]` appears in each trial :math:`m < t` for which its person was eligible, as

    .. math:: (\max(s - m, 0),\ \min(t - m, \tau)],

    where :math:`\tau` is the horizon. Covariates keep changing, for the weights. :class:`PooledLogitHazard` and
    stabilising numerators read them at each trial's start. Follow this step with :class:`PropensityWeighter` for the
    intention-to-treat effect, or with :class:`CloneCensorTransformer` for the per-protocol one.

    Parameters
    ----------
    eligible_col : str or None
        A 0/1 column that says whether the person is eligible as the row starts. With None, everyone is.
    washout : float, optional
        Also require this long without treatment before a trial's start, as far as the table shows it. ``math.inf``
        admits new users only.
    between : (float, float), optional
        The first and last time at which a trial starts. Either may be None.
    horizon : float, optional
        The longest follow-up within a trial.
    period_length : float, optional
        Take dated rows, and start a trial at each multiple of this. Without it each row must be one period.
    keep : list of str, optional
        The covariates to carry into the trials. Each is copied for every trial, so name those that the models use if
        the table is wide. The default is all.
    at_start : list of str, optional
        Covariates that also get a column ``<name>_at_start``, for weight models and other outcome models.
    end_cols : list of str, optional
        As in :class:`PeriodSplitter`: flags of how follow-up ends, which a row that the horizon cuts short loses.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns. With ``stop_col=None``, ``start_col`` counts periods, and
        ``trial`` and ``between`` are in its numbers.

    Attributes
    ----------
    trials_ : DataFrame
        For each trial: the ``people`` in it, those ``treated`` at its start, and their ``events``.
    n_people_ : int
        How many people are in any trial.
    n_never_eligible_ : int
        How many are in none.
    period_length_ : float
        The time between trials.

    References
    ----------
    Hernan MA, Alonso A, Logan R, et al. Observational studies analyzed like randomized experiments: an application to
    postmenopausal hormone therapy and coronary heart disease. Epidemiology 2008;19:766-779.

    Danaei G, Garcia Rodriguez LA, Cantero OF, Logan R, Hernan MA. Observational data for comparative effectiveness
    research: an emulation of randomised trials of statins and primary prevention of coronary heart disease. Stat
    Methods Med Res 2013;22:70-96.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import SequentialTrials
    >>> rows = pd.DataFrame(
    ...     {"id": 1, "start": [3, 4, 5], "stop": [4, 5, 6], "event": [0, 0, 1], "treatment": [0, 1, 1]}
    ... )
    >>> trials = SequentialTrials().fit_transform(rows.assign(eligible=[1, 1, 0]))
    >>> trials[["trial", "start", "stop", "event", "treatment"]]
       trial  start  stop  event  treatment
    0      3      0     1      0          0
    1      3      1     2      0          1
    2      3      2     3      1          1
    3      4      0     1      0          1
    4      4      1     2      1          1
    """

    per_person = True

    def __init__(
        self,
        eligible_col: str | None = "eligible",
        *,
        washout: float | None = None,
        between: Sequence[float | None] | None = None,
        horizon: float | None = None,
        period_length: float | None = None,
        keep: Columns | None = None,
        at_start: Columns | None = None,
        end_cols: Sequence[str] | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.eligible_col = eligible_col
        self.washout = washout
        self.between = between
        self.horizon = horizon
        self.period_length = period_length
        self.keep = keep
        self.at_start = at_start
        self.end_cols = end_cols
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        for name in ("horizon", "period_length"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.washout is not None and self.washout != np.inf:
            check_positive("washout", self.washout)
        table, lines = self._read(table)
        self._grid = self._learn("grid", lambda: self._choose_grid(lines))
        starts = self._starts(table, lines, self._check_once)
        result, first_rows = self._expand(table, lines, starts)
        self._publish(table, lines, starts, result, first_rows)
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        table, lines = self._read(table)
        return self._expand(table, lines, self._starts(table, lines, skip_check))[0]

    def _read(self, table: Table) -> tuple[Table, Timelines]:
        added = [TRIAL_COL, TIMELINES_COL, *(f"{name}{AT_START_SUFFIX}" for name in as_list(self.at_start))]
        table = Table(table.standardised(self._column_names(), added, first_period=0))
        table.column("start")
        lines = read_timelines(table, "start", "stop", "event", terminal=True, gaps=False)
        if self.period_length is not None:
            snap_to_grid(lines, self.period_length)
        return table, lines

    def _choose_grid(self, lines: Timelines) -> Grid:
        if self.period_length is not None:
            return Grid(float(self.period_length), dated=True)
        # A person's last row may end early.
        is_whole = ~lines.runs.is_last if len(lines.runs) < len(lines.rows) else slice(None)
        lengths = (lines.stop - lines.start)[is_whole]
        usual = np.sort(lengths)[len(lengths) // 2]
        # The mean is free of the error with which a calendar year such as 2005.0833 is stored.
        return Grid(
            float(lengths[np.isclose(lengths, usual, rtol=1e-9, atol=0)].mean()), first=float(lines.start.min())
        )

    def _period_starts(self, table: Table, lines: Timelines) -> _Starts:
        """Every start of a period at which someone is followed."""
        grid = self._grid
        opens = (lines.start - grid.first) / grid.length
        closes = (lines.stop - grid.first) / grid.length
        if grid.dated:
            first = np.ceil(opens - GRID_TOLERANCE)
            sizes = np.maximum(np.ceil(closes - GRID_TOLERANCE) - first, 0)
            check_rows(f"period_length={grid.length:g}", sizes)
            row, step = expand(sizes.astype(np.int64))
            return _Starts(row, (first[row] + step) * grid.length)
        table.reject(
            (np.abs(opens - np.round(opens)) > GRID_TOLERANCE) | (closes - opens > 1 + GRID_TOLERANCE), "start",
            f"an interval off the common grid of {grid.length:g}",
            "If the rows are dated records, set period_length, the time between trials.", lines.rows,
        )  # fmt: skip
        return _Starts(np.arange(len(lines.rows)), lines.start)

    def _starts(self, table: Table, lines: Timelines, check: Check) -> _Starts:
        starts = self._period_starts(table, lines)
        slack = self._grid.slack
        first, last = self._limits()
        chosen = (starts.time > first - slack) & (starts.time < last + slack)
        if self.eligible_col is not None:
            chosen &= table.flags(self.eligible_col)[lines.rows][starts.row]
        treated = is_treated(table, "treatment")[lines.rows]
        is_under_way = treated[starts.row] & (starts.time > lines.start[starts.row] + slack)
        if self.washout is None:
            check(_check_prevalent_users, int((chosen & is_under_way).sum()))
        else:
            check_no_comparator(table, "treatment")
            earlier = lines.runs.previous(lines.runs.latest(treated), -1)[starts.row]
            is_recent = (earlier >= 0) & (starts.time - lines.stop[earlier] < self.washout - slack)
            chosen &= ~is_recent & ~is_under_way
        if not chosen.any():
            raise ValueError("Nobody is eligible for any trial. Check eligible_col, washout and between.")
        return starts.take(np.flatnonzero(chosen))

    def _limits(self) -> tuple[float, float]:
        given = (None, None) if self.between is None else as_list(self.between)
        if len(given) != 2:
            raise ValueError(f"between is the first and last time at which a trial starts; got {self.between!r}.")
        first, last = as_numbers(
            "between",
            [open_end if time is None else time for time, open_end in zip(given, (-np.inf, np.inf), strict=True)],
        )
        return first, last

    def _expand(self, table: Table, lines: Timelines, starts: _Starts) -> tuple[pd.DataFrame, Array]:
        """The stacked trials, and the first row of each person-trial."""
        horizon = np.inf if self.horizon is None else self.horizon
        slack = self._grid.slack
        sizes = _ends(lines, starts, horizon - slack) - starts.row
        check_rows("Starting these trials", sizes)
        first_rows = np.cumsum(sizes) - sizes
        line = ranges(starts.row, sizes)

        in_order = table.picker(lines.rows)
        by_line = {name: _narrowed(name, array_of(table.column(name))[in_order]) for name in self._kept_columns(table)}
        # Whole times stay integers of four bytes.
        times = np.concatenate([lines.start, lines.stop, starts.time, [self.horizon or 0]])
        is_whole = by_line["stop"].dtype.kind in "iu" and are_whole(times) and np.abs(times).max() < 2**30
        kind = np.int32 if is_whole else float
        by_line |= {"start": lines.start.astype(kind), "stop": lines.stop.astype(kind)}
        trial = np.repeat(starts.time.astype(kind), sizes)
        columns = {name: values.take(line) for name, values in by_line.items()}
        for name in ("start", "stop"):
            columns[name] -= trial
            if not is_whole:
                columns[name] = _without_rounding_errors(columns[name], self._grid)
        columns["start"][first_rows] = 0
        passes_horizon = columns["stop"] > horizon + slack
        columns["stop"][passes_horizon] = self.horizon or 0
        # Pandas warns on adding to a frame of over 100 separate blocks, and a copy merges them.
        result = pd.DataFrame(columns | {TRIAL_COL: trial}, copy=len(columns) > 80)
        if passes_horizon.any():
            frame = pd.DataFrame(by_line, copy=False)
            keep_at_end(result, frame, end_columns(table, frame, self.end_cols), line, ~passes_horizon)
        for name in as_list(self.at_start):
            result[f"{name}{AT_START_SUFFIX}"] = by_line[name].take(starts.row).repeat(sizes)
        result[TIMELINES_COL] = constant_column([TRIAL_COL], len(result))
        return result, first_rows

    def _kept_columns(self, table: Table) -> list[Any]:
        named = [*as_list(self.keep), *as_list(self.at_start), *as_list(self.end_cols)]
        for name in named:
            table.column(name)
        needed = {*STANDARD.values(), SWITCH_COL, "lost", *named}
        return [name for name in table.frame.columns if self.keep is None or name in needed]

    def _publish(
        self, table: Table, lines: Timelines, starts: _Starts, result: pd.DataFrame, first_rows: Array
    ) -> None:
        last_rows = np.append(first_rows[1:], len(result)) - 1
        entries = {
            "people": 1,
            "treated": is_treated(table, "treatment")[lines.rows[starts.row]],
            "events": result["event"].take(last_rows).to_numpy() == 1,
        }
        trial = pd.Index(result[TRIAL_COL].take(first_rows), name=TRIAL_COL)
        self.trials_ = pd.DataFrame(entries, trial).groupby(level=0).sum()
        self.n_people_ = len(Runs(table.person[lines.rows[starts.row]]))
        self.n_never_eligible_ = len(table.people) - self.n_people_
        self.period_length_ = self._grid.length

    def _facts(self, result: pd.DataFrame) -> tuple[Facts, ...]:
        trials = Trials(
            period_length=self.period_length_, eligible_col=self.eligible_col, washout=self.washout, sizes=self.trials_,
            n_people=self.n_people_, n_never_eligible=self.n_never_eligible_,
            n_followed=self.n_people_ + self.n_never_eligible_,
        )  # fmt: skip
        return (trials,)


def _ends(lines: Timelines, starts: _Starts, horizon: float) -> Array:
    """For each person-trial, one past its last sorted row."""
    end = lines.runs.spread(lines.runs.last + 1)[starts.row]
    if horizon == np.inf:
        return end
    # Times become ranks, so that one sorted key holds both person and time.
    times = np.unique(lines.start)
    person = lines.runs.spread(np.arange(len(lines.runs))) * np.int64(len(times) + 1)
    keys = person + np.searchsorted(times, lines.start)
    return np.searchsorted(keys, person[starts.row] + np.searchsorted(times, starts.time + horizon))


def _without_rounding_errors(times: Array, grid: Grid) -> Array:
    """After a subtraction, 0.3 - 0.1 must be the same time as 0.2."""
    nearest = np.round(times / grid.length) * grid.length
    return np.where(np.abs(times - nearest) <= grid.slack, nearest, times.round(9))


def _narrowed(name: Any, values: Any) -> Any:
    """The same values in fewer bytes, since every row is about to be copied many times."""
    if name == "id" or values.dtype != np.int64:
        return values
    low, high = values.min(), values.max()
    if low >= 0 and high <= 1:
        return values.astype(np.int8)
    return values.astype(np.int32) if low > -(2**31) and high < 2**31 else values


def _check_prevalent_users(count: int) -> None:
    if count:
        message = Notice.of(
            PeopleCount(count, "person-trial begins", "person-trials begin"),
            " in the middle of a treated row, so treatment was under way before them.",
            remedy="A flag of eligibility holds for its whole row. Set washout=, such as math.inf, to admit new "
            "users only.",
        )
        warn(message, BiasWarning)
