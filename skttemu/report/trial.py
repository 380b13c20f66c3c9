"""One self-contained report of a fitted trial."""

import platform
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.version import __version__
from skttemu._estimator.steps import is_own
from skttemu._estimator.summary import is_contrast
from skttemu._table.frames import stack
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report.plots.flow import plot_flow
from skttemu.report.plots.results import plot_curves, plot_forest, plot_specifications
from skttemu.report.plots.weights import plot_balance, plot_overlap, plot_weights
from skttemu.trial.weights.doubly_robust import DoublyRobustRisk

from ._disclosure import SmallCountMask
from ._document import Listing, Part, Picture, Text, page, write_csv
from ._fitted_trial import FIGURES, FittedTrial
from ._protocol import intervals, parameters, protocol
from ._subgroups import subgroup_section
from ._text import short_names, value_texts

_LIBRARIES = ["numpy", "pandas", "scipy", "scikit-learn", "numba", "formulaic"]
_LONGEST_FOREST = 20


class TrialReport:
    """The protocol and results of a fitted trial, as one HTML page and as tables.

    It covers the participant flow, baseline characteristics, balance, weights, censoring, rates, effects, curves,
    sensitivity analyses and software. It holds no person's id, loads nothing and runs no script.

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
        Every table of the page, suppressed alike.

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
        protocol: Mapping[str, str] | None = None,
        min_count: int | None = None,
        units_per_year: float | None = None,
    ) -> None:
        if min_count is not None:
            check_positive("min_count", min_count, whole=True)
        if units_per_year is not None:
            check_positive("units_per_year", units_per_year)
        if sensitivity is not None and not (hasattr(sensitivity, "settings_") and hasattr(sensitivity, "estimators_")):
            raise ValueError("sensitivity must be a fitted SensitivityAnalysis.")
        if subgroups is not None and not (isinstance(subgroups, SubgroupAnalysis) and hasattr(subgroups, "counts_")):
            raise ValueError("subgroups must be a fitted SubgroupAnalysis.")
        fitted = FittedTrial(trial, SmallCountMask(min_count))
        self._title = str(title)
        self._opening = _opening(fitted)
        self._sections = {
            "Protocol": _protocol(fitted, protocol or {}),
            "Participants": _participants(fitted),
            "Censoring and weights" if fitted.censoring else "Weights": _weights(fitted),
            "Balance": _balance(fitted),
            "Events and rates": _rates(fitted, units_per_year or (365.25 if fitted.builder else None)),
            "Effects": _effects(fitted),
            "Subgroups": [] if subgroups is None else subgroup_section(subgroups, fitted.disclosure),
            "Sensitivity": [] if sensitivity is None else _sensitivity(sensitivity, fitted.disclosure),
            "Software": _software(fitted, sensitivity),
        }
        self._sections = {heading: parts for heading, parts in self._sections.items() if parts}
        parts = [part for section in self._sections.values() for part in section]
        self.tables = {part.name: part.rows for part in parts if isinstance(part, Listing)}

    def to_html(self, path: str | PathLike[str] | None = None) -> str:
        """Make the page.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The page.
        """
        text = page(self._title, self._opening, self._sections)
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def to_csv(self, folder: str | PathLike[str]) -> list[Path]:
        """Write a file per table. Text that begins like a formula gets an apostrophe.

        Parameters
        ----------
        folder : path
            It is made if need be.

        Returns
        -------
        list of Path
            The files.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = [Path(folder) / f"{name}.csv" for name in self.tables]
        for rows, path in zip(self.tables.values(), paths, strict=True):
            write_csv(rows, path)
        return paths


def _opening(trial: FittedTrial) -> list[Part]:
    method = "cloning, censoring and weighting" if trial.cloning else "comparing the treatments at time zero"
    design = "a trial" if trial.sequential is None else "a sequence of trials"
    parts: list[Part] = [Text(f"An observational study that emulates {design} by {method}.")]
    if trial.cloning is not None and trial.weighter is None and not isinstance(trial.model, DoublyRobustRisk):
        parts.append(
            Text(
                "The clones are not weighted, so whatever predicts both deviating and the outcome biases the "
                "estimates, unless it is known at time zero and the outcome model adjusts for it.",
                warning=True,
            )
        )
    if (limit := trial.disclosure.min_count) is not None:
        parts.append(
            Text(
                f"Counts below {limit} are suppressed, and figures that rest on them are hidden. Other counts are "
                f"rounded to a multiple of {limit}, so they may not add up."
            )
        )
    notes = trial.warnings()
    if (boot := trial.bootstrap) is not None:
        notes += [f"Bootstrap replicates that failed and are left out: {boot.n_failed_}."] * bool(boot.n_failed_)
        kinds = ", ".join(f"{kind} in {count}" for kind, count in boot.replicate_warnings_.items())
        notes += [f"Of {boot.n_resamples} bootstrap replicates, some warned: {kinds}."] * bool(kinds)
    return parts + ([Text(note, warning=True) for note in notes] or [Text("The fit gave no warning about positivity.")])


