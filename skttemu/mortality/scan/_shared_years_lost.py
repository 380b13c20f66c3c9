"""The population's years lost, bootstrapped once for all disorders."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.composition.parallel import run_tasks
from skttemu._estimator.resampling import draw_counts
from skttemu._estimator.results.estimates import Estimate, SummaryOrder, summary_table
from skttemu._estimator.results.intervals import with_intervals
from skttemu.mortality._calendar_reference import CalendarCells
from skttemu.mortality._lives import Cases, Lives
from skttemu.mortality._years_lost import Deaths, Diagnoses, YearsLostAverager
from skttemu.mortality._years_lost_checks import AgeGrid, ThinAges, thin_ages
from skttemu.mortality.disorder_profile import blurred_percentiles

LEVEL = 0.95  # of the limits that a scan keeps


@dataclass
class _PopulationReplicate:
    """Draws everyone once, and keeps the counts at four bits a person. One above 15 has odds of 1 in 10**13."""

    solve: Callable[[Array], Any]
    n_people: int
    seed: int

    def __call__(self, number: int) -> tuple[Array, Any]:
        counts = np.minimum(draw_counts(self.seed, number, self.n_people), 15)
        small = np.append(counts.astype(np.uint8), np.uint8(0))
        return small[:-1:2] | (small[1::2] << 4), self.solve(counts)


def _lost(deaths: Deaths, ages: Array, tau: float, weights: Array) -> Array:
    return deaths.hazards(weights).lost(ages, tau)


def _deaths_before(lives: Lives, tau: float) -> pd.Series:
    cause = lives.cause[(lives.cause >= 0) & (lives.stop <= tau)]
    return pd.Series(np.bincount(cause, minlength=len(lives.causes))[: len(lives.causes)], list(lives.causes))


class SharedYearsLost:
    """The population's years lost in the data and in each replicate, with the draws that made them."""

    def __init__(
        self, lives: Lives, stratum: Array, n_strata: int, tau: float, cells: CalendarCells | None, n_resamples: int,
        seed: int, **parallel: Any,
    ) -> None:  # fmt: skip
        """With `cells`, each disorder has a reference of its own, so what is shared is the population's totals."""
        self.cells = cells
        self.stratum = stratum
        self.n_strata = n_strata
        self.tau = tau
        self.whole = np.arange(np.ceil(tau), dtype=float)
        deaths = Deaths(lives, stratum, n_strata, tau)
        size = len(stratum)
        self.deaths = _deaths_before(lives, tau)
        self.hazards = deaths.hazards(lives.weights)
        solve: Any = partial(_lost, deaths, self.whole, tau) if cells is None else cells.totals
        self.of_data = solve(lives.weights)
        self.draws = np.empty((n_resamples, (size + 1) // 2), np.uint8)
        self.replicates: list[Any] = [None] * n_resamples
        job = _PopulationReplicate(solve, size, seed)
        for number, result in run_tasks(job, range(n_resamples), threads=True, task_name="replicate", **parallel):
            self.draws[number], self.replicates[number] = result

    def age_grid(self, cases: Cases) -> AgeGrid:
        diagnoses = Diagnoses(cases.onset, self.stratum[cases.rows], self.n_strata, self.whole)
        return AgeGrid(self.tau, self.whole, diagnoses.counts(np.ones(len(cases.rows))))

    def thin_ages(self, cases: Cases, exposed: Lives, least: int) -> ThinAges:
        stratum = self.stratum[cases.rows]
        own = Deaths(exposed, stratum, self.n_strata, self.tau).hazards(exposed.weights)
        return thin_ages(self.age_grid(cases), exposed, stratum, own, self.hazards, least)

    def table(self, cases: Cases, exposed: Lives) -> pd.DataFrame:
        """The averages, and each age from the 5th to the 95th percentile of age at diagnosis."""
        low, high = np.floor(np.nan_to_num(blurred_percentiles(cases.onset, [5, 95])))
        averager = YearsLostAverager(self.tau, self.whole, "all", exposed.causes, exposed.causes)
        columns = averager.ages.astype(int)
        stratum = self.stratum[cases.rows]
        deaths = Deaths(exposed, stratum, self.n_strata, self.tau)
        diagnoses = Diagnoses(cases.onset, stratum, self.n_strata, self.whole)

        def estimates(weights: Array, other: Any) -> list[Estimate]:
            if self.cells is not None:
                own_years = self.cells.years_of(replace(exposed, weights=weights), cases.rows)
                other = self.cells.hazards(other[0], other[1], own_years).lost(self.whole, self.tau)
            own = deaths.hazards(weights).lost(self.whole, self.tau)
            return averager.estimates(own[:, columns], other[:, columns], diagnoses.counts(weights))

        of_data = estimates(exposed.weights, self.of_data)
        table = summary_table(of_data, LEVEL)
        own = _deaths_before(exposed, self.tau)
        # A cause's years lost rest on the cases' deaths from it and, in the reference, on everyone's.
        table["events"] = table["term"].map(own.where(own > 0, self.deaths))
        shown = (table["time"].isna() | table["time"].between(low, high)).to_numpy()
        if not len(self.draws):
            return table[shown]
        byte = cases.rows // 2
        shift = (cases.rows % 2 * 4).astype(np.uint8)
        order = SummaryOrder(of_data)
        replicates = [
            order.values(estimates(((draws[byte] >> shift) & 15).astype(float), other))[shown]
            for draws, other in zip(self.draws, self.replicates, strict=True)
        ]
        return with_intervals(table[shown], np.array(replicates), "percentile", LEVEL)
