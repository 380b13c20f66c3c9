"""Imputing, fitting and pooling."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_positive, listing
from skttemu._common.exceptions import Raised, VarianceWarning, collect_warnings, error_text, warn
from skttemu._common.types import Columns, Times
from skttemu._estimator.composition.parallel import run_tasks
from skttemu._estimator.composition.steps import fresh_copy, summary_of
from skttemu._estimator.composition.wrapping import (
    Fit,
    Results,
    Wrapper,
    analyses_in,
    built_table,
    check_can_be_divided,
    first_to_read_ids,
    with_own_seeds,
    without_builder,
    wrappers_in,
)
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.description.facts import Imputations
from skttemu._estimator.fitting import private_copy
from skttemu._estimator.resampling import seed_entropy
from skttemu._table.frames import take_rows
from skttemu._table.table import Table

from ._chained import imputed
from ._people import People, named_covariates, protected_columns
from ._rubin import pooled

_ROLES = ("id", "start", "stop", "event", "treatment", "cause")


class MultipleImputation(Wrapper):
    r"""Impute missing baseline covariates several times, fit the whole analysis to each table, and pool the results.

    With :math:`m` estimates :math:`Q_i` and their variances :math:`U_i`, Rubin's rules give

    .. math:: \bar Q = \frac1m \sum Q_i, \qquad T = \bar U + \Bigl(1 + \frac1m\Bigr) \operatorname{Var}(Q_i) .

    Ratios and rates are pooled as logarithms, and probabilities on the log-log scale. Intervals use the t distribution
    with Barnard and Rubin's degrees of freedom, where a complete table has as many as its events less its terms.

    A covariate is imputed once for each person, by chained equations, and is assumed to be missing at random. The
    predictors are the analysis's other covariates, treatment, the event and the Nelson-Aalen cumulative hazard. A
    category is drawn by logistic regression, a number that looks normal by linear regression, and any other by
    predictive mean matching. A time, an event or a treatment is never imputed, nor a covariate that changes over time.

    Parameters
    ----------
    estimator : estimator, Pipeline or wrapper
        The analysis. To refit its weights for the standard errors, give a :class:`Bootstrap` of it.
    n_imputations : int
        The number of completed tables. Use at least the percentage of people who have a missing value.
    imputation_col : str, optional
        Pool tables that were imputed elsewhere and stacked, with their number in this column. As in mice's long format,
        a table numbered 0 that has missing values is the original, and is not fitted.
    random_state : int, optional
        The seed.
    auxiliary : str or list of str, optional
        Further columns that help to predict the missing values, or that a step of your own reads.
    imputer : scikit-learn imputer, optional
        In place of the chained equations, such as ``IterativeImputer(sample_posterior=True)``. It must draw at random.
    n_jobs : int, optional
        The tables to impute and fit at once. Each is dropped after its fit.

    Attributes
    ----------
    estimators_ : list
        The fit to each completed table.
    n_missing_ : Series
        By covariate, the people for whom it is missing. It is empty if the tables were imputed elsewhere.
    seed_ : int
        Passing this as ``random_state`` repeats the run.

    References
    ----------
    White IR, Royston P. Imputing missing covariate values for the Cox model. Stat Med 2009;28:1982-1998.

    van Buuren S, Groothuis-Oudshoorn K. mice: multivariate imputation by chained equations in R. J Stat Softw
    2011;45(3):1-67.

    Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. Biometrika 1999;86:948-955.

    Examples
    --------
    >>> from skttemu import MultipleImputation, StratifiedCox
    >>> from skttemu.datasets import make_trial_cohort
    >>> data = make_trial_cohort(1000, random_state=0).data
    >>> data["age"] = data["age"].mask(data["id"] % 5 == 0)
    >>> MultipleImputation(StratifiedCox("age + frail"), n_imputations=5, random_state=0).fit(data).n_missing_.to_dict()
    {'age': 200, 'frail': 0}
    """

    def __init__(
        self,
        estimator: Any,
        *,
        n_imputations: int = 20,
        imputation_col: str | None = None,
        random_state: Any = None,
        auxiliary: Columns | None = None,
        imputer: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_imputations = n_imputations
        self.imputation_col = imputation_col
        self.random_state = random_state
        self.auxiliary = auxiliary
        self.imputer = imputer
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Impute, and fit each completed table. It is an error if any fit fails.

        Parameters
        ----------
        X : DataFrame or dict of DataFrame
            An interval table, or the registers of a Pipeline that begins with a ``CohortBuilder``.
        y : None
            The outcome must be in the table, since it predicts the missing values.

        Returns
        -------
        self
            The fitted analysis.
        """
        return self._fit_whole(X, y)

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the pooled results.

        Parameters
        ----------
        times : "all" or list of float, optional
            As in the estimator's own summary.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            The estimator's rows, with their ``degrees_of_freedom`` and the fraction of ``missing_information``.
        """
        return self._results(times, level).table

    def _fit(self, X: Any, y: Any, raised: list[Raised]) -> None:
        if y is not None:
            raise ValueError(
                "The outcome must be in the table, as stop and event, since it predicts the missing values."
            )
        check_can_be_divided(self.estimator)
        template = fresh_copy(self.estimator)
        self._builders: list[Any] = []
        if isinstance(X, Mapping):
            self._builders, template = without_builder(template)
            X = built_table(self._builders, X)
        self.seed_ = seed_entropy(self.random_state)
        steps = [step for own in analyses_in(template, fitted=False) for step in own]
        roles = {role: getattr(first_to_read_ids(steps), f"{role}_col", role) for role in _ROLES}
        table = Table(
            X, roles["id"] if roles["id"] in [*X.columns, *getattr(getattr(X, "index", None), "names", [])] else "id"
        )
        covariates = named_covariates([*wrappers_in(template), *steps], table.frame)
        if self.imputation_col is None:
            tables = self._imputed_tables(table, covariates, roles, protected_columns(steps))
        else:
            tables = self._given_tables(table, covariates)
        # With replicates of its own in each table, the Monte Carlo error of the mean variance falls with the tables.
        seeds = np.random.SeedSequence([self.seed_, 1]).spawn(len(tables))
        job = _Fits([with_own_seeds(self._new_part(k, template), seed) for k, seed in enumerate(seeds)], tables)
        options: dict[str, Any] = {"n_jobs": self.n_jobs or 1, "threads": False, "progress": False}
        done = dict(run_tasks(job, range(len(tables)), task_name="imputation", **options))
        self._keep([done[number] for number in range(len(tables))])

    def _imputed_tables(
        self, table: Table, covariates: list[Any], roles: dict[str, Any], protected: set[Any]
    ) -> list[Any]:
        check_positive("n_imputations", self.n_imputations, whole=True)
        if self.n_imputations < 2:
            raise ValueError("n_imputations must be at least 2, or the uncertainty of the imputed values is unknown.")
        clash = protected & set(as_list(self.auxiliary))
        if clash:
            raise ValueError(
                f"{listing(clash)} is a time, an event or a treatment, which is never imputed. Drop it from auxiliary."
            )
        people = People.of(table, list(dict.fromkeys([*covariates, *as_list(self.auxiliary)])), roles)
        self.n_missing_ = people.n_missing
        seeds = np.random.SeedSequence(self.seed_).spawn(self.n_imputations)
        return [partial(_completed, table.frame, people, self.imputer, seed) for seed in seeds]

    def _given_tables(self, table: Table, covariates: list[Any]) -> list[Any]:
        codes, numbers = table.labels(self.imputation_col)
        frame = table.frame.drop(columns=self.imputation_col)
        rows = {number: np.flatnonzero(codes == k) for k, number in enumerate(numbers.tolist())}
        if 0 in rows and take_rows(table.frame, rows[0], covariates).isna().any(axis=None):
            del rows[0]
        if len(rows) < 2:
            raise ValueError(f"Column {self.imputation_col!r} must number two or more completed tables.")
        if len({len(own) for own in rows.values()}) > 1:
            raise ValueError(
                f"The tables that {self.imputation_col!r} numbers differ in size. Each must hold everyone."
            )
        self.n_missing_ = pd.Series(dtype=int, name="missing")
        return [partial(take_rows, frame, own) for own in rows.values()]

    def _keep(self, fits: list[Fit]) -> None:
        failed = [fit for fit in fits if fit.error is not None]
        if failed:
            raise ValueError(
                f"The fit failed in {len(failed)} of {len(fits)} completed tables, first with {failed[0].error}"
            )
        self.estimators_ = [fit.estimator for fit in fits]
        _warn_once([fit.warnings for fit in fits])
        self._facts = Imputations(
            n_imputations=len(fits), imputer=private_copy(self.imputer), are_given=self.imputation_col is not None,
            seed=self.seed_, n_missing=self.n_missing_, auxiliary=tuple(as_list(self.auxiliary)),
        )  # fmt: skip
        with collect_warnings():
            estimates = [summary_of(fitted)["estimate"].to_numpy() for fitted in self.estimators_]
        if (
            self.imputer is not None
            and self.n_missing_.any()
            and all(np.array_equal(estimates[0], each, equal_nan=True) for each in estimates)
        ):
            warn(
                "The imputer gives the same values every time, so the intervals ignore that they are uncertain.",
                VarianceWarning,
                remedy="Leave imputer out, or use one that draws, such as IterativeImputer(sample_posterior=True).",
            )

    def _parts(self) -> Mapping[Any, Any]:
        check_is_fitted(self, "estimators_")
        return dict(enumerate(self.estimators_))

    def _results(self, times: Times, level: float) -> Results:
        check_is_fitted(self, "estimators_")
        tables, raised = [], []
        horizons = {describe(fitted).model.horizon for fitted in self.estimators_} if times is None else set()
        horizons = {time for time in horizons if not np.isnan(time)}
        if len(horizons) > 1:  # as where other people are matched
            times = [min(horizons)]
        for fitted in self.estimators_:
            with collect_warnings() as own:
                tables.append(summary_of(fitted, times))
            raised.append(own)
        _warn_once(raised)
        model = describe(self.estimators_[0]).model
        complete_df = np.inf if model.n_events is None else max(model.n_events - model.n_terms, 1)
        return Results(pooled(tables, complete_df, level))

    def __skttemu_analysis__(self) -> Analysis:
        """Its counts, weights and balance are those of the first completed table."""
        inner = describe(self._parts()[0])
        steps = [*(step for builder in self._builders for step in describe(builder).steps), *inner.steps]
        return Analysis(steps=steps, resamples=inner.resamples, imputations=self._facts)


def _completed(frame: pd.DataFrame, people: People, imputer: Any, seed: np.random.SeedSequence) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, values in imputed(people, imputer, np.random.default_rng(seed)).items():
        completed = pd.Series(np.asarray(values)[people.person], frame.index)
        frame[name] = completed.astype(frame[name].dtype) if isinstance(values, pd.Index) else completed
    return frame


@dataclass
class _Fits:
    """Maps an imputation's number to its fit. The table is made only then, so that few are in memory at once."""

    estimators: list[Any]
    tables: list[Callable[[], pd.DataFrame]]

    def __call__(self, number: int) -> Fit:
        with collect_warnings() as raised:
            try:
                return Fit(number, self.estimators[number].fit(self.tables[number]()), None, raised)
            except Exception as error:
                return Fit(number, None, error_text(error), [])


def _warn_once(raised: list[list[Raised]]) -> None:
    counts = Counter(kind for own in raised for kind in {kind for kind, _ in own})
    for kind, count in counts.items():
        first = next(message for own in raised for each, message in own if each is kind)
        warn(first if count == len(raised) else f"In {count} of {len(raised)} completed tables: {first}", kind)
