"""What a strategy is made of."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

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
    uniform_over : int or float, optional
        For a deadline: allow this many periods, and weight the starts so that they spread evenly over them. On dated
        rows it need not be whole.
    allowed : float
        For any other deadline on dated rows: the share of a period that it allows.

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
    uniform_over: float | None = None
    allowed: float = 1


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
