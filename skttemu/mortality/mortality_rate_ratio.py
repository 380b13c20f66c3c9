"""Mortality rate ratios of a diagnosis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_choice, increasing
from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.regression import advise_cluster, needs_cluster
from skttemu._numerics.formula.formula import Formula
from skttemu._numerics.formula.spline import NaturalSpline
from skttemu._table.table import Table

from ._exposure_cox import ExposureCox, ratio_table
from ._lives import ALL, LivesModel, band_limits

DURATION_BREAKS = (0.5, 1, 2, 5, 10)


def birth_spline(birth: Array, knots: Sequence[float] | None) -> NaturalSpline:
    chosen = np.percentile(birth, [5, 35, 65, 95]) if knots is None else increasing("birth_knots", knots)
    if len(chosen) < 2:
        raise ValueError("birth_knots needs at least the two outer knots.")
    return NaturalSpline.learn(birth, knots=chosen[1:-1].tolist(), boundary=chosen[[0, -1]].tolist())


def adjustment(
    table: Table, formula: Formula, birth: Array, spline: NaturalSpline | None, z_scores: Columns | None
) -> tuple[Array, list[str]]:
    """The covariates, the spline of birth date, and the z-scored columns."""
    matrix, names = formula.matrix(table, np.arange(len(table)))
    blocks = [matrix]
    if spline is not None:
        blocks.append(spline.basis(birth))
        names = names + [f"ns(birth)[{j + 1}]" for j in range(blocks[-1].shape[1])]
    for name in as_list(z_scores):
        values = table.numbers(name)
        blocks.append(((values - values.mean()) / (values.std(ddof=1) or 1.0))[:, None])
    return np.hstack(blocks), names + [f"z({name})" for name in as_list(z_scores)]


class MortalityRateRatio(LivesModel):
    r"""The mortality of the diagnosed against the undiagnosed, from Cox models on the age scale.

    Diagnosis is a time-varying exposure. For someone diagnosed at age :math:`a_i`, the hazard at age :math:`a` is

    .. math:: \lambda_0(a) \exp\big(\theta \, 1[a > a_i] + s(b_i) + x_i'\beta\big),

    where :math:`s` is a natural spline of the date of birth. There is a model for all causes, one for each cause, one
    with a :math:`\theta` per age group and one with a :math:`\theta` per time since diagnosis. The table is that of
    :class:`LifeYearsLost`, with the date of birth in decimal years.

    Parameters
    ----------
    covariates : str or list of str, optional
        What to adjust for beside birth date.
    z_scores : str or list of str, optional
        Further covariates, such as air pollution, scaled to mean 0 and standard deviation 1.
    birth_knots : list of float, optional
        All knots of the natural spline of birth date. The default is its 5th, 35th, 65th and 95th percentiles.
    age_breaks : float or list of float, optional
        The age groups' width or lower limits. None leaves that model out.
    duration_breaks : list of float, optional
        Where the bands of time since diagnosis meet. None leaves that model out.
    ties : {"efron", "breslow"}
        As in :class:`StratifiedCox`.
    onset_col, birth_col : str
        The age at diagnosis, missing if there is none; and the date of birth, or None for no spline.
    id_col, start_col, stop_col, event_col, cause_col, weight_col : str
        The table's own names for the standard columns. Weights count as frequencies.

    Attributes
    ----------
    coef_, covariance_ : Series, DataFrame
        Those of the model for all causes; the exposure is ``diagnosed``.
    log_likelihood_ : float
        Its partial log likelihood.

    References
    ----------
    Plana-Ripoll O, Dreier JW, Momen NC, et al. Analysis of mortality metrics associated with a comprehensive range of
    disorders in Denmark, 2000 to 2018: a population-based cohort study. PLoS Med 2022;19:e1004023.

    Examples
    --------
    >>> from skttemu import MortalityRateRatio
    >>> from skttemu.datasets import make_population
    >>> table = MortalityRateRatio().fit(make_population(20_000, random_state=0).data).summary()
    >>> table.query("measure == 'mortality_rate_ratio' and term == 'natural'")["estimate"].round().item()
    2.0
    """

    _design = "mortality rate ratio"

    def __init__(
        self,
        covariates: Columns | None = "sex",
        *,
        z_scores: Columns | None = None,
        birth_knots: Sequence[float] | None = None,
        age_breaks: float | Sequence[float] | None = 5,
        duration_breaks: Sequence[float] | None = DURATION_BREAKS,
        ties: str = "efron",
        onset_col: str = "onset",
        birth_col: str | None = "birth",
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str = "stop",
        event_col: str = "event",
        cause_col: str | None = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.covariates = covariates
        self.z_scores = z_scores
        self.birth_knots = birth_knots
        self.age_breaks = age_breaks
        self.duration_breaks = duration_breaks
        self.ties = ties
        self.onset_col = onset_col
        self.birth_col = birth_col
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the rate ratios, with Wald confidence intervals.

        A band with no deaths among the diagnosed has the ratio 0 and no interval.

        Parameters
        ----------
        times : None
            Ignored: every band is given.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``mortality_rate_ratio`` by cause, ``age_specific_rate_ratio`` and ``time_since_diagnosis_rate_ratio``.
            ``time`` is a band's lower limit.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_bootstrap, "Use Bootstrap.")
        return ratio_table(self._fits, level).drop(columns="events")

    def _facts(self) -> dict[str, Any]:
        return {"deaths": pd.Series({**self._deaths, ALL: self._deaths.sum()})}

    def _fit(self, table: Table, sample_weight: Any) -> None:
        check_choice("ties", self.ties, ["efron", "breslow"])
        lives, cases = self._read(table, sample_weight)
        self._needs_bootstrap = needs_cluster(table, lives.weights)
        birth = np.zeros(0)
        spline = None
        ages = None
        if self.birth_col is not None:
            birth = table.numbers(self.birth_col)
            spline = self._learn("spline", lambda: birth_spline(birth, self.birth_knots))
        if self.age_breaks is not None:
            span = lives.start.min(), lives.stop.max()
            ages = self._learn("ages", lambda: band_limits("age_breaks", self.age_breaks, *span))
        formula = self._learn("formula", lambda: Formula(self.covariates))
        X, names = adjustment(table, formula, birth, spline, self.z_scores)
        self._fits = ExposureCox(lives, X, names, self.ties == "efron").fit(
            cases, ages, duration_limits(self.duration_breaks)
        )
        self._deaths = cases.deaths(lives)
        overall = self._fits[0]
        if not overall.solution.kept[-1]:
            why = "nobody undiagnosed is at risk beside them" if overall.deaths.any() else "none of them dies"
            warn(f"The diagnosed have no finite rate ratio: {why}.", SparseDataWarning)
        known = np.where(overall.solution.kept, 1.0, np.nan)
        index = pd.Index([*names, "diagnosed"], name="term")
        self.coef_ = pd.Series(overall.solution.coef * known, index, name="coef")
        self.covariance_ = pd.DataFrame(overall.solution.covariance * np.outer(known, known), index, index)
        self.log_likelihood_ = overall.solution.log_likelihood


def duration_limits(breaks: Sequence[float] | None) -> Array | None:
    return None if breaks is None else np.append(0.0, increasing("duration_breaks", breaks, 0))
