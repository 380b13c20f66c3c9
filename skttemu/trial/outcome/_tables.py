"""The tables that a fitted outcome model shows."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.types import Array
from skttemu._estimator.description.small_counts import events_and_people

from ._covariates import BaselineCovariates
from ._design import ArmTimeColumns
from ._fits import HazardFit
from ._problem import HazardProblem
from ._rows import OutcomeRows


def coefficient_tables(
    columns: ArmTimeColumns, covariates: BaselineCovariates, interact: bool, fit: HazardFit, covariance: Array
) -> tuple[pd.Series, pd.DataFrame]:
    """One model's coefficients and their covariance, for the user's columns and not the centred ones."""
    matrix, names = columns.matrix(interact)
    names = names + covariates.names
    uncentre = np.eye(len(covariance))
    uncentre[: columns.n_intercepts(interact), matrix.shape[1] :] = -np.asarray(covariates.centre)
    known = np.where(fit.solution.kept, 1.0, np.nan)
    coef = pd.Series(uncentre @ fit.solution.coef * known, names)
    covariance = uncentre @ covariance @ uncentre.T * np.outer(known, known)
    # The arm's own term in the formula repeats the model's, and has no coefficient.
    shown = ~pd.Index(names).duplicated()
    return coef[shown], pd.DataFrame(covariance, names, names).loc[shown, shown]


def totals_by_outcome(
    rows: OutcomeRows, problem: HazardProblem, arms: pd.Index, counts: dict[Any, pd.DataFrame]
) -> dict[Any, pd.DataFrame]:
    """By arm: rows at risk, and crude and weighted events and person-time. `counts` are from `events_by_outcome`."""
    at_risk = rows.weights > 0
    event_row = problem.cells.event_row
    time = rows.periods.stop - rows.periods.start
    edges = np.searchsorted(rows.arm, np.arange(len(arms) + 1))
    of_arm = [slice(first, end) for first, end in pairwise(edges)]

    common = pd.DataFrame({"rows": [np.count_nonzero(at_risk[arm]) for arm in of_arm]}, index=arms)
    common["person_time"] = [time[arm].sum(where=at_risk[arm]) for arm in of_arm]
    event_time = time[event_row]
    totals = {}
    for name, outcome in problem.outcomes.items():
        events = event_row[outcome.chosen]
        time[event_row] = event_time * outcome.time_factor
        totals[name] = common.assign(
            weighted_person_time=[outcome.weights[arm] @ time[arm] for arm in of_arm],
            events=counts[name]["events"].to_numpy(),
            weighted_events=np.bincount(rows.arm[events], outcome.weights[events], len(arms)),
        )
    return totals


def events_by_outcome(rows: OutcomeRows, problem: HazardProblem, arms: pd.Index) -> dict[Any, pd.DataFrame]:
    event_row = problem.cells.event_row
    arm = rows.arm[event_row]
    person = rows.table.person_of(rows.periods.timeline[event_row])
    counted = {name: outcome.chosen & (rows.weights[event_row] > 0) for name, outcome in problem.outcomes.items()}
    return {outcome: events_and_people(arm[own], person[own], arms) for outcome, own in counted.items()}
