"""Who gets a disorder, at what age, and how many die."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.types import Array, Times
from skttemu._estimator.results.summary import result_rows
from skttemu._table.frames import stack
from skttemu._table.table import Table
from skttemu.models.rates import rate_rows

from ._lives import ALL, Cases, Lives, LivesModel, band_limits, tabulate

PERCENTILES = (5, 25, 50, 75, 95)
_NEIGHBOURS = 5


def blurred_percentiles(values: Array, percents: Sequence[float]) -> Array:
    """Each the mean of five neighbours, so that none is one person's value. Of 1,000, the median is ranks 498-502."""
    if len(values) < _NEIGHBOURS:
        return np.full(len(percents), np.nan)
    centre = np.ceil(len(values) * np.asarray(percents) / 100 - 1e-9).astype(int)
    first = np.clip(centre - 1 - _NEIGHBOURS // 2, 0, len(values) - _NEIGHBOURS)
    return np.sort(values)[first[:, None] + np.arange(_NEIGHBOURS)].mean(axis=1)


@dataclass
class Profile:
    """`rates` maps a measure and term to its events and person-years by age."""

    n_cases: int
    n_deaths: int
    percents: Sequence[float]
    ages_at: dict[str, Array]
    bands: Array
    rates: dict[tuple[str, str], tuple[Array, Array]]

    def table(self, per: float, level: float) -> pd.DataFrame:
        """The summary, with the number of ``events`` behind each count and rate."""
        counts = {"cases": self.n_cases, "deaths": self.n_deaths}
        parts = [result_rows(name, ALL, np.nan, count).assign(events=count) for name, count in counts.items()]
        terms = [f"p{percent:g}" for percent in self.percents]
        parts += [result_rows(name, terms, np.nan, ages) for name, ages in self.ages_at.items()]
        for (measure, term), totals in self.rates.items():
            events, years = (np.append(values.sum(), values) for values in totals)
            rows = rate_rows(measure, term, np.append(np.nan, self.bands), events, years, per, level)
            parts.append(rows.assign(events=events))
        return stack(parts)


class AgeBands:
    """The population's deaths and person-years by age, against which any disorder is profiled."""

    def __init__(self, lives: Lives, limits: Array) -> None:
        self.lives = lives
        self.limits = limits
        self.deaths, self.years = self._totals(lives)

    def _totals(self, lives: Lives) -> tuple[Array, Array]:
        events, years = tabulate(lives, self.limits)
        return events.ravel(), years.ravel()

    def profile(self, cases: Cases, percents: Sequence[float]) -> Profile:
        own = self.lives.take(cases.rows)
        exposed = cases.exposed(self.lives)
        deaths, years = self._totals(exposed)
        new = self._totals(replace(own, stop=exposed.start, event=cases.onset >= own.start))[0]
        free = np.where(np.isclose(self.years, years, rtol=1e-10, atol=0), 0.0, self.years - years)
        rates = {
            ("incidence_rate", "population"): (new, free),
            ("mortality_rate", "diagnosed"): (deaths, years),
            ("mortality_rate", "population"): (self.deaths, self.years),
        }
        values = {"age_at_diagnosis": cases.onset, "age_at_death": own.stop[own.event]}
        ages_at = {name: blurred_percentiles(ages, percents) for name, ages in values.items()}
        return Profile(len(cases.rows), int(own.event.sum()), percents, ages_at, self.limits, rates)


class DisorderProfile(LivesModel):
    r"""Cases, deaths, their ages, and incidence and mortality rates by age group.

    The table is that of :class:`LifeYearsLost`. Incidence is first diagnoses during follow-up over the
    time still undiagnosed, so those diagnosed before entry count as cases but not in it.

    In each age group, with :math:`c` first diagnoses, and :math:`y_0` and :math:`y_1` person-years before and after
    one,

    .. math:: \text{incidence} = c / y_0, \qquad \text{mortality of the diagnosed} = d_1 / y_1 .

    Parameters
    ----------
    age_breaks : float or list of float
        The age groups' width, or their lower limits; the last is then open.
    percentiles : list of float
        Of age at diagnosis and at death. Each is the mean of five neighbouring people.
    per : float
        Give rates per this many person-years.
    onset_col : str
        The age at diagnosis, missing if there is none.
    id_col, start_col, stop_col, event_col : str
        The table's own names for the standard columns. It cannot be weighted.

    References
    ----------
    Plana-Ripoll O, Dreier JW, Momen NC, et al. Analysis of mortality metrics associated with a comprehensive range of
    disorders in Denmark, 2000 to 2018: a population-based cohort study. PLoS Med 2022;19:e1004023.

    Examples
    --------
    >>> from skttemu import DisorderProfile
    >>> from skttemu.datasets import make_population
    >>> DisorderProfile().fit(make_population(2000, random_state=0).data).summary()["measure"].unique().tolist()
    ['cases', 'deaths', 'age_at_diagnosis', 'age_at_death', 'incidence_rate', 'mortality_rate']
    """

    _design = "profile"

    def __init__(
        self,
        age_breaks: float | Sequence[float] = 5,
        *,
        percentiles: Sequence[float] = PERCENTILES,
        per: float = 10_000,
        onset_col: str = "onset",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str = "stop",
        event_col: str = "event",
    ) -> None:
        self.age_breaks = age_breaks
        self.percentiles = percentiles
        self.per = per
        self.onset_col = onset_col
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the counts, ages and rates. Rates have exact confidence intervals.

        Parameters
        ----------
        times : None
            Ignored: every age group is given.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``cases``, ``deaths``, ``age_at_diagnosis``, ``age_at_death``, ``incidence_rate`` and ``mortality_rate``. A
            rate's ``time`` is the age group's lower limit, or missing for all ages.
        """
        check_is_fitted(self)
        return self._profile.table(self.per, level).drop(columns="events")

    def _fit(self, table: Table, sample_weight: Any) -> None:
        check_positive("per", self.per)
        percents = as_list(self.percentiles)
        if not all(0 <= percent <= 100 for percent in percents):
            raise ValueError(f"percentiles lie between 0 and 100; got {self.percentiles!r}.")
        remedy = "A profile counts people, so drop the weights."
        table.reject(table.weights("sample_weight", sample_weight) != 1, "sample_weight", "a weight", remedy)
        lives, cases = self._read(table, None)
        span = lives.start.min(), lives.stop.max()
        limits = self._learn("ages", lambda: band_limits("age_breaks", self.age_breaks, *span))
        self._profile = AgeBands(lives, limits).profile(cases, percents)
