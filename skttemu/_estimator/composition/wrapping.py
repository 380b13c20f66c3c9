"""What a wrapper may ask of the estimator within it, be that a model, a Pipeline or another wrapper.

A wrapper asks through the functions here, and answers through the methods of `Wrapper`. So none needs to know another.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.exceptions import Raised, collect_warnings
from skttemu._common.types import Array, Times
from skttemu._estimator.base import Estimator
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.fitting import all_or_nothing
from skttemu._estimator.resampling import ChoosesWhatIsDrawn, seed_entropy
from skttemu._table.frames import collected

from .steps import fingerprint, fit_transform, fresh_copy, pipelines_in, steps_of, summary_of, with_steps


@dataclass(frozen=True)
class WholeCohort:
    """The table of which a subgroup has these `rows`."""

    X: pd.DataFrame
    y: Any
    rows: Array
    fits: dict[Any, Any] = field(default_factory=dict)  # of its last steps to all of it, by analysis

    def narrowed(self, rows: Array) -> "WholeCohort":
        return replace(self, rows=self.rows[rows])


@dataclass(frozen=True)
class Heritage:
    """What a fit takes over from the wrappers around it."""

    full_fit: Any = None  # in a bootstrap replicate, the same estimator fitted to the full data
    origin: Array | None = None  # the replicate's person i is a copy of the full data's person origin[i]
    cohort: WholeCohort | None = None


@dataclass
class Results:
    """A result table and, if it was bootstrapped, a row of `replicates` for each draw and the kind of interval."""

    table: pd.DataFrame
    replicates: Array | None = None
    ci: str = "normal"


@dataclass
class Fit:
    """One of several fits. It has an estimator or an error."""

    number: int
    estimator: Any
    error: str | None
    warnings: list[Raised]


class Wrapper(BaseEstimator):
    estimator: Any
    _heritage = Heritage()
    # Optional: a static method that fits several copies at once, sharing work. It takes them, X, y, n_jobs, progress.
    _fit_together: Callable[..., Iterator[Fit]] | None = None

    def _fit(self, X: Any, y: Any, raised: list[Raised]) -> None:
        """`raised` gathers the fit's warnings."""
        raise NotImplementedError

    def _parts(self) -> Mapping[Any, Any]:
        """The fitted estimators within, under the keys that `_new_part` had."""
        raise NotImplementedError

    def _results(self, times: Times, level: float) -> Results:
        raise NotImplementedError

    def __skttemu_analysis__(self) -> Analysis:
        raise NotImplementedError

    def _variants(self) -> list[Any]:
        """The unfitted estimators that it will fit."""
        return [self.estimator]

    def _fit_whole(self, X: Any, y: Any) -> Self:
        if any(name.endswith("__folder") and path is not None for name, path in self.get_params().items()):
            raise ValueError(
                f"A folder keeps one bootstrap, but {type(self).__name__} would fit several. Put the Bootstrap "
                "with the folder outermost, or leave out folder."
            )
        with all_or_nothing(self) as raised:
            self._fit(collected(X), y, raised)
        return self

    def _new_part(self, key: Any, template: Any, cohort: WholeCohort | None = None) -> Any:
        """An unfitted copy of `template`, which has this wrapper's heritage."""
        own = self._heritage
        full_fit = None if own.full_fit is None else own.full_fit._parts().get(key)
        return with_heritage(template, Heritage(full_fit, own.origin, cohort or own.cohort))

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        copy._heritage = self._heritage
        return copy

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if any(name.endswith("_") for name in state):  # it is fitted, and must not carry the cohort about
            state.pop("_heritage", None)
        return state


def with_heritage(template: Any, heritage: Heritage) -> Any:
    """An unfitted copy. A replicate keeps the full data's knots, levels and order; a subgroup, the cohort's scales."""
    estimator = fresh_copy(template)
    steps = steps_of(estimator)
    if heritage.full_fit is not None:
        for pipeline in pipelines_in(estimator):
            pipeline.set_params(memory=None, verbose=False)
    # From the end, since a replicate of registers lacks the steps that built the table.
    full_steps = steps_of(heritage.full_fit)[-len(steps) :] or [None] * len(steps)
    for step, full in zip(steps, full_steps, strict=True):
        if isinstance(step, Wrapper):
            step._heritage = Heritage(full, heritage.origin, heritage.cohort if len(steps) == 1 else None)
        elif isinstance(step, Estimator) and full is not None and heritage.origin is not None:
            step._follow(full, heritage.origin)
        elif isinstance(step, Estimator) and step is steps[-1] and heritage.cohort and step._has_scaled_terms():
            step._scale_as(_fit_to_cohort(template, heritage.cohort))
    return estimator


def _fit_to_cohort(template: Any, cohort: WholeCohort) -> Any:
    key = fingerprint(template)
    if key not in cohort.fits:
        with collect_warnings():  # the subgroups give their own
            cohort.fits[key] = steps_of(fresh_copy(template).fit(cohort.X, cohort.y))[-1]
    return cohort.fits[key]


def analyses_in(estimator: Any, *, fitted: bool) -> list[list[Any]]:
    """The steps of each plain analysis, with every wrapper opened."""
    *earlier, last = steps_of(estimator)
    if not isinstance(last, Wrapper):
        return [[*earlier, last]]
    inner = last._parts().values() if fitted else last._variants()
    return [[*earlier, *steps] for each in inner for steps in analyses_in(each, fitted=fitted)]


