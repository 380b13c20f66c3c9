"""One self-contained report of the designs that are no trials."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from skttemu._common.exceptions import collect_warnings
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._table.frames import stack

from ._pages.controls import controls_section
from ._pages.display import flattened
from ._pages.document import Listing, Part, Picture, Sections, Text
from ._pages.methods import bootstrap_intervals, other_steps, weighting_rows, with_imputations
from ._pages.protocol import design_rows
from ._pages.report import Report, cohort_tables, parameters, software, suppression_note, warnings_of
from ._pages.study import designs, mortality, regressions
from ._pages.trial import sections as trial_sections
from ._pages.trial.target import missing_values
from .gate import gate
from .plots.flow import plot_flow

_DESIGNS: dict[str, type[designs.Design]] = {
    "cox": regressions.Cox,
    "kaplan-meier": designs.KaplanMeier,
    "poisson": regressions.Poisson,
    "course": designs.Course,
    "case-crossover": regressions.CaseCrossover,
    "case series": regressions.CaseSeries,
    "years lost": mortality.YearsLost,
    "standardised ratio": mortality.StandardisedRatio,
    "mortality rate ratio": mortality.RateRatio,
    "profile": mortality.Profile,
    "scan": mortality.Scan,
    "": designs.Design,
}
_LONGEST_LISTING = 200


class StudyReport(Report):
    """The methods and results of one or several fitted analyses, as one HTML page and as tables.

    It is the report of within-person designs, rates by window, and mortality metrics; a trial has
    :class:`TrialReport`. It opens with the first analysis's question, table and figure, and each further analysis gets
    a section. It uses the words of :func:`set_labels` that hold as it is made. It has no person's id, loads nothing and
    runs no script.

    Parameters
    ----------
    analyses : fitted estimator, Pipeline or Bootstrap, or a dict of them by heading
        Each ends in a Cox, Kaplan-Meier, Poisson, case-crossover or case series model, an :class:`AverageRateRatio`,
        a mortality metric or a :class:`DisorderScan`; or in an estimator of your own that has the same ``summary()``.
    title : str
        The page's heading.
    question : str, optional
        The study's question, in place of the one that is read off the first analysis.
    protocol : dict, optional
        Text by component, such as ``{"Data source": ...}``. It adds to the first analysis's methods, or replaces a row.
    controls : DataFrame, optional
        The first analysis's results for negative control outcomes, as from :func:`negative_controls`.
    min_count : int, optional
        Counts from 1 to below this are suppressed, and one such count of events hides all of an analysis's estimates.
        Other counts are rounded to a multiple of it, and curves that have steps are left out. A scan needs the same
        ``min_count`` of its own. :class:`DisorderProfile` and :class:`MortalityRateRatio` are refused: use a scan.

    Attributes
    ----------
    tables : dict of DataFrame
        Every table of the page, suppressed alike. The names of the second analysis's end in ``_2``, and so on.

    Examples
    --------
    >>> from skttemu import EpisodeSplitter, ExtendedKaplanMeier, StratifiedCox, StudyReport
    >>> from skttemu.datasets import make_recurrent_events
    >>> rows = EpisodeSplitter().fit_transform(make_recurrent_events(500, random_state=0).data)
    >>> analyses = {
    ...     "Within people": StratifiedCox("treatment", strata="id").fit(rows),
    ...     "Crude curves": ExtendedKaplanMeier(cluster="id").fit(rows),
    ... }
    >>> StudyReport(analyses, title="Simulated cohort").tables["effects"]["measure"].tolist()
    ['hazard_ratio']
    """

    def __init__(
        self,
        analyses: Any,
        *,
        title: str = "Study report",
        question: str | None = None,
        protocol: Mapping[str, str] | None = None,
        min_count: int | None = None,
        controls: Any = None,
    ) -> None:
        named = dict(analyses) if isinstance(analyses, Mapping) else {"Analysis": analyses}
        if not named:
            raise ValueError("analyses is an empty dict. Give at least one fitted analysis.")
        named = {heading: _described(fitted) for heading, fitted in named.items()}
        super().__init__(next(iter(named.values())), title, min_count, None)
        # The page has the warnings of each summary, so they are not raised again for every table.
        with self._wording.apply(), collect_warnings():
            described = {
                str(heading): _DESIGNS[analysis.model.design](
                    gate(analysis, min_count), f"_{number}" if number > 1 else ""
                )
                for number, (heading, analysis) in enumerate(named.items(), start=1)
            }
            self._lay_out(described, question, protocol or {}, controls)

    def _lay_out(
        self, described: dict[str, designs.Design], question: str | None, additions: Mapping[str, str], controls: Any
    ) -> None:
        (_, first), *others = described.items()
        opening, further_figures = _results(first, question)
        sections: Sections = [("Methods", [_methods(first, additions), *further_figures])]
        if first.fit.cohort is not None:
            flow = Picture("Flow of participants", partial(plot_flow, first.fit))
            sections.append(("Participants", [flow]))
        balance, balance_detail = trial_sections.balance(first.fit)
        weights, weights_detail = trial_sections.weights(first.fit)
        sections += [("Balance", balance), ("Weights", weights)]
        sections.append(("Negative controls", controls_section(first.fit, controls, self._min_count)))
        for heading, design in others:
            results, figures = _results(design, None)
            rows = other_steps(design.fit) | weighting_rows(design.fit) | {"Assumptions": design.assumptions()}
            sections.append((heading, [*results, *figures, *(Text(f"{name}: {text}") for name, text in rows.items())]))

        appendix: Sections = [(heading, _detail(design)) for heading, design in described.items()]
        appendix.append(("Balance and weights", balance_detail + weights_detail))
        appendix.append(("Software", _software(described)))
        self._keep([*opening, *suppression_note(self._min_count)], sections, appendix)


def _described(fitted: Any) -> Analysis:
    analysis = describe(fitted) if hasattr(fitted, "fit") else Analysis()
    has_statistic = analysis.resamples is not None and analysis.resamples.has_statistic
    if analysis.model.design not in _DESIGNS:
        raise ValueError(f"StudyReport does not describe {analysis.model.name}. A trial has TrialReport.")
    if analysis.summary is None or not analysis.steps or has_statistic:
        raise ValueError(
            "StudyReport needs a fitted estimator with a summary(), such as StratifiedCox or LifeYearsLost; alone, at "
            f"the end of a Pipeline, or in a Bootstrap with no statistic. Got a {type(fitted).__name__}."
        )
    return analysis


def _intervals(design: designs.Design) -> str:
    fit = design.fit
    return with_imputations(fit, design.intervals() if fit.resamples is None else bootstrap_intervals(fit.resamples))


def _results(design: designs.Design, question: str | None) -> tuple[list[Part], list[Part]]:
    """The question, warnings, main table and main figure; and the other figures."""
    shown = design.main_table()
    parts: list[Part] = [Text(design.question() if question is None else str(question), "lead"), Text(design.method())]
    parts += [*design.remarks(), *warnings_of(design.fit)]
    parts.append(
        Listing(
            f"main{design.suffix}",
            design.caption,
            flattened(shown),
            shown,
            f"The confidence intervals are {_intervals(design)}",
        )
    )
    if design.is_hidden:
        return [*parts, Text(design.why_hidden)], []
    figures: list[Part] = list(design.figures())
    return parts + figures[:1], figures[1:]


def _methods(design: designs.Design, additions: Mapping[str, str]) -> Listing:
    rows = design_rows(design.fit) | design.outcome_rows() | weighting_rows(design.fit)
    rows |= {
        "Model": design.method(),
        "Intervals": _intervals(design),
        "Assumptions": design.assumptions(),
        **additions,
    }
    return Listing(
        f"protocol{design.suffix}",
        "The analysis as specified",
        pd.DataFrame(rows.items(), columns=["component", "specification"]),
    )


def _detail(design: designs.Design) -> list[Part]:
    table = design.estimates()
    note = ""
    if len(table) > _LONGEST_LISTING:
        note = f"These are the first {_LONGEST_LISTING} of {len(table):,} rows. The report's CSV file has them all."
    effects = Listing(
        f"effects{design.suffix}", "Every estimate", table, design.readable(table[:_LONGEST_LISTING]), note
    )
    return [
        *cohort_tables(design.fit.cohort, design.suffix),
        *design.detail(),
        *missing_values(design.fit, design.suffix),
        effects,
    ]


def _software(described: dict[str, designs.Design]) -> list[Part]:
    settings = stack([parameters(design.fit).assign(analysis=heading) for heading, design in described.items()])
    headings = settings.pop("analysis")
    has_several = len(described) > 1
    if has_several:
        settings.insert(0, "analysis", headings)
    seeds = {f"Seed: {heading}" if has_several else "Seed": design.seed for heading, design in described.items()}
    return [Listing("parameters", "Parameters that differ from their defaults", settings), software(seeds)]
