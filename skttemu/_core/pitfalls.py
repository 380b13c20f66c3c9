"""Warnings about tables that are valid, but probably not what the user means."""

import re

import numpy as np
import pandas as pd

from .exceptions import BiasWarning, warn
from .runs import Timelines
from .table import Table, listing
from .treatment import read_treatment

# The covariates of a stabilising numerator travel to the outcome model as this column's categories.
STABILISED_COL = "stabilized_on"
_BUILT_FROM_REGISTERS = {"index_date", "calendar_time", "treatment", "start", "stop"}
_ENTRY_NAME = re.compile(r"(^|[_. ])(t?start|entry|enter|begin|t0)([_. ]|time$|age$|$)", re.IGNORECASE)
_ENOUGH_ROWS = 20


def check_id_is_named(table: Table, id_col: str | None, start_col: str | None, stop_col: str | None) -> None:
    """Without ids each row is a person. Look for a column within whose values the rows follow on."""
    frame = table.frame
    if id_col is None or table.id_col is not None or not {start_col, stop_col} <= set(frame.columns):
        return
    for name in frame.columns.drop([start_col, stop_col]):
        if not pd.api.types.is_hashable(frame[name].iloc[0]):
            continue
        if (later := frame[name].duplicated().sum()) < len(frame) / _ENOUGH_ROWS:
            continue
        starts, stops = (pd.MultiIndex.from_frame(frame[[name, time]]) for time in (start_col, stop_col))
        if starts.is_unique and starts.isin(stops).sum() > later / 2 > 1:
            warn(
                f"There is no 'id' column, so each row counts as a person, but {name!r} looks like one. "
                f"Set id_col={name!r}, or id_col=None if rows are people.",
                BiasWarning,
            )
            return


def check_start_is_named(table: Table, start_col: str | None, stop_col: str | None) -> None:
    frame = table.frame
    if start_col != "start" or start_col in frame.columns or stop_col not in frame.columns:
        return
    for name in frame.columns.drop(stop_col):
        numeric = frame[name].dtype.kind in "iuf" and frame[stop_col].dtype.kind in "iuf"
        if (
            _ENTRY_NAME.search(str(name))
            and numeric
            and frame[name].between(0, frame[stop_col]).all()
            and frame[name].any()
        ):
            warn(
                f"There is no 'start' column, so everyone is at risk from zero, but {name!r} looks like one. "
                f"Set start_col={name!r}, or start_col=None if nobody enters late.",
                BiasWarning,
            )
            return


def check_treatment_is_exact(table: Table) -> None:
    """The builder's periods count as treated from their start, which only cloning allows for."""
    frame = table.frame
    if not set(frame.columns) >= _BUILT_FROM_REGISTERS or "deviated" in frame.columns:
        return
    start, stop = table.numbers("start"), table.numbers("stop")
    length = (stop - start).max()
    if length > 1 and (start > 0).sum() >= _ENOUGH_ROWS and not np.any(start % length):
        warn(
            f"Treatment is known here by periods of {length:g} days, so the days before a first dispensing count as "
            "treated, and nobody can die in them. Build the cohort with period_length=None for this design.",
            BiasWarning,
        )


def check_treatment_is_dated(table: Table, lines: Timelines, treatment_col: str) -> None:
    """With a grace period, a treatment that nobody starts during follow-up is likely a flag for ever treated."""
    treated = read_treatment(table, treatment_col)[0][lines.rows] > 0
    if len(lines.runs) >= _ENOUGH_ROWS and treated.any() and lines.runs.is_constant(treated):
        warn(
            f"Column {treatment_col!r} never changes within a person, so the treated count as treated from time "
            "zero. If it says who was ever treated, that gives them immortal time: name the column of the time of "
            "starting with treatment_start_col=.",
            BiasWarning,
        )


def check_numerator_is_adjusted(table: Table, adjusted: list[str]) -> None:
    if STABILISED_COL in table.frame.columns:
        column = table.frame[STABILISED_COL].astype("category")
        if missing := [name for name in column.cat.categories if name not in adjusted]:
            warn(
                f"The weights are stabilised on {listing(missing)}, and so do not remove their confounding. Adjust "
                "for them in the outcome model, or use stabilize=True.",
                BiasWarning,
            )
