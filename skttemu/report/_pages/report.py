"""What every report has: its output, its notes, and the parts on the cohort and the software."""

import platform
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from skttemu._common.arguments import check_positive
from skttemu._common.version import __version__
from skttemu.report._disclosure import SmallCountMask
from skttemu.report._fitted import Fitted
from skttemu.report.labels import Wording, wording_for

from .document import Listing, Part, Sections, Text, page, write_csv

_LIBRARIES = ["numpy", "pandas", "scipy", "scikit-learn", "numba", "formulaic"]


class Report:
    tables: dict[str, pd.DataFrame]

    def __init__(self, main: Any, title: str, min_count: int | None, units_per_year: float | None) -> None:
        if min_count is not None:
            check_positive("min_count", min_count, whole=True)
        if units_per_year is not None:
            check_positive("units_per_year", units_per_year)
        self._title = str(title)
        self._mask = SmallCountMask(min_count)
        self._wording: Wording = wording_for(main, units_per_year)

    def _keep(self, opening: list[Part], sections: Sections, appendix: Sections) -> None:
        self._opening = opening
        self._sections = [(heading, parts) for heading, parts in sections if parts]
        self._appendix = [(heading, parts) for heading, parts in appendix if parts]
        parts = opening + [part for _, section in sections + appendix for part in section]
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


def warnings_of(fit: Fitted) -> list[Part]:
    notes = fit.warnings()
    if (boot := fit.bootstrap) is not None:
        notes += [f"Bootstrap replicates that failed and are left out: {boot.n_failed_}."] * bool(boot.n_failed_)
        kinds = ", ".join(f"{kind} in {count}" for kind, count in boot.replicate_warnings_.items())
        notes += [f"Of {boot.n_resamples} bootstrap replicates, some warned: {kinds}."] * bool(kinds)
    return [Text(note, "warning") for note in notes]


def suppression_note(mask: SmallCountMask) -> list[Part]:
    if (limit := mask.min_count) is None:
        return []
    return [
        Text(
            f"Counts below {limit} are suppressed, and figures that rest on them are hidden. Other counts are "
            f"rounded to a multiple of {limit}, so they may not add up."
        )
    ]


def cohort_tables(fit: Fitted, suffix: str = "") -> list[Part]:
    if (builder := fit.builder) is None:
        return []
    counts = fit.disclosure.counts
    ends = builder.follow_up_.rename_axis("end").reset_index()
    parts: list[Part] = [
        Listing(
            f"eligibility{suffix}",
            "People whom each criterion excludes",
            counts(builder.attrition_, ["excluded", "remaining"]),
        ),
        Listing(f"follow_up{suffix}", "How people's follow-up ended", counts(ends, ["people"])),
    ]
    if len(builder.contradictions_):
        found = counts(builder.contradictions_.drop(columns="examples"), ["records", "people"])
        parts.append(Listing(f"contradictions{suffix}", "Contradictions in the registers", found))
    return parts


def software(seeds: dict[str, Any]) -> Listing:
    rows = {"skttemu": __version__, "Python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    rows |= {name: str(seed) for name, seed in seeds.items() if seed is not None}
    return Listing("software", "Versions and seeds", pd.DataFrame(rows.items(), columns=["item", "value"]))
