"""One self-contained report of a fitted trial."""

from collections.abc import Mapping
from typing import Any

from sklearn.exceptions import NotFittedError

from skttemu._common.arguments import check_positive
from skttemu._common.exceptions import collect_warnings
from skttemu._estimator.description.analysis import Analysis, describe

from . import labels
from ._pages.controls import controls_section
from ._pages.document import Listing
from ._pages.report import Report, parameters, software
from ._pages.trial import sections as trial_sections
from ._pages.trial import target
from ._pages.trial.grids import sensitivity_section
from ._pages.trial.opening import opening, usual_scale
from ._pages.trial.subgroups import subgroup_section
from .gate import gate


class TrialReport(Report):
    """The protocol and results of a fitted trial, as one HTML page and as tables.

    It opens with the question, the main table and the risk curves. The protocol, participant flow, balance, weights,
    rates, subgroups and sensitivity analyses follow, and their detail is in an appendix, which ends with the
    TARGET checklist. It uses the words of
    :func:`set_labels` that hold as it is made. It has no person's id, loads nothing and runs no script.

    Parameters
    ----------
    trial : fitted Pipeline or Bootstrap
        With a :class:`CloneCensorTransformer` or a :class:`PropensityWeighter`, and an outcome model; or a
        :class:`PooledLogitHazard` alone, which standardises.
    sensitivity : fitted SensitivityAnalysis, optional
        A grid over the same trial.
    subgroups : fitted SubgroupAnalysis, optional
        The same trial within subgroups.
    controls : DataFrame, optional
        The same trial's results for negative control outcomes, as from :func:`negative_controls`.
    title : str
        The page's heading.
    question : str, optional
        The study's question, in place of the one that is read off its steps.
    per : float, optional
        Give risks per this many people. The default is 100, or 10,000 if the first outcome's risk is below 2%.
    protocol : dict, optional
        Text by component, such as ``{"Data source": ...}``. It adds to the protocol, or replaces a row.
    min_count : int, optional
        Counts from 1 to below this are suppressed, with the figures that rest on them. All other counts are
        rounded to a multiple of it, so that subtraction cannot recover them.
    units_per_year : float, optional
        Give person-time in years; 365.25 for a table in days, which is assumed after a ``CohortBuilder``.

    Attributes
    ----------
    tables : dict of DataFrame
        Every table of the page, suppressed alike. But for ``main``, they keep the code's names and unscaled numbers.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import CloneCensorTransformer, IPCWeighter, PooledLogitHazard, TrialReport
    >>> from skttemu.datasets import make_trial_cohort
    >>> trial = make_pipeline(
    ...     CloneCensorTransformer(grace_period=90),
    ...     IPCWeighter("age + frail + sick + treated_before"),
    ...     PooledLogitHazard(),
    ... ).fit(make_trial_cohort(2000, random_state=0).data)
    >>> report = TrialReport(trial, title="Simulated cohort", min_count=5)
    >>> report.tables["flow"]["clones"].tolist(), report.to_html().startswith("<!DOCTYPE html>")
    ([2000, 2000], True)
    """

    def __init__(
        self,
        trial: Any,
        *,
        sensitivity: Any = None,
        subgroups: Any = None,
        controls: Any = None,
        title: str = "Target trial emulation",
        question: str | None = None,
        per: float | None = None,
        protocol: Mapping[str, str] | None = None,
        min_count: int | None = None,
        units_per_year: float | None = None,
    ) -> None:
        analysis = _described(trial)
        if not analysis.is_trial or analysis.summary is None:
            raise ValueError(
                "A report needs a fitted Pipeline of CloneCensorTransformer, IPCWeighter and an outcome model; or one "
                "with PropensityWeighter; or a PooledLogitHazard alone; or a fitted Bootstrap of any of them. "
                "StudyReport takes the other designs."
            )
        super().__init__(analysis, title, min_count, units_per_year)
        if per is not None:
            check_positive("per", per)
        grid, groups = _described(sensitivity), _described(subgroups)
        if sensitivity is not None and (grid.grid is None or not all(part.is_trial for part in grid.parts.values())):
            raise ValueError("sensitivity must be a fitted SensitivityAnalysis of a trial.")
        if subgroups is not None and (
            groups.subgroups is None or not all(part.is_trial for part in groups.parts.values())
        ):
            raise ValueError("subgroups must be a fitted SubgroupAnalysis of a trial.")
        self._units_per_year = units_per_year
        self._controls = controls
        # The page has the warnings of each summary, so they are not raised again for every table.
        with self._wording.apply(), collect_warnings():
            analysis, grid, groups = (
                gate(each, min_count) if each.summary else each for each in (analysis, grid, groups)
            )
            self._lay_out(analysis, grid, groups, question, per or usual_scale(analysis), protocol or {})

    def _lay_out(
        self,
        trial: Analysis,
        grid: Analysis,
        groups: Analysis,
        question: str | None,
        per: float,
        additions: Mapping[str, str],
    ) -> None:
        # Each heading has its main parts, and those for the appendix.
        sections: dict[str, trial_sections.Parts] = {
            "Protocol": (target.protocol_parts(trial, additions), target.covariate_parts(trial)),
            "Participants": trial_sections.participants(trial),
            "Balance": trial_sections.balance(trial),
            "Censoring and weights" if trial.censoring_weights else "Weights": trial_sections.weights(trial),
            "Events and rates": (trial_sections.rates(trial, self._units_per_year or labels.units_per_year()), []),
            "Effects": ([], trial_sections.effects(trial, per, with_curves=self._min_count is None)),
            "Subgroups": subgroup_section(groups, per) if groups.subgroups else ([], []),
            "Sensitivity": sensitivity_section(grid, per) if grid.grid else ([], []),
            "Negative controls": (controls_section(trial, self._controls, self._min_count), []),
        }
        seeds = {
            "Bootstrap seed": trial.resamples.seed if trial.resamples else "no bootstrap",
            "Imputation seed": trial.imputations and trial.imputations.seed,
            "Sensitivity seed": grid.grid and grid.grid.seed,
        }
        settings = Listing("parameters", "Parameters that differ from their defaults", parameters(trial))
        sections["Software"] = [], [settings, software(seeds)]
        first_page = opening(trial, question, per, self._min_count)
        body = [(heading, main) for heading, (main, _) in sections.items()]
        appendix = [(heading, detail) for heading, (_, detail) in sections.items()]
        appendix.append(("TARGET checklist", [target.checklist(first_page, body, appendix, additions)]))
        self._keep(first_page, body, appendix)


def _described(result: Any) -> Analysis:
    try:
        return describe(result)
    except NotFittedError:  # the caller says what it needs
        return Analysis()
