"""A fitted result, laid out as papers do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive, listing
from skttemu._common.types import Columns, Times
from skttemu._estimator.steps import final_step, summary_of
from skttemu._estimator.summary import KEYS, arms_in, is_contrast, key_columns
from skttemu.inference.sensitivity import SensitivityAnalysis
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report._counts import exposure_terms, has_small_count, on_steps
from skttemu.report._disclosure import HIDDEN, SmallCountMask
from skttemu.report._fitted import FittedTrial, as_trial, thin_columns
from skttemu.report._text import short_names, value_texts
from skttemu.report._words import (
    COUNTS,
    SHARES,
    count_text,
    interval_text,
    measure_label,
    p_text,
    scale_text,
    term_label,
    time_text,
    usual_digits,
)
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
        Give a row for each of these times. The default is the horizon.
    per : float
        Give risks and their differences per this many people, such as 10,000.
    digits : int, optional
        The decimals of every estimate. The default is three for a risk, fewer as `per` grows, and otherwise two. An
        estimate whose limits would then read alike gets more.
    level : float
        The confidence level of the limits.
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
    layout = _Layout(as_list(measures), times, per, digits, level, SmallCountMask(min_count), p_values)
    for names, each, is_hidden in _fits(fitted, layout.mask):
        layout.add(names, each, is_hidden)
    columns = list(dict.fromkeys(column for cells in layout.rows.values() for column in cells))
    groups = list(dict.fromkeys(group for group, _ in columns))
    columns.sort(key=lambda column: groups.index(column[0]))
    cells = [[row.get(column, "") for column in columns] for row in layout.rows.values()]
    return pd.DataFrame(cells, [", ".join(names) for names in layout.rows], pd.MultiIndex.from_tuples(columns))


def _fits(fitted: Any, mask: SmallCountMask) -> Iterator[tuple[tuple[str, ...], Any, bool]]:
    """Each single fit within it, with the words for its rows, and whether it must be hidden for another's sake."""
    if isinstance(fitted, SubgroupAnalysis):
        fits = fitted.estimators_
        thin = thin_columns(fitted, mask)
        yield from (
            ((f"{label(by)}: {level_label(by, level)}",), each, by in thin) for (by, level), each in fits.items()
        )
    elif isinstance(fitted, SensitivityAnalysis):
        names = short_names(list(fitted.settings_.columns))
        words = [
            [f"{label(short)}={text}" for text in value_texts(fitted.settings_[name])] for name, short in names.items()
        ]
        for number, each in enumerate(fitted.estimators_):
            for inner, fit, is_hidden in [] if each is None else _fits(each, mask):
                yield (*(column[number] for column in words), *inner), fit, is_hidden
    else:
        yield (), fitted, False


def _arm_label(model: Any, arm: Any) -> str:
    return level_label(getattr(model, "group", "arm"), arm)


