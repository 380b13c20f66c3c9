"""Descriptions of a weighted trial: its people, weights, events and balance."""

from itertools import pairwise

import numpy as np
import pandas as pd

from skttemu._common.memory import blocks
from skttemu._common.types import Array
from skttemu._numerics.formula.factors import Factor
from skttemu._table.columns import DEADLINE, TIME_ZERO
from skttemu._table.grid import GRID_TOLERANCE
from skttemu.trial._balance import WeightedArms, balance_table, describe_rows
from skttemu.trial._balance import numeric_columns as numeric_columns  # a released name of this module
from skttemu.trial._learners.mechanisms import POOLED, Mechanism

from ._risk_sets import at_risk
from .clones.arrays import Clones


def weight_summary(clones: Clones, weight: Array) -> pd.DataFrame:
    """`weight` is that of each row as it ends."""
    n_periods = int(clones.period.max()) + 1
    size = len(clones.arms) * n_periods
    n_at_risk = np.zeros(size, np.int64)
    total, squares, largest = np.zeros((3, size))
    for block in blocks(len(weight)):
        rows = np.flatnonzero(clones.closes_period[block])
        cell = (clones.arm[block] * n_periods + clones.period[block])[rows].astype(np.intp)
        own = weight[block][rows]
        n_at_risk += np.bincount(cell[own > 0], minlength=size)
        total += np.bincount(cell, own, size)
        squares += np.bincount(cell, own**2, size)
        np.maximum.at(largest, cell, own)
    return pd.DataFrame(
        {
            "arm": np.repeat(clones.arms.to_numpy(), n_periods),
            "time": np.tile(clones.periods.grid.ends(n_periods), len(clones.arms)),
            "n_at_risk": n_at_risk,
            "sum": total,
            "largest": largest,
            "effective_size": total**2 / np.where(squares > 0, squares, 1),
        }
    )


def totals(clones: Clones, weight: Array, time_factor: Array | None) -> pd.DataFrame:
    """Crude and weighted events, of any cause, and person-time by arm."""
    periods = clones.periods
    columns = {}
    time = periods.stop - periods.start
    edges = np.searchsorted(clones.arm, np.arange(len(clones.arms) + 1, dtype=clones.arm.dtype))
    arms = [slice(*pair) for pair in pairwise(edges)]
    for kind, values in {"": weight > 0, "weighted_": weight}.items():
        if kind and time_factor is not None:
            time[periods.event] *= time_factor
        columns[f"{kind}events"] = [values[arm][periods.event[arm]].sum() for arm in arms]
        columns[f"{kind}person_time"] = [values[arm] @ time[arm] for arm in arms]
    return pd.DataFrame(columns, clones.arms.rename("arm"))


def censoring(clones: Clones, counts: dict[Mechanism, tuple[int, int]]) -> pd.DataFrame:
    """By arm and rule, the rows at risk and those censored. `counts` holds the same for each model."""
    records = []
    for arm in clones.arms.tolist():
        own = {mechanism: pair for mechanism, pair in counts.items() if mechanism.arm == arm}
        rules = [mechanism.rule for mechanism in own]
        for rule in dict.fromkeys(rules if POOLED in rules else clones.rules_in(arm) + rules):
            pairs = [pair for mechanism, pair in own.items() if mechanism.rule == rule]
            if rule == DEADLINE:
                started, missed = clones.deadline_counts(arm)
                records.append((arm, rule, started + missed, missed))
            elif pairs:
                # With exact times a rule has several models, and its rate's rows include most of the others'.
                records.append((arm, rule, max(rows for rows, _ in pairs), sum(censored for _, censored in pairs)))
    return pd.DataFrame(records, columns=["arm", "rule", "rows", "censored"])


def instants(clones: Clones, mechanisms: list[Mechanism]) -> pd.DataFrame:
    """The instants that were found in the data, with the clones at risk and those who are censored, or start."""
    records = []
    for mechanism in (each for each in mechanisms if each.at_instants):
        risk = at_risk(clones, mechanism)
        found = [(clock, time) for clock, times in mechanism.instants for time in times]
        stratum = np.zeros(len(risk.at), int) if risk.stratum is None else risk.stratum
        present = np.bincount(stratum, minlength=len(found))
        leaving = np.bincount(stratum[risk.stay == mechanism.is_start], minlength=len(found))
        rows = sorted(zip(found, present, leaving, strict=True))
        records += [(mechanism.arm, mechanism.rule, *instant, n, events) for instant, n, events in rows]
    return pd.DataFrame(records, columns=["arm", "rule", "clock", "time", "at_risk", "events"])


def baseline(clones: Clones, names: list[Factor]) -> pd.DataFrame:
    return describe_rows(clones.table, names, clones.time_zero_row)


def _survivors(clones: Clones, weight: Array, period: int) -> tuple[Array, Array, Array]:
    """The rows of the clones that are uncensored once `period` is checked, and their weights before and after."""
    is_last = clones.runs.is_last
    at = np.flatnonzero((clones.period == period) & clones.closes_period)
    following = at
    # A check that follows the period shows in the next row's weight. Being on treatment as grace ends is one.
    if clones.has_spans or (clones.event_first and not (period == 0 and clones.under(TIME_ZERO).any())):
        at = at[~clones.periods.event[at]]
        going_on = at[~is_last[at]]
        at = going_on if len(going_on) else at
        following = at + ~is_last[at]
    return at, clones.weight[following], weight[following]


def end_of_grace(clones: Clones) -> int:
    """The period that ends at the latest arm's usual deadline, or the first period if there is none."""
    rows = np.flatnonzero(clones.under(DEADLINE) | (clones.status > 0))
    period = clones.period[rows].astype(int)
    waits = clones.status[rows] > 0
    if waits.any():
        period[waits] = np.ceil(clones.due(rows[waits]) / clones.periods.grid.length - GRID_TOLERANCE) - 1
    arm = clones.arm[rows]
    usual = [np.bincount(period[arm == code]).argmax() for code in np.unique(arm)]
    return int(min(max(usual, default=0), clones.period.max()))


def by_arm(clones: Clones, weight: Array, names: list[Factor], period: int) -> tuple[pd.DataFrame, float]:
    """The covariates of the clones that are uncensored once `period` is checked, and the time of that.

    `weight` is that of each row as it starts.
    """
    at, before, after = _survivors(clones, weight, period)
    at, before, after = (values[before > 0] for values in (at, before, after))
    sample = WeightedArms(clones.periods.rows[at], clones.arm[at], clones.arms, before, after)
    return sample.describe(clones.table, names), (period + 1) * clones.periods.grid.length


def balance(clones: Clones, weight: Array, names: list[Factor], period: int, threshold: float) -> pd.DataFrame:
    return balance_table(*by_arm(clones, weight, names, period), threshold)
