"""From each row's own factors to a clone's weights: the one routine of the fit, `transform` and replicates."""

from dataclasses import dataclass

import numpy as np

from ..._core.columns import UNIFORM
from ..._core.types import Array
from . import _kernels as kernels
from ._clones import Clones
from ._dated_clones import DatedClones
from ._mechanisms import Kind, Mechanism, RiskRows, Steps, start_check_factor, start_rate_factor


@dataclass
class Factors:
    """Inverse probabilities by sorted row, before truncation. Only the rows of the `drawn` clones mean anything."""

    drawn: Array
    mean: Array
    at_stop: Array
    at_exit: Array  # with exact times, by clone; else empty
    largest: Array  # those values above some floor that count toward a quantile
    times: Array  # how often each of them counts
    total: float  # the count of all values, large or not

    def quantile(self, share: float) -> float | None:
        """R's type 7, with each value repeated as often as its person was drawn; None if it lies below the floor."""
        values, times = self.largest, self.times
        if (needed := int((1 - share) * self.total) + 2) < len(values):
            top = np.argpartition(values, -needed)[-needed:]
            values, times = values[top], times[top]
        rank = (self.total - 1) * share - (self.total - times.sum())
        if not self.total or rank < 0:
            return None if self.total else np.inf
        order = np.argsort(values)
        around = np.searchsorted(np.cumsum(times[order]), [np.floor(rank), np.ceil(rank)], side="right")
        low, high = values[order[np.minimum(around, len(order) - 1)]]
        return float(low + (rank - np.floor(rank)) * (high - low))


def add_to_steps(steps: Steps, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
    """Enter one model's fitted probabilities or rates."""
    if risk.exposure is not None:
        if mechanism.kind is Kind.RATE or mechanism.timing == UNIFORM:
            # Natural timing keeps the starts that happen anyway, so there is no need to make up for them.
            steps.growth[risk.at] += np.where(risk.exposure > 0, fitted, 0.0) * risk.exposure
        if risk.time_left is not None:
            starts = ~risk.stay
            factor = start_rate_factor(mechanism.timing != UNIFORM, risk.time_left[starts], fitted[starts])
            steps.jump[risk.at[starts]] *= factor
        return
    with np.errstate(all="ignore"):
        if risk.chance is not None:
            steps.jump[risk.target] *= start_check_factor(risk.stay, risk.chance, fitted)
        else:
            steps.jump[risk.target] *= fitted if mechanism.numerator else 1 / fitted


class PeriodProduct:
    """In a period table, a weight is the product of the jumps so far."""

    def __init__(self, clones: Clones) -> None:
        self.bounds = clones.runs.bounds
        # One byte a row where the weights only mark who is at risk: these sweeps are bound by memory.
        marks = ((clones.weight == 0) | (clones.weight == 1)).all()
        self.weight = clones.weight.astype(np.uint8) if marks else clones.weight

    def blank_steps(self, used: Steps | None = None) -> Steps:
        """Steps that change nothing, in the memory of `used` if it is given."""
        if used is None:
            return Steps(np.ones(len(self.weight) + 1), np.zeros(0))
        used.jump[:] = 1.0
        return used

    def accumulate(self, steps: Steps, counts: Array | None = None, floor: float = np.inf) -> Factors:
        """This uses up `steps`. `counts` says how often each clone was drawn, and is None outside replicates."""
        counts = np.ones(len(self.bounds) - 1) if counts is None else counts
        drawn, product = np.flatnonzero(counts > 0), steps.jump[:-1]
        tail = kernels.multiply_along(product, self.weight, self.bounds, drawn, counts, floor)
        return Factors(drawn, product, product, np.zeros(0), *tail)

    def weights(self, factors: Factors, cap: float) -> tuple[Array, Array | None]:
        """The rows' weights, and with exact times the events' time factors. This uses up `factors.mean`."""
        kernels.cap_and_scale(factors.mean, self.weight, self.bounds, factors.drawn, cap)
        return factors.mean, None


class DatedProduct(PeriodProduct):
    """With exact times, a weight also grows with the cumulative rate, and falls while a clone waits to start."""

    def __init__(self, clones: DatedClones, mechanisms: list[Mechanism]) -> None:
        super().__init__(clones)
        periods, runs = clones.periods, clones.runs
        self.fall = np.zeros(len(self.weight))
        for mechanism in mechanisms:
            if mechanism.kind is Kind.START_RATE:
                # Of those still waiting, an even spread of starts takes this share in the row.
                at = np.flatnonzero(
                    clones.in_arm(mechanism.arm) & clones.is_waiting & (clones.timing == mechanism.timing)
                )
                is_due = periods.stop[at] > clones.due[at] - periods.grid.slack
                share = (periods.stop[at] - periods.start[at]) / (clones.due[at] - periods.start[at])
                self.fall[at] = np.where(is_due, 1.0, share)
        jumps = (clones.opening > 0) | (clones.status > 0)
        if any(mechanism.periods for mechanism in mechanisms):
            jumps |= periods.opens_period
        self.jump_rows = np.flatnonzero(jumps).astype(np.uint32)
        closes = clones.closes_period & (clones.weight > 0)
        flags = [(jumps, kernels.JUMPS), (self.fall > 0, kernels.FALLS), (closes, kernels.CLOSES)]
        self.flags = np.sum([mask.view(np.uint8) * np.uint8(bit) for mask, bit in flags], axis=0, dtype=np.uint8)

        self.event_clones = np.flatnonzero(periods.event[runs.last])
        self.event_rows = runs.last[self.event_clones]
        # An event happens during its day and not after it, so one on the last day of waiting keeps some weight.
        length = (periods.stop - periods.start)[self.event_rows]
        self.event_share = 1 - self.fall[self.event_rows] * (1 - np.minimum(clones.time_step / length, 1) / 2)

    def blank_steps(self, used: Steps | None = None) -> Steps:
        if used is None:
            return Steps(np.ones(len(self.weight) + 1), np.zeros(len(self.weight) + 1))
        used.jump[self.jump_rows] = 1.0
        used.growth[:] = 0.0
        return used

    def accumulate(self, steps: Steps, counts: Array | None = None, floor: float = np.inf) -> Factors:
        at_stop = np.zeros(len(self.weight) if counts is None else 0)  # only diagnostics need it
        counts = np.ones(len(self.bounds) - 1) if counts is None else counts
        drawn, mean, at_exit = np.flatnonzero(counts > 0), steps.growth[:-1], np.zeros(len(counts))
        tail = kernels.grow_along(
            steps.jump, mean, self.fall, self.flags, self.bounds, drawn, counts, floor, at_exit, at_stop
        )
        return Factors(drawn, mean, at_stop, at_exit, *tail)

    def weights(self, factors: Factors, cap: float) -> tuple[Array, Array | None]:
        weight, _ = super().weights(factors, cap)
        # The row of an event takes the weight at the event, which is what any survival model needs of it.
        at_event = np.minimum(factors.at_exit[self.event_clones] * self.event_share, cap) * self.weight[self.event_rows]
        time_factor = np.divide(weight[self.event_rows], at_event, out=np.ones(len(at_event)), where=at_event > 0)
        weight[self.event_rows] = at_event
        return weight, time_factor


def product_for(clones: Clones, mechanisms: list[Mechanism]) -> PeriodProduct:
    return DatedProduct(clones, mechanisms) if isinstance(clones, DatedClones) else PeriodProduct(clones)
