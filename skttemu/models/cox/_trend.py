"""A trend in use over follow-up, which biases a comparison within people on a clock that restarts at each event.

A person's later sub-periods are less often ended by an event, since follow-up ends first. So whatever grows over
follow-up seems to protect.
"""

from dataclasses import replace

import numpy as np

from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.types import Array
from skttemu._numerics.newton import Solution

from ._problem import CoxProblem

_ERRORS_OF_A_TREND = 4.0
_SHIFT_THAT_MATTERS = 0.04  # of the log hazard ratio


def check_trend(problem: CoxProblem, solution: Solution, exposure: Array, follow_up_start: Array) -> None:
    """`exposure` marks its columns. Warn if use has a trend, and a term of follow-up time moves its estimate."""
    rows = problem.sets.rows
    stratum = problem.stratum[rows]
    length = (problem.intervals.stop - problem.intervals.start)[rows]
    begun = follow_up_start[rows]

    def within(values: Array) -> Array:
        return values - (np.bincount(stratum, length * values) / np.bincount(stratum, length).clip(1e-300))[stratum]

    columns = np.flatnonzero(exposure & solution.kept)
    if not len(columns) or solution.infinite.any():
        return
    time = length * within(begun + length / 2)
    slopes = np.array([np.bincount(stratum, time * problem.X[:, column]) for column in columns])
    if not (np.abs(slopes.sum(axis=1)) > _ERRORS_OF_A_TREND * np.linalg.norm(slopes, axis=1)).any():
        return
    with_time = replace(problem, X=np.column_stack([problem.X, within(begun) / (np.ptp(begun) or 1)]))
    adjusted = with_time.solve(problem.weights, start=np.append(solution.coef, 0.0))[1]
    shifts = np.abs(adjusted.coef - np.append(solution.coef, 0.0))[columns]
    worst = columns[shifts.argmax()]
    if shifts.max() > max(_SHIFT_THAT_MATTERS, np.sqrt(solution.covariance[worst, worst]) / 2):
        warn(
            f"Use of {problem.names[worst]!r} has a trend over follow-up, which biases a comparison within people. "
            f"With a term for the time of follow-up, its hazard ratio moves from {solution.ratios[worst]:.2f} to "
            f"{adjusted.ratios[worst]:.2f}.",
            BiasWarning,
            remedy="Add follow_up_start to the formula, which removes most of the bias. SelfControlledCaseSeries, with "
            "bands of follow-up from LexisSplitter, removes it all if the rate does not depend on earlier events.",
        )
