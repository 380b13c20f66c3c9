"""The ways of being censored, the rows that each is about, and what each does to a weight."""

from dataclasses import dataclass, field, fields, replace
from enum import Enum
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.columns import UNIFORM
from skttemu._table.table import Table

POOLED = "any"
LOSS = "loss"


class Kind(Enum):
    """What a model describes."""

    CHECK = "the probability of keeping a rule at one moment"
    RATE = "the rate of breaking a rule"
    START_CHECK = "the probability of starting treatment at one moment"
    START_RATE = "the rate of starting treatment"
    NUMERATOR = "the probability of staying uncensored in a period, for stabilising"


@dataclass(frozen=True)
class Mechanism:
    """One model of one arm."""

    arm: Any
    rule: str
    kind: Kind = Kind.CHECK
    periods: tuple[int, ...] = ()  # those of pooled deadlines, or of a numerator
    timing: int = 0  # for a start
    follows_adherence: bool = False  # whether it is fitted under the weights that the arm's other models give
    after_time_zero: bool = False  # for a rate of starting: whether a start at time zero has a model of its own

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
    def stage(self) -> tuple[bool, bool]:
        """Models are fitted in this order, so that one which needs the others' weights gets them unstabilised."""
        return self.numerator, self.follows_adherence

    def __str__(self) -> str:
        model = "stabilising" if self.numerator else "rate" if self.is_rate else "censoring"
        return f"the {model} model of arm {self.arm!r}, rule {self.rule!r}"


@dataclass
class RiskRows:
    """The rows at risk of one mechanism, in order of timeline and time."""

    table: Table
    time_zero_row: Array  # for each of the table's timelines, its first row
    period_length: float
    rows: Array  # in the table
    at: Array  # among the sorted rows
    timeline: Array
    person: Array
    group: Array  # what an inner cross-validation keeps together: the person, or the one that they are a copy of
    period: Array
    stay: Array  # false where the rate's event happens, or the check fails
    weight: Array
    target: Array  # the sorted row from which a probability acts; one past the end if there is none
    start: Array | None = None  # for a rate
    exposure: Array | None = None  # for a rate: the time at risk, which is zero on a row that deviates as it starts
    time_left: Array | None = None  # for a rate of starting: until the deadline
    chance: Array | None = None  # for a probability of starting: the one that the strategy prescribes

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.timeline)

    def take(self, chosen: Array) -> "RiskRows":
        by_row = [each.name for each in fields(self)[3:] if getattr(self, each.name) is not None]
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_row})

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


@dataclass
class WeightFactors:
    """How the rows change a clone's weight."""

    jump: Array  # the factor as a row starts; a spare last place takes those that act on no row
    growth: Array  # with exact times, the cumulative rate over each row; empty for none
    # A replicate's rates stay factored, as a rate by cell times a rate by clone and model.
    cell_rate: Array = field(default_factory=lambda: np.zeros(1))
    clone_rate: Array = field(default_factory=lambda: np.zeros((0, 0)))
    period_time: Array = field(default_factory=lambda: np.zeros(0))  # room for the result, used again and again


def start_check_factor(started: Array, chance: Array, probability: Array) -> Array:
    """The strategy's chance of what the clone did, over the fitted chance of it."""
    with np.errstate(all="ignore"):
        return np.where(started, chance / probability, np.where(chance < 1, (1 - chance) / (1 - probability), 0.0))


def start_rate_factor(natural: bool, time_left: Array, rate: Array) -> Array:
    """The strategy's rate of starting over the fitted one, at a start.

    Starts spread evenly over the time left have the rate 1 / time_left. Under natural timing they come on top of
    those that happen anyway.
    """
    with np.errstate(all="ignore"):
        return natural + 1 / (time_left * rate)
