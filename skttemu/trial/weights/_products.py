"""From each row's own factors to a clone's weights: the one routine of the fit, `transform` and replicates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skttemu._common.runs import Runs, expand
from skttemu._common.types import Array
from skttemu._estimator.refitting import DatedWeights
from skttemu._table.columns import UNIFORM

from . import _kernels as kernels
from ._clones import Clones
from ._dated_clones import DatedClones
from ._mechanisms import Kind, Mechanism, RiskRows, WeightFactors, start_check_factor, start_rate_factor


@dataclass
class Tail:
    """The largest inverse probabilities, from which a cap is found."""

    largest: Array
    times: Array  # how often each of them counts
    total: float  # the count of all values, large or not

    def quantile(self, share: float) -> float | None:
        """R's type 7, with each value repeated as often as its person was drawn; None if it is not among these."""
        values = self.largest
        times = self.times
        if (needed := int((1 - share) * self.total) + 2) < len(values):
            top = np.argpartition(values, -needed)[-needed:]
            values = values[top]
            times = times[top]
        rank = (self.total - 1) * share - (self.total - times.sum())
        if not self.total or rank < 0:
            return None if self.total else np.inf
        order = np.argsort(values)
        around = np.searchsorted(np.cumsum(times[order]), [np.floor(rank), np.ceil(rank)], side="right")
        low, high = values[order[np.minimum(around, len(order) - 1)]]
        return float(low + (rank - np.floor(rank)) * (high - low))


@dataclass
class RowWeights:
    """By sorted row: the weight that the table gets, and those as the row starts and ends."""

    row: Array
    at_start: Array
    at_stop: Array
    time_factor: Array | None = None  # with exact times, for each event: the weight of its row's time over its own


