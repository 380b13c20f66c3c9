"""Indirect standardisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_positive
from skttemu._common.exceptions import DataWarning, collect_warnings, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.regression import advise_cluster, needs_cluster
from skttemu._estimator.results.summary import result_rows
from skttemu._table.frames import stack, take_rows
from skttemu._table.table import Table
from skttemu.models.rates import rate_rows, totals_by

from ._lives import ALL, Lives, LivesModel, band_limits, check_calendar_is_covered, tabulate
from .life_table import as_life_table

# A reference falls short when this share of follow-up or of deaths lies this far beyond its last band.
_SHARE_BEYOND = 0.05
_YEARS_BEYOND = 10


def population_rates(deaths: Array, years: Array) -> Array:
    return np.divide(deaths, years, out=np.zeros_like(years), where=years > 0)


def calendar_limits(lives: Lives, birth: Array, breaks: Any) -> Array:
    return band_limits("period_breaks", breaks, (birth + lives.start).min(), (birth + lives.stop).max())


def smr_rows(term: Any, observed: Any, expected: Any, years: Any, per: float, level: float) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        standardised = per * np.asarray(expected) / years
    return stack(
        [
            rate_rows("standardised_mortality_ratio", term, np.nan, observed, expected, 1.0, level),
            result_rows("expected_deaths", term, np.nan, expected),
            result_rows("standardised_population_rate", term, np.nan, standardised),
        ]
    )


class StandardisedMortalityRatio(LivesModel):
    r"""Deaths among the diagnosed over those expected at population rates, with exact Poisson confidence intervals.

    With cells :math:`k` of the ``match_on`` columns, age and calendar period,

    .. math:: \mathrm{SMR} = \frac{\sum_k d_k}{\sum_k y_k \, m^*_k},

    where the diagnosed have :math:`d_k` deaths in :math:`y_k` person-years, and :math:`m^*_k` is the reference rate.
    The denominator over :math:`\sum_k y_k` is the population's rate, standardised to the diagnosed.

    The table is that of :class:`LifeYearsLost`, with the date of birth in decimal years.

    Parameters
    ----------
    reference : DataFrame or LifeTable, optional
        Mortality by the ``match_on`` columns, ``age`` and, optionally, ``period`` or ``year``, as for
        :class:`LifeYearsLost`. These hold lower limits, and the last age is open. Everyone then counts as diagnosed
        if the table has no onset column. The default is the rates of the whole table, the diagnosed included.
    match_on : str or list of str, optional
        Further columns that the rates depend on, such as ``"sex"``.
    by : str or list of str, optional
        Add a row for each value of these columns, which may include ``"age"`` and ``"period"``.
    age_breaks, period_breaks : float or list of float
        Without ``reference``, the bands' width or lower limits. ``period_breaks=None`` ignores the calendar.
    per : float
        Give rates per this many person-years.
    onset_col, birth_col : str
        The age at diagnosis, missing if there is none; and the date of birth.
    id_col, start_col, stop_col, event_col, weight_col : str
        The table's own names for the standard columns. Weights count as frequencies.

    Attributes
    ----------
    cells_ : DataFrame
        By group, age and period: ``person_years``, ``observed``, the reference ``rate`` and ``expected``.

    References
    ----------
    Breslow NE, Day NE. Statistical Methods in Cancer Research, Volume II: The Design and Analysis of Cohort Studies.
    Lyon: IARC, 1987.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import StandardisedMortalityRatio
    >>> people = pd.DataFrame({"start": [60, 65], "stop": [70, 75], "event": [1, 0]})
    >>> rates = pd.DataFrame({"age": [60, 70], "rate": [0.01, 0.02]})
    >>> StandardisedMortalityRatio(rates).fit(people).summary()["estimate"][0].item()
    4.0
    """

    _design = "standardised ratio"

    def __init__(
        self,
        reference: Any = None,
        *,
        match_on: Columns | None = None,
        by: Columns | None = None,
        age_breaks: float | Sequence[float] = 5,
        period_breaks: float | Sequence[float] | None = 5,
        per: float = 10_000,
        onset_col: str | None = "onset",
        birth_col: str = "birth",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str = "stop",
        event_col: str = "event",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.reference = reference
        self.match_on = match_on
        self.by = by
        self.age_breaks = age_breaks
        self.period_breaks = period_breaks
        self.per = per
        self.onset_col = onset_col
        self.birth_col = birth_col
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the ratio and what it rests on.

        Parameters
        ----------
        times : None
            Ignored, since nothing here depends on time.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``standardised_mortality_ratio``, ``expected_deaths``, ``standardised_population_rate``, ``observed_deaths``
            and the diagnosed people's own ``mortality_rate``: overall, and for each value of ``by``.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_bootstrap, "Use Bootstrap.")
        cells = Table(self.cells_, None)
        values = {name: cells.numbers(name) for name in ("observed", "expected", "person_years")}
        totals = [totals_by(cells, [], **values)]
        terms = [ALL]
        by = as_list(self.by)
        if by:
            totals.append(totals_by(cells, by, **values))
            labels = totals[-1][by].to_dict("records")
            terms += [", ".join(f"{name}={value}" for name, value in row.items()) for row in labels]
        observed, expected, years = pd.concat(totals)[list(values)].to_numpy().T
        return stack(
            [
                smr_rows(terms, observed, expected, years, self.per, level),
                result_rows("observed_deaths", terms, np.nan, observed),
                rate_rows("mortality_rate", terms, np.nan, observed, years, self.per, level),
            ]
        )

    def _fit(self, table: Table, sample_weight: Any) -> None:
        check_positive("per", self.per)
        lives, cases = self._read(table, sample_weight, needs_onset=self.reference is None)
        self._needs_bootstrap = needs_cluster(table, lives.weights)
        matched = as_list(self.match_on)
        clash = {"age", "period"} & set(matched)
        if clash:
            raise ValueError(f"Rates always follow attained age and period. Take {clash} out of match_on.")
        names = [name for name in dict.fromkeys(matched + as_list(self.by)) if name not in ("age", "period")]
        group, labels = table.labelled_groups(names)
        rates = None
        if self.reference is not None:
            rates = Table(as_life_table(self.reference, preferred="rates")._by_band(matched), None)
        dated = self.period_breaks is not None if rates is None else "period" in rates.frame.columns
        birth = table.numbers(self.birth_col) if dated else np.zeros(len(table))
        ages, periods = self._learn("bands", lambda: self._bands(rates, lives, birth if dated else None))

        exposed = cases.exposed(lives)
        observed, years = tabulate(exposed, ages, periods, birth[cases.rows], group[cases.rows], len(labels))
        cell = np.nonzero(years)
        if not len(cell[0]):
            raise ValueError("The diagnosed have no follow-up after their diagnosis. Check the onset and stop columns.")
        cells = take_rows(labels, cell[0]).assign(age=_tidy(ages)[cell[1]])
        if periods is not None:
            cells["period"] = _tidy(periods)[cell[2]]
        if rates is None:
            stratum, n_strata = table.groups(matched)
            of_group = np.zeros(len(labels), int)
            of_group[group] = stratum
            rate = population_rates(*tabulate(lives, ages, periods, birth, stratum, n_strata))[of_group][cell]
        else:
            rate = _look_up(rates, cells[[*matched, "age", "period"] if dated else [*matched, "age"]])
            _check_ages_are_covered(ages, exposed)
            if periods is not None:
                check_calendar_is_covered(periods, (birth[cases.rows] + exposed.stop).max())
        self.cells_ = cells.assign(
            person_years=years[cell], observed=observed[cell], rate=rate, expected=rate * years[cell]
        )

    def _facts(self) -> dict[str, Any]:
        with collect_warnings():
            return {"people_with_events": self.summary().query("measure == 'observed_deaths'")["estimate"].to_numpy()}

    def _bands(self, rates: Table | None, lives: Lives, birth: Array | None) -> tuple[Array, Array | None]:
        if rates is not None:
            return np.unique(rates.numbers("age")), None if birth is None else np.unique(rates.numbers("period"))
        ages = band_limits("age_breaks", self.age_breaks, lives.start.min(), lives.stop.max())
        return ages, None if birth is None else calendar_limits(lives, birth, self.period_breaks)


def _check_ages_are_covered(ages: Array, exposed: Lives) -> None:
    """The last band is open, which suits a table that ends at 85+ but not one that ends at 60."""
    far = ages[-1] + np.diff(ages).max(initial=1) + _YEARS_BEYOND
    events, years = (values.ravel() for values in tabulate(exposed, np.array([0.0, far])))
    if years[1] > _SHARE_BEYOND * years.sum() or events[1] > max(_SHARE_BEYOND * events.sum(), 4):
        warn(
            f"The reference ends at age {ages[-1]:g}, but {years[1] / years.sum():.0%} of the follow-up and "
            f"{events[1]:g} deaths come after age {far:g}. Its last rate is carried on, so too few deaths are "
            "expected. Extend it, or end follow-up earlier.",
            DataWarning,
        )


def _tidy(limits: Array) -> Array:
    return limits if (limits % 1).any() else limits.astype(int)


def _look_up(rates: Table, cells: pd.DataFrame) -> Array:
    keys = pd.MultiIndex.from_arrays([rates.complete(name).astype(object) for name in cells])
    found = keys.get_indexer(pd.MultiIndex.from_frame(cells.astype(object)))
    if (found < 0).any():
        raise ValueError(
            f"The reference has no rate for {(found < 0).sum()} cells with follow-up, such as "
            f"{cells[found < 0].astype(object).iloc[0].to_dict()}. Add them, with the table's own labels."
        )
    return rates.numbers("rate")[found]
