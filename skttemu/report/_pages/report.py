"""What every report has: its output, its notes, and the parts on the cohort and the software."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.version import __version__
from skttemu._estimator.composition.steps import is_own_class
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.description.facts import Cohort
from skttemu._estimator.results.summary import VALUES
from skttemu.report._disclosure import HIDDEN, coarsened
from skttemu.report._text import changed_settings, value_text
from skttemu.report._words import listed
from skttemu.report.labels import Wording, wording_for

from .document import File, Listing, Part, Sections, Text, page, write_csv

FIGURES = [*VALUES, "e_value", "e_value_limit"]
_WARNINGS = {
    "SeparationWarning": "an infinite coefficient",
    "ConvergenceWarning": "a model that did not converge",
    "PositivityWarning": "positivity",
    "EmptyArmWarning": "an arm with nobody left",
    "SparseDataWarning": "sparse data",
    "BiasWarning": "a source of bias",
}
_LIBRARIES = ["numpy", "pandas", "scipy", "scikit-learn", "numba", "formulaic"]


class Report:
    tables: dict[str, pd.DataFrame]

    def __init__(self, main: Any, title: str, min_count: int | None, units_per_year: float | None) -> None:
        if min_count is not None:
            check_positive("min_count", min_count, whole=True)
        if units_per_year is not None:
            check_positive("units_per_year", units_per_year)
        self._title = str(title)
        self._min_count = min_count
        self._wording: Wording = wording_for(main, units_per_year)

    def _keep(self, opening: list[Part], sections: Sections, appendix: Sections) -> None:
        self._opening = opening
        self._sections = [(heading, parts) for heading, parts in sections if parts]
        self._appendix = [(heading, parts) for heading, parts in appendix if parts]
        parts = opening + [part for _, section in sections + appendix for part in section]
        self.tables = {part.name: part.rows for part in parts if isinstance(part, (Listing, File))}
        if self._min_count is not None:  # the page has rounded its own figures
            self.tables = {name: coarsened(rows, FIGURES) for name, rows in self.tables.items()}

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
        with self._wording.apply():
            text = page(self._title, self._opening, self._sections, self._appendix)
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


def warning_texts(analysis: Analysis) -> list[str]:
    return list(dict.fromkeys(text for _, text in analysis.warnings))


def warnings_of(analysis: Analysis) -> list[Part]:
    notes = warning_texts(analysis)
    resamples = analysis.resamples
    if resamples is not None:
        if resamples.n_failed:
            notes.append(f"Bootstrap replicates that failed and are left out: {resamples.n_failed}.")
        subjects = [
            _WARNINGS.get(kind, "something else") + ("" if count == HIDDEN else f" ({count})")
            for kind, count in resamples.warned.items()
        ]
        if subjects:
            who = "all" if set(resamples.warned.values()) == {resamples.n_resamples} else "some"
            notes.append(f"Of {resamples.n_resamples} bootstrap replicates, {who} warned of {listed(subjects)}.")
    return [Text(note, "warning") for note in notes]


def suppression_note(limit: int | None) -> list[Part]:
    if limit is None:
        return []
    return [
        Text(
            f"Counts below {limit} are suppressed, and figures that rest on them are hidden. Other counts are "
            f"rounded to a multiple of {limit}, so they may not add up. Shares are as coarse as the counts."
        )
    ]


def cohort_tables(cohort: Cohort | None, suffix: str = "") -> list[Part]:
    if cohort is None:
        return []
    ends = cohort.follow_up.rename_axis("end").reset_index()
    parts: list[Part] = [
        Listing(f"eligibility{suffix}", "People whom each criterion excludes", cohort.attrition),
        Listing(f"follow_up{suffix}", "How people's follow-up ended", ends),
    ]
    if len(cohort.contradictions):
        parts.append(Listing(f"contradictions{suffix}", "Contradictions in the registers", cohort.contradictions))
    return parts


def parameters(analysis: Analysis) -> pd.DataFrame:
    """Those that differ from their defaults. Other libraries' steps may hold data, and are only named."""
    rows = []
    for step in analysis.steps:
        given = changed_settings(step.kind, step.settings) if step.kind and is_own_class(step.kind) else {}
        for name, value in given.items() or [("", "")]:
            items = value.items() if name == "covariates" and isinstance(value, Mapping) else [(None, value)]
            rows += [(step.name, name if k is None else f"{name}: {k}", value_text(v)) for k, v in items]
    return pd.DataFrame(rows, columns=["step", "parameter", "value"])


def software(seeds: dict[str, Any]) -> Listing:
    rows = {"skttemu": __version__, "Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    rows |= {name: str(seed) for name, seed in seeds.items() if seed is not None}
    return Listing("software", "Versions and seeds", pd.DataFrame(rows.items(), columns=["item", "value"]))