def _protocol(trial: FittedTrial, additions: Mapping[str, str]) -> list[Part]:
    return [
        Listing("protocol", "The trial as specified", protocol(trial, additions)),
        Listing("parameters", "Parameters that differ from their defaults", parameters(trial), folded=True),
    ]


def _participants(trial: FittedTrial) -> list[Part]:
    counts = trial.disclosure.counts
    parts = list[Part]()
    if (builder := trial.builder) is not None:
        attrition = counts(builder.attrition_, ["excluded", "remaining"])
        ends = builder.follow_up_.rename_axis("end").reset_index()
        parts += [Picture("Flow diagram of eligibility", partial(plot_flow, attrition))]
        parts += [Listing("eligibility", "Eligibility", attrition)]
        parts += [Listing("follow_up", "How people's follow-up ended", counts(ends, ["people"]))]
        if len(builder.contradictions_):
            found = counts(builder.contradictions_.drop(columns="examples"), ["records", "people"])
            parts += [Listing("contradictions", "Contradictions in the registers", found)]
    if (sequential := trial.sequential) is not None:
        people = {"in any trial": sequential.n_people_, "never eligible": sequential.n_never_eligible_}
        table = pd.DataFrame(people.items(), columns=["group", "people"])
        parts += [Listing("people", "People, each counted once", counts(table, ["people"]))]
        table = counts(sequential.trials_, sequential.trials_.columns).reset_index()
        parts += [Listing("trials", "The people in each trial", table, folded=True)]
        parts += [Text("From here on, a person and their event are counted once for each trial that they are in.")]
    if trial.assignment is not None:
        flow = trial.assignment.flow_
        caption = "How each arm's clones ended" if trial.cloning else "How each arm's follow-up ended"
        parts += [Listing("flow", caption, counts(flow, flow.columns).reset_index())]
    if trial.balancer is not None:
        caption = f"Covariates at time zero, {'the same in every arm' if trial.cloning else 'arms together'}"
        parts += [Listing("baseline", caption, trial.baseline())]
    return parts


def _weights(trial: FittedTrial) -> list[Part]:
    if trial.weighter is None:
        return []
    table, plotted = trial.weights()
    parts = list[Part]()
    # A histogram's tails would show single people.
    if trial.propensity is not None and trial.disclosure.min_count is None:
        for arm in trial.propensity.arms_[1:]:
            parts += [Picture("Overlap of the arms", partial(plot_overlap, trial.propensity, arm=arm))]
    if trial.censoring is None:
        return [*parts, Listing("weights", "Weights by arm", table)]
    censoring = trial.disclosure.counts(trial.censoring.censoring_, ["rows", "censored"])
    rows = "Rows of follow-up" if trial.is_dated else "Person-periods"
    return [
        *parts,
        Listing("censoring", f"{rows} that could break each rule, and those censored", censoring),
        Picture("Mean and largest weight over time", partial(plot_weights, plotted)),
        Picture("Sum of weights and effective size over time", partial(plot_weights, plotted, show="size")),
        Listing("weights", "Weights by arm and period", table, folded=True),
    ]


def _balance(trial: FittedTrial) -> list[Part]:
    if trial.balancer is None:
        return []
    table, hidden = trial.balance()
    if table.empty:
        return [Text("There are no covariates, or no second arm, to compare.")]
    note = f"{table['flagged'].sum()} of {len(table)} standardised mean differences exceed 0.1 after weighting."
    if trial.cloning is None:
        note = f"At time zero, {note}"
    else:
        note = f"Among clones still uncensored at time {table['time'].iloc[0]:g}, {note}"
        note += " Past treatment, and what it affects, differ by design."
    return [
        Text(note),
        Picture("Balance before and after weighting", partial(plot_balance, trial.balancer.balance_[~hidden])),
        Listing("balance", "Standardised mean differences from the reference arm", table, folded=True),
    ]


def _rates(trial: FittedTrial, units_per_year: float | None) -> list[Part]:
    if trial.totals is None:
        return []
    unit = "units of person-time" if units_per_year is None else "person-years"
    caption = f"Events{'' if trial.counts_outcome else ' of any cause'}, and rates per 10,000 {unit}"
    return [Listing("rates", caption, trial.rates(units_per_year))]


