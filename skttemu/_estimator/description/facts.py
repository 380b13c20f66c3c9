"""What a fitted step says of itself. Reports, tables and plots read this and nothing else.

A step states its facts as its fit ends, so a later change of its parameters cannot alter them. Each field is either a
*setting*, which says what was done, or an aggregate of the data, which a report under `min_count` withholds unless it
has a rule for it.
"""

# ruff: noqa: RUF009 (a setting is a dataclass field)

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from skttemu._common.types import Array, Columns

MEDIAN = "median follow-up"  # a column of `Arms.endings`


def setting(default: Any = None) -> Any:
    return field(default_factory=lambda: default, metadata={"setting": True})


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """How registers became a table."""

    index: Any = setting()  # the records that make an index date
    outcomes: Mapping[Any, list[Any]] = setting({})  # the records of each; none if the outcome is death
    death_is_event: bool = setting(True)
    treatment: Any = setting()
    covariates: Mapping[str, Any] = setting({})
    registers: list[str] = setting([])
    begins_next_day: bool = setting(False)
    horizon: float | None = setting()
    study_end: Any = setting()
    index_years: Any = None  # the first and the last
    n_with_default: Any = None  # by covariate, the people who at time zero have the value that stands for no record
    attrition: Any = None
    follow_up: Any = None
    contradictions: Any = None


@dataclass(frozen=True, kw_only=True)
class Trials:
    """A sequence of trials."""

    period_length: float = setting()
    eligible_col: str | None = setting()
    washout: float | None = setting()
    sizes: Any = None
    n_people: Any = None
    n_never_eligible: Any = None
    n_followed: Any = None


@dataclass(frozen=True, kw_only=True)
class Arms:
    """How people came into the arms, and how their follow-up ended."""

    method: str = setting()  # "cloning", "matching", or "treatment" for that at time zero
    names: list[Any] = setting([])  # the reference first
    population: str = setting("everyone")
    has_own_weights: bool = setting(False)  # whether the table came with weights
    has_entries: bool = setting(False)  # whether a person may be in it several times
    strategies: Mapping[Any, Any] = setting({})
    grace_period: float | None = setting()
    sustained: bool = setting(True)
    period_length: float | None = setting()
    order: str = setting("")
    horizon: float | None = setting()
    n_entries: Any = None  # the people at time zero, each once for every trial that they enter
    flow: Any = None
    endings: Any = None  # by arm, the number who ended in each way, and the median follow-up
    unmatched: Any = None  # by arm
    propensity: Any = None


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Weights, and the models that were really fitted for them."""

    purpose: str = setting()  # "treatment" or "censoring"
    models: Mapping[str, Any] = setting({})  # by purpose, such as "treatment" or "loss", the formula
    matching: Mapping[str, Any] | None = setting()  # its settings, if the weights are those of matched sets
    is_time_varying: bool = setting(False)  # whether treatment is modelled in every period
    n_kinds_of_loss: int = setting(0)
    learner: Any = setting()
    cv: Any = setting()
    is_stabilised: bool = setting(False)
    truncate: float | None = setting()
    is_pooled: bool = setting(False)
    has_rates: bool = setting(False)
    has_instants: bool = setting(False)
    summary: Any = None
    baseline: Any = None  # the covariates at time zero, arms together
    by_arm: Any = None  # the same by arm, where the balance is judged
    balance: Any = None
    coefficients: Any = None
    censoring: Any = None
    totals: Any = None
    endings: Any = None  # those of `Arms`, with the kinds of loss that this step knows


@dataclass(frozen=True, kw_only=True)
class Model:
    """A final step. One that a report does not know by its `design` may give its own `method` and `assumptions`."""

    name: str = setting("")
    design: str = setting("")
    method: str = setting("")
    assumptions: str = setting("")
    settings: Mapping[str, Any] = setting({})
    terms: Columns | None = setting()  # the covariates, whether they were named or implied
    variables: list[Any] = setting([])  # the columns that those read
    n_terms: int = setting(1)  # the coefficients that its results are
    exposure: str = setting("")  # the term that a regression is for
    reference_levels: Mapping[str, Any] = setting({})
    group: Any = setting("arm")  # the column whose levels have curves
    cause: Any = setting()
    competes: bool = setting(False)  # whether other causes stay present
    causes_of_events: list[Any] = setting([])
    causes_of_censoring: list[Any] = setting([])
    cluster: Columns | None = setting()
    is_weighted: bool = setting(False)
    has_entries: bool = setting(False)  # whether a person may be in it several times
    period_ends: Any = setting()  # the only times at which its curves are estimated
    origin: float | None = setting()  # of curves that have a step at each event
    has_steps: bool = setting(False)  # whether its results over time show single events
    rate_unit: float | None = setting()
    is_suppressed_to: int = setting(0)  # the `min_count` that it has applied itself
    horizon: float = setting(float("nan"))  # the last time of its curves

    n_people: Any = None
    n_events: Any = None
    events: pd.DataFrame | None = None  # by arm, or outcome and arm: the `events`, and the `people` who have them
    term_events: pd.DataFrame | None = None  # of a regression: those `with` each 0/1 term, and `without` it
    people_with_events: Array | None = None  # in every group that an estimate rests on; None if that is not known
    counts: Mapping[str, Any] | None = None  # what the estimates rest on
    totals: Any = None
    rates: Any = None
    tests: Any = None
    by_arm: Any = None  # its covariates at time zero
    at_risk: Callable[..., pd.DataFrame] | None = None
    last_times: Mapping[Any, float] | None = None  # by group
    deaths: Any = None  # of the diagnosed, by cause
    diagnosed: Any = None  # by age
    cause_curves: Callable[[float], pd.DataFrame] | None = None
    percentiles: Callable[..., pd.DataFrame] | None = None
    break_even: float | None = None
    troubled: Mapping[str, list[str]] | None = None  # a scan's disorders that failed or warned


Facts = Cohort | Trials | Arms | Weights | Model


@dataclass(frozen=True, kw_only=True)
class Resamples:
    ci: str = setting()
    n_resamples: int = setting()
    drawn_col: str | None = setting()  # None if people were drawn
    has_statistic: bool = setting(False)
    seed: int = setting()
    n_failed: Any = None
    warned: Any = None  # by kind of warning, the number of replicates


@dataclass(frozen=True, kw_only=True)
class Imputations:
    n_imputations: int = setting()
    imputer: Any = setting()
    are_given: bool = setting(False)  # whether the tables were imputed elsewhere
    seed: int = setting()
    auxiliary: tuple[Any, ...] = setting(())
    n_missing: Any = None  # by covariate


@dataclass(frozen=True, kw_only=True)
class Subgroups:
    counts: Any = None
    balance: Any = None
    heterogeneity: Any = None  # a function of the times
    common_times: Callable[[Any], Any] = setting()  # from the times that are asked for, those at which all are compared


@dataclass(frozen=True, kw_only=True)
class Grid:
    settings: pd.DataFrame = setting()
    foreign: frozenset[str] = setting()  # the parameters of other libraries' steps, which may hold data
    seed: int | None = setting()
