"""Fit many settings of one Pipeline as a tree, so that the steps they begin with are fitted once."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn.pipeline import Pipeline

from skttemu._common.exceptions import Raised, collect_warnings, error_text
from skttemu._estimator.composition.steps import fingerprint, fit_transform, is_own, pipelines_in, steps_of, with_steps
from skttemu._estimator.composition.wrapping import Fit


class Setting:
    """One unfitted estimator. A subclass of Pipeline may fit in its own way, so it counts as one step."""

    def __init__(self, number: int, estimator: Any) -> None:
        self.number = number
        self.estimator = estimator
        self.opened = all(type(pipeline) is Pipeline for pipeline in pipelines_in(estimator))
        self.steps = steps_of(estimator) if self.opened else [estimator]
        self.keys = [fingerprint(step) for step in self.steps[:-1]]

    def assemble(self, fitted: list[Any]) -> Any:
        return with_steps(self.estimator, iter(fitted)) if self.opened else fitted[0]


@dataclass
class Branch:
    """Settings that begin with the steps `fitted`. `inputs` holds those steps' inputs and the next one's."""

    settings: list[Setting]
    inputs: list[Any]
    y: Any
    fitted: list[Any] = field(default_factory=list)
    warnings: list[Raised] = field(default_factory=list)
    error: str | None = None

    @property
    def is_last(self) -> bool:
        """Whether only final steps are left to fit."""
        return self.error is not None or all(len(setting.keys) == len(self.fitted) for setting in self.settings)

    def split(self) -> list["Branch"]:
        """By the next step. Those whose next step is their last stay together."""
        groups: dict[Any, list[Setting]] = {}
        for setting in self.settings:
            groups.setdefault(tuple(setting.keys[len(self.fitted) :][:1]), []).append(setting)
        return [replace(self, settings=settings) for settings in groups.values()]

    def advance(self) -> "Branch":
        """Fit the next step, which the settings have in common."""
        step = self.settings[0].steps[len(self.fitted)]
        with collect_warnings() as raised:
            try:
                X, y = self._data_for(step)
                output = fit_transform(step, X, y)
            except Exception as error:
                return replace(self, error=error_text(error))
        return Branch(self.settings, [*self.inputs, output], self.y, [*self.fitted, step], self.warnings + raised)

    def ends(self) -> Iterator["Branch"]:
        """Depth first, which holds one table per step at a time."""
        if self.is_last:
            yield self
        else:
            for branch in self.split():
                yield from (branch if branch.is_last else branch.advance()).ends()

    def finish(self, setting: Setting) -> Fit:
        if self.error is not None:
            return Fit(setting.number, None, self.error, self.warnings)
        final = setting.steps[-1]
        with collect_warnings() as raised:
            try:
                X, y = self._data_for(final)
                final.fit(X) if y is None else final.fit(X, y)
            except Exception as error:
                return Fit(setting.number, None, error_text(error), self.warnings)
        return Fit(setting.number, setting.assemble([*self.fitted, final]), None, self.warnings + raised)

    def _data_for(self, step: Any) -> tuple[Any, Any]:
        """Other libraries' steps may write to their input, which other settings still need."""
        data = self.inputs[-1], self.y
        return data if is_own(step) else copy.deepcopy(data)


def spread(root: Branch, n_tasks: int) -> list[Branch]:
    """Fit shared steps until there are about `n_tasks` branches that share no more."""
    branches = [root]
    while len(branches) < n_tasks:
        widest = max(branches, key=lambda branch: len(branch.settings))
        if len(widest.settings) <= 1:
            break
        parts = [replace(widest, settings=[setting]) for setting in widest.settings]
        if not widest.is_last:
            parts = widest.split()
            parts = parts if len(parts) > 1 else [widest.advance()]
        branches = [branch for branch in branches if branch is not widest] + parts
    return branches
