"""Clone each person into every arm, and end each clone where it deviates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.base import TableTransformer
from .._core.clones import INCOMING_COL
from .._core.exceptions import SparseDataWarning, warn
from .._core.periods import GRID_TOLERANCE, Periods, find_grid, read_periods
from .._core.table import Table, check_choice, check_positive, take_rows
from .._core.types import Array
from .history import History
from .strategies import Initiate, Never, Strategy


class CloneCensorTransformer(TableTransformer):
    """Copy each person into every arm, and censor each copy when it leaves its strategy.

    It takes a period table and adds ``arm``, ``rule`` (the rule that the row can break, or ``""``),
    ``deviated`` and ``sample_weight``. Weights given beforehand are also kept as ``incoming_weight``.

    Parameters
    ----------
    strategies : dict of Strategy, optional
        The arms by name, reference first. The default is ``{"never": Never(), "initiate": Initiate()}``.
    grace_period : float
        The time allowed for starting, in the table's unit. It must fall on a period boundary.
    sustained : bool
        Whether stopping or switching after grace is a deviation.
    horizon : float, optional
        Censor follow-up here.
    order : {"auto", "deviation_first", "event_first"}
        What comes first within a period. Under ``"deviation_first"`` the deviating row is not at risk: it
        stays in the table with weight 0 and no event. Under ``"event_first"`` adherence is checked at the
        period's end, on rows that have a next row. ``"auto"`` takes ``"event_first"`` if any event falls
        before its period's end.
    id_col, start_col, stop_col, event_col, treatment_col, cause_col, weight_col : str
        The table's own names for the standard columns. With ``stop_col=None``, ``start_col`` counts periods.

    Attributes
    ----------
    order_ : str
        The order in use.
    arms_ : list
        The arms' names.
    strategies_ : dict
        The strategies in use.
    period_length_ : float
        The length of a period.
    flow_ : DataFrame
        By arm, how the clones ended: by each rule, by an event, or with their follow-up.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CloneCensorTransformer
    >>> rows = pd.DataFrame(
    ...     {"id": 1, "start": [0, 30, 60], "stop": [30, 60, 90], "event": 0, "treatment": [0, 1, 1]}
    ... )
    >>> clones = CloneCensorTransformer(grace_period=60).fit_transform(rows)
    >>> clones[["arm", "stop", "rule", "deviated"]]
            arm  stop      rule  deviated
    0     never    30     start     False
    1     never    60     start      True
    2  initiate    30               False
    3  initiate    60  deadline     False
    4  initiate    90      stop     False
    """

    per_person = True

    def __init__(
        self,
        strategies: Mapping[Any, Strategy] | None = None,
        *,
        grace_period: float | None = None,
        sustained: bool = True,
        horizon: float | None = None,
        order: str = "auto",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        treatment_col: str = "treatment",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.strategies = strategies
        self.grace_period = grace_period
        self.sustained = sustained
        self.horizon = horizon
        self.order = order
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.treatment_col = treatment_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def _fit_transform(self, table: Table) -> pd.DataFrame:
        check_choice("order", self.order, ["auto", "deviation_first", "event_first"])
        check_choice("sustained", self.sustained, [True, False])
        given = {"never": Never(), "initiate": Initiate()} if self.strategies is None else self.strategies
        if not isinstance(given, Mapping) or not given or not all(isinstance(s, Strategy) for s in given.values()):
            raise ValueError("strategies must map arm names to strategies, as in {'never': Never(), ...}.")
        self.strategies_, self.arms_ = dict(given), list(given)
        self._grid = self._learn("grid", lambda: find_grid(table, self.start_col, self.stop_col))
        self.period_length_ = self._grid.length
        periods = read_periods(table, self.start_col, self.stop_col, self.event_col, self._grid)
        dated = "event_first" if (periods.lived[periods.event] < 1).any() else "deviation_first"
        self.order_ = self._learn("order", lambda: dated if self.order == "auto" else self.order)
        if self.grace_period is not None:
            grace = self._grid.count("grace_period", self.grace_period)
            if grace > periods.period[self._within_horizon(periods)].max() + 1:
                warn(
                    f"grace_period={self.grace_period:g} is longer than anyone's follow-up, so nobody is ever "
                    "required to start. Give it in the table's time unit.",
                    SparseDataWarning,
                )
        result = self._clone(table, periods, strict=not self._is_replicate)
        self.flow_ = _flow(result)
        return result

    def _transform(self, table: Table) -> pd.DataFrame:
        periods = read_periods(table, self.start_col, self.stop_col, self.event_col, self._grid)
        return self._clone(table, periods, strict=False)

    def _within_horizon(self, periods: Periods) -> Array:
        if self.horizon is None:
            return np.ones(len(periods.rows), bool)
        check_positive("horizon", self.horizon)
        return periods.period < self.horizon / self._grid.length - GRID_TOLERANCE

    def _clone(self, table: Table, periods: Periods, strict: bool) -> pd.DataFrame:
        weight = table.weights(self.weight_col)
        weighted = table.optional(self.weight_col, "sample_weight") is not None
        frame = periods.grid.standardised(table, self._column_names(), ["arm", "rule", "deviated", INCOMING_COL])
        history = History(table, periods, self.treatment_col, self.grace_period, self.sustained, strict)
        within = self._within_horizon(periods)
        checked = within
        if self.order_ == "event_first":
            checked = within & np.roll(within, -1) & ~periods.runs.is_last

        rule_names, arms = [""], list[tuple[Array, ...]]()
        for name, strategy in self.strategies_.items():
            rule, deviated = np.zeros(len(table), np.int8), np.zeros(len(table), bool)
            for each in strategy.rules(history):
                applies = checked & _mask(each.applies, len(table), name, each.name)
                if each.name not in rule_names:
                    rule_names.append(each.name)
                rule[applies & (rule == 0)] = rule_names.index(each.name)
                deviated |= applies & _mask(each.broken, len(table), name, each.name)
            kept = np.flatnonzero(within & ~history.before(deviated))
            arms.append((kept, rule[kept], deviated[kept], np.full(len(kept), len(arms), np.int16)))
        kept, rule, deviated, arm = map(np.concatenate, zip(*arms, strict=True))

        source = periods.rows[kept]
        result = take_rows(frame, source)
        at_risk = ~deviated if self.order_ == "deviation_first" else np.ones(len(kept), bool)
        event = periods.event[kept] & at_risk
        if self.horizon is not None:
            beyond = result["stop"].to_numpy(dtype=float) > self.horizon + GRID_TOLERANCE * self._grid.length
            if beyond.any():
                event &= ~beyond
                result["stop"] = np.where(beyond, self.horizon, result["stop"])
        result["event"] = event if frame["event"].dtype == bool else event.astype(np.int8)
        result["arm"] = pd.Categorical.from_codes(arm, self.arms_)
        result["rule"] = pd.Categorical.from_codes(rule, rule_names)
        result["deviated"] = deviated
        result["sample_weight"] = weight[source] * at_risk
        if weighted:
            result[INCOMING_COL] = weight[source]
        return result


def _mask(values: Any, size: int, arm: Any, rule: str) -> Array:
    mask = np.asarray(values)
    if mask.dtype != bool or mask.shape not in ((), (size,)) or not rule:
        raise ValueError(f"Rule {rule!r} of arm {arm!r} needs a name, and one True or False per row of the history.")
    return mask


def _flow(clones: pd.DataFrame) -> pd.DataFrame:
    ends = clones.loc[clones["deviated"] | (clones["event"] == 1), ["arm", "rule", "deviated"]]
    flow = pd.DataFrame(index=pd.Index(clones["arm"].cat.categories, name="arm"))
    flow["clones"] = clones.loc[clones["start"] == clones["start"].min(), "arm"].value_counts()
    for rule in clones["rule"].cat.categories[1:]:
        flow[f"censored: {rule}"] = ends.loc[ends["deviated"] & (ends["rule"] == rule), "arm"].value_counts()
    flow["events"] = ends.loc[~ends["deviated"], "arm"].value_counts()
    flow["end of follow-up"] = flow["clones"] - flow.iloc[:, 1:].sum(axis=1)
    return flow