@dataclass
class _Layout:
    measures: list[str]
    times: Times
    per: float
    digits: int | None
    level: float
    mask: SmallCountMask
    p_values: bool
    rows: dict[tuple[str, ...], Cells] = field(default_factory=dict)

    def add(self, names: tuple[str, ...], fitted: Any, is_hidden: bool) -> None:
        table = summary_of(fitted, self.times, self.level)
        arms = arms_in(table)
        table = self._chosen_rows(table)
        trial = as_trial(fitted, self.mask)
        hidden = is_hidden | self._hidden_rows(fitted, trial, table)
        model = final_step(fitted)
        rates = None if arms else getattr(model, "rates_", None)
        terms = {} if rates is None else self._add_levels(names, model, is_hidden)
        others = [name for name in key_columns(table) if name not in (*KEYS, "withheld")]
        has_many_times = table["time"].nunique() > 1
        for row, hide in zip(table.to_dict("records"), hidden, strict=True):
            measure = row["measure"]
            key = (*names, *(label(row[name]) for name in others if pd.notna(row[name])))
            group = ""
            if row["term"] in arms:
                group = _arm_label(model, row["term"]) + f" vs {_arm_label(model, arms[0])}" * is_contrast(measure)
            else:
                key += (terms.get(row["term"]) or term_label(row["term"]),)
            if has_many_times:
                key += (time_text(row["time"]) if pd.notna(row["time"]) else "All follow-up",)
            if key not in self.rows:
                has_counts = arms and trial is not None and trial.counts_outcome and not has_many_times
                self.rows[key] = self._arm_counts(trial, row.get("outcome"), is_hidden) if trial and has_counts else {}
            column = group, self._heading(measure, np.nan if has_many_times else row["time"])
            self.rows[key][column] = HIDDEN if hide else self._estimate(row)
            if self.p_values and is_contrast(measure):
                self.rows[key][group, f"{measure_label(measure)}, P"] = HIDDEN if hide else p_text(row["p_value"])
            if row["term"] in terms:  # the level that is no term is the reference
                for text in set(terms.values()) - {terms.get(term) for term in table["term"]}:
                    self.rows[*names, text][column] = f"{1:.{self._digits(measure)}f}"
                if self.p_values:
                    self._add_test(names, model, measure, hide)

    def _chosen_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        known = table["measure"].unique()
        if unknown := [name for name in self.measures if name not in known]:
            raise ValueError(f"The result has no measure {listing(unknown)}. Choose from {listing(known)}.")
        return table[table["measure"].isin(self.measures or [name for name in known if not name.startswith("rmst")])]

    def _hidden_rows(self, fitted: Any, trial: FittedTrial | None, table: pd.DataFrame) -> Any:
        if trial is not None:
            return trial.is_hidden(table)
        is_masked = self.mask.min_count is not None
        return (on_steps(final_step(fitted), table) & is_masked) | has_small_count(fitted, self.mask)

    def _add_test(self, names: tuple[str, ...], model: Any, measure: str, hide: bool) -> None:
        """The likelihood ratio test of the exposure, which is the formula's first term."""
        p_value = model.likelihood_ratio_tests_.loc["crude" if measure.startswith("crude") else "adjusted", "p_value"]
        cells = self.rows[*names, self._test_text(model.rates_)]
        cells["", f"{measure_label(measure)}, P"] = HIDDEN if hide else p_text(p_value.iloc[0])

    def _test_text(self, rates: pd.DataFrame) -> str:
        return f"{label(rates.index.name)}: all levels"

    def _digits(self, measure: str) -> int:
        if measure in COUNTS:
            return 0
        return usual_digits(measure, self.per) if self.digits is None else self.digits

    def _estimate(self, row: dict[str, Any]) -> str:
        if row.get("withheld"):
            return "withheld"
        if row["measure"] == "observed_deaths":
            row = row | {"estimate": self.mask.rounded(row["estimate"])}
        digits = self._digits(row["measure"])
        scale = self.per if row["measure"] in SHARES else 1
        is_lost = round(scale * row["ci_lower"], digits) == round(scale * row["ci_upper"], digits)
        return interval_text(row, self.per, None if is_lost and self.digits is None else digits)

    def _add_levels(self, names: tuple[str, ...], model: Any, is_hidden: bool) -> dict[str, str]:
        """A row for each level of the exposure. Returns the rows' words by the terms that they may have."""
        rates = model.rates_
        column = rates.index.name
        texts = {level: f"{label(column)}: {level_label(column, level)}" for level in rates.index}
        # Where no level has few events, and yet some cell has few people, it may be any of them.
        is_hidden |= has_small_count(model, self.mask) and not self.mask.is_small(rates["events"]).any()
        # A column of person-time may be in years whatever the unit of the other tables.
        is_in_years = time_unit() is not None and re.search("year|pyr", str(model.person_time_col), re.I)
        per_year = 1.0 if is_in_years else units_per_year()
        for level, row in rates.iterrows():
            cells = self._counts("", "", self.mask.shown(row["events"]), row["person_time"], per_year)
            self.rows[*names, texts[level]] = dict.fromkeys(cells, HIDDEN) if is_hidden else cells
        if self.p_values:
            self.rows[*names, self._test_text(rates)] = {}
        return {term: texts[level] for term, level in exposure_terms(rates).items()}

    def _arm_counts(self, trial: FittedTrial, outcome: Any, is_hidden: bool) -> Cells:
        totals = trial.totals.assign(people=trial.model._events["people"].to_numpy())
        totals = totals if outcome is None else totals[totals["outcome"] == outcome]
        is_weighted = not np.allclose(totals["weighted_person_time"], totals["person_time"])
        cells: Cells = {}
        for row in totals.to_dict("records"):
            arm = _arm_label(trial.model, row["arm"])
            events = self.mask.shown(row["events"], row["people"])
            cells |= self._counts(arm, "", events, row["person_time"], units_per_year())
            if is_weighted:
                weighted = events if isinstance(events, str) else self.mask.rounded(row["weighted_events"])
                cells |= self._counts(arm, ", weighted", weighted, row["weighted_person_time"], units_per_year())
        return dict.fromkeys(cells, HIDDEN) if is_hidden else cells

    def _counts(self, group: str, suffix: str, events: float | str, time: float, per_year: float | None) -> Cells:
        """`events` is text if it may not be shown."""
        time /= per_year or 1
        rate = HIDDEN if isinstance(events, str) else f"{_RATES_PER * events / time:,.1f}" if time else ""
        return {
            (group, f"Events{suffix}"): count_text(events),
            (group, f"Person-{'years' if per_year else 'time'}{suffix}"): f"{time:,.0f}",
            (group, f"Rate per {_RATES_PER:,}{suffix}"): rate,
        }

    def _heading(self, measure: str, time: float) -> str:
        text = measure_label(measure) + (f" at {time_text(time)}" if pd.notna(time) else "")
        text += scale_text(self.per) * (measure in SHARES)
        return f"{text} ({100 * self.level:g}% CI)"
