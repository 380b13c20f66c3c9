"""One self-contained report of a fitted trial."""

from collections.abc import Mapping
from typing import Any

from skttemu._common.arguments import check_positive
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report._pages.document import Listing
from skttemu.report._pages.grids import sensitivity_section
from skttemu.report._pages.protocol import parameters, protocol
from skttemu.report._pages.report import Report, software
from skttemu.report._pages.subgroups import subgroup_section
from skttemu.report._pages.trial_opening import opening, usual_scale

from . import labels
from ._fitted import FittedTrial, snapshot
from ._pages import trial_sections


class TrialReport(Report):
    """The protocol and results of a fitted trial, as one HTML page and as tables.

    It opens with the question, the main table and the risk curves. The protocol, participant flow, balance, weights,
    rates, subgroups and sensitivity analyses follow, and their detail is in an appendix. It uses the words of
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
        title: str = "Target trial emulation",
        question: str | None = None,
        per: float | None = None,
        protocol: Mapping[str, str] | None = None,
        min_count: int | None = None,
        units_per_year: float | None = None,
    ) -> None:
        super().__init__(trial, title, min_count, units_per_year)
        if per is not None:
            check_positive("per", per)
        if sensitivity is not None and not (hasattr(sensitivity, "settings_") and hasattr(sensitivity, "estimators_")):
            raise ValueError("sensitivity must be a fitted SensitivityAnalysis.")
        if subgroups is not None and not (isinstance(subgroups, SubgroupAnalysis) and hasattr(subgroups, "counts_")):
            raise ValueError("subgroups must be a fitted SubgroupAnalysis.")
        self._units_per_year = units_per_year
        fitted = FittedTrial(snapshot(trial), self._mask)
        with self._wording.apply():
            self._lay_out(fitted, sensitivity, subgroups, question, per or usual_scale(fitted), protocol or {})

    def _lay_out(
        self,
        trial: FittedTrial,
        grid: Any,
        subgroups: Any,
        question: str | None,
        per: float,
        additions: Mapping[str, str],
    ) -> None:
        # Each heading has its main parts, and those for the appendix.
        sections: dict[str, trial_sections.Parts] = {
            "Protocol": ([Listing("protocol", "The trial as specified", protocol(trial, additions))], []),
            "Participants": trial_sections.participants(trial),
            "Balance": trial_sections.balance(trial),
            "Censoring and weights" if trial.censoring else "Weights": trial_sections.weights(trial),
            "Events and rates": (trial_sections.rates(trial, self._units_per_year or labels.units_per_year()), []),
            "Effects": ([], trial_sections.effects(trial, per)),
            "Subgroups": ([], []) if subgroups is None else subgroup_section(subgroups, self._mask, per),
            "Sensitivity": ([], []) if grid is None else sensitivity_section(grid, self._mask, per),
        }
        seeds = {
            "Bootstrap seed": getattr(trial.bootstrap, "seed_", "no bootstrap"),
            "Sensitivity seed": getattr(grid, "seed_", None),
        }
        settings = Listing("parameters", "Parameters that differ from their defaults", parameters(trial))
        sections["Software"] = [], [settings, software(seeds)]
        self._keep(
            opening(trial, question, per),
            [(heading, main) for heading, (main, _) in sections.items()],
            [(heading, detail) for heading, (_, detail) in sections.items()],
        )
