"""Conditional logistic regression for case-crossover and matched sets."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skttemu._common.arguments import as_list, check_choice
from skttemu._common.runs import Runs
from skttemu._common.types import Array, Columns, Times
from skttemu._estimator.refitting import Refit, RefitFromRows
from skttemu._estimator.regression import RegressionModel, advise_cluster, needs_cluster, sandwich
from skttemu._estimator.resampling import Resampling, row_positions
from skttemu._estimator.results.estimates import Estimate, summary_table
from skttemu._numerics.newton import Solution
from skttemu._table.columns import OF_CASE_COL, SET_COL
from skttemu._table.table import Table

from ._matched_sets import MatchedSets
from ._strata import drawn_col, named_columns


class CaseCrossoverCLR(RegressionModel):
    r"""Conditional logistic regression, by the exact likelihood.

    A set :math:`R` whose cases are :math:`D` contributes

    .. math::

        \frac{\exp \sum_{i \in D} x_i'\beta}{\sum_{S \subseteq R,\, |S| = |D|} \exp \sum_{i \in S} x_i'\beta}.

    The exposure is the ``treatment`` term, or else the first.

    The likelihood takes a person's dates as exchangeable. With several control dates and an exposure that lasts, they
    are not, and the odds ratio can be biased away from 1. The Mantel-Haenszel odds ratio needs only that exposure has
    no time trend, so :meth:`summary` gives it too. It is :math:`\sum (ad / n) / \sum (bc / n)` over the sets'
    two-by-two tables.

    With ``kubota``, each term of the likelihood is multiplied by :math:`1 / m_0` for an unexposed date and
    :math:`\pi / m_1` for an exposed one. Here :math:`m_0` and :math:`m_1` count the set's unexposed and exposed dates,
    and :math:`\pi` is the mean :math:`m_1` of sets whose case date is unexposed over the mean :math:`m_0` of the
    others.

    With time controls, the exposure's log odds ratio is :math:`\gamma` in their sets and :math:`\gamma + \beta` in the
    cases'. The exposure's term gives :math:`\beta`, and a term that ends in ``(trend)`` gives :math:`\gamma`. So it is
    with each covariate. The Mantel-Haenszel odds ratio is likewise that of the cases over that of the time controls.

    Parameters
    ----------
    formula : str or list of str
        The exposure and the time-varying covariates.
    strata : str or list of str
        The matched sets, by default each person's rows. With recurrent events use the sampler's ``"case_set"``,
        and ``cluster="id"``.
    cluster : str or list of str, optional
        Make ``covariance_`` robust to dependence within these groups of sets.
    kubota : bool
        Use the weights for an exposure that lasts. Sets whose exposure never changes then count for nothing. The
        standard errors take the weights as known; :class:`Bootstrap` refits them.
    case_col : str, optional
        A column that is 1 in the sets of cases and 0 in those of time controls, as the sampler writes it. ``event``
        then marks the index date of both.
    id_col, event_col, weight_col : str
        The table's own names for the standard columns. A weight must be the same throughout its set.

    Attributes
    ----------
    coef_, covariance_, model_covariance_ : Series, DataFrame, DataFrame
        Log odds ratios, NaN for a column that is aliased or constant within sets, and their covariance.
    log_likelihood_, null_log_likelihood_ : float
        At the estimate, and at zero.
    sets_ : Series
        The number of sets, of cases, and of sets that carry information. For a 0/1 exposure, also the
        discordant sets with an exposed case and an unexposed control, and the reverse.

    References
    ----------
    Maclure M. The case-crossover design: a method for studying transient effects on the risk of acute events. Am J
    Epidemiol 1991;133:144-153.

    Suissa S. The case-time-control design. Epidemiology 1995;6:248-253.

    Kubota K, Kelly TL, Sato T, Pratt N, Roughead E, Yamaguchi T. A novel weighting method to remove bias from
    within-subject exposure dependency in case-crossover studies. BMC Med Res Methodol 2021;21:214.

    Vines SK, Farrington CP. Within-subject exposure dependency in case-crossover studies. Stat Med 2001.
    doi:10.1002/sim.960.

    Robins J, Breslow N, Greenland S. Estimators of the Mantel-Haenszel variance consistent in both sparse data and
    large-strata limiting models. Biometrics 1986;42:311-323.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import CaseCrossoverCLR
    >>> pairs = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "event": [1, 0] * 3, "treatment": [1, 0, 1, 0, 0, 1]})
    >>> CaseCrossoverCLR("treatment").fit(pairs).summary()["estimate"].round(6).tolist()
    [2.0, 2.0]
    """

    stop_col = None

    _design = "case-crossover"

    def __init__(
        self,
        formula: Columns,
        *,
        strata: Columns = "id",
        cluster: Columns | None = None,
        kubota: bool = False,
        case_col: str | None = OF_CASE_COL,
        id_col: str | None = "id",
        event_col: str = "event",
        weight_col: str | None = "sample_weight",
    ) -> None:
        self.formula = formula
        self.strata = strata
        self.cluster = cluster
        self.kubota = kubota
        self.case_col = case_col
        self.id_col = id_col
        self.event_col = event_col
        self.weight_col = weight_col

    def summary(self, times: Times = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the odds ratios, with Wald confidence intervals.

        With one case per set, or with ``cluster``, the Mantel-Haenszel intervals allow for dependence between a
        person's dates.

        Parameters
        ----------
        times : None
            Ignored, since nothing here depends on time.
        level : float
            The level of the confidence intervals.

        Returns
        -------
        DataFrame
            ``odds_ratio`` by term; the exposure's ``crude_odds_ratio``, if there are other terms; and its
            ``mantel_haenszel_odds_ratio``, if it is 0 or 1.
        """
        check_is_fitted(self)
        advise_cluster(self._needs_cluster)
        return summary_table(self._estimates(times), level)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the conditional log likelihood at the fitted coefficients.

        Parameters
        ----------
        X : DataFrame or array
            A table, or features, as in :meth:`fit`.
        y : structured array, optional
            As in :meth:`fit`.
        sample_weight : array, optional
            It multiplies the table's weight column.

        Returns
        -------
        float
            The log likelihood per weighted set.
        """
        check_is_fitted(self)
        sets = self._read(self._table(X, y), sample_weight)
        return float(sets.evaluate(self._solution.coef, sets.weights)[0] / sets.weights.sum())

    def _estimates(self, times: Times) -> list[Estimate]:
        return self._ratios.estimates()

    def _refit(self, table: Table, resampling: Resampling) -> Refit | None:
        if resampling.reweighted:  # an earlier step's weights need not be one per set
            return None
        sets = self._read(table, None)
        position = row_positions(table, self._drawn_col(table.frame), resampling)
        return RefitFromRows(sets.replicate, position[sets.rows[sets.runs.first]], sets.weights)

    def _strata(self, table: Table) -> list[Any]:
        """A time control may be drawn for several cases, and be a case later, so each draw is a set."""
        is_sampled = {OF_CASE_COL, SET_COL} <= set(table.frame.columns)
        return named_columns(self.strata, table) + [SET_COL] * is_sampled

    def _drawn_col(self, X: pd.DataFrame) -> str | None:
        table = Table(X, self.id_col)
        return drawn_col(table, self._strata(table), named_columns(self.cluster, table))

    def _read(self, table: Table, sample_weight: Any, owner_col: str | None = None) -> MatchedSets:
        """Rows with different values of `owner_col` are in different sets."""
        stratum = table.groups(list(dict.fromkeys(self._strata(table) + as_list(owner_col))))[0]
        rows = np.argsort(stratum, kind="stable")
        runs = Runs(stratum[rows])
        weights = table.weights(self.weight_col, sample_weight)[rows]
        table.reject(
            weights != runs.spread(weights[runs.first]), self.weight_col, "a weight unlike that of the rest of its set",
            "Give each set one weight.", rows,
        )  # fmt: skip
        X, names = self._formula.matrix(table, rows)
        terms = self._formula.term_of
        if not terms:
            raise ValueError("The formula has no terms. Name the exposure, as in 'treatment'.")
        exposure = np.array(terms) == ("treatment" if "treatment" in terms else terms[0])
        is_binary = self._learn("binary", lambda: exposure.sum() == 1 and np.isin(X[:, exposure], [0, 1]).all())
        exposed = X[:, exposure.argmax()].copy() if is_binary else None
        X -= runs.spread(X[runs.first])
        case = table.flags(self.event_col)[rows]
        sets = MatchedSets(rows, runs, names, X, case, weights[runs.first], exposure, exposed, self.kubota)
        if self.kubota and (exposed is None or np.add.reduceat(case * 1, runs.first).max() > 1):
            raise ValueError("kubota=True needs a 0/1 exposure, and one case date in each set.")
        case_col = table.optional(self.case_col, OF_CASE_COL)
        if case_col is None:
            return sets
        of_case = table.flags(case_col)[rows]
        table.reject(
            of_case != runs.spread(of_case[runs.first]), case_col, "a value unlike that of the rest of its set",
            "It is 1 on all of a case's dates, and 0 on all of a time control's.", rows,
        )  # fmt: skip
        if of_case.all() or not of_case.any():
            raise ValueError(f"Column {case_col!r} must be 1 for some sets, the cases', and 0 for time controls'.")
        return sets.with_time_controls(of_case[runs.first])

    def _fit(self, table: Table, sample_weight: Any) -> None:
        if not as_list(self.strata):
            raise ValueError("strata must name the column of matched sets.")
        check_choice("kubota", self.kubota, [False, True])
        self._formula = self._choose_formula(*as_list(self.strata), self.case_col)
        self._check_once(self._check_clusters, table)
        # What is drawn holds whole sets, so this splits none of the user's. In a resample, it keeps copies apart.
        sets = self._read(table, sample_weight, self._learn("drawn column", lambda: self._drawn_col(table.frame)))
        if not sets.is_mixed().any():
            raise ValueError(
                f"No set has both a case and a control. Check strata={self.strata!r} and the event column."
            )
        self._ratios = sets.solve(sets.weights)
        self._ratios.adjusted.warn(sets.names, "the conditional logistic model")
        self._add_errors(table, sets)
        self._publish(sets.names, self._ratios.adjusted, self._ratios.covariance)
        self._needs_cluster = self.cluster is None and needs_cluster(table, sets.weights)
        self.null_log_likelihood_ = sets.evaluate(np.zeros(len(sets.names)), sets.weights)[0]
        self.sets_ = sets.counts()
        is_real_case = sets.case if sets.of_case is None else sets.case & sets.runs.spread(sets.of_case)
        self._check_once(self._count_events, table, sets.rows, is_real_case * 1)

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts() | {"counts": self.sets_.to_dict()}
        if facts["people_with_events"] is not None:
            facts["people_with_events"] = np.append(facts["people_with_events"], self.sets_)
        return facts

    def _check_clusters(self, table: Table) -> None:
        if self.cluster is not None:
            stratum = table.groups(self._strata(table))[0]
            cluster = table.groups(named_columns(self.cluster, table))[0]
            first_row = np.unique(stratum, return_index=True)[1]
            table.reject(
                cluster != cluster[first_row][stratum], self.cluster, "a cluster unlike that of the rest of its set",
                "Clusters must hold whole sets.",
            )  # fmt: skip

    def _add_errors(self, table: Table, sets: MatchedSets) -> None:
        ratios = self._ratios
        cluster = None
        if self.cluster is not None:
            cluster = table.groups(named_columns(self.cluster, table))[0][sets.rows[sets.runs.first]]

        def covariance(solution: Solution, columns: Array) -> Array:
            if cluster is None:
                return solution.covariance
            coef = np.zeros(len(columns))
            coef[columns] = solution.coef
            scores = sets.evaluate(coef, sets.weights)[1][:, columns]
            return sandwich(solution.covariance, scores, cluster, cluster.max() + 1)

        ratios.covariance = covariance(ratios.adjusted, np.ones(len(sets.names), bool))
        if ratios.crude is not None:
            ratios.crude_covariance = covariance(ratios.crude, sets.exposure)
        if ratios.pooled is not None:
            ratios.pooled_error = sets.mantel_haenszel_error(cluster)
