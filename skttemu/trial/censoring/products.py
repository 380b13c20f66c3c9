"""From each row's own factors to a clone's weights: the one routine of the fit, `transform` and replicates.

A weight is the product of 1 / p over the checks that a clone has passed, and of exp of the cumulative rate over its
spans. It also falls while the clone waits to start.
"""

from dataclasses import dataclass

import numpy as np

from skttemu._common.runs import Runs, expand
from skttemu._common.types import Array
from skttemu._estimator.refitting import ClonePeriodWeights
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
        self.period_bounds = np.append(0, np.cumsum(clones.period[runs.last] + 1))
        self.longest = int(runs.sizes.max())
        self.rows = kernels.Rows(runs.bounds, flags, self.time, self.given, first_jump, fall, self.period_bounds)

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

    def add_factored_model(self, rows: Array, cell: Array, n_cells: int) -> tuple[slice, int]:
        """Returns the model's place in `WeightFactors.cell_rate`, and its column of `WeightFactors.clone_rate`."""
        place = slice(len(self.cell_model), len(self.cell_model) + n_cells)
        model = int(self.cell_model[-1]) + 1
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
        clone_rate = np.zeros((len(self.everyone), self.cell_model[-1] + 1)) if beside is None else beside.clone_rate
        return WeightFactors(np.ones(self.n_jumps + 1), np.zeros(0), np.zeros(len(self.cell_model)), clone_rate)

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
                factors.jump[self.slots(risk.target)] *= fitted if mechanism.numerator else 1 / fitted

    def inverse(self, factors: WeightFactors) -> Array:
        """The inverse probability as each row ends, with no cap and no given weight."""
        return self._follow(factors, self.everyone).at_stop

    def weights_before(
        self, stage: Stage, factors: WeightFactors, counts: Array | None = None, room: Array | None = None
    ) -> Array:
        """Those under which a stage's models are fitted: after starting by clone, and for exits by row."""
        if stage is not Stage.AFTER_STARTING:
            return self.inverse(factors)
        clones = (
            self.started_clones
            if counts is None
            else self.started_clones.compress(counts.take(self.started_clones) > 0)
        )
        room = np.empty(self.period_bounds[-1]) if room is None else room
        return self._follow(factors, clones, room, self.started_ends).at_exit

    def row_weights(self, factors: WeightFactors, cap: float) -> RowWeights:
        path = self._follow(factors, self.everyone)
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
        at_event = self._at_event(path, cap)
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

    def replicate(
        self, factors: WeightFactors, counts: Array, truncate: float | None, floor: float, room: Array
    ) -> ClonePeriodWeights:
        """The weights when each clone counts `counts` times. `room` takes the weighted time of its periods.

        The cap is first looked for among the weights from `floor` up, which spares sorting the others.
        """
        path = self._follow(factors, np.flatnonzero(counts > 0), room)
        cap = np.inf if truncate is None else self._truncate(factors, counts, path, truncate, floor)

        def by_row() -> Array:
            with np.errstate(all="ignore"):  # in the rows of those who were not drawn
                return self.for_table(self.row_weights(factors, cap))[0]

        return ClonePeriodWeights(self.first_rows, room, self._at_event(path, cap), by_row)

    def _truncate(
        self, factors: WeightFactors, counts: Array, whole: kernels.Path, share: float, floor: float
    ) -> float:
        """Find the cap, and apply it to `whole.period_time`. Few clones come near it, so only those are read again."""
        clones = np.flatnonzero((whole.largest >= floor) & (counts > 0))
        path = self._follow(factors, clones)
        clone, position = expand(self.bounds[clones + 1] - self.bounds[clones])
        rows = self.bounds[clones][clone] + position
        large = self.counted[rows] & (path.at_stop >= floor)
        cap = Tail(path.at_stop[large], counts[clones][clone[large]], float(counts @ self.n_counted)).quantile(share)
        if cap is None:
            return self._truncate(factors, counts, whole, share, 0.0) if floor else np.inf
        if len(rows):
            opens = np.flatnonzero(self.rows.flags[rows] & kernels.OPENS_PERIOD)
            period = self.period_bounds[clones][clone[opens]] + Runs(clone[opens]).position()
            weight = np.where(self.given[rows] > 0, np.minimum(path.mean, cap), 0.0) * self.given[rows]
            whole.period_time[period] = np.add.reduceat(weight * self.time[rows], opens)
        return cap

    def _at_event(self, path: kernels.Path, cap: float) -> Array:
        given = self.given[self.event_rows]
        return np.where(given > 0, np.minimum(path.at_exit[self.event_clones] * self.event_share, cap), 0.0) * given

    def _follow(
        self, factors: WeightFactors, clones: Array, period_time: Array | None = None, ends: Array | None = None
    ) -> kernels.Path:
        """Fill in `period_time` if it is given, and else find the weights of the clones' rows."""
        ends = self.bounds[1:] if ends is None else ends
        n_rows = int((self.bounds[clones + 1] - self.bounds[clones]).sum()) if period_time is None else 0
        mean = np.empty(n_rows)
        by_clone = np.zeros(len(self.everyone)), np.zeros(len(self.everyone))
        period_time = np.zeros(0) if period_time is None else period_time
        if not self.has_spans:
            path = kernels.Path(*by_clone, period_time, mean, mean)
            kernels.multiply_along(self.rows, factors.jump, clones, ends, path)
            return path
        path = kernels.Path(*by_clone, period_time, mean, np.empty(n_rows))
        layers = np.array(
            sorted({layer for place, layer in self.layer_of_model if factors.cell_rate[place].any()}), np.intp
        )
        rates = kernels.Rates(
            factors.growth, self.cells, layers, factors.cell_rate, self.cell_model, factors.clone_rate
        )
        room = np.empty((2, kernels.CLONES_AT_ONCE * self.longest))
        kernels.grow_along(self.rows, rates, factors.jump, clones, ends, path, room)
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
