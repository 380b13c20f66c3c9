"""Treatment strategies, written as rules that a row can break."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from skttemu._common.arguments import check_choice
from skttemu._table.columns import DEADLINE, TIME_ZERO

from .history import History


@dataclass(frozen=True)
class Rule:
    """One way to deviate from a strategy. Each rule gets its own censoring model.

    Parameters
    ----------
    name : str
        It appears in the ``rule`` column. Call a rule that forces a start ``"deadline"``. From when it
        begins to apply, a clone has one period in which to reach a row that does not break it.
    applies : array of bool, or bool
        The rows that can break it. This may depend only on what is known before the row's treatment.
    broken : array of bool, or bool
        The rows that do, wherever it applies.
    uniform_over : int, optional
        For a deadline: allow this many periods, and weight the starts so that they spread evenly over them.

    Examples
    --------
    >>> from skttemu import Rule
    >>> Rule("start", applies=[True, True], broken=[False, True]).name
    'start'
    """

    name: str
    applies: Any
    broken: Any
    _: KW_ONLY
    uniform_over: int | None = None


class Strategy(ABC):
    """Base class of treatment strategies. Subclass it to write a dynamic one.

    Examples
    --------
    Start within 60 days of first being sick, and not before:

    >>> from skttemu import CloneCensorTransformer, Never, Rule, Strategy
    >>> from skttemu.datasets import make_trial_cohort
    >>> class StartWhenSick(Strategy):
    ...     def rules(self, history):
    ...         since = history.since_first(history.column("sick") == 1)
    ...         last_chance = (since == history.periods(60) - 1) & ~history.before(history.treated)
    ...         return [
    ...             Rule("start", since < 0, history.treated),
    ...             Rule("deadline", last_chance, ~history.treated),
    ...         ]
    >>> step = CloneCensorTransformer({"never": Never(), "when sick": StartWhenSick()})
    >>> clones = step.fit_transform(make_trial_cohort(200, random_state=0).data)
    >>> list(clones["rule"].cat.categories)
    ['', 'start', 'deadline']
    """

    @abstractmethod
    def rules(self, history: History) -> Sequence[Rule]:
        """Give the rules, each person's decided from their own rows alone.

        Parameters
        ----------
        history : History
            Everyone's rows.

        Returns
        -------
        list of Rule
            A row has at most one rule: the first listed that applies. It deviates if it breaks any that do.
        """


def _untreated_at_time_zero(history: History) -> list[Rule]:
    """With no grace period, the choice of treatment at time zero has a model of its own in every arm."""
    return [Rule(TIME_ZERO, history.at_time_zero, history.treated)] if history._has_no_grace else []


@dataclass(frozen=True)
class Never(Strategy):
    """Take no treatment at any time.

    Examples
    --------
    >>> from skttemu import Never
    >>> Never()
    Never()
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
            ``start``, which every row can break; with no grace period, ``time zero`` before it.
        """
        return [*_untreated_at_time_zero(history), Rule("start", True, history.treated)]


@dataclass(frozen=True)
class Defer(Strategy):
    """Take no treatment during the grace period, and anything after it.

    With ``sustained=False``, it is the comparator of a trial that checks adherence during grace alone.

    Examples
    --------
    >>> from skttemu import CloneCensorTransformer, Defer, Initiate
    >>> from skttemu.datasets import make_trial_cohort
    >>> step = CloneCensorTransformer({"defer": Defer(), "initiate": Initiate()}, grace_period=90, sustained=False)
    >>> clones = step.fit_transform(make_trial_cohort(200, random_state=0).data)
    >>> int(clones.loc[clones["deviated"], "stop"].max())
    90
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
            ``start``, which the rows of the grace period can break; with no grace period, ``time zero``.
        """
        return _untreated_at_time_zero(history) or [
            Rule("start", history.period < history.grace_periods, history.treated)
        ]


@dataclass(frozen=True)
class Initiate(Strategy):
    """Start treatment within the grace period and, if the trial is ``sustained``, stay on it.

    Parameters
    ----------
    drugs : label or list of labels, optional
        The drugs to start with. By default any will do.
    window : (float, float), optional
        Start after the first time and by the second, in place of the grace period. Treatment before the
        window is a deviation.
    allow_switching : bool
        Whether changing from one of ``drugs`` to another after grace counts as staying on treatment.
    timing : {"natural", "uniform"}
        When treatment starts: when it would have anyway, and in the last period of grace at the latest; or at a
        random time within grace. Under ``"uniform"`` everyone who starts helps to stand in for those who do not.

    References
    ----------
    Cain LE, Robins JM, Lanoy E, Logan R, Costagliola D, Hernan MA. When to start treatment? A systematic approach
    to the comparison of dynamic regimes using observational data. Int J Biostat 2010;6(2):18.

    Examples
    --------
    >>> from skttemu import Initiate
    >>> Initiate(["methylphenidate", "amphetamine"], window=(90, 180)).window
    (90, 180)
    """

    drugs: Any = None
    _: KW_ONLY
    window: tuple[float, float] | None = None
    allow_switching: bool = False
    timing: str = "natural"

    def rules(self, history: History) -> Sequence[Rule]:
        """Give the rules.

        Parameters
        ----------
        history : History
            Everyone's rows.

        Returns
        -------
        list of Rule
            ``start``, ``deadline`` and ``stop``; with both drugs and a window, ``wait`` before it. With no grace
            period, ``time zero`` and ``stop``.
        """
        check_choice("timing", self.timing, ["natural", "uniform"])
        if self.window is None:
            opens = 0
            closes = history.grace_periods
        else:
            opens, closes = (history.periods(time, name="window") for time in self.window)
            if opens >= closes:
                raise ValueError(f"window={self.window!r} must end after it begins.")
        period = history.period
        starts = history.starts_with(self.drugs)
        if closes == 0:
            return [Rule(TIME_ZERO, history.at_time_zero, ~starts), *self._staying_on(history, closes)]
        waiting = ~history.before(starts) & (period >= opens) & (period < closes)
        if self.timing == "uniform":
            rules = [Rule(DEADLINE, waiting, ~starts, uniform_over=closes - opens)]
        else:
            rules = [Rule(DEADLINE, waiting & (period == closes - 1), ~starts)]
        if self.drugs is not None:
            rules.append(Rule("start", waiting, history.treated & ~starts))
        if opens:
            # Starting at all and starting the wrong drug have different odds, so they share no model.
            rules.append(Rule("start" if self.drugs is None else "wait", period < opens, history.treated))
        return rules + self._staying_on(history, closes)

    def _staying_on(self, history: History, first_period: int) -> list[Rule]:
        if not history.sustained:
            return []
        broken = ~history.uses_only(self.drugs)
        if not self.allow_switching:
            broken |= history.switched(self.drugs)
        return [Rule("stop", history.period >= first_period, broken)]
