"""A fitted result, laid out as papers do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive, listing
from skttemu._common.types import Columns, Times
from skttemu._estimator.description.analysis import Analysis, describe
from skttemu._estimator.description.facts import Model
from skttemu._estimator.results.summary import KEYS, arms_in, is_contrast, key_columns
from skttemu.report._disclosure import HIDDEN
from skttemu.report._events import exposure_terms
from skttemu.report._text import setting_texts
from skttemu.report._words import (
    COUNTS,
    SHARES,
    count_text,
    fixed_text,
    interval_text,
    measure_words,
    p_text,
    scale_text,
    term_words,
    time_words,
    usual_digits,
)
from skttemu.report.gate import gate
from skttemu.report.labels import label, level_label, time_unit, units_per_year

_RATES_PER = 10_000
Cells = dict[tuple[str, str], str]  # by a column's two headings


def results_table(
    fitted: Any,
    *,
    measures: Columns | None = None,
    times: Times = None,
    per: float = 1,
    digits: int | None = None,
    level: float = 0.95,
    min_count: int | None = None,
    p_values: bool = False,
) -> pd.DataFrame:
    """Lay out a fitted result for a paper, with each estimate as in ``0.77 (0.69, 0.86)``.

    Arms stand side by side, with their events, person-time and rates where the model keeps those, and there is a row
    for each outcome, setting or subgroup. A regression gets a row per term, and a column per measure. Counts, rates and
    hazard ratios are of all follow-up, whatever `times` is. Rates are per 10,000 of the person-time beside them, which
    is in years if :func:`set_labels` has the unit of time.

    Parameters
    ----------
    fitted : fitted estimator, Pipeline, Bootstrap, SensitivityAnalysis or SubgroupAnalysis
        Anything with a ``summary()``.
    measures : list of str, optional
        Those to show. The default is all but the restricted means.
    times : list of float, optional
        Give a row for each of these times. The default is the horizon; for subgroups, the last time that all reach.
    per : float
        Give risks and their differences per this many people, such as 10,000.
    digits : int, optional
        The decimals of every estimate. The default is three for a risk, fewer as `per` grows, and otherwise two. An
        estimate whose confidence limits would then read alike gets more.
    level : float
        The level of the confidence intervals.
    min_count : int, optional
        Suppress counts of events below this, and the figures that rest on them, as :class:`TrialReport` does. Outside a
        trial, one such count hides all of a model's estimates. Mortality by age band needs ``DisorderScan(min_count=)``
        instead.
    p_values : bool
        Add a column of p-values after each contrast. :class:`PoissonRateRatio` also gets a row for the likelihood ratio
        test of all the exposure's levels together.

    Returns
    -------
    DataFrame
        Text, under two rows of headings.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import PoissonRateRatio, results_table
    >>> totals = pd.DataFrame({"treatment": [0, 1], "event": [40, 20], "years": 100.0})
    >>> model = PoissonRateRatio("treatment", person_time_col="years").fit(totals)
    >>> results_table(model)[""]["Rate ratio (95% CI)"].tolist()
    ['1.00', '0.50 (0.29, 0.86)']
    """
    check_positive("per", per)
    for name, given in {"digits": digits, "min_count": min_count}.items():
        if given is not None:
            check_positive(name, given, whole=True, zero=name == "digits")
    analysis = describe(fitted)
    if analysis.summary is None:
        raise ValueError(f"results_table needs a fitted result with a summary(); got a {type(fitted).__name__}.")
    layout = _Layout(as_list(measures), per, digits, level, p_values)
    for names, each, own_times in _fits(analysis if min_count is None else gate(analysis, min_count), times):
        layout.add(names, each, own_times)
    columns = list(dict.fromkeys(column for cells in layout.rows.values() for column in cells))
    groups = list(dict.fromkeys(group for group, _ in columns))
    columns.sort(key=lambda column: groups.index(column[0]))
    cells = [[row.get(column, "") for column in columns] for row in layout.rows.values()]
    return pd.DataFrame(cells, [", ".join(names) for names in layout.rows], pd.MultiIndex.from_tuples(columns))


def _fits(analysis: Analysis, times: Times) -> Iterator[tuple[tuple[str, ...], Analysis, Times]]:
    """Each single fit within it, with the words for its rows and the times to give."""
    words: dict[Any, list[str]] = {}
    if analysis.subgroups is not None:
        times = analysis.subgroups.common_times(times)
        words = {(by, level): [f"{label(by)}: {level_label(by, level)}"] for by, level in analysis.parts}
    elif analysis.grid is not None:
        settings = setting_texts(analysis.grid)
        words = {k: [f"{label(name)}={text}" for name, text in settings.loc[k].items()] for k in analysis.parts}
    else:
        yield (), analysis, times
    for key, names in words.items():
        yield from (((*names, *inner), *rest) for inner, *rest in _fits(analysis.parts[key], times))  # type: ignore[misc]


@dataclass
class _Layout:
    measures: list[str]
    per: float
    digits: int | None
    level: float
    p_values: bool
    rows: dict[tuple[str, ...], Cells] = field(default_factory=dict)

    def add(self, names: tuple[str, ...], analysis: Analysis, times: Times) -> None:
        model = analysis.model
        table = analysis.summary(times, self.level)
        arms = {arm: level_label(model.group, arm) for arm in arms_in(table)}
        table = self._chosen_rows(table)
        terms = {} if arms or model.rates is None else self._add_levels(names, model)
        others = [name for name in key_columns(table) if name not in (*KEYS, "withheld")]
        has_many_times = table["time"].nunique() > 1
        has_counts = bool(arms) and model.totals is not None and not has_many_times
        for row in table.to_dict("records"):
            measure = row["measure"]
            key = (*names, *(label(row[name]) for name in others if pd.notna(row[name])))
            group = ""
            if row["term"] in arms:
                group = arms[row["term"]] + f" vs {next(iter(arms.values()))}" * is_contrast(measure)
            else:
                key += (terms.get(row["term"]) or term_words(row["term"], bare=True),)
            if has_many_times:
                key += (time_words(row["time"], bare=True) if pd.notna(row["time"]) else "All follow-up",)
            if key not in self.rows:
                self.rows[key] = _arm_counts(model, row.get("outcome")) if has_counts else {}
            column = group, self._heading(measure, np.nan if has_many_times else row["time"])
            self.rows[key][column] = self._estimate(row)
            if self.p_values and is_contrast(measure):
                self.rows[key][group, f"{measure_words(measure, bare=True)}, P"] = p_text(row["p_value"])
            if row["term"] in terms:  # the level that is no term is the reference
                for text in set(terms.values()) - {terms.get(term) for term in table["term"]}:
                    self.rows[*names, text][column] = f"{1:.{self._digits(measure)}f}"
                if self.p_values:
                    self._add_test(names, model, measure)

    def _chosen_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        known = table["measure"].unique()
        unknown = [name for name in self.measures if name not in known]
        if unknown:
            raise ValueError(f"The result has no measure {listing(unknown)}. Choose from {listing(known)}.")
        return table[table["measure"].isin(self.measures or [name for name in known if not name.startswith("rmst")])]

    def _add_test(self, names: tuple[str, ...], model: Model, measure: str) -> None:
        """The likelihood ratio test of the exposure, which is the formula's first term."""
        p_value = model.tests.loc["crude" if measure.startswith("crude") else "adjusted", "p_value"]
        cells = self.rows[*names, self._test_text(model.rates)]
        cells["", f"{measure_words(measure, bare=True)}, P"] = p_text(p_value.iloc[0])

    def _test_text(self, rates: pd.DataFrame) -> str:
        return f"{label(rates.index.name)}: all levels"

    def _digits(self, measure: str) -> int:
        if measure in COUNTS:
            return 0
        return usual_digits(measure, self.per) if self.digits is None else self.digits

    def _estimate(self, row: dict[str, Any]) -> str:
        if row.get("withheld"):
            return "withheld"
        if isinstance(row["estimate"], str):
            return row["estimate"]
        digits = self._digits(row["measure"])
        scale = self.per if row["measure"] in SHARES else 1
        is_lost = round(scale * row["ci_lower"], digits) == round(scale * row["ci_upper"], digits)
        return interval_text(row, self.per, None if is_lost and self.digits is None else digits)

    def _add_levels(self, names: tuple[str, ...], model: Model) -> dict[str, str]:
        """A row for each level of the exposure. Returns the rows' words by the terms that they may have."""
        rates = model.rates
        column = rates.index.name
        texts = {level: f"{label(column)}: {level_label(column, level)}" for level in rates.index}
        # A column of person-time may be in years whatever the unit of the other tables.
        is_in_years = time_unit() is not None and re.search("year|pyr", str(model.settings["person_time_col"]), re.I)
        per_year = 1.0 if is_in_years else units_per_year()
        for level, row in zip(rates.index, rates.to_dict("records"), strict=True):
            self.rows[*names, texts[level]] = _counts("", "", row["events"], row["person_time"], per_year)
        if self.p_values:
            self.rows[*names, self._test_text(rates)] = {}
        return {term: texts[level] for term, level in exposure_terms(rates).items()}

    def _heading(self, measure: str, time: float) -> str:
        text = measure_words(measure, bare=True) + (f" at {time_words(time, bare=True)}" if pd.notna(time) else "")
        text += scale_text(self.per) * (measure in SHARES)
        return f"{text} ({100 * self.level:g}% CI)"


def _arm_counts(model: Model, outcome: Any) -> Cells:
    totals = model.totals.reset_index()
    cells: Cells = {}
    for row in (totals if outcome is None else totals[totals["outcome"] == outcome]).to_dict("records"):
        arm = level_label(model.group, row["arm"])
        cells |= _counts(arm, "", row["events"], row["person_time"], units_per_year())
        if model.is_weighted:
            cells |= _counts(arm, ", weighted", row["weighted_events"], row["weighted_person_time"], units_per_year())
    return cells


def _counts(group: str, suffix: str, events: Any, time: Any, per_year: float | None) -> Cells:
    """What may not be shown is text."""
    rate = HIDDEN
    if not isinstance(time, str):
        time /= per_year or 1
        rate = fixed_text(_RATES_PER * events / time, 1) if time else ""
    return {
        (group, f"Events{suffix}"): count_text(events),
        (group, f"Person-{'years' if per_year else 'time'}{suffix}"): count_text(time),
        (group, f"Rate per {_RATES_PER:,}{suffix}"): rate,
    }
