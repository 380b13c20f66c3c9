"""From scores to matched sets, their weights and their balance."""

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._table.columns import MATCHED_SET_COL
from skttemu._table.frames import take_rows
from skttemu._table.pieces import end_columns, keep_at_end, like
from skttemu._table.table import Table
from skttemu._table.treatment import is_treated
from skttemu.trial._balance import balance_table

from ._kernels import Side, match_nearest
from ._scores import Entries


def matched_sets(entries: Entries, logit: Array, group: Array, ratio: int, width: float) -> Array:
    """Each entry's set, or -1. Sets are numbered in the order of their treated people."""
    # Ids often follow the calendar, so equal scores are ordered by a fixed shuffle of them.
    shuffled = np.random.default_rng(0).permutation(len(logit))
    order = shuffled[np.lexsort((logit[shuffled], group[shuffled]))]
    controls, treated = (order[entries.arm[order] == arm] for arm in (0, 1))
    edges = np.arange(group.max() + 2)
    sides = (Side(np.searchsorted(group[own], edges), logit[own], entries.person[own]) for own in (treated, controls))
    chosen = match_nearest(*sides, ratio, width, np.zeros(entries.person.max() + 1, bool))

    matched_set = np.full(len(logit), -1)
    has_control = np.sort(treated[chosen[:, 0] >= 0])
    matched_set[has_control] = np.arange(len(has_control))
    owner, turn = np.nonzero(chosen >= 0)
    matched_set[controls[chosen[owner, turn]]] = matched_set[treated[owner]]
    return matched_set


def matching_weights(arm: Array, matched_set: Array) -> Array:
    """A set's controls together weigh as much as its treated person. All are then scaled to the number of controls."""
    is_control = (matched_set >= 0) & (arm == 0)
    sizes = np.bincount(matched_set[is_control])
    weights = 1.0 * (matched_set >= 0)
    weights[is_control] = sizes.mean() / sizes[matched_set[is_control]]
    return weights


def balance_among_treated(by_arm: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """As MatchIt has it: in standard deviations of all the treated, before matching."""
    treated = by_arm.iloc[1::2]
    correction = np.where(treated["people"].isna(), treated["size"] / np.maximum(treated["size"] - 1, 1), 1.0)
    return balance_table(
        by_arm.assign(variance=np.repeat((treated["variance"] * correction).to_numpy(), 2)), 0.0, threshold
    )


def censored_as_controls_start(frame: pd.DataFrame, is_control: Array) -> pd.DataFrame:
    """The rows of each set up to when the first of its controls starts treatment."""
    table = Table(frame)
    start, stop = table.numbers("start"), table.numbers("stop")
    matched_set = frame[MATCHED_SET_COL].to_numpy()
    starts = is_control & is_treated(table, "treatment")
    end = np.full(matched_set.max() + 1, np.inf)
    np.minimum.at(end, matched_set[starts], start[starts])
    if not (end > 0).all():
        raise ValueError("censor_sets is for controls who are untreated at time zero, and these take another drug.")
    rows = np.flatnonzero(start < end[matched_set])
    cut_stop = np.minimum(stop, end[matched_set])[rows]
    result = take_rows(frame, rows)
    result["stop"] = like(cut_stop, frame["stop"])
    keep_at_end(result, frame, end_columns(table, frame, None), rows, cut_stop == stop[rows])
    return result
