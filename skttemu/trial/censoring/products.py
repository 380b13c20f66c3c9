"""From each row's own factors to a clone's weights: the one routine of the fit, `transform` and replicates.

A weight is the product of 1 / p over the checks that a clone has passed, and of exp of the cumulative rate over its
spans. It also falls while the clone waits to start.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.runs import Runs, expand
from skttemu._common.types import Array
from skttemu._numerics.kernels import lanes
from skttemu._table.columns import UNIFORM, WAITING
from skttemu.trial._learners.mechanisms import POOLED, Kind, Mechanism, RiskRows, Stage
from skttemu.trial._truncation import Tail

from . import _kernels as kernels
from ._risk_sets import at_risk
from .clones.arrays import Clones
from .factors import WeightFactors, start_check_factor, start_rate_factor

# An event's row must keep some weight to carry that of its time, even if a check within it leaves none for the event.
_LEAST_AT_EVENT = 1e-12


@dataclass
class RowWeights:
    """By sorted row: its weight, and those as it starts and ends."""

    row: Array  # the mean over its time; on the row of an event, the weight at the event
    at_start: Array
    at_stop: Array
    time_factor: Array | None = None  # within spans, for each event: the weight of its row's time over its own


class WeightProduct:
    def __init__(self, clones: Clones, mechanisms: list[Mechanism]) -> None:
        periods, runs = clones.periods, clones.runs
        self.has_spans = clones.has_spans
        self.bounds = runs.bounds
        self.everyone = np.arange(len(runs))
        self.first_rows = periods.rows[runs.first]
        self.table_rows = None if periods.in_order else periods.rows
        self.time = periods.exposure
        # One byte a row where the weights only mark who is at risk: these sweeps are bound by memory.
        marks = ((clones.weight == 0) | (clones.weight == 1)).all()
        self.given = clones.weight.astype(np.uint8) if marks else clones.weight.copy()

        jumps = _rows_with_checks(clones, mechanisms)
        self.n_jumps = int(np.count_nonzero(jumps))
        self.jump_rows = None if jumps.all() else np.flatnonzero(jumps)
        flags = periods.opens_period * np.uint8(kernels.OPENS_PERIOD) | jumps * np.uint8(kernels.JUMPS)
        fall = np.zeros(self.n_jumps + 1)
        # A cap is a quantile of the weights at the ends of periods, less those that have fallen to nothing.
        self.counted = clones.closes_period & (clones.weight > 0)
        for mechanism in mechanisms:
            if mechanism.kind is Kind.START_RATE and not mechanism.at_visits:
                waiting, share = _falls(clones, mechanism)
                fall[self.slots(waiting)] = share
                self.counted[waiting[share == 1]] = False
        self.n_counted = np.add.reduceat(self.counted, runs.first, dtype=np.int32)
        first_jump = runs.first if self.jump_rows is None else np.searchsorted(self.jump_rows, runs.first)
        self.longest = int(runs.sizes.max())
        self.rows = kernels.Rows(runs.bounds, flags, self.time, self.given, first_jump, fall)

        self.event_clones = np.flatnonzero(periods.event[runs.last])
        self.event_rows = runs.last[self.event_clones]
        # An event happens during its day and not after it, so one on the last day of waiting keeps some weight.
        share_before = 1 - np.minimum(clones.time_step / self.time[self.event_rows], 1) / 2
        self.event_share = 1 - fall[self.slots(self.event_rows)] * share_before
        self.started_clones, self.started_ends = _rows_until_settled(clones, mechanisms)

        # Each row's cell in the models whose rates are factored. Cell 0 stands for no model.
        self.cells = np.zeros((0, len(self.time)), np.uint16)
        self.cell_model = np.zeros(1, np.uint16)
        self.layer_of_model: list[tuple[slice, int]] = []  # each with the place of its cells
        self.n_models = Counter[Any]()  # by arm

    def add_factored_model(self, arm: Any, rows: Array, cell: Array, n_cells: int) -> tuple[slice, int]:
        """Returns the model's place in `WeightFactors.cell_rate`, and its number among its arm's."""
        place = slice(len(self.cell_model), len(self.cell_model) + n_cells)
        model = self.n_models[arm]
        self.n_models[arm] += 1
        if place.stop > np.iinfo(self.cells.dtype).max:
            self.cells = self.cells.astype(np.uint32)
        # Models of different rules share a layer, as no row has two rules. Each kind of exit needs one of its own.
        layer = next((k for k, used in enumerate(self.cells) if not used[rows].any()), len(self.cells))
        if layer == len(self.cells):
            self.cells = np.vstack([self.cells, np.zeros(len(self.time), self.cells.dtype)])
        self.cells[layer, rows] = cell + place.start
        self.cell_model = np.append(self.cell_model, np.full(n_cells, model, np.uint16))
        self.layer_of_model.append((place, layer))
        return place, model

    @property
    def rates_per_clone(self) -> int:
        return max(self.n_models.values(), default=1)

    def slots(self, rows: Array) -> Array:
        """Where in `WeightFactors.jump` these sorted rows have their place."""
        if self.jump_rows is None:
            return rows
        slot = np.searchsorted(self.jump_rows, rows)
        return np.where(np.append(self.jump_rows, -1)[slot] == rows, slot, self.n_jumps).astype(np.uint32)

    def clone_of(self, rows: Array) -> Array:
        return np.searchsorted(self.bounds, rows, side="right") - 1

    def blank_factors(self, beside: WeightFactors | None = None) -> WeightFactors:
        """Factors that change nothing. Those that are to be multiplied must be made `beside` one another."""
        clone_rate = np.zeros(len(self.everyone) * self.rates_per_clone) if beside is None else beside.clone_rate
        return WeightFactors(np.ones(self.n_jumps + 1), np.zeros(0), np.zeros(len(self.cell_model)), clone_rate)

    def blank_batch(self) -> WeightFactors:
        one = self.blank_factors()
        jump, cell_rate, clone_rate = (
            np.tile(values, (lanes.N_LANES, 1)).T for values in (one.jump, one.cell_rate, one.clone_rate)
        )
        return WeightFactors(jump, one.growth, cell_rate, clone_rate)

    def growth_of(self, factors: WeightFactors) -> Array:
        if not len(factors.growth):
            factors.growth = np.zeros(len(self.time))
        return factors.growth

    def enter(self, factors: WeightFactors, mechanism: Mechanism, risk: RiskRows, fitted: Array) -> None:
        """Add one model's fitted probabilities or rates to the factors."""
        natural = mechanism.timing != UNIFORM
        with np.errstate(all="ignore"):
            if risk.exposure is not None and mechanism.grows_weight:
                self.growth_of(factors)[risk.at] += np.where(risk.exposure > 0, fitted, 0.0) * risk.exposure
            if risk.time_left is not None:
                starts = ~risk.stay
                factor = start_rate_factor(natural, risk.time_left[starts], fitted[starts])
                factors.jump[self.slots(risk.at[starts])] *= factor
            elif risk.chance is not None:
                factors.jump[self.slots(risk.target)] *= start_check_factor(natural, risk.stay, risk.chance, fitted)
            elif risk.exposure is None:
                np.multiply.at(factors.jump, self.slots(risk.target), fitted if mechanism.numerator else 1 / fitted)

    def inverse(self, factors: WeightFactors) -> Array:
        """The inverse probability as each row ends, with no cap and no given weight."""
        return self.follow(factors, self.everyone, by_row=True).at_stop

    def weights_before(self, stage: Stage, factors: WeightFactors, counts: Array | None = None) -> Array:
        """Those under which a stage's models are fitted: after starting by clone, and for exits by row."""
        if stage is not Stage.AFTER_STARTING:
            return self.inverse(factors)
        clones = self.started_clones
        clones = clones if counts is None else clones.compress(counts.take(clones) > 0)
        return self.follow(factors, clones, ends=self.started_ends).at_exit

    def row_weights(self, factors: WeightFactors, cap: float) -> RowWeights:
        path = self.follow(factors, self.everyone, by_row=True)
        if not self.has_spans:  # a weight is the same all through its row
            kernels.cap_and_scale(path.mean, self.given, cap)
            return RowWeights(path.mean, path.mean, path.mean)
        at_start = np.roll(path.at_stop, 1)
        at_start[self.bounds[:-1]] = 1.0
        with np.errstate(invalid="ignore"):  # in rows without weight
            at_start[slice(None) if self.jump_rows is None else self.jump_rows] *= factors.jump[:-1]
        for values in (path.mean, at_start, path.at_stop):
            kernels.cap_and_scale(values, self.given, cap)
        # The row of an event takes the weight at the event, which is what any survival model needs of it.
        at_event = self.at_event(path.at_exit, cap)
        time_factor = _ratio(path.mean[self.event_rows], at_event)
        path.mean[self.event_rows] = at_event
        return RowWeights(path.mean, at_start, path.at_stop, time_factor)

    def for_table(self, weights: RowWeights) -> tuple[Array, Array | None]:
        """The columns of the weight and of the time factor, with rows that were cut at instants joined again."""
        weight, event_rows, time_factor = weights.row, self.event_rows, weights.time_factor
        if self.table_rows is not None:
            pieces = Runs(self.table_rows)
            if len(pieces) < len(weight):
                weight, time_factor = self._joined(weights, pieces)
            event_rows = self.table_rows[event_rows]
            in_order, weight = weight, np.empty(len(weight))
            weight[self.table_rows[pieces.first]] = in_order
        if time_factor is None:
            return weight, None
        by_row = np.ones(len(weight))
        by_row[event_rows] = time_factor
        return weight, by_row

    def _joined(self, weights: RowWeights, pieces: Runs) -> tuple[Array, Array]:
        weighted_time = weights.row * self.time
        weighted_time[self.event_rows] *= weights.time_factor
        time = np.add.reduceat(self.time, pieces.first, dtype=float)
        mean = np.add.reduceat(weighted_time, pieces.first) / np.where(time > 0, time, 1)
        event_rows = np.searchsorted(pieces.last, self.event_rows)
        at_event = np.maximum(weights.row[self.event_rows], _LEAST_AT_EVENT * mean[event_rows])
        time_factor = _ratio(mean[event_rows], at_event)
        mean[event_rows] = at_event
        return mean, time_factor

    def cap(
        self, factors: WeightFactors, counts: Array, largest: Array, share: float, floor: float
    ) -> tuple[float, Array]:
        """The cap when each clone counts `counts` times, and the clones that reach it or `floor`.

        It is first looked for among the weights from `floor` up, which spares reading and sorting the others.
        """
        clones = np.flatnonzero((largest >= floor) & (counts > 0))
        at_stop = self.follow(factors, clones, by_row=True).at_stop
        clone, position = expand(self.bounds[clones + 1] - self.bounds[clones])
        large = self.counted[self.bounds[clones][clone] + position] & (at_stop >= floor)
        cap = Tail(at_stop[large], counts[clones][clone[large]], float(counts @ self.n_counted)).quantile(share)
        if cap is None and floor:
            return self.cap(factors, counts, largest, share, 0.0)
        return np.inf if cap is None else cap, clones

    def at_event(self, at_exit: Array, cap: float) -> Array:
        given = self.given[self.event_rows]
        return np.where(given > 0, np.minimum(at_exit[self.event_clones] * self.event_share, cap), 0.0) * given

    def follow(
        self, factors: WeightFactors, clones: Array, tally: kernels.Tally | None = None, *, by_row: bool = False,
        ends: Array | None = None,
    ) -> kernels.Path:  # fmt: skip
        """The weights of these clones, up to their `ends`. Their weighted time is added to any `tally`."""
        is_batch = factors.jump.ndim == 2
        zeros = lanes.zeros if is_batch else np.zeros
        ends = self.bounds[1:] if ends is None else ends
        tally = tally or kernels.Tally(np.zeros(0, np.int64), zeros(0), np.inf, zeros(0))
        n_rows = int((self.bounds[clones + 1] - self.bounds[clones]).sum()) if by_row else 0
        mean = zeros(n_rows)
        largest, at_exit = (np.zeros((len(self.everyone), *factors.jump.shape[1:]), order="F") for _ in range(2))
        path = kernels.Path(largest, at_exit, mean, zeros(n_rows) if self.has_spans else mean)
        if not self.has_spans:
            kernels.multiply_along(self.rows, factors.jump, clones, ends, path, tally)
            return path
        layers = sorted({layer for place, layer in self.layer_of_model if factors.cell_rate[place].any()})
        cell_rate = lanes.packed(factors.cell_rate.T) if is_batch else factors.cell_rate
        rates = kernels.Rates(
            factors.growth, self.cells, np.array(layers, np.intp), cell_rate, self.cell_model, factors.clone_rate
        )
        own_rate = zeros(len(factors.clone_rate) // len(self.everyone))  # the fit's are made before any model is added
        folded = [lanes.zeros(kernels.CLONES_AT_ONCE * self.longest + 1) for _ in range(2)]
        room = kernels.Room(own_rate, *(each if is_batch else each.ravel() for each in folded), *folded)
        kernels.grow_along(self.rows, rates, factors.jump, clones, ends, path, tally, room)
        return path


def _rows_with_checks(clones: Clones, mechanisms: list[Mechanism]) -> Array:
    """The rows whose weight can jump as they start. Without spans, that is all of them."""
    jumps = np.append((clones.checked_rule > 0) | (clones.status > 0) | (not clones.has_spans), False)
    for mechanism in mechanisms if clones.has_spans else []:
        if not mechanism.is_rate and (mechanism.at_instants or mechanism.numerator or mechanism.rule == POOLED):
            jumps[at_risk(clones, mechanism).target] = True
    return jumps[:-1]


def _falls(clones: Clones, mechanism: Mechanism) -> tuple[Array, Array]:
    """The rows of waiting, and the share of those still waiting whom an even spread of starts would take in each."""
    at = np.flatnonzero(clones.in_arm(mechanism.arm) & (clones.status == WAITING) & (clones.timing == mechanism.timing))
    start, stop, due = clones.periods.start[at], clones.periods.stop[at], clones.due(at)
    return at, np.where(stop > due - clones.periods.grid.slack, 1.0, (stop - start) / (due - start))


def _rows_until_settled(clones: Clones, mechanisms: list[Mechanism]) -> tuple[Array, Array]:
    """The clones that come under a rule after starting, and for each clone one past the first row on which it does."""
    is_settled = np.zeros(len(clones.arm), bool)
    for arm, rule in {(each.arm, each.rule) for each in mechanisms if each.stage is Stage.AFTER_STARTING}:
        is_settled |= clones.in_arm(arm) & (clones.under(rule) | clones.checked_for(rule))
    rows = np.append(np.flatnonzero(is_settled), len(is_settled))
    first = rows[np.searchsorted(rows, clones.runs.first)]
    return np.flatnonzero(first <= clones.runs.last), np.minimum(first, clones.runs.last) + 1


def _ratio(time_weight: Array, at_event: Array) -> Array:
    return np.divide(time_weight, at_event, out=np.ones(len(at_event)), where=at_event > 0)
