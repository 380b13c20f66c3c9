"""The average effect of a course of treatment, by its duration."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import check_positive, listing
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.base import TableModel
from skttemu._estimator.results.summary import chosen_times, percentile_p_values, result_rows, z_value
from skttemu._table.frames import stack
from skttemu._table.table import Table

from ._poisson import PoissonRateRatio


@dataclass
class _Course:
    """The ends of the windows on treatment, the last infinite, and of those after it. Ratios follow that order."""

    on: Array
    off: Array

    def exposure(self, durations: Array) -> Array:
        """The time spent in each window, by duration."""
        starts = np.append(0, self.on[:-1])
        during = np.clip(durations[:, None] - starts, 0, self.on - starts)
        return np.hstack([during, np.tile(np.diff(self.off, prepend=0.0), (len(durations), 1))])

    def average(self, ratios: Array, durations: Array) -> Array:
        time = self.exposure(durations)
        return ratios @ (time / time.sum(axis=1, keepdims=True)).T

    def break_even(self, ratios: Array) -> Array:
        """For each row of ratios, the duration beyond which the average stays at or below 1."""
        starts = np.append(0, self.on[:-1])
        # The excess risk of a course is linear in its duration within each window on treatment.
        excess_at_start = (ratios - 1) @ self.exposure(starts).T
        slope = ratios[:, : len(self.on)] - 1
        with np.errstate(all="ignore"):
            positive_until = np.where(slope < 0, np.minimum(starts - excess_at_start / slope, self.on), self.on)
        latest = np.where(excess_at_start > 0, positive_until, 0.0).max(axis=1)
        return np.where(slope[:, -1] > 0, np.inf, latest)


class AverageRateRatio(TableModel):
    r"""The rate ratio averaged over a course of treatment and the risky windows after it.

    For a course of duration :math:`T` it is

    .. math:: \overline{RR}(T) = \frac{\sum_w t_w(T) \, RR_w}{\sum_w t_w(T)},

    where :math:`t_w(T)` is the time that the course spends in window :math:`w`, and ratios are against the last,
    open-ended window off treatment.

    As a step after :class:`RiskWindowSplitter` it fits :class:`PoissonRateRatio` and draws the ratios from their
    joint distribution. :meth:`from_model` does so for a fitted model, and :meth:`from_published` needs no data.

    Parameters
    ----------
    formula : str or list of str
        The Poisson model, with ``window`` first.
    unit : float
        The table's units in one of the durations'; 7 gives weeks from days.
    durations : list of float, optional
        Those that ``times="all"`` means. The default is 1 to 104 for weeks, scaled with the windows otherwise.
    n_draws : int
        The number of draws.
    random_state : int, optional
        The seed.
    cluster, cause, id_col, start_col, stop_col, event_col, cause_col, weight_col
        As in :class:`PoissonRateRatio`.

    Attributes
    ----------
    ratios_ : Series
        Each window's rate ratio.
    break_even_ : float
        The duration beyond which the average stays below 1; infinite if it never does.

    References
    ----------
    Cornish R, Macleod J, Strang J, Vickerman P, Hickman M. Risk of death during and after opiate substitution treatment
    in primary care: prospective observational study in UK General Practice Research Database. BMJ 2010;341:c5475.

    Examples
    --------
    >>> from skttemu import AverageRateRatio
    >>> course = AverageRateRatio.from_published(
    ...     on={4: (2, 1.2, 3.3), "rest": (0.5, 0.3, 0.8)}, off={2: (4, 2.5, 6.4), 4: (4, 2.5, 6.4)}
    ... )
    >>> course.break_even_, round(44 * course.summary(40)["estimate"][0].item(), 6)
    (36.0, 42.0)
    """

    _design = "course"

    def __init__(
        self,
        formula: Columns = "window",
        *,
        unit: float = 1.0,
        durations: Sequence[float] | None = None,
        n_draws: int = 1000,
        random_state: Any = 0,
        cluster: Columns | None = None,
        cause: Any = None,
        id_col: str | None = "id",
        start_col: str | None = "start",
        stop_col: str | None = "stop",
        event_col: str = "event",
        cause_col: str = "cause",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.unit = unit
        self.durations = durations
        self.n_draws = n_draws
        self.random_state = random_state
        self.cluster = cluster
        self.cause = cause
        self.id_col = id_col
        self.start_col = start_col
        self.stop_col = stop_col
        self.event_col = event_col
        self.cause_col = cause_col
        self.weight_col = weight_col

    @classmethod
    def from_model(cls, model: BaseEstimator, **parameters: Any) -> Self:
        """Make one from a Poisson model that is fitted already.

        Parameters
        ----------
        model : PoissonRateRatio or Pipeline
            A fitted model of windows, or a Pipeline that ends in one.
        **parameters
            Those of the class.

        Returns
        -------
        AverageRateRatio
            Ready for :meth:`summary`.
        """
        result = cls(**parameters)
        result._read_model(model[-1] if hasattr(model, "steps") else model)
        result._record([])
        return result

    @classmethod
    def from_published(
        cls, on: Mapping[Any, Sequence[float]], *, off: Mapping[float, Sequence[float]], **parameters: Any
    ) -> Self:
        """Make one from published ratios, which are drawn as independent lognormals.

        Parameters
        ----------
        on, off : dict
            They map each window's end to its (ratio, lower, upper) against the long-term untreated rate, with 95%
            limits. The last key of `on` is "rest".
        **parameters
            Those of the class.

        Returns
        -------
        AverageRateRatio
            Ready for :meth:`summary`.
        """
        ends = [np.inf if end == "rest" else end for end in on]
        if ends[-1:] != [np.inf] or any((np.diff(e, prepend=0) <= 0).any() for e in (ends, list(off))):
            raise ValueError("The windows' ends must be positive and increasing, and the last of on must be 'rest'.")
        given = [*on.values(), *off.values()]
        if not all(np.shape(row) == (3,) and 0 < row[1] <= row[0] <= row[2] < np.inf for row in given):
            raise ValueError("Give each window as (ratio, lower, upper), with 0 < lower <= ratio <= upper.")
        ratio, lower, upper = np.array(given, dtype=float).T
        names = [f"on to {end}" for end in on] + [f"off to {end}" for end in off]
        result = cls(**parameters)
        spread = np.diag((np.log(upper / lower) / (2 * z_value(0.95))) ** 2)
        result._draw(np.array(ends, dtype=float), np.array(list(off), dtype=float), pd.Series(ratio, names), spread)
        result._record([])
        return result

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the average ratio by duration of treatment.

        Estimates use the ratios themselves, and intervals and p-values come from percentiles of the draws.

        Parameters
        ----------
        times : "all" or list of float, optional
            The durations. The default is the longest of ``durations``.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``average_rate_ratio`` and ``probability_below_one`` by duration; then ``break_even_duration``.
        """
        durations, draws = self._averages(times)
        z_value(level)
        tails = [(1 - level) / 2, (1 + level) / 2]
        estimate = self._course.average(self.ratios_.to_numpy(), durations)
        average = result_rows("average_rate_ratio", "course", durations, estimate, np.log(draws).std(axis=0), level)
        average["ci_lower"], average["ci_upper"] = np.quantile(draws, tails, axis=0)
        average["p_value"] = percentile_p_values(draws, np.ones(len(durations)), average["p_value"].to_numpy(), level)
        even = result_rows("break_even_duration", "course", np.nan, self.break_even_)
        even["ci_lower"], even["ci_upper"] = np.quantile(self._course.break_even(self._draws), tails, method="nearest")
        return stack(
            [average, result_rows("probability_below_one", "course", durations, (draws < 1).mean(axis=0)), even]
        )

    def percentiles(self, durations: Times = "all") -> pd.DataFrame:
        """Describe the draws of the average ratio.

        Parameters
        ----------
        durations : "all" or list of float
            The durations.

        Returns
        -------
        DataFrame
            By duration, the 2.5, 25, 50, 75 and 97.5 percentiles, and the share of the draws below 1.
        """
        durations, draws = self._averages(durations)
        values = np.percentile(draws, [2.5, 25, 50, 75, 97.5], axis=0).T
        table = pd.DataFrame(values, pd.Index(durations, name="duration"), ["2.5%", "25%", "median", "75%", "97.5%"])
        return table.assign(probability_below_one=(draws < 1).mean(axis=0))

    def _averages(self, times: Times) -> tuple[Array, Array]:
        check_is_fitted(self)
        durations = chosen_times(times, self._grid, self._grid[-1])
        if (durations <= 0).any():
            raise ValueError("Durations must be positive.")
        return durations, self._course.average(self._draws, durations)

    def _fit(self, table: Table, sample_weight: Any) -> None:
        self.model_ = PoissonRateRatio(self.formula, cluster=self.cluster, cause=self.cause, **self._column_names())
        self._fit_inner("model", self.model_, table.frame, sample_weight=sample_weight)
        self._read_model(self.model_)

    def _facts(self) -> dict[str, Any]:
        # It shows no count, and its averages mix every window.
        unchanging = copy.copy(self)
        return {
            "percentiles": unchanging.percentiles,
            "break_even": self.break_even_,
            "people_with_events": np.zeros(0),
        }

    def _read_model(self, model: PoissonRateRatio) -> None:
        check_is_fitted(model)
        on, on_labels = _windows_of(model, "on")
        off, off_labels = _windows_of(model, "off")
        labels = on_labels + off_labels
        columns = _columns_of(model, labels)
        # The last window off treatment is the reference, whichever the model had.
        contrast = columns[:-1] - columns[-1]
        events = model.rates_["events"].loc[labels].to_numpy()
        is_collinear = np.abs(contrast)[:, ~model._solution.kept].any()
        if events[-1] == 0 or is_collinear or not model._solution.determines(contrast[events[:-1] > 0]).all():
            raise ValueError(
                f"The windows cannot be compared with {labels[-1]!r}: it has no events, or one is collinear or "
                "separated."
            )
        # A window without events has ratio zero, and the fit has warned of it.
        ratios = np.exp(contrast @ model._solution.coef) * (events[:-1] > 0)
        contrast[events[:-1] == 0] = 0
        covariance = contrast @ model.covariance_.fillna(0).to_numpy() @ contrast.T
        self._draw(on, off[:-1], pd.Series(ratios, labels[:-1]), covariance)

    def _draw(self, on: Array, off: Array, ratios: pd.Series, covariance: Array) -> None:
        check_positive("unit", self.unit)
        check_positive("n_draws", self.n_draws, whole=True)
        self._course = _Course(on / self.unit, off / self.unit)
        self.ratios_ = ratios.rename("rate_ratio")
        rng = np.random.default_rng(self.random_state)
        noise = rng.multivariate_normal(
            np.zeros(len(ratios)), covariance, self.n_draws, check_valid="ignore", method="eigh"
        )
        self._draws = ratios.to_numpy() * np.exp(noise)
        self.break_even_ = float(self._course.break_even(ratios.to_numpy()[None])[0])
        step = np.append(on[:-1], off).max(initial=0) / self.unit / 4 or 1.0
        self._grid = (
            np.arange(1, 105) * step if self.durations is None else np.sort(np.array(self.durations, dtype=float))
        )


def _windows_of(model: PoissonRateRatio, state: str) -> tuple[Array, list[Any]]:
    """The ends and labels of the model's windows in this state, in order. They must cover all time."""
    windows = getattr(model, "_windows", {})
    labels = sorted((label for label in windows if windows[label].state == state), key=windows.__getitem__)
    starts = [windows[label].after for label in labels]
    ends = [windows[label].until for label in labels]
    if [*starts, np.inf] != [0, *ends]:
        levels = model.rates_.index if hasattr(model, "rates_") else []
        raise ValueError(
            "The model's first term must be RiskWindowSplitter's window, with time in every window on and "
            f"off treatment. It has {listing(levels) or 'none'}."
        )
    return np.array(ends), labels


def _columns_of(model: PoissonRateRatio, labels: list[Any]) -> Array:
    """For each window, 1 in the model column that is its own. The model's reference has none."""
    terms = model._ratios.term_of
    exposure = model._ratios.exposure
    if any(terms[exposure][0] in term.split(":") for term in terms[~exposure]):
        raise ValueError("The windows must not interact with other terms. Fit each subgroup on its own.")
    is_own = [[name.endswith(f"[T.{label}]") for name in model._names] for label in labels]
    return np.array(is_own, dtype=float) * exposure
