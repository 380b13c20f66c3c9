"""The ways of being censored, and the rows that each is about.

A clone passes *checks*, which happen at an instant and have a probability, and lives through *spans*, which have a
rate. Each of its arm's rules, each kind of loss and each competing cause is one way of being censored, and may have
models of both kinds.
"""

from dataclasses import dataclass, fields, replace
from enum import Enum, IntEnum
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.columns import UNIFORM
from skttemu._table.table import Table

POOLED = "any"
LOSS = "loss"
# For each of some clocks, by name, the times on it at which many are censored at once.
Instants: TypeAlias = tuple[tuple[str, tuple[float, ...]], ...]


class Kind(Enum):
    """What a model describes."""

    CHECK = "the probability of staying uncensored at an instant"
    RATE = "the rate of being censored"
    START_CHECK = "the probability of starting treatment at an instant"
    START_RATE = "the rate of starting treatment"
    NUMERATOR = "the probability of staying uncensored in a period, for stabilising"


class Stage(IntEnum):
    """Models are fitted in this order, so that one can be fitted under the weights of those before it."""

    STARTING = 0  # and every rule that does not come after a start
    AFTER_STARTING = 1
    EXITS = 2  # loss to follow-up and competing causes
    NUMERATORS = 3


@dataclass(frozen=True)
class Mechanism:
    """One model of one arm."""

    arm: Any
    rule: str
    kind: Kind = Kind.CHECK
    stage: Stage = Stage.STARTING
    reweighted: bool = False  # whether it is fitted under the weights of the earlier stages
    times: tuple[float, ...] = ()  # of pooled deadlines; or the periods of a numerator
    instants: Instants = ()  # those found for this way of being censored. A rate leaves them out.
    at_instants: bool = False  # whether this is their model, and not that of the checks that the table marks
    timing: int = 0  # for a start
    at_visits: bool = False  # for a start: whether people start at the instants alone, so that the strategy must too
    exit: int = 0  # for loss or a competing cause: its number, from 1
    causes: frozenset[str] = frozenset()  # the competing causes that it is about
    by_treatment: bool = False  # whether the treated have an intercept of their own

    @property
    def numerator(self) -> bool:
        return self.kind is Kind.NUMERATOR

    @property
    def is_rate(self) -> bool:
        return self.kind in (Kind.RATE, Kind.START_RATE)

    @property
    def is_start(self) -> bool:
        return self.kind in (Kind.START_CHECK, Kind.START_RATE)

    @property
    def grows_weight(self) -> bool:
        """Whether the weight makes up for this rate. Natural timing keeps the starts that happen anyway."""
        return self.kind is Kind.RATE or (self.kind is Kind.START_RATE and self.timing == UNIFORM)

    @property
    def may_be_sparse(self) -> bool:
        """Whether it may have so few events that some kinds of people have none, which just gives them weight 1."""
        return not self.is_start and (self.is_rate or self.at_instants or bool(self.causes))

    def __str__(self) -> str:
        model = "stabilising" if self.numerator else "rate" if self.is_rate else "censoring"
        return f"the {model} model of arm {self.arm!r}, rule {self.rule!r}"


@dataclass
class RiskRows:
    """The rows at risk of one mechanism, in order of timeline and time."""

    table: Table
    time_zero_row: Array  # for each of the table's timelines, its first row
    period_length: float
    stratum_names: list[str]  # of the strata but the first
    rows: Array  # in the table
    at: Array  # among the sorted rows
    timeline: Array
    person: Array
    group: Array  # what an inner cross-validation keeps together: the person, or the one that they are a copy of
    period: Array
    stay: Array  # false where the rate's event happens, or the check fails
    weight: Array
    target: Array  # the sorted row from which a probability acts; one past the end if there is none
    stratum: Array | None = None  # if groups of rows, such as those of one instant, have intercepts of their own
    start: Array | None = None  # for a rate
    exposure: Array | None = None  # for a rate: the time at risk, which is zero on a row that deviates as it starts
    time_left: Array | None = None  # for a rate of starting: until the deadline
    chance: Array | None = None  # for a probability of starting: the share of those waiting whom the strategy starts

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.timeline)

    def take(self, chosen: Array) -> "RiskRows":
        by_row = [each.name for each in fields(self)[4:] if getattr(self, each.name) is not None]
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_row})

    @property
    def stratum_columns(self) -> Array:
        """For each stratum, a row of indicators."""
        return np.eye(len(self.stratum_names) + 1)[:, 1:]

    def constant(self) -> float | None:
        """The probability or rate, if the rows leave nothing to fit."""
        stay = self.stay[self.weight > 0]
        if self.exposure is None:
            return 1.0 if stay.all() else None if stay.any() else 0.0
        return 0.0 if stay.all() else None if self.exposure[self.weight > 0].any() else np.inf


class CensoringModel(Protocol):
    """It gives each row's probability of staying or, for a rate, its events per unit of time."""

    def fit_predict(self, risk: RiskRows) -> Array: ...

    def predict(self, risk: RiskRows) -> Array: ...
