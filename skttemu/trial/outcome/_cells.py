"""A period table collapsed to cells of covariate pattern, arm and period, and the models fitted on them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skttemu._common.exceptions import EmptyArmError, EmptyArmWarning, warn
from skttemu._common.indexing import look_up
from skttemu._common.runs import ranges
from skttemu._common.types import Array
from skttemu._numerics.design import BlockDesign, sparse_rows
from skttemu._numerics.glm import fit_logistic, small_logistic
from skttemu._numerics.newton import TOLERANCE, Solution, has_run_off, invert
from skttemu._numerics.refits import Refitter
from skttemu._table.periods import Periods

from ._design import ArmTimeColumns
from ._fits import HazardFit, OutcomeFit, Totals
from ._kernels import add_by_code, sum_into_cells, weigh_cells

_MANY_CELLS = 5000
# A weight that grows can make an event outweigh its cell's trials, which must not hide another event.
_LEAST_SPARED = 1e-6


class HazardCells:
    """Built once for a table; only the weights differ between bootstrap replicates."""

    def __init__(
        self, periods: Periods, arm: Array, columns: ArmTimeColumns, pattern: Array, covariates: Array,
        covariate_names: list[str], total: bool, ends: Array,
    ) -> None:  # fmt: skip
        """`arm` and `pattern` have a value for each clone. `total` says whether other causes stay present.

        `covariates` holds the model columns by pattern and arm. It has one arm if none of them depends on the arm.
        """
        self.columns = columns
        self.covariates = covariates
        self.total = total
        self.pattern = pattern
        self.bounds = periods.runs.bounds
        self.refitters: dict[bool, Refitter] = {}
        group = pattern.astype(np.int64) * len(columns.arms) + arm
        self._number_cells(periods, group)
        self._measure_cells(periods, ends)
        self._build_designs(group, covariate_names)

    def _number_cells(self, periods: Periods, group: Array) -> None:
        """Each `group` of pattern and arm has a run of cells, one for each period that any of its clones reaches."""
        n_arms = len(self.columns.arms)
        n_periods = self.columns.n_periods
        last_row = periods.runs.last
        last_period = periods.period[last_row]
        # Those who die of another cause stay in the subdistribution risk set to the end.
        reach = np.where(periods.event[last_row] & self.total, n_periods, last_period + 1)
        self.length = np.zeros(len(self.covariates) * n_arms, np.int64)
        np.maximum.at(self.length, group, reach.astype(np.int64))  # it is slow unless the types agree
        offset = np.cumsum(self.length) - self.length
        first_of_arm = np.tile(np.arange(n_arms) * n_periods, len(self.covariates))

        self.arm_period = ranges(first_of_arm, self.length).astype(np.int32)
        self.first_cell = offset[group]
        self.period_bounds = np.append(0, np.cumsum(last_period + 1))
        self.event_clone = np.flatnonzero(periods.event[last_row])
        self.event_row = last_row[self.event_clone]
        self.event_cell = (self.first_cell + last_period)[self.event_clone]

    def _measure_cells(self, periods: Periods, ends: Array) -> None:
        """How long each cell and row counts for. With exact times, a horizon may cut the last period short."""
        length = periods.grid.length
        last_end = max(ends[-1], periods.counted_until(periods.runs.last).max())
        ends = np.append(ends[:-1], last_end)
        width = np.diff(ends, prepend=0.0)
        width[np.abs(width - length) <= periods.grid.slack] = length
        self.period_share = np.minimum(width / length, 1.0)
        self.cell_width = look_up(np.tile(width, len(self.columns.arms)), self.arm_period)
        self.row_time = periods.exposure
        self.period_rows = np.flatnonzero(periods.opens_period).astype(np.uint32)
        event_period = periods.period[self.event_row]
        rest = ends[event_period] - periods.counted_until(self.event_row)
        self.event_rest = np.where(rest > periods.grid.slack, rest / width[event_period], 0.0)

    def _build_designs(self, group: Array, covariate_names: list[str]) -> None:
        """Without and with the interaction of arm and time. Their "people" are patterns, or patterns in an arm."""
        n_patterns, n_arms, _ = self.covariates.shape
        n_cells = self.length.reshape(n_patterns * n_arms, -1).sum(axis=1)
        occurs = n_cells > 0
        rows = self.covariates.reshape(len(n_cells), -1).compress(occurs, axis=0)
        self.covariate_row = (np.cumsum(occurs) - 1)[group if n_arms > 1 else self.pattern]
        bounds = np.append(0, np.cumsum(n_cells[occurs]))
        own = sparse_rows(rows)
        self.matrices: dict[bool, Array] = {}
        self.designs: dict[bool, BlockDesign] = {}
        for interact in (False, True):
            matrix, names = self.columns.matrix(interact)
            per_person = own.data, own.indices + len(names), own.indptr
            per_cell = np.hstack([matrix, np.zeros((len(matrix), rows.shape[1]))])
            self.matrices[interact] = matrix
            self.designs[interact] = BlockDesign(
                names=names + covariate_names,
                bounds=bounds,
                person_block=sparse.csr_array(per_person, shape=(len(rows), per_cell.shape[1])),
                cell=self.arm_period,
                cell_block=sparse.csr_array(per_cell),
                dense_columns=np.zeros(0, np.int64),
                dense_block=np.zeros((len(self.arm_period), 0)),
                shift=np.zeros(per_cell.shape[1]),
            )

    def prepare_replicates(self) -> None:
        if len(self.arm_period) > _MANY_CELLS:
            self.refitters = {interact: Refitter(design) for interact, design in self.designs.items()}

    def totals(self, weights: Array, time_factor: Array, counts: Array) -> Totals:
        """`weights` has a value for each sorted row, `time_factor` for each event row, and `counts` for each clone."""
        with np.errstate(all="ignore"):  # in the rows of those who were not drawn
            return self.totals_of_periods(self.time_by_period(weights, time_factor), weights[self.event_row], counts)

    def time_by_period(self, weights: Array, time_factor: Array) -> Array:
        """The weighted time of each clone and period."""
        time = weights * self.row_time
        time[self.event_row] *= time_factor
        return time if len(time) == len(self.period_rows) else np.add.reduceat(time, self.period_rows)

    def totals_of_periods(self, by_period: Array, at_event: Array, counts: Array) -> Totals:
        """`by_period` holds the weighted time of each clone and period."""
        by_cell = np.zeros(len(self.arm_period))
        sum_into_cells(by_period, self.period_bounds, counts, self.first_cell, by_cell)
        return self.totals_of_cells(by_cell, at_event, counts)

    def totals_of_cells(self, by_cell: Array, at_event: Array, counts: Array) -> Totals:
        """`by_cell` holds the weighted time of the clones as they are counted."""
        event_counts = counts[self.event_clone]
        event_weight = np.where(event_counts > 0, at_event, 0.0) * event_counts
        at_risk = by_cell / self.cell_width
        np.add.at(at_risk, self.event_cell, event_weight * self.event_rest)
        return Totals(at_risk, self.event_cell, event_weight, self.event_rest)

    def by_arm(self, per_cell: Array) -> Array:
        totals = np.zeros((len(self.columns.arms), self.columns.n_periods))
        add_by_code(self.arm_period.view(np.uint32), per_cell, totals.ravel())
        return totals

    def check_arms(self, totals: Totals) -> None:
        at_risk = self.by_arm(totals.at_risk)
        for name, by_period in zip(self.columns.arms, at_risk, strict=True):
            if not by_period.any():
                raise EmptyArmError(
                    f"Arm {name!r} is empty: nobody in it is ever at risk. Check the strategy and the treatment column."
                )
            if by_period[-1] == 0:
                end = (np.flatnonzero(by_period)[-1] + 1) * self.columns.grid.length
                how = "carried forward" if self.columns.is_categorical else "extrapolated"
                warn(
                    f"Arm {name!r} is emptied: nobody is at risk after time {end:g}, and its later risks are {how}.",
                    EmptyArmWarning,
                    remedy=f"Set a horizon of {end:g} or less.",
                )

    def fit(self, totals: Totals, chosen: Array, typical_weight: float, near: OutcomeFit | None = None) -> OutcomeFit:
        """The models of one outcome, whose events are `chosen`. `near` is the full data's fit."""
        events = totals.events(chosen)
        if not self.total:
            totals = totals.censoring(~chosen)
        curve = self._fit(True, events, totals.at_risk, typical_weight, near.curve if near else None)
        competing = None
        at_risk = totals.at_risk
        if self.total and not chosen.all():
            # Other causes are modelled among those whom the outcome spares in the period.
            others = totals.events(~chosen)
            spared = np.where(np.isclose(events, at_risk, rtol=1e-12, atol=0), 0.0, at_risk - events)
            spared = np.maximum(spared, _LEAST_SPARED * others)
            competing = self._fit(True, others, spared, typical_weight, near.competing if near else None)
            at_risk = at_risk + self._fine_gray_weights(totals, others)
        start = None if near else self._start_of_ratio(curve)
        ratio = self._fit(False, events, at_risk, typical_weight, near.ratio if near else None, start)
        return OutcomeFit(ratio, curve, competing)

    def _fine_gray_weights(self, totals: Totals, others: Array) -> Array:
        """In each cell, the weight of those who had another cause earlier.

        Someone who had it in period j with weight w counts as w R(k) / R(j) in period k, where R is their arm's
        `retention`. That is Fine and Gray's ratio of censoring probabilities, which also follows the growth of the
        weights.
        """
        retained = self.retention(totals).ravel()[self.arm_period]
        carried = np.divide(others, retained, out=np.zeros(len(others)), where=retained > 0)
        earlier = np.cumsum(carried) - carried
        run_start = np.repeat(np.cumsum(self.length) - self.length, self.length)
        within_run = earlier - earlier[run_start]
        # Counting too keeps the cumulative sum's rounding from putting weight in an empty cell.
        n_earlier: Array = np.cumsum(carried > 0) - (carried > 0)
        return within_run * (n_earlier > n_earlier[run_start]) * retained

    def retention(self, totals: Totals) -> Array:
        """The weight at risk per unit of survival: how an arm's weight would change if nobody died."""
        at_risk = self.by_arm(totals.at_risk)
        events = self.by_arm(totals.events(np.ones(len(self.event_cell), bool)))
        hazard = np.divide(events, at_risk, out=np.zeros_like(events), where=at_risk > 0)
        alive = np.cumprod(np.hstack([np.ones((len(hazard), 1)), 1 - hazard[:, :-1]]), axis=1)
        return np.divide(at_risk, alive, out=np.zeros_like(alive), where=alive > 0)

    def _start_of_ratio(self, curve: HazardFit) -> Array | None:
        """What the curve model expects of its other coefficients if its interactions are zero.

        Where there are many cells, that saves time.
        """
        solution = curve.solution
        place = {name: k for k, name in enumerate(self.designs[True].names)}
        names = self.designs[False].names
        is_sound = solution.converged and solution.kept.all() and not solution.infinite.any()
        if len(self.arm_period) <= _MANY_CELLS or not is_sound or not set(names) <= set(place):
            return None
        shared = np.array([place[name] for name in names])
        interactions = np.setdiff1d(np.arange(len(solution.coef)), shared)
        slope = invert(solution.covariance[np.ix_(interactions, interactions)]) @ solution.coef[interactions]
        return solution.coef[shared] - solution.covariance[np.ix_(shared, interactions)] @ slope

    def _fit(
        self, interact: bool, events: Array, at_risk: Array, typical_weight: float, near: HazardFit | None,
        start: Array | None = None,
    ) -> HazardFit:  # fmt: skip
        by_arm = np.stack([self.by_arm(events), self.by_arm(at_risk)])
        fixed = self._fixed_hazards(interact, by_arm)
        length = np.where(np.isnan(fixed), self.period_share, np.nan).ravel()

        def weighed(order: Array) -> Array:
            share, weights = result = np.empty((2, len(order)))
            weigh_cells(order, events, at_risk, self.arm_period.view(np.uint32), length, share, weights)
            return result

        known = None if near is None or near.solution.infinite.any() else near.solution
        solution = None
        if known is not None and self._is_regular(*by_arm):
            refitter = self.refitters[interact]
            share, weights = weighed(refitter.rows)
            is_drawn = np.add.reduceat(weights, refitter.layout.bounds[:-1]) > 0
            solution = replace(known, coef=refitter.refit(share, weights, 1.0 * is_drawn, known, typical_weight))
            # Only full steps tell which coefficients are infinite, and a ratio that varies between people needs that.
            if not interact and self.covariates.shape[1] > 1 and has_run_off(solution, known, refitter.extent):
                solution = None
        if solution is None:
            share, weights = weighed(np.arange(len(events), dtype=np.uint32))
            solution = self._solve(interact, share, weights, typical_weight, known, start)
        return HazardFit(solution, fixed, np.log(self.period_share))

    def _is_regular(self, events: Array, at_risk: Array) -> bool:
        """With events in most periods of each arm, no coefficient of arm or time can be infinite or aliased."""
        return bool(self.refitters and at_risk.all() and ((events > 0).mean(1) > 0.6).all())

    def _solve(
        self, interact: bool, share: Array, weights: Array, typical_weight: float, known: Solution | None,
        start: Array | None,
    ) -> Solution:  # fmt: skip
        if known is not None and not self.covariates.size and known.kept.all():
            matrix = self.matrices[interact][self.arm_period]
            settled = small_logistic(matrix, share, weights, known.coef, TOLERANCE * typical_weight)
            if settled is not None:
                return replace(known, coef=settled)
        start = start if known is None else known.coef
        return fit_logistic(self.designs[interact], share, weights, start=start, typical_weight=typical_weight)

    def _fixed_hazards(self, interact: bool, by_arm: Array) -> Array:
        """Where a level of the model has no events, or nothing but, its hazard needs no fitting.

        `by_arm` holds the events and the trials, each by arm and period.
        """
        over_arms = () if interact else (1,)
        over_periods = () if self.columns.is_categorical else (2,)
        died, total = np.broadcast_to(by_arm.sum(axis=over_arms + over_periods, keepdims=True), by_arm.shape)
        return np.where(died == 0, 0.0, np.where(died >= total * (1 - 1e-12), 1.0, np.nan))