def wrappers_in(estimator: Any) -> Iterator[Wrapper]:
    """The unfitted ones, from the outside in."""
    last = steps_of(estimator)[-1]
    while isinstance(last, Wrapper):
        yield last
        last = steps_of(last.estimator)[-1]


def first_to_read_ids(steps: list[Any]) -> Any:
    return next((step for step in steps if hasattr(step, "id_col")), None)


def own_id_col(estimator: Any, X: pd.DataFrame) -> str | None:
    """The column that the estimator takes for people, if the table has it."""
    step = first_to_read_ids(analyses_in(estimator, fitted=False)[0])
    name = "id" if step is None else step.id_col
    if isinstance(step, ChoosesWhatIsDrawn):
        name = step._drawn_col(X)
    return name if name in X.columns else None


def fix_seeds(estimator: Any) -> int | None:
    """Give each wrapper that draws at random a definite seed, so that its copies draw alike. Returns the first."""
    seeds = []
    for wrapper in wrappers_in(estimator):
        given = wrapper.get_params(deep=False)
        if "random_state" in given:
            seeds.append(seed_entropy(given["random_state"]))
            wrapper.set_params(random_state=seeds[-1])
    return seeds[0] if seeds else None


def with_own_seeds(estimator: Any, seed: np.random.SeedSequence) -> Any:
    """Give each wrapper that draws at random a seed made from `seed` and its own, so that copies draw differently."""
    for wrapper in wrappers_in(estimator):
        given = wrapper.get_params(deep=False)
        if "random_state" in given:
            own = 0 if given["random_state"] is None else seed_entropy(given["random_state"])
            wrapper.set_params(random_state=int(np.random.default_rng([own, *seed.generate_state(2)]).integers(2**31)))
    return estimator


def full_name(estimator: Any, parameter: str) -> str:
    """A parameter's name, with the prefixes that were left out for the wrappers around it."""
    if not isinstance(estimator, Wrapper) or parameter.split("__")[0] in estimator.get_params(deep=False):
        return parameter
    return f"estimator__{full_name(estimator.estimator, parameter)}"


def results_of(fitted: Any, times: Times, level: float = 0.95) -> Results:
    last = steps_of(fitted)[-1]
    return last._results(times, level) if isinstance(last, Wrapper) else Results(summary_of(fitted, times, level))


def side_by_side(table: pd.DataFrame, parts: list[Results]) -> Results:
    """`table` has the parts' rows, one after another. Their replicates are kept if they go together."""
    replicates = [part.replicates for part in parts if part.replicates is not None]
    if len(replicates) < len(parts) or len({len(each) for each in replicates}) != 1:
        return Results(table)
    return Results(table, np.hstack(replicates), parts[0].ci)


def fitter_of_copies(estimator: Any) -> Callable[..., Iterator[Fit]] | None:
    """The estimator's own way to fit several settings of itself at once, if it has one."""
    return estimator._fit_together if isinstance(estimator, Wrapper) else None


def without_builder(estimator: Any) -> tuple[list[Any], Any]:
    """The unfitted steps that make a table of raw registers, and the estimator with "passthrough" in their place."""
    builders = [_builders(steps) for steps in analyses_in(estimator, fitted=False)]
    if len(builders) > 1 and len({fingerprint(own) for own in builders}) > 1:
        raise ValueError(
            "The settings build different cohorts from the registers, so there is no one table to resample or divide. "
            "Make SensitivityAnalysis the outermost wrapper."
        )
    return [fresh_copy(step) for step in builders[0]], _without_first(fresh_copy(estimator), len(builders[0]))


def without_matching(estimator: Any) -> tuple[list[Any], Any]:
    """The same for the steps up to a matcher, if it has one. To match each resample afresh is not valid."""
    steps = steps_of(estimator)
    count = max((k + 1 for k, step in enumerate(steps) if getattr(step, "_matches", False)), default=0)
    if not count and any(
        getattr(step, "_matches", False) for own in analyses_in(estimator, fitted=False) for step in own
    ):
        raise ValueError(
            "The matching is inside another wrapper, so there is no one table of matched sets to draw from. Put "
            "Bootstrap directly around the Pipeline, and the other wrappers around that."
        )
    if not count:
        return [], estimator
    return [fresh_copy(step) for step in steps[:count]], _without_first(fresh_copy(estimator), count)


def _builders(steps: list[Any]) -> list[Any]:
    if len(steps) < 2:
        raise ValueError("Raw registers need a Pipeline that begins with a CohortBuilder.")
    return steps[: 1 + max((k for k, step in enumerate(steps) if getattr(step, "_reads_registers", False)), default=0)]


def _without_first(estimator: Any, count: int) -> Any:
    steps = steps_of(estimator)
    if isinstance(steps[-1], Wrapper) and count >= len(steps):
        steps[-1].set_params(estimator=_without_first(steps[-1].estimator, count - len(steps) + 1))
        count = len(steps) - 1
    return with_steps(estimator, iter(["passthrough"] * count + steps[count:]))


def built_table(builders: list[Any], registers: Any) -> Any:
    for step in builders:
        registers = fit_transform(step, registers, None)
    return registers


def check_can_be_divided(estimator: Any) -> None:
    """For a wrapper that fits to some of the rows."""
    for step in analyses_in(estimator, fitted=False)[0]:
        if getattr(step, "_takes_two_tables", False):
            raise ValueError(
                f"{type(step).__name__} takes two tables, so a wrapper cannot choose its rows. It has intervals of its "
                "own; for a subgroup, fit it to those people and their diagnoses."
            )
