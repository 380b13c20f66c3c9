"""Life years lost after a diagnosis."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list
from skttemu._common.exceptions import DataWarning, SparseDataWarning, collect_warnings, warn
from skttemu._common.messages import Notice, PeopleCount
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.fitting import all_or_nothing
from skttemu._estimator.refitting import CountWeightedModel, Refit, RefitFromRows
from skttemu._estimator.resampling import Resampling, row_positions
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._estimator.support import ENOUGH_AT_RISK
from skttemu._table.table import Table

from ._calendar_reference import CalendarCells, CalendarReference
from ._lives import ALL, Cases, Lives, LivesModel, band_limits, check_calendar_is_covered, tabulate
from ._survival_curves import TableCurves
from ._years_lost import (
    Deaths,
    Diagnoses,
    Hazards,
    YearsLost,
    YearsLostAverager,
    YearsLostProblem,
    stratum_shares,
    thin_tail,
    whole_ages,
)
from ._years_lost_checks import AgeGrid, check_calendar, matters, thin_ages
from .life_table import LifeTable, as_life_table, over_calendar
from .smr import calendar_limits

_MAX_SURVIVAL = 0.1  # the old ages are too thin if few are at risk while more than this share survive
_CHECKED_BAND = 5  # years of age and of calendar time
_OLDEST = 150  # years; beyond it, the times are in another unit


class LifeYearsLost(LivesModel, CountWeightedModel):
    r"""Life expectancy after a diagnosis, the years lost to each cause, and their excess over a reference.

    At age :math:`a`, the years lost to cause :math:`c` are the exact area under the Aalen-Johansen curve of the
    diagnosed, who enter at their diagnosis:

    .. math:: L_c(a) = \int_a^\tau F_c(t \mid a) \, dt .

    Life expectancy is :math:`\tau - a - \sum_c L_c(a)`. The overall excess over the reference's :math:`L^*_c` is

    .. math:: \frac{\sum_a n_a \, [L_c(a) - L^*_c(a)]}{\sum_a n_a},

    where :math:`n_a` people are diagnosed at whole age :math:`a`. Intervals come from :class:`Bootstrap`.

    The table has a row per person. ``start`` and ``stop`` are ages.

    Parameters
    ----------
    tau : float
        The age up to which years are counted.
    onset_col : str
        The age at diagnosis, missing if there is none. Those diagnosed before entry are exposed from entry.
        With a ``reference``, a table without this column is one of patients who are diagnosed as they enter.
    birth_col : str
        The date of birth in decimal years. It is needed with a reference by calendar period, and serves to warn where
        the default reference should be one.
    match_on : str or list of str, optional
        Compare within these columns, such as ``"sex"``, and weight by the diagnosed people's values.
    reference : LifeTable or DataFrame, optional
        A life table; a DataFrame needs ``age`` and one of ``rate``, ``probability`` and ``survival``. The
        default is everyone in the table, the diagnosed included. If it has a ``period`` or ``year``, each age's
        mortality is the mean over the periods, weighted by the time that the diagnosed spend in them at that age.
    period_breaks : float or list of float, optional
        Match the table's own reference on calendar time too, in periods of this width or with these lower limits. Its
        rates by year of age are then averaged over the periods as those of a life table are. It needs ``birth_col``.
    ages : (int, int), optional
        The first and last whole age at diagnosis in the average. The default is all below ``tau``.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns. Without a cause column, years are not split.

    Attributes
    ----------
    n_diagnosed_ : Series
        The weights of the average, by whole age.

    References
    ----------
    Andersen PK. Life years lost among patients with a given disease. Stat Med 2017;36:3573-3582.

    Plana-Ripoll O, Canudas-Romo V, Weye N, Laursen TM, McGrath JJ, Andersen PK. lillies: an R package for the
    estimation of excess life years lost among patients with a given disease or condition. PLoS One 2020;15:e0228073.

    Examples
    --------
    >>> from skttemu import LifeYearsLost
    >>> from skttemu.datasets import make_population
    >>> population = make_population(20_000, random_state=0)
    >>> table = LifeYearsLost(match_on="sex", ages=(0, 94)).fit(population.data).summary()
    >>> table.query("measure == 'excess_life_years_lost'")["term"].tolist()
    ['all', 'external', 'natural']
    """

    _design = "years lost"

    def __init__(
        self,
        tau: float = 95,
        *,
        onset_col: str | None = "onset",
        birth_col: str = "birth",
        match_on: Columns | None = None,
        reference: Any = None,
        period_breaks: float | Sequence[float] | None = None,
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
        self.period_breaks = period_breaks
        self.ages = ages
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def fit_table(self, diagnosed: Any, *, cases_col: str = "new_cases") -> Self:
        """Fit to the diagnosed people's life table alone, against ``reference``.

        Parameters
        ----------
        diagnosed : LifeTable or DataFrame
            Their mortality by age.
        cases_col : str
            Its column that counts the diagnoses at each age.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self) as raised:
            self._fit_life_table(diagnosed, cases_col)
            self._record(raised)
        return self

    def _fit_life_table(self, diagnosed: Any, cases_col: str) -> None:
        if self.reference is None:
            raise ValueError("Without individual data there is no population to compare with. Set reference=.")
        self._whole = whole_ages(self.tau, self.ages)
        self._causes: list[Any] = []
        life_table = as_life_table(diagnosed)
        table = Table(life_table.data, None)
        stratum, strata = table.labelled_groups(as_list(self.match_on))
        own = life_table._curves(strata, self.tau)
        reference = as_life_table(self.reference)
        calendar = self._calendar_col(reference)
        if calendar is not None:
            raise ValueError(f"Without dates of birth, the reference must be of one period. Keep one {calendar!r}.")
        diagnoses = Diagnoses(table.numbers(life_table.age_col), stratum, len(strata), self._whole)
        n_cases = table.weights(cases_col)
        self._years = YearsLost(own, reference._curves(strata, self.tau), diagnoses.counts(n_cases))
        self._publish(n_cases[~diagnoses.inside].sum())
        self._deaths = None

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give life expectancy and the years lost. Confidence intervals come from :class:`Bootstrap` alone.

        Parameters
        ----------
        times : "all" or list of float, optional
            Ages at diagnosis. The default is the averages, whose ``time`` is missing; "all" gives both.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            By cause: ``life_expectancy``, ``life_years_lost`` and ``excess_life_years_lost``, and the
            ``reference_life_expectancy`` and ``reference_life_years_lost`` that the excess rests on.
        """
        check_is_fitted(self)
        return summary_table(self._estimates(times), level)

    def curves(self, age: float) -> pd.DataFrame:
        """Give the share who have died of each cause, from one age on.

        Parameters
        ----------
        age : float
            The age at diagnosis.

        Returns
        -------
        DataFrame
            A row per age. Columns are ("diagnosed" or "reference", cause).
        """
        check_is_fitted(self)
        years = self._years
        share = stratum_shares(years.diagnosed, self._whole, self._averager([age]).asked)[:, 0]
        groups = {"diagnosed": (years.own, self._causes), "reference": (years.other, self._reference_causes)}
        # A life table's curve is smooth, and has no times of its own.
        steps = [
            group.time if isinstance(group, Hazards) else np.linspace(age, self.tau, 200)
            for group, _ in groups.values()
        ]
        grid = np.unique(np.clip(np.concatenate([*steps, [age, self.tau]]), age, self.tau))
        tables = {}
        for name, (group, causes) in groups.items():
            dead = np.tensordot(share, group.incidence(age, grid), 1)
            tables[name] = pd.DataFrame(dead, pd.Index(grid, name="age"), causes or [ALL])
        return pd.concat(tables, axis=1, names=["group", "cause"])

    def _estimates(self, times: Times) -> list[Estimate]:
        return self._years.estimates(self._averager(times))

    def _refit(self, table: Table, resampling: Resampling) -> Refit:
        lives, cases = self._read(table, None, needs_onset=self.reference is None)
        problem = self._problem(table, lives, cases, *table.labelled_groups(as_list(self.match_on)))
        replicate = partial(problem.replicate, averager=self._averager(resampling.times))
        return RefitFromRows(replicate, row_positions(table, table.id_col, resampling), lives.weights)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self._whole = whole_ages(self.tau, self.ages)
        lives, cases = self._read(table, sample_weight, needs_onset=self.reference is None)
        self._causes = lives.causes
        stratum, strata = table.labelled_groups(as_list(self.match_on))
        if self.reference is None and len(cases.rows) == len(table):
            warn(
                "Everyone in the table is diagnosed, so the excess compares them with themselves. Pass the "
                "whole population, or a life table as reference=.",
                DataWarning,
            )
        problem = self._problem(table, lives, cases, stratum, strata)
        self._years = problem.solve(lives.weights)
        self._publish(lives.weights[cases.rows][~problem.diagnoses.inside].sum())
        self._deaths = cases.deaths(lives, self._whole[0], self.tau)
        with collect_warnings(reissue=True) as about_support:
            self._check_once(self._check_support, lives, cases, stratum[cases.rows], strata)
            if not any("old ages" in message for _, message in about_support):
                self._check_once(self._check_thin_ages, cases.exposed(lives), stratum[cases.rows])
        if self.reference is None and self.period_breaks is None and not about_support:
            self._check_once(self._check_calendar, table, lives, cases, stratum)

    def _facts(self) -> dict[str, Any]:
        n_diagnosed = self.n_diagnosed_.sum()
        facts = {"has_steps": True, "diagnosed": self.n_diagnosed_, "cause_curves": copy.copy(self).curves}
        if self._deaths is None:  # it was fitted to a life table
            return facts | {"counts": {"people diagnosed": n_diagnosed}}
        deaths = f"deaths of the diagnosed at ages {self._whole[0]:g} to {self.tau:g}"
        counts = {"people diagnosed": n_diagnosed} | {f"{deaths}: {cause}": n for cause, n in self._deaths.items()}
        return facts | {
            "deaths": pd.Series({**self._deaths, "all": self._deaths.sum()}),
            "counts": counts,
            "people_with_events": np.append(self._deaths, n_diagnosed),
        }

    def _problem(
        self, table: Table, lives: Lives, cases: Cases, stratum: Array, strata: pd.DataFrame
    ) -> YearsLostProblem:
        exposed = cases.exposed(lives)
        other: Deaths | TableCurves | CalendarReference
        if self.period_breaks is not None:
            if self.reference is not None:
                raise ValueError("period_breaks is for the table's own reference. A life table has its own periods.")
            birth = table.numbers(self.birth_col)
            periods = self._learn("periods", lambda: calendar_limits(lives, birth, self.period_breaks))
            cells = CalendarCells(lives, birth, stratum, len(strata), periods, self.tau)
            other = CalendarReference(cells, cases.rows, exposed)
        elif self.reference is None:
            other = Deaths(lives, stratum, len(strata), self.tau)
        else:
            reference = self._learn("reference", lambda: self._reference_by_age(table, cases, exposed, stratum, strata))
            other = reference._curves(strata, self.tau)
        own = Deaths(exposed, stratum[cases.rows], len(strata), self.tau)
        diagnoses = Diagnoses(cases.onset, stratum[cases.rows], len(strata), self._whole)
        return YearsLostProblem(cases.rows, own, other, diagnoses)

    def _calendar_col(self, reference: LifeTable) -> str | None:
        name = reference._calendar_col(as_list(self.match_on))
        return None if name is None or reference.data[name].nunique() == 1 else name

    def _reference_by_age(
        self, table: Table, cases: Cases, exposed: Lives, stratum: Array, strata: pd.DataFrame
    ) -> LifeTable:
        reference = as_life_table(self.reference)
        calendar = self._calendar_col(reference)
        if calendar is None:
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

    def _publish(self, n_too_old: float) -> None:
        by_age = self._years.diagnosed.sum(axis=0)
        self.n_diagnosed_ = pd.Series(by_age, pd.Index(self._whole, name="age"), name="diagnosed")
        if any(np.isnan(estimate.values).any() for estimate in self._estimates(None)):
            raise ValueError("Some diagnoses come before the life table's first age. Extend it, or set ages=.")
        if self.ages is None and n_too_old:
            warn(
                f"{n_too_old:g} diagnoses at age {np.ceil(self.tau):g} or later are left out of the average.",
                DataWarning,
            )

    def _check_support(self, lives: Lives, cases: Cases, stratum: Array, strata: pd.DataFrame) -> None:
        exposed = cases.exposed(lives)
        diagnosed = self._years.diagnosed
        for code, share in enumerate(diagnosed.sum(axis=1) / diagnosed.sum()):
            if share < 0.05:  # too few to move the average
                continue
            rows = np.flatnonzero(stratum == code)
            where = f" with {strata.iloc[code].to_dict()}" if len(strata.columns) else ""
            problem = thin_tail(exposed.take(rows), cases.onset[rows], self.tau, ENOUGH_AT_RISK, _MAX_SURVIVAL)
            if problem:
                warn(f"Too few at the old ages{where}: {problem}.", SparseDataWarning, remedy="Lower tau.")
            youngest = np.floor(exposed.start[rows].min())
            early = diagnosed[code, self._whole < youngest - 1].sum()
            if early:
                facts = (
                    PeopleCount(round(early), f"person{where} was", f"people{where} were"),
                    f" diagnosed before age {youngest:g}, when nobody diagnosed is yet under observation. No deaths "
                    "are assumed until then.",
                )
                warn(Notice.of(*facts, remedy="Set ages= to leave them out."), SparseDataWarning)

    def _check_thin_ages(self, exposed: Lives, stratum: Array) -> None:
        years: Any = self._years
        thin = thin_ages(self._age_grid(), exposed, stratum, years.own, years.other, ENOUGH_AT_RISK)
        if matters(thin.shift, self._excess()):
            later = f"Set ages=({np.ceil(thin.last):g}, {self._whole[-1]:g}), to leave out those diagnosed before"
            remedy = (
                f"{later}; or lower tau." if thin.last < self._whole[-1] else f"Lower tau to {np.floor(thin.first):g}."
            )
            warn(
                f"The years lost rest on too few people, since {thin.text(ENOUGH_AT_RISK)}. With the reference's "
                f"mortality at such ages, the excess would change by {thin.shift:+.1f} years.",
                SparseDataWarning,
                remedy=remedy,
            )

    def _check_calendar(self, table: Table, lives: Lives, cases: Cases, stratum: Array) -> None:
        birth = table.frame.get(self.birth_col)
        if birth is None or birth.dtype.kind not in "iuf" or birth.isna().any() or not birth.between(1700, 2200).all():
            return
        birth = birth.to_numpy(dtype=float)
        n_strata = len(self._years.diagnosed)
        ages = band_limits("age_breaks", _CHECKED_BAND, 0, min(self.tau, _OLDEST))
        periods = calendar_limits(lives, birth, _CHECKED_BAND) if lives.stop.max() < _OLDEST else None
        own = tabulate(cases.exposed(lives), ages, periods, birth[cases.rows], stratum[cases.rows], n_strata)[1]
        totals = tabulate(lives, ages, periods, birth, stratum, n_strata)
        remedy = "Match on calendar time, with period_breaks=2."
        check_calendar(self._age_grid(), ages, totals, own, self._excess(), remedy)

    def _age_grid(self) -> AgeGrid:
        return AgeGrid(self.tau, self._whole, self._years.diagnosed)

    def _excess(self) -> float:
        return next(each.values[0] for each in self._estimates(None) if each.measure == "excess_life_years_lost")

    @property
    def _reference_causes(self) -> list[Any]:
        return self._causes if self.reference is None else []

    def _averager(self, times: Times) -> YearsLostAverager:
        return YearsLostAverager(self.tau, self._whole, times, self._causes, self._reference_causes)
