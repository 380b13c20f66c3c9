"""Strategies of when to start, and of whether to stop."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from skttemu._common.arguments import check_positive
from skttemu._table.columns import DEADLINE, TIME_ZERO

from ._ready_made import natural_deadline, staying_on
from ._rules import Rule, Strategy
from .history import History


@dataclass(frozen=True)
class InitiateWhen(Strategy):
    """Start treatment once a condition first holds, not before, and stay on it, even if the condition passes.

    Parameters
    ----------
    condition : str
        An expression of the table's columns, such as ``"cd4 < 350 or aids == 1"``. Like a formula, it is code.
    within : float
        The grace period, from when the condition first holds. With 0, treatment starts on that very row.
    drugs, allow_switching
        As in :class:`Initiate`.

    References
    ----------
    Cain LE, Robins JM, Lanoy E, Logan R, Costagliola D, Hernan MA. When to start treatment? A systematic approach
    to the comparison of dynamic regimes using observational data. Int J Biostat 2010;6(2):18.

    Examples
    --------
    >>> from skttemu import InitiateWhen
    >>> {limit: InitiateWhen(f"cd4 < {limit}", within=90) for limit in (200, 350)}[350].condition
    'cd4 < 350'
    """

    condition: str
    within: float = 0
    _: KW_ONLY
    drugs: Any = None
    allow_switching: bool = False

    def rules(self, history: History) -> Sequence[Rule]:
        """Give the rules.

        Parameters
        ----------
        history : History
            Everyone's rows.

        Returns
        -------
        list of Rule
            ``wait``, until the condition holds; ``due`` or, with a grace period, ``deadline``; and ``stop``.
        """
        if not isinstance(self.condition, str):
            raise ValueError(f"condition must be text, such as 'cd4 < 350'; got {self.condition!r}.")
        check_positive("within", self.within, zero=True)
        holds = history._holds(self.condition)
        held_before = history.before(holds)
        has_held = holds | held_before
        starts = history.starts_with(self.drugs)
        rules = [Rule("wait", ~has_held, history.treated)]
        if self.within == 0:
            rules.append(Rule("due", has_held & ~held_before, ~starts))
            return rules + staying_on(history, held_before, self.drugs, self.allow_switching)

        has_started = history.before(starts)
        waiting = has_held & ~has_started & ~history._after_first(holds, self.within, "within")
        last_period = history._after_first(holds, max(self.within - history.period_length, 0), "within")
        rules.append(Rule(DEADLINE, waiting & last_period, ~starts, allowed=min(history._in_periods(self.within), 1)))
        if self.drugs is not None:
            rules.append(Rule("start", waiting, history.treated & ~starts))
        return rules + staying_on(history, has_held & has_started, self.drugs, self.allow_switching)


@dataclass(frozen=True)
class Continue(Strategy):
    """Stay on treatment throughout. It is for people who are treated at time zero.

    Parameters
    ----------
    drugs, allow_switching
        As in :class:`Initiate`.

    Examples
    --------
    >>> from skttemu import CloneCensorTransformer, Continue, Discontinue
    >>> list(CloneCensorTransformer({"continue": Continue(), "stop": Discontinue()}, grace_period=90).strategies)
    ['continue', 'stop']
    """

    drugs: Any = None
    _: KW_ONLY
    allow_switching: bool = False

    def rules(self, history: History) -> Sequence[Rule]:
        """Give the rules.

        Parameters
        ----------
        history : History
            Everyone's rows.

        Returns
        -------
        list of Rule
            ``time zero`` and ``stop``.
        """
        at_first = Rule(TIME_ZERO, history.at_time_zero, ~history.starts_with(self.drugs))
        return [at_first, *staying_on(history, True, self.drugs, self.allow_switching)]


@dataclass(frozen=True)
class Discontinue(Strategy):
    """Stop treatment within the grace period and, if the trial is ``sustained``, stay off it from one's own stop.

    It is for people who are treated until time zero. In a period table, the last period of grace must be untreated.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CloneCensorTransformer, Discontinue
    >>> rows = pd.DataFrame({"id": 1, "start": [0, 30, 60], "stop": [30, 60, 90], "event": 0, "treatment": [1, 0, 1]})
    >>> CloneCensorTransformer({"stop": Discontinue()}, grace_period=60).fit_transform(rows)["rule"].tolist()
    ['', 'deadline', 'restart']
    """

    def rules(self, history: History) -> Sequence[Rule]:
        """Give the rules.

        Parameters
        ----------
        history : History
            Everyone's rows.

        Returns
        -------
        list of Rule
            ``deadline`` or, with no grace period, ``time zero``; and ``restart``.
        """
        has_closed = history.after(history.grace_period, name="grace_period")
        has_stopped = history.before(~history.treated)
        if history.grace_period == 0:
            stopping = Rule(TIME_ZERO, history.at_time_zero, history.treated)
        else:
            stopping = natural_deadline(history, ~has_stopped & ~has_closed, history.treated, 0, history.grace_period)
        return [stopping, *[Rule("restart", has_stopped, history.treated)] * history.sustained]