class PeriodProduct:
    """In a period table, a weight is the product of the jumps so far."""

    def __init__(self, clones: Clones) -> None:
        self.bounds = clones.runs.bounds
        # One byte a row where the weights only mark who is at risk: these sweeps are bound by memory.
        marks = ((clones.weight == 0) | (clones.weight == 1)).all()
        self.given = clones.weight.astype(np.uint8) if marks else clones.weight
        self.order = None if clones.periods.in_order else np.argsort(clones.periods.rows)
        self.everyone = np.ones(len(clones.runs))

    def slots(self, rows: Array) -> Array:
        """Where in `WeightFactors.jump` these sorted rows have their place."""
        return rows

    def blank_factors(self, used: WeightFactors | None = None) -> WeightFactors:
        """Factors that change nothing, in the memory of `used` if it is given."""
        if used is None:
            return WeightFactors(np.ones(len(self.given) + 1), np.zeros(0))
        used.jump[:] = 1.0
        return used

    def enter(self, factors: WeightFactors, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
        """Add one model's fitted probabilities to the factors."""
        with np.errstate(all="ignore"):
            if risk.chance is not None:
                factor = start_check_factor(risk.stay, risk.chance, fitted)
            else:
                factor = fitted if mechanism.numerator else 1 / fitted
            factors.jump[self.slots(risk.target)] *= factor

    def inverse(self, factors: WeightFactors, counts: Array | None = None) -> Array:
        """The inverse probability as each row ends, with no cap and no given weight."""
        product = factors.jump[:-1].copy()
        counts = self.everyone if counts is None else counts
        kernels.multiply_along(product, self.given, self.bounds, np.flatnonzero(counts > 0), counts, np.inf)
        return product

    def so_far(self, at: Array) -> Callable[[WeightFactors, Array | None], Array]:
        """From factors and counts, the inverse probability under which a model of these sorted rows is fitted."""
        return lambda factors, counts: self.inverse(factors, counts)[at]

    def tail(self, factors: WeightFactors) -> Tail:
        """All the values that a cap is a quantile of."""
        clones = np.arange(len(self.everyone))
        return Tail(
            *kernels.multiply_along(factors.jump[:-1].copy(), self.given, self.bounds, clones, self.everyone, 0.0)
        )

    def row_weights(self, factors: WeightFactors, cap: float) -> RowWeights:
        weight = self.inverse(factors)
        kernels.cap_and_scale(weight, self.given, self.bounds, np.arange(len(self.everyone)), cap)
        return RowWeights(weight, weight, weight)

    def replicate(
        self, factors: WeightFactors, counts: Array, truncate: float | None, floor: float
    ) -> Array | DatedWeights | None:
        """The weights, in the table's order, when each clone counts `counts` times. This uses up `factors`.

        Only values from `floor` up are searched for the cap, and the result is None if it lies below.
        """
        drawn = np.flatnonzero(counts > 0)
        weight = factors.jump[:-1]
        tail = Tail(*kernels.multiply_along(weight, self.given, self.bounds, drawn, counts, floor))
        if (cap := np.inf if truncate is None else tail.quantile(truncate)) is None:
            return None
        kernels.cap_and_scale(weight, self.given, self.bounds, drawn, cap)
        return weight if self.order is None else weight[self.order]


class DatedProduct(PeriodProduct):
    """With exact times, a weight also grows with the cumulative rate, and falls while a clone waits to start."""

    def __init__(self, clones: DatedClones, mechanisms: list[Mechanism]) -> None:
        super().__init__(clones)
        periods = clones.periods
        runs = clones.runs
        self.time = periods.durations
        self.first_rows = periods.rows[runs.first]
        jumps = (clones.opening > 0) | (clones.status > 0)
        if any(mechanism.periods for mechanism in mechanisms):
            jumps |= periods.opens_period
        self.jump_rows = np.flatnonzero(jumps)
        self.first_jump = np.searchsorted(self.jump_rows, runs.first)
        self.period_bounds = np.append(0, np.cumsum(clones.period[runs.last] + 1))
        self.flags = periods.opens_period.view(np.uint8) * np.uint8(kernels.OPENS_PERIOD)
        self.flags[jumps] |= kernels.JUMPS
        self.fall = np.zeros(len(self.jump_rows) + 1)
        for mechanism in mechanisms:
            if mechanism.kind is Kind.START_RATE:
                self._add_falls(clones, mechanism)

        # A cap is a quantile of the weights at the ends of periods, less those that have fallen to nothing.
        self.counted = clones.closes_period & (clones.weight > 0)
        self.counted[self.jump_rows[self.fall[:-1] == 1]] = False
        self.n_counted = np.add.reduceat(self.counted, runs.first, dtype=np.int32)
        self.longest = int(runs.sizes.max())

        self.event_clones = np.flatnonzero(periods.event[runs.last])
        self.event_rows = runs.last[self.event_clones]
        # An event happens during its day and not after it, so one on the last day of waiting keeps some weight.
        share_before = 1 - np.minimum(clones.time_step / self.time[self.event_rows], 1) / 2
        self.event_share = 1 - self.fall[self.slots(self.event_rows)] * share_before

        # Each row's cell in the models whose rates are factored. Cell 0 stands for no model.
        self.cells = np.zeros((0, len(self.time)), np.uint16)
        self.cell_model = np.zeros(1, np.uint16)
        self.n_models = 1

    def _add_falls(self, clones: DatedClones, mechanism: Mechanism) -> None:
        """The share of those still waiting whom an even spread of starts would take in each row."""
        at = np.flatnonzero(clones.in_arm(mechanism.arm) & clones.is_waiting & (clones.timing == mechanism.timing))
        start = clones.periods.start[at]
        stop = clones.periods.stop[at]
        due = clones.due(at)
        self.fall[self.slots(at)] = np.where(
            stop > due - clones.periods.grid.slack, 1.0, (stop - start) / (due - start)
        )

    def add_factored_model(self, rows: Array, cell: Array, n_cells: int) -> tuple[slice, int]:
        """Returns the model's place in `WeightFactors.cell_rate`, and its column of `WeightFactors.clone_rate`."""
        place = slice(len(self.cell_model), len(self.cell_model) + n_cells)
        model = self.n_models
        self.cell_model = np.append(self.cell_model, np.full(n_cells, model, np.uint16))
        self.n_models = model + 1
        if place.stop > np.iinfo(self.cells.dtype).max:
            self.cells = self.cells.astype(np.uint32)
        # Models of different rules share a layer, as no row has two rules. Loss needs one of its own.
        layer = next((k for k, used in enumerate(self.cells) if not used[rows].any()), len(self.cells))
        if layer == len(self.cells):
            self.cells = np.vstack([self.cells, np.zeros(len(self.time), self.cells.dtype)])
        self.cells[layer, rows] = cell + place.start
        return place, model

    def slots(self, rows: Array) -> Array:
        slot = np.searchsorted(self.jump_rows, rows)
        return np.where(np.append(self.jump_rows, -1)[slot] == rows, slot, len(self.jump_rows)).astype(np.uint32)

    def blank_factors(self, used: WeightFactors | None = None) -> WeightFactors:
        jump = np.ones(len(self.jump_rows) + 1)
        cell_rate = np.zeros(len(self.cell_model))
        if used is not None:
            return WeightFactors(jump, np.zeros(0), cell_rate, used.clone_rate, used.period_time)
        clone_rate = np.zeros((len(self.everyone), self.n_models))
        return WeightFactors(jump, np.zeros(0), cell_rate, clone_rate, np.empty(self.period_bounds[-1]))

    def growth_of(self, factors: WeightFactors) -> Array:
        if not len(factors.growth):
            factors.growth = np.zeros(len(self.time))
        return factors.growth

    def enter(self, factors: WeightFactors, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
        if risk.exposure is None:
            return super().enter(factors, mechanism, risk, fitted)
        if mechanism.grows_weight:
            self.growth_of(factors)[risk.at] += np.where(risk.exposure > 0, fitted, 0.0) * risk.exposure
        if risk.time_left is not None:
            starts = ~risk.stay
            factor = start_rate_factor(mechanism.timing != UNIFORM, risk.time_left[starts], fitted[starts])
            factors.jump[self.slots(risk.at[starts])] *= factor

    def inverse(self, factors: WeightFactors, counts: Array | None = None) -> Array:
        return self._follow(factors, np.arange(len(self.everyone)), by_row=True).at_stop

    def so_far(self, at: Array) -> Callable[[WeightFactors, Array | None], Array]:
        """Each clone's weight up to the first of its rows among `at`."""
        clone = np.searchsorted(self.bounds, at, side="right") - 1
        ends = self.bounds[1:].copy()
        np.minimum.at(ends, clone, at)
        wanted = np.unique(clone)

        def weights(factors: WeightFactors, counts: Array | None) -> Array:
            clones = wanted if counts is None else wanted[counts[wanted] > 0]
            return self._follow(factors, clones, by_row=False, ends=ends).at_exit[clone]

        return weights

    def tail(self, factors: WeightFactors) -> Tail:
        values = self.inverse(factors)[self.counted]
        return Tail(values, np.ones(len(values)), len(values))

    def row_weights(self, factors: WeightFactors, cap: float) -> RowWeights:
        path = self._follow(factors, np.arange(len(self.everyone)), by_row=True)
        at_start = np.roll(path.at_stop, 1)
        at_start[self.bounds[:-1]] = 1.0
        with np.errstate(invalid="ignore"):  # in rows without weight
            at_start[self.jump_rows] *= factors.jump[:-1]
        for values in (path.mean, at_start, path.at_stop):
            kernels.cap_and_scale(values, self.given, self.bounds, np.arange(len(self.everyone)), cap)
        # The row of an event takes the weight at the event, which is what any survival model needs of it.
        at_event = self._at_event(path, cap)
        time_factor = np.divide(path.mean[self.event_rows], at_event, out=np.ones(len(at_event)), where=at_event > 0)
        path.mean[self.event_rows] = at_event
        return RowWeights(path.mean, at_start, path.at_stop, time_factor)

    def replicate(
        self, factors: WeightFactors, counts: Array, truncate: float | None, floor: float
    ) -> DatedWeights | None:
        path = self._follow(factors, np.flatnonzero(counts > 0), by_row=False)
        cap = np.inf if truncate is None else self._truncate(factors, counts, path.largest >= floor, truncate, floor)
        if cap is None:
            return None

        def by_row() -> Array:
            with np.errstate(all="ignore"):  # in the rows of those who were not drawn
                weight = self.row_weights(factors, cap).row
            return weight if self.order is None else weight[self.order]

        return DatedWeights(self.first_rows, factors.period_time, self._at_event(path, cap), by_row)

    def _truncate(
        self, factors: WeightFactors, counts: Array, is_large: Array, share: float, floor: float
    ) -> float | None:
        """Find the cap, and apply it to `factors.period_time`. Few clones come near it, so only those are read
        again.
        """
        clones = np.flatnonzero(is_large & (counts > 0))
        path = self._follow(factors, clones, by_row=True)
        clone, position = expand(self.bounds[clones + 1] - self.bounds[clones])
        rows = self.bounds[clones][clone] + position
        large = self.counted[rows] & (path.at_stop >= floor)
        cap = Tail(path.at_stop[large], counts[clones][clone[large]], float(counts @ self.n_counted)).quantile(share)
        if cap is not None and len(rows):
            opens = np.flatnonzero(self.flags[rows] & kernels.OPENS_PERIOD)
            period = self.period_bounds[clones][clone[opens]] + Runs(clone[opens]).position()
            weight = np.where(self.given[rows] > 0, np.minimum(path.mean, cap), 0.0) * self.given[rows]
            factors.period_time[period] = np.add.reduceat(weight * self.time[rows], opens)
        return cap

    def _at_event(self, path: "_Path", cap: float) -> Array:
        given = self.given[self.event_rows]
        return np.where(given > 0, np.minimum(path.at_exit[self.event_clones] * self.event_share, cap), 0.0) * given

    def _follow(self, factors: WeightFactors, clones: Array, by_row: bool, ends: Array | None = None) -> "_Path":
        ends = self.bounds[1:] if ends is None else ends
        n_rows = int((self.bounds[clones + 1] - self.bounds[clones]).sum()) if by_row else 0
        path = _Path(np.zeros(len(self.everyone)), np.zeros(len(self.everyone)), np.empty(n_rows), np.empty(n_rows))
        kernels.grow_along(
            self.bounds, ends, self.flags, self.time, self.given, self.first_jump, self.fall, self.period_bounds,
            self.cells, factors.cell_rate, self.cell_model, factors.clone_rate, factors.growth, factors.jump,
            clones, self.longest, factors.period_time, path.largest, path.at_exit, path.mean, path.at_stop,
        )  # fmt: skip
        return path


@dataclass
class _Path:
    """What `grow_along` finds."""

    largest: Array
    at_exit: Array
    mean: Array
    at_stop: Array


def product_for(clones: Clones, mechanisms: list[Mechanism]) -> PeriodProduct:
    return DatedProduct(clones, mechanisms) if isinstance(clones, DatedClones) else PeriodProduct(clones)
