"""Several bootstraps at once. Those that differ only in their last step share each replicate's weights."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from skttemu._common.exceptions import collect_warnings, error_text
from skttemu._estimator.composition.wrapping import Fit
from skttemu.inference._shared_steps import Branch, Setting


def fit_together(bootstraps: list[Any], X: Any, y: Any, n_jobs: int | None, progress: bool | None) -> Iterator[Fit]:
    """`n_jobs` and `progress` replace the bootstraps' own, unless they are None."""
    settings = [Setting(number, each._new_part(None, each.estimator)) for number, each in enumerate(bootstraps)]
    for branch in Branch(settings, [X], y).ends():
        fits = [branch.finish(setting) for setting in branch.settings]
        for group in _alike(branch, [fit for fit in fits if fit.error is None], bootstraps):
            _resample(group, n_jobs, progress)
        yield from fits


def _alike(branch: Branch, fits: list[Fit], bootstraps: list[Any]) -> list[list[tuple[Any, ...]]]:
    """Groups that have the same draws and weights. Each has its fit, bootstrap, shared stages and last stage."""
    prepared: dict[int, Any] = {}
    groups = defaultdict(list)
    for fit in fits:
        boot = bootstraps[fit.number]
        with collect_warnings() as raised:
            try:
                boot._check(branch.inputs[0])
                *shared, final = boot._prepare(fit.estimator, branch.inputs[0], branch.y, branch.inputs[1:], prepared)
            except Exception as error:
                fit.error = error_text(error)
                continue
        fit.warnings = fit.warnings + raised
        draws = boot.seed_, boot.n_resamples, len(boot.people_), boot.drawn_col_, boot.path_
        groups[*draws, *map(id, shared)].append((fit, boot, shared, final))
    return list(groups.values())


def _resample(group: list[tuple[Any, ...]], n_jobs: int | None, progress: bool | None) -> None:
    _, first, shared, _ = group[0]
    n_jobs = first.n_jobs if n_jobs is None else n_jobs
    progress = first.progress if progress is None else progress
    outcomes = first._resample(shared, [final for *_, final in group], n_jobs, progress)
    for (fit, boot, *_), own in zip(group, outcomes, strict=True):
        with collect_warnings() as raised:
            try:
                boot._keep(own)
            except Exception as error:
                fit.error = error_text(error)
        fit.estimator = boot
        fit.warnings = fit.warnings + raised
        boot.resampling_seconds_, boot.n_resumed_ = first.resampling_seconds_, 0
        boot.warnings_ = [message for _, message in fit.warnings]
