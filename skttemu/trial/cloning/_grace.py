"""Whether stopping treatment within the grace period matters to the answer."""

from typing import Any

import numpy as np

from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.messages import Notice, PeopleCount
from skttemu._table.periods import Periods
from skttemu.trial.strategies import History, Initiate, Strategy

_FEW_PEOPLE = 20
_SHARE_OF_STARTERS = 0.25
# Fewer matter too if their events, beyond those that they would have had on treatment, are this share of all.
_SHARE_OF_EVENTS = 0.05
_STANDARD_ERRORS = 3.0


def check_stopping_within_grace(arm: Any, strategy: Strategy, history: History, periods: Periods, within: Any) -> None:
    """`within` marks the rows up to the horizon."""
    if not (isinstance(strategy, Initiate) and strategy.stay_on == "after_grace" and history.sustained):
        return
    in_grace = within & ~history.after(history.grace_period if strategy.window is None else strategy.window[1])
    if not (in_grace & ~periods.runs.is_first).any():  # nobody both starts and stops in their first row
        return
    starts = history.starts_with(strategy.drugs)
    has_started = in_grace & (starts | history.before(starts))
    stopped = has_started & ~history.treated
    n_started, n_stopped = (np.logical_or.reduceat(rows, periods.runs.first).sum() for rows in (has_started, stopped))
    if n_stopped < _FEW_PEOPLE:
        return
    treated = within & history.treated
    observed = periods.event[stopped].sum()
    expected = periods.event[treated].sum() * periods.exposure[stopped].sum() / periods.exposure[treated].sum()
    excess = abs(observed - expected)
    least = max(_SHARE_OF_EVENTS * (periods.event & within).sum(), _STANDARD_ERRORS * np.sqrt(max(observed, expected)))
    if n_stopped >= _SHARE_OF_STARTERS * n_started or excess > least:
        message = Notice.of(
            f"In arm {arm!r}, ",
            PeopleCount(int(n_stopped)),
            " of the ",
            PeopleCount(int(n_started)),
            " people who start treatment stop it again within the grace period. They are censored only as grace "
            "ends, so their events in between count for the treatment.",
            remedy="For the effect of staying on it from one's own start, use Initiate(stay_on='from_start').",
        )
        warn(message, BiasWarning)