def _effects(trial: FittedTrial) -> list[Part]:
    table = trial.effects()
    shown = trial.disclosure.hide(table, FIGURES, trial.is_hidden(table))
    parts: list[Part] = [
        Listing("effects", "Estimates with 95% intervals; contrasts are against the reference arm", shown),
        Text(f"The limits in this section are {intervals(trial)}"),
        Text(
            "An E-value is how strongly, as a risk ratio, an unmeasured confounder would have to be tied to both "
            "treatment and outcome to explain the estimate, or the nearer limit, away. A ratio's standard error is "
            "that of its logarithm, and rmst is the mean time without the event."
        ),
    ]
    curves = trial.summary("all").query("measure == 'risk'")
    if trial.shows_single_events:
        return parts + [Text("The curves are left out: their steps would show single events.")] * bool(len(curves))
    curves = curves[~trial.is_hidden(curves)]
    for outcome, rows in curves.groupby("outcome", sort=False) if "outcome" in curves else [(None, curves)]:
        if len(rows):
            parts.append(Picture("Risk curves with 95% bands", partial(_curves, rows, outcome)))
    if trial.disclosure.min_count is None and len(curves):
        parts.append(Listing("curves", "Risks over time", curves.drop(columns=["measure", "p_value"]), folded=True))
    return parts


def _curves(rows: pd.DataFrame, outcome: Any) -> Any:
    ax = plot_curves(rows)
    ax.set_title("" if outcome is None else str(outcome), parse_math=False)
    return ax


def _sensitivity(grid: Any, disclosure: SmallCountMask) -> list[Part]:
    names = short_names(list(grid.settings_.columns))
    text = {short: value_texts(grid.settings_[name], foreign=_is_foreign(grid, name)) for name, short in names.items()}
    settings = pd.DataFrame(text, grid.settings_.index)
    tables = []
    hidden = []
    remarks = []
    methods: dict[str, list[int]] = {}
    for number, fitted in enumerate(grid.estimators_):
        own = settings.loc[number].to_dict()
        if fitted is None:
            remarks.append({**own, "remark": f"Failed with a {grid.failures_[number].split(':')[0]}."})
            continue
        trial = FittedTrial(fitted, disclosure)
        methods.setdefault(intervals(trial), []).append(number + 1)
        table = trial.effects()
        table = table[table["measure"].map(is_contrast) | ~table["measure"].map(is_contrast).any()]
        tables.append(pd.concat([pd.DataFrame(own, table.index), table], axis=1))
        hidden += list(trial.is_hidden(table))
        remarks += [{**own, "remark": message} for message in trial.warnings()]
    table = stack(tables)
    hide = pd.Series(hidden).to_numpy()
    parts: list[Part] = [Text(f"{len(settings)} settings, of which {len(grid.failures_)} failed. None is preferred.")]
    for method, numbers in methods.items():
        where = (
            "this section" if len(methods) == 1 else f"setting {', '.join(map(str, numbers))}, counted from the top,"
        )
        parts.append(Text(f"The limits in {where} are {method}"))
    plotted = table[~hide & (table["measure"] == table["measure"].iloc[0])].drop(columns=FIGURES[-2:])
    if len(plotted):
        plot = plot_forest if len(plotted) <= _LONGEST_FOREST and len(text) < 4 else plot_specifications
        parts.append(Picture("Estimates under each setting", partial(plot, plotted)))
    parts.append(Listing("sensitivity", "Contrasts under each setting", disclosure.hide(table, FIGURES, hide), True))
    if remarks:
        parts.append(Listing("sensitivity_remarks", "Settings that failed or warned", pd.DataFrame(remarks), True))
    return parts


def _is_foreign(grid: Any, name: str) -> bool:
    parameters = grid.estimator.get_params()
    owner = name.rpartition("__")[0]
    return bool(owner) and not is_own(parameters.get(owner, parameters.get(f"estimator__{owner}")))


def _software(trial: FittedTrial, sensitivity: Any) -> list[Part]:
    rows = {"skttemu": __version__, "Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    rows["Bootstrap seed"] = "no bootstrap" if trial.bootstrap is None else str(trial.bootstrap.seed_)
    if sensitivity is not None and sensitivity.seed_ is not None:
        rows["Sensitivity seed"] = str(sensitivity.seed_)
    return [Listing("software", "Versions and seed", pd.DataFrame(rows.items(), columns=["item", "value"]))]
