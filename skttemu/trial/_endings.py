"""How follow-up ended in each arm, and how long it was."""

from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._estimator.description.facts import MEDIAN
from skttemu._table import columns
from skttemu._table.frames import take_rows

EVENT, LOST, REACHED, EARLIER = "events", "lost to follow-up", "reached the horizon", "ended earlier"
WITH_SET = "censored as a control in the set started treatment"


def count_endings(
    frame: pd.DataFrame, last_rows: Array, arms: list[Any], loss_cols: list[Any], with_set: Any = False
) -> pd.DataFrame:
    """By arm. `frame` has the standard names, and `last_rows` holds the last of each clone or person in it.

    Each is counted once, under the first that holds of: a deviation, an event, reaching the horizon, a cause without an
    event, loss, and none of those, as at the study's end.
    `with_set` marks those who are censored with their matched set.
    """
    wanted = ["arm", "start", "stop", "event", "cause", "sample_weight", *loss_cols]
    wanted += [columns.RULE_COL, columns.DEVIATED_COL, columns.STATUS_COL]
    last = take_rows(frame, last_rows, [name for name in dict.fromkeys(wanted) if name in frame.columns])
    stop = last["stop"].to_numpy(dtype=float)
    ways = _deviations(last)
    has_deviated = np.any([np.zeros(len(last), bool), *ways.values()], axis=0)
    ways[WITH_SET] = np.zeros(len(last), bool) | with_set
    ways[EVENT] = last["event"].to_numpy() > 0
    ways[REACHED] = stop >= stop.max() * (1 - 1e-9)
    is_lost = np.any(
        [np.zeros(len(last), bool), *(last[name].to_numpy() == 1 for name in loss_cols if name in last)], 0
    )
    if "cause" in last.columns:
        codes, causes = encode(last["cause"])
        ways |= {f"cause: {cause}": (codes == k) & ~is_lost for k, cause in enumerate(causes)}
    ways |= {LOST: is_lost, EARLIER: np.ones(len(last), bool)}

    way = np.argmax(list(ways.values()), axis=0)
    arm = np.zeros(len(last), int)
    if "arm" in last.columns:
        codes, seen = encode(last["arm"])
        arm = pd.Index(arms).get_indexer(seen)[codes]
    counts = np.bincount(arm * len(ways) + way, minlength=len(arms) * len(ways)).reshape(len(arms), -1)
    table = pd.DataFrame(counts, pd.Index(arms, name="arm"), list(ways))
    table = table.loc[:, table.any() | table.columns.isin([EVENT, REACHED])]
    if has_deviated.any():  # a deviating row without weight is not lived
        stop = np.where(has_deviated & (last["sample_weight"] == 0), last["start"], stop)
    return table.assign(**{MEDIAN: [np.median(stop[arm == k]) if k in arm else np.nan for k in range(len(arms))]})


def _deviations(last: pd.DataFrame) -> dict[str, Array]:
    if columns.DEVIATED_COL not in last.columns:
        return {}
    deviated = last[columns.DEVIATED_COL].to_numpy(dtype=bool)
    codes, rules = encode(last[columns.RULE_COL])
    names = pd.Index(dict.fromkeys([*rules, "", columns.DEADLINE]), dtype=object)
    rule = np.where(codes < 0, names.get_loc(""), codes)
    if columns.STATUS_COL in last.columns:
        rule[(last[columns.STATUS_COL] == "missed").to_numpy()] = names.get_loc(columns.DEADLINE)
    return {f"censored: {name}": deviated & (rule == code) for code, name in enumerate(names)}
