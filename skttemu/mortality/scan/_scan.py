"""Mortality metrics for every disorder in a register."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, as_numbers, check_positive, listing, plain
from skttemu._common.exceptions import FailedFitWarning, warn
from skttemu._common.types import Columns, Times
from skttemu._estimator.composition.parallel import run_tasks
from skttemu._estimator.description.facts import Model
from skttemu._estimator.fitting import all_or_nothing, record, settings_of
from skttemu._estimator.resampling import seed_entropy
from skttemu._estimator.results.summary import KEYS, VALUES
from skttemu._numerics.formula.formula import Formula
from skttemu._table.frames import stack
from skttemu.mortality._calendar_reference import CalendarCells
from skttemu.mortality._exposure_cox import ExposureCox
from skttemu.mortality._lives import band_limits
from skttemu.mortality.disorder_profile import AgeBands
from skttemu.mortality.mortality_rate_ratio import DURATION_BREAKS, adjustment, birth_spline, duration_limits
from skttemu.mortality.smr import calendar_limits
from skttemu.registers.codes import ICD10_CHAPTERS

from ._folder import ScanFolder
from ._input import Disorder, Population
from ._job import PER, DisorderJob, DisorderResult, WithholdingRules, at_level, withheld_rows
from ._shared_years_lost import LEVEL, SharedYearsLost
from ._suppression import suppressed

_WITHOUT_EFFECT = ("folder", "n_jobs", "progress", "random_state")


def _comparable(value: Any) -> Any:
    """A setting as JSON holds it."""
    if isinstance(value, Mapping):
        return {str(key): _comparable(item) for key, item in value.items()}
    if pd.api.types.is_list_like(value):
        return [_comparable(item) for item in (sorted(value) if isinstance(value, (set, frozenset)) else value)]
    return plain(value) if value is None or isinstance(plain(value), (int, float)) else str(value)


class DisorderScan(BaseEstimator):
    r"""Run every mortality metric for each three-character code, and for groups of codes.

    The figures are those of :class:`DisorderProfile`, :class:`StandardisedMortalityRatio`,
    :class:`MortalityRateRatio` and a :class:`Bootstrap` of :class:`LifeYearsLost`. Onset is the first contact,
    and those diagnosed before entry are exposed from entry. The disclosure rules default to those of
    Plana-Ripoll et al.

    A disorder's cases are those with any of its codes, and a case's age at onset is

    .. math:: a_i = \min \{ a_{ir} : \text{record } r \text{ has one of the codes} \}.

    Parameters
    ----------
    hierarchy : dict, optional
        For each level, its groups: a dict of code lists by name, or a list of ranges. The default is
        ``{"chapter": ICD10_CHAPTERS}``.
    codes : str, optional
        Scan these three-character codes alone. Groups are not affected.
    exclude : str, optional
        Codes that count for nothing.
    tau, match_on
        As in :class:`LifeYearsLost`. Population rates are standardised by ``match_on`` too.
    match_period : bool
        Match the reference of life years lost on the calendar periods of ``period_breaks`` too.
    covariates, z_scores, duration_breaks
        As in :class:`MortalityRateRatio`.
    age_breaks, period_breaks : float or list of float
        The bands' width, or their lower limits.
    n_resamples : int
        The bootstrap replicates of life years lost; 0 gives no intervals.
    min_cases : int
        With fewer cases, only the counts are given.
    min_deaths, min_deaths_for_ages : int
        With fewer deaths, mortality and life years lost are withheld; and percentiles of age at death.
    min_at_risk, max_survival : int, float
        Life years lost are withheld unless survival from the median age at diagnosis is below ``max_survival``
        by the time fewer than ``min_at_risk`` are at risk; and if any ages with so few at risk can change them much.
    min_count : int
        Also withhold each count from 1 to below this, each figure that rests on one, and those from which it could be
        had by subtraction.
    folder : path, optional
        Save each disorder here as it finishes, and skip those already saved.
    danish_prefix : bool
        Read ``DF20`` as ``F20``.
    n_jobs, random_state, progress
        As in :class:`Bootstrap`. Without a seed, a folder's own is used.
    id_col, birth_col, start_col, stop_col, event_col, cause_col, code_col, date_col : str
        The two tables' own names for the columns of :meth:`fit`.

    Attributes
    ----------
    failures_, warnings_ : dict
        By (level, disorder), the error that stopped it, and the warnings of its models.
    diagnoses_ : Series
        How many records were given, and how many were left out and why.
    n_resumed_ : int
        The number of disorders read from ``folder``.
    seed_ : int
        Passing this as ``random_state`` repeats the run.

    References
    ----------
    Plana-Ripoll O, Dreier JW, Momen NC, et al. Analysis of mortality metrics associated with a comprehensive range of
    disorders in Denmark, 2000 to 2018: a population-based cohort study. PLoS Med 2022;19:e1004023.

    Examples
    --------
    >>> from skttemu import DisorderScan
    >>> from skttemu.datasets import make_population
    >>> world = make_population(10_000, n_disorders=2, random_state=0)
    >>> scan = DisorderScan(n_resamples=20, random_state=0).fit(world.people, world.diagnoses)
    >>> scan.summary()["disorder"].unique().tolist()
    ['II Neoplasms', 'V Mental and behavioural', 'C34', 'F20']
    """

    _takes_two_tables = True

    def __init__(
        self,
        hierarchy: Mapping[str, Any] | None = None,
        *,
        codes: Any = None,
        exclude: Any = "R00-R99, Z00-Z99",
        tau: float = 95,
        match_on: Columns | None = "sex",
        match_period: bool = False,
        covariates: Columns | None = "sex",
        z_scores: Columns | None = None,
        age_breaks: float | Sequence[float] = 5,
        period_breaks: float | Sequence[float] = 5,
        duration_breaks: Sequence[float] | None = DURATION_BREAKS,
        n_resamples: int = 500,
        min_cases: int = 100,
        min_deaths: int = 20,
        min_deaths_for_ages: int = 100,
        min_at_risk: int = 10,
        max_survival: float = 0.1,
        min_count: int = 0,
        folder: str | os.PathLike[str] | None = None,
        danish_prefix: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        progress: bool | None = None,
        id_col: str = "id",
        birth_col: str = "birth",
        start_col: str = "start",
        stop_col: str = "stop",
        event_col: str = "event",
        cause_col: str | None = "cause",
        code_col: str = "code",
        date_col: str = "date",
    ) -> None:
        self.hierarchy = hierarchy
        self.codes = codes
        self.exclude = exclude
        self.tau = tau
        self.match_on = match_on
        self.match_period = match_period
        self.covariates = covariates
        self.z_scores = z_scores
        self.age_breaks = age_breaks
        self.period_breaks = period_breaks
        self.duration_breaks = duration_breaks
        self.n_resamples = n_resamples
        self.min_cases = min_cases
        self.min_deaths = min_deaths
        self.min_deaths_for_ages = min_deaths_for_ages
        self.min_at_risk = min_at_risk
        self.max_survival = max_survival
        self.min_count = min_count
        self.folder = folder
        self.danish_prefix = danish_prefix
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress
        self.id_col = id_col
        self.birth_col = birth_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.code_col = code_col
        self.date_col = date_col

    def fit(self, people: Any, diagnoses: Any) -> Self:
        """Scan every disorder.

        Parameters
        ----------
        people : DataFrame
            A row per person: ``id``, ``birth``, the ``start`` and ``stop`` of follow-up, ``event``, optionally
            ``cause``, and the covariates. Times are dates, and both days count; or all are decimal years.
        diagnoses : DataFrame
            ``id``, ``code`` and ``date``, with any number of contacts for a disorder.

        Returns
        -------
        self
            The fitted scan.
        """
        with all_or_nothing(self) as raised:
            self._scan(people, diagnoses)
            troubled: dict[str, Any] = {"failed": self.failures_, "gave a warning": self.warnings_}
            model = Model(
                name=type(self).__name__,
                design="scan",
                settings=settings_of(self) | {"seed": self.seed_},
                rate_unit=PER,
                is_suppressed_to=self.min_count,
                troubled={verb: [name for _, name in found] for verb, found in troubled.items() if found},
            )
            record(self, (model,), raised)
        return self

    def _scan(self, people: Any, diagnoses: Any) -> None:
        check_positive("tau", self.tau)
        check_positive("n_resamples", self.n_resamples, whole=True, zero=True)
        for rule in fields(WithholdingRules):
            check_positive(rule.name, getattr(self, rule.name), zero=True)
        hierarchy = {"chapter": ICD10_CHAPTERS} if self.hierarchy is None else self.hierarchy
        if not isinstance(hierarchy, Mapping):
            raise ValueError("hierarchy must map levels to groups, as in {'block': ['F10-F19', 'F20-F29']}.")
        population = Population(people, diagnoses, self.get_params(), self.exclude, self.danish_prefix)
        disorders = population.disorders(hierarchy, self.codes)
        self.diagnoses_ = population.counts
        self.seed_ = seed_entropy(self.random_state)
        folder = self._open_folder(population)
        done = {} if folder is None else {n: saved for n, d in enumerate(disorders) if (saved := folder.load(d))}
        self.n_resumed_ = len(done)
        waiting = [number for number in range(len(disorders)) if number not in done]
        if waiting:
            job = self._job(population, disorders)
            parallel = self._parallel()
            for number, result in run_tasks(job, waiting, threads=True, task_name="disorder", **parallel):
                done[number] = result
                if folder is not None:
                    folder.save(disorders[number], result)

        self._keep({(each.level, each.name): done[number] for number, each in enumerate(disorders)})

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give every disorder's figures.

        Replicates are not kept, so at a level other than 0.95 life years lost get normal intervals from their bootstrap
        errors.

        Parameters
        ----------
        times : "all" or list of float, optional
            "all" adds the rows by age and by time since diagnosis; numbers pick among those.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            The usual table with ``level``, ``disorder`` and ``withheld``, the reason why a figure is missing.
        """
        check_is_fitted(self, "failures_")
        time = self._table["time"]
        if isinstance(times, str) and times != "all":
            raise ValueError(f"times={times!r} is not known. Use None, 'all', or numbers.")
        chosen = (
            time.isna() if times is None else time.isin(time if isinstance(times, str) else as_numbers("times", times))
        )
        table = self._table[chosen].reset_index(drop=True)
        return table if level == LEVEL else at_level(table, level)

    def _parallel(self) -> dict[str, Any]:
        return {"n_jobs": self.n_jobs, "progress": self.progress}

    def _keep(self, results: dict[tuple[str, str], DisorderResult]) -> None:
        self.failures_ = {key: result.error for key, result in results.items() if result.error}
        self.warnings_ = {key: result.warnings for key, result in results.items() if result.warnings}
        tables = []
        for (level, name), result in results.items():
            table = withheld_rows(["cases"], f"failed: {result.error}") if result.table is None else result.table
            table = suppressed(table, self.min_count) if self.min_count else table  # an older folder withheld less
            tables.append(table.assign(level=level, disorder=name))
        whole = stack(tables)
        # Built afresh, since a worker's pandas may hold text in another way.
        self._table = pd.DataFrame(
            {name: whole[name].tolist() for name in ["level", "disorder", *KEYS, *VALUES, "withheld"]}
        )
        for attribute, verb in {"failures_": "failed", "warnings_": "warned"}.items():
            found = getattr(self, attribute)
            if found:
                warn(
                    f"{len(found)} of {len(results)} disorders {verb}: {listing((name for _, name in found), 5)}. "
                    f"See {attribute}. The first: {as_list(next(iter(found.values())))[0]}",
                    FailedFitWarning,
                )

    def _open_folder(self, population: Population) -> ScanFolder | None:
        columns = [
            *as_list(self.match_on),
            *Formula(self.covariates).columns(population.table),
            *as_list(self.z_scores),
        ]
        for name in columns:
            population.table.complete(name)
        if self.folder is None:
            return None
        settings = {
            name: _comparable(value) for name, value in self.get_params().items() if name not in _WITHOUT_EFFECT
        }
        data = population.fingerprint(columns)
        defaults = {name: _comparable(each.default) for name, each in inspect.signature(type(self)).parameters.items()}
        folder = ScanFolder(self.folder, data, settings, defaults, self.seed_, self.random_state is not None)
        self.seed_ = folder.seed
        return folder

    def _job(self, population: Population, disorders: list[Disorder]) -> DisorderJob:
        lives = population.lives
        table = population.table
        birth = population.birth
        bands = AgeBands(lives, band_limits("age_breaks", self.age_breaks, np.min(lives.start), np.max(lives.stop)))
        durations = duration_limits(self.duration_breaks)
        periods = calendar_limits(lives, birth, self.period_breaks)
        spline = birth_spline(birth, None)
        cox = ExposureCox(lives, *adjustment(table, Formula(self.covariates), birth, spline, self.z_scores), efron=True)
        strata = table.groups(as_list(self.match_on))
        cells = CalendarCells(lives, birth, *strata, periods, self.tau) if self.match_period else None
        years_lost = SharedYearsLost(lives, *strata, self.tau, cells, self.n_resamples, self.seed_, **self._parallel())
        rules = WithholdingRules(*(getattr(self, rule.name) for rule in fields(WithholdingRules)))
        del population.table  # the workers need none of the user's columns
        return DisorderJob(population, disorders, bands, cox, durations, periods, years_lost, rules)
