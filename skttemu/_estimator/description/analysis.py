"""The facts of a whole analysis, gathered from its steps and wrappers."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from skttemu._common.exceptions import Raised
from skttemu._estimator.composition.steps import steps_of, summary_of, with_steps
from skttemu._estimator.fitting import Step, step_of

from .facts import Arms, Cohort, Facts, Grid, Imputations, Model, Resamples, Subgroups, Trials, Weights

F = TypeVar("F", bound=Facts)


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """A part that was not done is None."""

    summary: Any = None  # it takes the times and the level
    model_summary: Any = None  # the same, apart from any bootstrap
    steps: list[Step] = field(default_factory=list)
    cohort: Cohort | None = None
    trials: Trials | None = None
    arms: Arms | None = None
    treatment_weights: Weights | None = None
    censoring_weights: Weights | None = None
    model: Model = field(default_factory=Model)
    resamples: Resamples | None = None
    imputations: Imputations | None = None
    subgroups: Subgroups | None = None
    grid: Grid | None = None
    parts: Mapping[Any, "Analysis"] = field(default_factory=dict)  # by subgroup or setting
    failures: Mapping[Any, str] = field(default_factory=dict)  # the errors of those that have no part

    @property
    def plain(self) -> list["Analysis"]:
        """Itself or, if it has subgroups or settings, every single fit within it."""
        return [plain for part in self.parts.values() for plain in part.plain] or [self]

    @property
    def is_trial(self) -> bool:
        return (self.arms is not None or self.model.design == "pooled logit") and not self.parts

    @property
    def totals(self) -> pd.DataFrame | None:
        """A trial's events and person-time: those of its outcome if the model keeps them, and else of any cause."""
        if self.model.totals is not None or self.weights is None:
            return self.model.totals
        return self.weights.totals

    @property
    def cloning(self) -> Arms | None:
        return self.arms if self.arms is not None and self.arms.method == "cloning" else None

    @property
    def weights(self) -> Weights | None:
        """The last, which the model gets."""
        return self.censoring_weights or self.treatment_weights

    @property
    def balancing(self) -> Weights | None:
        """Those that are meant to balance the arms. Weights for loss that follow those of treatment are not."""
        return self.treatment_weights or self.censoring_weights

    @property
    def warnings(self) -> list[Raised]:
        return [each for step in self.steps for each in step.warnings]

    @property
    def unknown_steps(self) -> list[str]:
        """The names of those before the model that say nothing of themselves."""
        return [step.name for step in self.steps[:-1] if not step.is_known]


def describe(result: Any) -> Analysis:
    """Of a fitted step, Pipeline or wrapper. A later fit of the same objects leaves it alone."""
    if isinstance(result, Analysis):
        return result
    if isinstance(result, pd.DataFrame) or not steps_of(result):
        return Analysis()
    result = with_steps(result, map(copy.copy, steps_of(result)))
    *earlier, last = steps_of(result)
    inner = last.__skttemu_analysis__() if hasattr(last, "__skttemu_analysis__") else _of_steps([step_of(last)])
    whole = _of_steps([*map(step_of, earlier), *inner.steps])
    wrapped = {
        name: getattr(inner, name) for name in ("resamples", "imputations", "subgroups", "grid", "parts", "failures")
    }
    summary = partial(summary_of, result) if hasattr(last, "summary") else None
    return replace(whole, summary=summary, model_summary=inner.model_summary or summary, **wrapped)


def _of_steps(steps: list[Step]) -> Analysis:
    facts = [each for step in steps for each in step.facts]

    def all_of(kind: type[F]) -> list[F]:
        return [each for each in facts if isinstance(each, kind)]

    def last(found: list[F]) -> F | None:
        return found[-1] if found else None

    weights = {each.purpose: each for each in all_of(Weights)}
    arms = last(all_of(Arms))
    if arms is not None:
        first = all_of(Arms)[0]  # cloning keeps the population that weights of treatment have made
        arms = replace(arms, population=first.population, has_own_weights=first.has_own_weights)
        if "censoring" in weights and weights["censoring"].endings is not None:
            arms = replace(arms, endings=weights["censoring"].endings)
    return Analysis(
        steps=steps,
        cohort=last(all_of(Cohort)),
        trials=last(all_of(Trials)),
        arms=arms,
        treatment_weights=weights.get("treatment"),
        censoring_weights=weights.get("censoring"),
        model=last(all_of(Model)) or Model(name=steps[-1].name if steps else ""),
    )
