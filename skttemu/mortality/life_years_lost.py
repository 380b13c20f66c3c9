"""Life years lost after a diagnosis."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import DataWarning, SparseDataWarning, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.resampling import Replicator, Resampling, row_positions
from skttemu._estimator.summary import z_value
from skttemu._table.table import Table

from ._lives import Cases, Lives, LivesModel, check_calendar_is_covered, tabulate
from ._years_lost import Deaths, Diagnoses, Hazards, Reading, stratum_shares, thin_tail, whole_ages
from .life_table import LifeTable, TableCurves, as_life_table, over_calendar

_MIN_AT_RISK, _MAX_SURVIVAL = 10, 0.1


@dataclass
class _Replicator:
    weights: Array
    position: Array
    cases: Array
    own: Deaths
    other: Deaths | Array
    diagnoses: Diagnoses
    reading: Reading

    def __call__(self, counts: Array, weights: Array | None) -> Array:
        weights = (self.weights if weights is None else weights) * counts[self.position]
        where, of_cases = (self.reading.ages, self.reading.tau), weights[self.cases]
        other = self.other.hazards(weights).lost(*where) if isinstance(self.other, Deaths) else self.other
        return self.reading.estimates(self.own.hazards(of_cases).lost(*where), other, self.diagnoses.counts(of_cases))


class LifeYearsLost(LivesModel):
    r"""Life expectancy after a diagnosis, the years lost to each cause, and their excess over a reference.

    At age :math:`a`, the years lost to cause :math:`c` are :math:`\int_a^\tau F_c(t \mid a)\,dt`, the exact
    area under the Aalen-Johansen curve of the diagnosed, who enter at their diagnosis. The overall figure is
    the mean over whole ages, weighted by the number diagnosed at each. Intervals come from :class:`Bootstrap`.

    The table has a row per person. ``start`` and ``stop`` are ages.

    Parameters
    ----------
    tau : float
        The age up to which years are counted.
    onset_col : str
        The age at diagnosis, missing if there is none. Those diagnosed before entry are exposed from entry.
        With a ``reference``, a table without this column is one of patients who are diagnosed as they enter.
    birth_col : str
        The date of birth in decimal years. It is needed only with a reference by calendar period.
    match_on : str or list of str, optional
        Compare within these columns, such as ``"sex"``, and weight by the diagnosed people's values.
    reference : LifeTable or DataFrame, optional
        A life table; a DataFrame needs ``age`` and one of ``rate``, ``probability`` and ``survival``. The
        default is everyone in the table, the diagnosed included. If it has a ``period`` or ``year``, each age's
        mortality is the mean over the periods, weighted by the time that the diagnosed spend in them at that age.
    ages : (int, int), optional
        The first and last whole age at diagnosis in the average. The default is all below ``tau``.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns. Without a cause column, years are not split.

    Attributes
    ----------
    n_diagnosed_ : Series
        The weights of the average, by whole age.

    Examples
    --------
    >>> from skttemu import LifeYearsLost
    >>> from skttemu.datasets import make_population
    >>> population = make_population(20_000, random_state=0)
    >>> table = LifeYearsLost(match_on="sex", ages=(0, 94)).fit(population.data).summary()
    >>> table.query("measure == 'excess_life_years_lost'")["term"].tolist()
    ['all', 'external', 'natural']
    """

    def __init__(
        self,
        tau: float = 95,
        *,
        onset_col: str | None = "onset",
        birth_col: str = "birth",
        match_on: Columns | None = None,
        reference: Any = None,
        ages: tuple[int, int] | None = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str = "stop",
        event_col: str = "event",
        cause_col: str | None = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.tau = tau
        self.onset_col = onset_col
        self.birth_col = birth_col
        self.match_on = match_on
        self.reference = reference
        self.ages = ages
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def fit_table(self, diagnosed: Any, *, cases_col: str = "new_cases") -> Self:
        """Fit to the diagnosed people's life table alone, against ``reference``.

        `diagnosed` is a :class:`LifeTable`, whose column `cases_col` counts the diagnoses at each age.
        """
        self._is_fitted = False
        if self.reference is None:
            raise ValueError("Without individual data there is no population to compare with. Set reference=.")
        life_table = as_life_table(diagnosed)
        table = Table(life_table.data, None)
        stratum, strata = table.labelled_groups(as_list(self.match_on))
        self._own: Hazards | TableCurves = life_table._curves(strata, self.tau)
        self._causes: list[Any] = []
        reference = as_life_table(self.reference)
        if (calendar := self._calendar_col(reference)) is not None:
            raise ValueError(f"Without dates of birth, the reference must be of one period. Keep one {calendar!r}.")
        self._other: Hazards | TableCurves = reference._curves(strata, self.tau)
        self._compare(table.numbers(life_table.age_col), stratum, strata, table.weights(cases_col))
        self._is_fitted = True
        return self

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """The averages, whose ``time`` is missing; the figures at the ages `times`; or "all" of both.

        Beside ``life_expectancy``, ``life_years_lost`` and ``excess_life_years_lost`` it has the
        ``reference_life_expectancy`` and ``reference_life_years_lost`` that the excess rests on. Limits, at any
        `level`, come from :class:`Bootstrap` alone.
        """
        check_is_fitted(self)
        z_value(level)
        reading = self._reading(times)
        own, other = (group.lost(reading.ages, self.tau) for group in (self._own, self._other))
        return reading.table(reading.estimates(own, other, self._diagnosed))

    def curves(self, age: float) -> pd.DataFrame:
        """The share dead of each cause from `age` on. Columns are ("diagnosed" or "reference", cause)."""
        check_is_fitted(self)
        share = stratum_shares(self._diagnosed, self._whole, self._reading([age]).asked)[:, 0]
        steps = [getattr(group, "time", np.linspace(age, self.tau, 200)) for group in (self._own, self._other)]
        grid = pd.Index(np.unique(np.clip(np.concatenate([*steps, [age, self.tau]]), age, self.tau)), name="age")
        groups = {"diagnosed": (self._own, self._causes), "reference": (self._other, self._reference_causes)}
        tables = {
            name: pd.DataFrame(np.tensordot(share, group.incidence(age, grid.to_numpy()), 1), grid, causes or ["all"])
            for name, (group, causes) in groups.items()
        }
        return pd.concat(tables, axis=1, names=["group", "cause"])

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """The bootstrap's fast path; see :class:`CountWeighted`."""
        table = self._table(X)
        lives, cases = self._read(table, None, needs_onset=self.reference is None)
        stratum, n_strata = table.groups(as_list(self.match_on))
        reading = self._reading(resampling.times)
        other: Deaths | Array = self._other.lost(reading.ages, self.tau)
        if self.reference is None:
            other = Deaths(lives, stratum, n_strata, self.tau)
        own = Deaths(cases.exposed(lives), stratum[cases.rows], n_strata, self.tau)
        diagnoses = Diagnoses(cases.onset, stratum[cases.rows], n_strata, self._whole)
        position = row_positions(table, table.id_col, resampling)
        return _Replicator(lives.weights, position, cases.rows, own, other, diagnoses, reading)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        whole_ages(self.tau, self.ages)
        lives, cases = self._read(table, sample_weight, needs_onset=self.reference is None)
        stratum, strata = table.labelled_groups(as_list(self.match_on))
        exposed, self._causes = cases.exposed(lives), lives.causes
        self._own = Deaths(exposed, stratum[cases.rows], len(strata), self.tau).hazards(exposed.weights)
        if self.reference is None:
            self._other = Deaths(lives, stratum, len(strata), self.tau).hazards(lives.weights)
            if len(cases.rows) == len(table):
                warn(
                    "Everyone in the table is diagnosed, so the excess compares them with themselves. Pass the "
                    "whole population, or a life table as reference=.",
                    DataWarning,
                )
        else:
            reference = self._learn("reference", lambda: self._reference_by_age(table, cases, exposed, stratum, strata))
            self._other = reference._curves(strata, self.tau)
        self._compare(cases.onset, stratum[cases.rows], strata, exposed.weights)
        if not self._is_replicate:
            self._check_support(exposed, cases, stratum[cases.rows], strata)

    def _calendar_col(self, reference: LifeTable) -> str | None:
        name = reference._calendar_col(as_list(self.match_on))
        return None if name is None or reference.data[name].nunique() == 1 else name

    def _reference_by_age(
        self, table: Table, cases: Cases, exposed: Lives, stratum: Array, strata: pd.DataFrame
    ) -> LifeTable:
        reference = as_life_table(self.reference)
        if (calendar := self._calendar_col(reference)) is None:
            return reference
        if self.birth_col not in table.frame.columns:
            raise ValueError(
                f"The reference has several values of {calendar!r}, so the dates of birth are needed, in decimal "
                "years. Name their column with birth_col=, or keep one period of the reference."
            )
        birth = table.numbers(self.birth_col)[cases.rows]

        def years_in(ages: Array, periods: Array) -> Array:
            check_calendar_is_covered(periods, (birth + exposed.stop).max())
            within = replace(
                exposed, start=np.clip(exposed.start, ages[0], None), stop=np.clip(exposed.stop, ages[0], None)
            )
            return tabulate(within, ages, periods, birth, stratum[cases.rows], len(strata))[1]

        return over_calendar(reference, strata, years_in)

    def _compare(self, onset: Array, stratum: Array, strata: pd.DataFrame, weights: Array) -> None:
        self._whole = whole_ages(self.tau, self.ages)
        diagnoses = Diagnoses(onset, stratum, len(strata), self._whole)
        self._diagnosed = diagnoses.counts(weights)
        self.n_diagnosed_ = pd.Series(self._diagnosed.sum(axis=0), pd.Index(self._whole, name="age"), name="diagnosed")
        reading = self._reading(None)
        own, other = (group.lost(reading.ages, self.tau) for group in (self._own, self._other))
        if np.isnan(reading.estimates(own, other, self._diagnosed)).any():
            raise ValueError("Some diagnoses come before the life table's first age. Extend it, or set ages=.")
        if self.ages is None and (late := weights[~diagnoses.inside].sum()):
            warn(f"{late:g} diagnoses at age {np.ceil(self.tau):g} or later are left out of the average.", DataWarning)

    def _check_support(self, exposed: Lives, cases: Cases, stratum: Array, strata: pd.DataFrame) -> None:
        for code, share in enumerate(self._diagnosed.sum(axis=1) / self._diagnosed.sum()):
            if share < 0.05:  # too few to move the average
                continue
            rows = np.flatnonzero(stratum == code)
            where = f" with {strata.iloc[code].to_dict()}" if len(strata.columns) else ""
            if problem := thin_tail(exposed.take(rows), cases.onset[rows], self.tau, _MIN_AT_RISK, _MAX_SURVIVAL):
                warn(f"Too few at the old ages{where}: {problem}. Lower tau.", SparseDataWarning)
            youngest = np.floor(exposed.start[rows].min())
            if early := self._diagnosed[code, self._whole < youngest - 1].sum():
                warn(
                    f"{early:g} people{where} were diagnosed before age {youngest:g}, when nobody diagnosed is yet "
                    "under observation. No deaths are assumed until then. Set ages= to leave them out.",
                    SparseDataWarning,
                )

    @property
    def _reference_causes(self) -> list[Any]:
        return self._causes if self.reference is None else []

    def _reading(self, times: Times) -> Reading:
        return Reading(self.tau, self._whole, times, self._causes, self._reference_causes)
