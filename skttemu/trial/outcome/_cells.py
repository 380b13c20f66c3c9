"""A period table collapsed to cells of covariate pattern, arm and period, and the models fitted on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from skttemu._common.exceptions import EmptyArmError, EmptyArmWarning, warn
from skttemu._common.types import Array
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.glm import fit_logistic
from skttemu._numerics.newton import TOLERANCE, Solution
from skttemu._numerics.refits import Sweep
from skttemu._table.periods import DatedPeriods, Periods
from skttemu._table.runs import expand

from ._design import ArmTimeColumns
from ._kernels import small_logistic, sum_into_cells

_MANY_CELLS = 5000


@dataclass
class Totals:
    """The weighted trials in each cell, and the cells and weights of the event rows.

    A row of a period table is one trial. With exact times a clone is the share of a trial that it was at risk for,
    and someone who has the event is at risk to the period's end, as in a life table.
    """

    at_risk: Array
    event_cell: Array
    event_weight: Array
    event_rest: Array | None  # with exact times, the share of its period that is left after each event

    def events(self, chosen: Array) -> Array:
        return np.bincount(self.event_cell[chosen], self.event_weight[chosen], len(self.at_risk))

    def censoring(self, others: Array) -> "Totals":
        """The totals when these events end the time at risk as they happen."""
        if self.event_rest is None or not others.any():
            return self
        rest = np.bincount(self.event_cell[others], (self.event_weight * self.event_rest)[others], len(self.at_risk))
        return replace(self, at_risk=self.at_risk - rest)


@dataclass
class HazardFit:
    solution: Solution
    fixed: Array  # by arm and period: a hazard of exactly 0 or 1, or NaN where the model gives it
    offset: Array  # by period: the log of its length as a share of a whole one, where the model allows for that


@dataclass
class OutcomeFit:
    ratio: HazardFit
    curve: HazardFit
    competing: HazardFit | None


class HazardCells:
    """Built once for a table; only the weights differ between bootstrap replicates."""

    def __init__(
        self, periods: Periods, arm: Array, columns: ArmTimeColumns, pattern: Array, covariates: Array,
        covariate_names: list[str], total: bool, ends: Array,
    ) -> None:  # fmt: skip
        """`arm` and `pattern` have a value for each clone.

        `covariates` holds the model columns by pattern and arm. It has one arm if none of them depends on the arm.
        """
        self.columns, self.covariates, self.total = columns, covariates, total
        n_arms, n_periods, runs = len(columns.arms), columns.n_periods, periods.runs
        self.bounds, self.pattern = runs.bounds, pattern
        group = pattern.astype(np.int64) * n_arms + arm
        last_period = periods.period[runs.last]
        # Those who die of another cause stay in the subdistribution risk set to the end.
        reach = np.where(periods.event[runs.last] & total, n_periods, last_period + 1)
        self.length = np.zeros(len(covariates) * n_arms, np.int64)
        np.maximum.at(self.length, group, reach)
        offset = np.cumsum(self.length) - self.length
        self.first_cell = offset[group]
        owner, period = expand(self.length)
        self.cell_start = offset[owner]
        self.arm_period = (owner % n_arms * n_periods + period).astype(np.int32)
        self.event_clone = np.flatnonzero(periods.event[runs.last])
        self.event_row = runs.last[self.event_clone]
        self.event_cell = (self.first_cell + last_period)[self.event_clone]

        self.period_bounds = np.append(0, np.cumsum(last_period + 1))
        self.event_rest: Array | None = None
        self.period_share = np.ones(n_periods)
        if isinstance(periods, DatedPeriods):
            width = np.diff(ends, prepend=0.0)
            self.period_share, self.cell_width = np.minimum(width / periods.grid.length, 1.0), width[period]
            self.row_time = periods.durations
            self.period_rows = np.flatnonzero(periods.opens_period).astype(np.uint32)
            event_period = last_period[self.event_clone]
            self.event_rest = np.maximum(ends[event_period] - periods.stop[self.event_row], 0) / width[event_period]
        self.cell_share = self.period_share[period]

        self.matrices, self.designs = {}, {}
        # The designs have a row of covariates for each pattern, or for each pattern and arm that has clones.
        n_cells = self.length.reshape(len(covariates) * covariates.shape[1], -1).sum(axis=1)
        rows = covariates.reshape(len(n_cells), -1)[n_cells > 0]
        self.covariate_row = (np.cumsum(n_cells > 0) - 1)[group if covariates.shape[1] > 1 else pattern]
        bounds = np.append(0, np.cumsum(n_cells[n_cells > 0]))
        for interact in (False, True):
            matrix, names = columns.matrix(interact)
            self.matrices[interact] = matrix
            per_person = sparse.hstack([sparse.csr_array((len(rows), len(names))), sparse.csr_array(rows)])
            per_cell = sparse.csr_array(np.hstack([matrix, np.zeros((len(matrix), rows.shape[1]))]))
            self.designs[interact] = BlockDesign(
                names + covariate_names, bounds, sparse.csr_array(per_person), self.arm_period, per_cell,
                np.zeros(0, np.int64), np.zeros((len(owner), 0)), np.zeros(len(names) + len(covariate_names)),
            )  # fmt: skip

        self.sweeps: dict[bool, Sweep] = {}

    def prepare_replicates(self) -> None:
        if len(self.arm_period) > _MANY_CELLS:
            self.sweeps = {interact: Sweep(design) for interact, design in self.designs.items()}

    def totals(self, weights: Array, time_factor: Array, counts: Array) -> Totals:
        """`weights` has a value for each sorted row, `time_factor` for each event row, and `counts` for each clone."""
        if self.event_rest is None:
            return self.totals_of_periods(weights, weights[self.event_row], counts)
        with np.errstate(all="ignore"):  # in the rows of those who were not drawn
            time = weights * self.row_time
            time[self.event_row] *= time_factor
            return self.totals_of_periods(np.add.reduceat(time, self.period_rows), weights[self.event_row], counts)

    def totals_of_periods(self, by_period: Array, at_event: Array, counts: Array) -> Totals:
        """`by_period` has a value for each clone and period: its weight or, with exact times, its weighted time."""
        drawn, size, event_counts = np.flatnonzero(counts > 0), len(self.arm_period), counts[self.event_clone]
        at_risk = sum_into_cells(by_period, self.period_bounds, drawn, counts, self.first_cell, size)
        event_weight = np.where(event_counts > 0, at_event, 0.0) * event_counts
        if self.event_rest is not None:
            at_risk = at_risk / self.cell_width + np.bincount(self.event_cell, event_weight * self.event_rest, size)
        return Totals(at_risk, self.event_cell, event_weight, self.event_rest)

    def by_arm(self, per_cell: Array) -> Array:
        shape = (len(self.columns.arms), self.columns.n_periods)
        return np.bincount(self.arm_period, per_cell, shape[0] * shape[1]).reshape(shape)

    def check_arms(self, totals: Totals) -> None:
        at_risk = self.by_arm(totals.at_risk)
        for name, by_period in zip(self.columns.arms, at_risk, strict=True):
            if not by_period.any():
                raise EmptyArmError(
                    f"Arm {name!r} is empty: nobody in it is ever at risk. Check the strategy and the treatment column."
                )
            if by_period[-1] == 0:
                end = (np.flatnonzero(by_period)[-1] + 1) * self.columns.grid.length
                how = "carried forward" if self.columns.spline is None else "extrapolated"
                warn(
                    f"Arm {name!r} is emptied: nobody is at risk after time {end:g}, and its later risks are "
                    f"{how}. Set a horizon of {end:g} or less.",
                    EmptyArmWarning,
                )

    def fit(self, totals: Totals, chosen: Array, unit: float, near: OutcomeFit | None = None) -> OutcomeFit:
        """The models of one outcome, whose events are `chosen`. `near` is the full data's fit."""
        events = totals.events(chosen)
        if not self.total:
            totals = totals.censoring(~chosen)
        near_ratio, near_curve, near_competing = (near.ratio, near.curve, near.competing) if near else [None] * 3
        curve = self._fit(True, events, totals.at_risk, unit, near_curve)
        if not self.total or chosen.all():
            return OutcomeFit(self._fit(False, events, totals.at_risk, unit, near_ratio), curve, None)
        others = totals.events(~chosen)
        survivors = np.where(np.isclose(events, totals.at_risk, rtol=1e-12, atol=0), 0.0, totals.at_risk - events)
        survivors = np.maximum(survivors, self._least_survivors(others))
        competing = self._fit(True, others, survivors, unit, near_competing)
        retained = self.retention(totals).ravel()[self.arm_period]
        carried = np.divide(others, retained, out=np.zeros(len(others)), where=retained > 0)
        earlier = np.cumsum(carried) - carried
        # The second factor keeps the cumulative sum's rounding from putting weight in an empty cell.
        count = np.cumsum(carried > 0) - (carried > 0)
        kept = (earlier - earlier[self.cell_start]) * (count > count[self.cell_start]) * retained
        return OutcomeFit(self._fit(False, events, totals.at_risk + kept, unit, near_ratio), curve, competing)

    def _least_survivors(self, others: Array) -> Array | float:
        """A weight that grows can make an event outweigh its cell's trials, which must not hide another event."""
        return 0.0 if self.event_rest is None else others * 1e-6

    def retention(self, totals: Totals) -> Array:
        """The weight at risk per unit of survival: how an arm's weight would change if nobody died."""
        at_risk = self.by_arm(totals.at_risk)
        events = self.by_arm(totals.events(np.ones(len(self.event_cell), bool)))
        hazard = np.divide(events, at_risk, out=np.zeros_like(events), where=at_risk > 0)
        alive = np.cumprod(np.hstack([np.ones((len(hazard), 1)), 1 - hazard[:, :-1]]), axis=1)
        return np.divide(at_risk, alive, out=np.zeros_like(alive), where=alive > 0)

    def _fit(self, interact: bool, events: Array, at_risk: Array, unit: float, near: HazardFit | None) -> HazardFit:
        fixed = self._fixed_hazards(interact, events, at_risk)
        # A short period has shorter odds. Counting its non-events for less fits those of a whole period.
        trials = at_risk - (at_risk - events) * (1 - self.cell_share)
        weights = trials * np.isnan(fixed).ravel()[self.arm_period]
        share = np.divide(events, weights, out=np.zeros(len(events)), where=weights > 0)
        if self.event_rest is None:
            share = np.minimum(share, 1.0)  # with exact times it may truly pass 1, in a cell of few people
        solution = self._solve(interact, share, weights, unit, near, self._is_regular(events, at_risk))
        return HazardFit(solution, fixed, np.log(self.period_share))

    def _is_regular(self, events: Array, at_risk: Array) -> bool:
        """With events in most cells of each arm, no coefficient of arm or time can be infinite or aliased."""
        return bool(self.sweeps and self.by_arm(at_risk).all() and ((self.by_arm(events) > 0).mean(1) > 0.6).all())

    def _solve(
        self, interact: bool, share: Array, weights: Array, unit: float, near: HazardFit | None, is_regular: bool
    ) -> Solution:
        design = self.designs[interact]
        if near is None or near.solution.infinite.any():
            return fit_logistic(design, share, weights, unit=unit)
        if is_regular:
            sweep = self.sweeps[interact]
            coef = sweep.refit(share[sweep.rows], weights[sweep.rows], np.ones(len(sweep.people)), near.solution, unit)
            return replace(near.solution, coef=coef)
        if not self.covariates.size and near.solution.kept.all():
            matrix = self.matrices[interact][self.arm_period]
            coef, settled = small_logistic(matrix, share, weights, near.solution.coef, TOLERANCE * unit)
            if settled:
                return replace(near.solution, coef=coef)
        return fit_logistic(design, share, weights, start=near.solution.coef, unit=unit)

    def _fixed_hazards(self, interact: bool, events: Array, at_risk: Array) -> Array:
        """Where a level of the model has no events, or nothing but, its hazard needs no fitting."""
        by_arm = np.stack([self.by_arm(events), self.by_arm(at_risk)])
        categorical = self.columns.spline is None
        pooled_over: Any = (() if interact else 1) if categorical else (2 if interact else (1, 2))
        died, total = np.broadcast_to(by_arm.sum(axis=pooled_over, keepdims=True), by_arm.shape)
        return np.where(died == 0, 0.0, np.where(died >= total * (1 - 1e-12), 1.0, np.nan))


def predict_hazards(matrix: Array, fit: HazardFit, covariates: Array) -> Array:
    coef, width = fit.solution.coef, matrix.shape[1]
    by_cell = (matrix @ coef[:width]).reshape(fit.fixed.shape) + fit.offset
    by_cell = np.where(np.isnan(fit.fixed), by_cell, np.where(fit.fixed == 1, np.inf, -np.inf))
    return expit(by_cell + (covariates @ coef[width:])[:, :, None])
