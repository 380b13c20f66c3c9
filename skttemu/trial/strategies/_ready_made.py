"""The strategies that come with the package."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from skttemu._common.arguments import check_choice, check_positive
from skttemu._common.types import Array
from skttemu._table.columns import DEADLINE, TIME_ZERO

from ._rules import Rule, Strategy
from .history import History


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
        in_grace = ~history.after(history.grace_period, name="grace_period")
        return _untreated_at_time_zero(history) or [Rule("start", in_grace, history.treated)]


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
        Whether changing from one of ``drugs`` to another counts as staying on treatment.
    timing : {"natural", "uniform"}
        When treatment starts: when it would have anyway, and in the last period of grace at the latest; or at a
        random time within grace. Under ``"uniform"`` everyone who starts helps to stand in for those who do not.
    stay_on : {"after_grace", "from_start"}
        When staying on treatment is first required. Under ``"after_grace"``, someone who starts and stops within grace
        deviates as grace ends, so the strategy lets people stop until then and puts them back on treatment. Under
        ``"from_start"`` they deviate as they stop, so the strategy is to stay on it from one's own start.
    duration : float, optional
        Treat for so long from one's own start, then stop and stay off. Stopping then has the rule ``end``, and staying
        off the rule ``restart``. On dated rows, some people must stop at that very time, as when a supply runs out.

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
    stay_on: str = "after_grace"
    duration: float | None = None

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
        check_choice("stay_on", self.stay_on, ["after_grace", "from_start"])
        opens, closes = (0, history.grace_period) if self.window is None else self.window
        name = "grace_period" if self.window is None else "window"
        has_opened, has_closed = (history.after(time, name=name) for time in (opens, closes))
        if self.window is not None and opens >= closes:
            raise ValueError(f"window={self.window!r} must end after it begins.")
        starts = history.starts_with(self.drugs)
        if closes == 0:
            return [Rule(TIME_ZERO, history.at_time_zero, ~starts), *self._after_starting(history, has_closed, 0)]
        has_started = history.before(starts)
        waiting = ~has_started & has_opened & ~has_closed
        rules = [self._deadline(history, waiting, ~starts, opens, closes)]
        if self.drugs is not None:
            rules.append(Rule("start", waiting, history.treated & ~starts))
        if opens:
            # Starting at all and starting the wrong drug have different odds, so they share no model.
            rules.append(Rule("start" if self.drugs is None else "wait", ~has_opened, history.treated))
        must_stay = has_closed | (has_started & has_opened) if self.stay_on == "from_start" else has_closed
        return rules + self._after_starting(history, must_stay, closes)

    def _deadline(self, history: History, waiting: Array, untreated: Array, opens: float, closes: float) -> Rule:
        if self.timing == "uniform":
            return Rule(DEADLINE, waiting, untreated, uniform_over=history._in_periods(closes - opens))
        return natural_deadline(history, waiting, untreated, opens, closes)

    def _after_starting(self, history: History, must_stay: Array, closes: float) -> list[Rule]:
        if self.duration is None:
            return staying_on(history, must_stay, self.drugs, self.allow_switching)
        check_positive("duration", self.duration)
        if not history.sustained:
            raise ValueError("A duration needs sustained=True, or nobody is held to it.")
        if self.duration < closes and self.stay_on == "after_grace":
            raise ValueError(
                f"duration={self.duration:g} is shorter than the grace period, {closes:g}, so a course could end "
                "before staying on it is first checked. Shorten the grace period, or set stay_on='from_start'."
            )
        is_over = history._after_first(history.starts_with(self.drugs), self.duration, "duration")
        # To stop is a change, and to stay off is none, so their chances differ and they share no model.
        has_ended = history.before(is_over)
        return [
            *staying_on(history, must_stay & ~is_over, self.drugs, self.allow_switching),
            Rule("end", is_over & ~has_ended, history.treated),
            Rule("restart", has_ended, history.treated),
        ]


def natural_deadline(history: History, waiting: Array, unchanged: Array, opens: float, closes: float) -> Rule:
    """Whoever is still waiting must make the change in the last period before `closes`."""
    last_period = history.after(max(closes - history.period_length, opens))
    return Rule(DEADLINE, waiting & last_period, unchanged, allowed=min(history._in_periods(closes - opens), 1))


def staying_on(history: History, applies: Any, drugs: Any, allow_switching: bool) -> list[Rule]:
    if not history.sustained:
        return []
    broken = ~history.uses_only(drugs)
    if not allow_switching:
        broken |= history.switched(drugs)
    return [Rule("stop", applies, broken)]
