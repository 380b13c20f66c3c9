"""A fitted result, laid out as papers do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, check_positive, listing
from skttemu._common.types import Columns, Times
from skttemu._estimator.steps import steps_of, summary_of
from skttemu._estimator.summary import KEYS, arms_in, is_contrast, key_columns
from skttemu.inference.sensitivity import SensitivityAnalysis
from skttemu.inference.subgroups import SubgroupAnalysis
from skttemu.report._disclosure import HIDDEN, SmallCountMask
from skttemu.report._fitted_trial import FittedTrial
from skttemu.report._text import short_names, value_texts
from skttemu.report.labels import label, measure_label, time_unit

_PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}
_RATES_PER = 10_000
_SHARES = ("risk", "survival", "cumulative_incidence", "risk_difference")
_LEVEL = re.compile(r"(?:C\((.+?)(?:,.*)?\)|([^\[\]]+))\[(?:T\.)?(.*)\]")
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
) -> pd.DataFrame:
    """Lay out a fitted result for a paper, with each estimate as in ``0.77 (0.69, 0.86)``.

    Arms stand side by side, with their events, person-time and rates where the model keeps those, and there is a row
    for each outcome, setting or subgroup. A regression gets a row per term, and a column per measure.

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
        The decimals of every estimate. The default is three for a risk, fewer as `per` grows, and otherwise two.
    level : float
        The confidence level of the limits.
    min_count : int, optional
        Suppress counts of events below this, and the figures that rest on them, as :class:`TrialReport` does. It is for
        trials and :class:`PoissonRateRatio`, which keep their counts.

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
    layout = _Layout(as_list(measures), times, per, digits, level, SmallCountMask(min_count))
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
        thin = {by for (by, _), each in fits.items() if mask.min_count and _has_small_count(each, mask)}
        yield from (((f"{label(by)}: {label(level)}",), each, by in thin) for (by, level), each in fits.items())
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


def _final_step(fitted: Any) -> Any:
    return steps_of(getattr(fitted, "estimator_", fitted))[-1]


def _trial(fitted: Any, mask: SmallCountMask) -> FittedTrial | None:
    try:
        return FittedTrial(fitted, mask)
    except ValueError:  # another design
        return None


def _has_small_count(fitted: Any, mask: SmallCountMask) -> bool:
    if (trial := _trial(fitted, mask)) is not None:
        return bool(trial.is_hidden(trial.at_horizon).any())
    final = _final_step(fitted)
    if getattr(final, "rates_", None) is None:
        raise ValueError(f"min_count needs counts of events, which this {type(final).__name__} does not keep.")
    return bool(mask.is_small(final.rates_["events"]).any())


@dataclass
class _Layout:
    measures: list[str]
    times: Times
    per: float
    digits: int | None
    level: float
    mask: SmallCountMask
    rows: dict[tuple[str, ...], Cells] = field(default_factory=dict)

    def add(self, names: tuple[str, ...], fitted: Any, is_hidden: bool) -> None:
        table = summary_of(fitted, self.times, self.level)
        if unknown := [name for name in self.measures if name not in set(table["measure"])]:
            raise ValueError(
                f"The result has no measure {listing(unknown)}. Choose from {listing(table['measure'].unique())}."
            )
        trial = _trial(fitted, self.mask)
        hidden = np.full(len(table), is_hidden)
        if self.mask.min_count is not None:
            hidden |= _has_small_count(fitted, self.mask) if trial is None else trial.is_hidden(table)
        arms = arms_in(table)
        rates = getattr(_final_step(fitted), "rates_", None)
        terms: dict[str, str] = {} if arms or rates is None else self._add_levels(names, rates)
        others = [name for name in key_columns(table) if name not in KEYS]
        has_many_times = table["time"].nunique() > 1
        for row, hide in zip(table.to_dict("records"), hidden, strict=True):
            measure = row["measure"]
            if measure not in self.measures if self.measures else measure.startswith("rmst"):
                continue
            key = (*names, *(label(row[name]) for name in others if pd.notna(row[name])))
            group = ""
            if row["term"] in arms:
                group = label(row["term"]) + f" vs {label(arms[0])}" * is_contrast(measure)
            else:
                key += (terms.get(row["term"]) or _term_text(row["term"]),)
            if has_many_times:
                key += (_time_text(row["time"]) if pd.notna(row["time"]) else "All follow-up",)
            if key not in self.rows:
                has_counts = arms and trial is not None and trial.counts_outcome and not has_many_times
                self.rows[key] = self._arm_counts(trial, row.get("outcome")) if trial and has_counts else {}
            heading = self._heading(measure, np.nan if has_many_times else row["time"])
            self.rows[key][group, heading] = HIDDEN if hide else self._estimate(row)
            if row["term"] in terms:  # the level that is no term is the reference
                for text in set(self._level_texts(rates)) - {terms.get(term) for term in table["term"]}:
                    self.rows[*names, text][group, heading] = f"{1:.{self._digits(measure)}f}"

    def _level_texts(self, rates: Any) -> list[str]:
        return [f"{label(rates.index.name)}: {label(level)}" for level in rates.index]

    def _add_levels(self, names: tuple[str, ...], rates: pd.DataFrame) -> dict[str, str]:
        """A row for each level of the exposure. Returns the rows' words by the terms that they may have."""
        name = rates.index.name
        terms: dict[str, str] = {}
        for text, (level, row) in zip(self._level_texts(rates), rates.iterrows(), strict=True):
            self.rows[*names, text] = self._counts("", "", row["events"], row["events"], row["person_time"])
            terms |= dict.fromkeys([f"{name}[T.{level}]", f"C({name})[T.{level}]", *[name] * (level == 1)], text)
        return terms

    def _arm_counts(self, trial: FittedTrial, outcome: Any) -> Cells:
        totals = trial.totals if outcome is None else trial.totals[trial.totals["outcome"] == outcome]
        cells: Cells = {}
        for row in totals.to_dict("records"):
            arm = label(row["arm"])
            cells |= self._counts(arm, "", row["events"], row["events"], row["person_time"])
            if not np.allclose(totals["weighted_person_time"], totals["person_time"]):
                cells |= self._counts(
                    arm, ", weighted", row["events"], row["weighted_events"], row["weighted_person_time"]
                )
        return cells

    def _counts(self, group: str, suffix: str, n_events: float, events: float, time: float) -> Cells:
        per_year = _PER_YEAR.get(time_unit() or "")
        time /= per_year or 1
        events = self.mask.rounded(events)
        is_small = self.mask.is_small(n_events)
        return {
            (group, f"Events{suffix}"): f"<{self.mask.min_count}" if is_small else f"{events:,.0f}",
            (group, f"Person-{'years' if per_year else 'time'}{suffix}"): f"{time:,.0f}",
            (group, f"Rate per {_RATES_PER:,}{suffix}"): HIDDEN
            if is_small
            else f"{_RATES_PER * events / time:,.1f}"
            if time
            else "",
        }

    def _heading(self, measure: str, time: float) -> str:
        text = measure_label(measure) + (f" at {_time_text(time)}" if pd.notna(time) else "")
        if measure in _SHARES and self.per != 1:
            text += ", %" if self.per == 100 else f", per {self.per:,.10g}"
        return f"{text} ({100 * self.level:g}% CI)"

    def _digits(self, measure: str) -> int:
        if self.digits is not None:
            return self.digits
        return max(3 - round(np.log10(self.per)), 1) if measure in _SHARES else 2

    def _estimate(self, row: dict[str, Any]) -> str:
        scale = self.per if row["measure"] in _SHARES else 1
        estimate, lower, upper = (
            f"{scale * row[name]:z,.{self._digits(row['measure'])}f}" for name in ("estimate", "ci_lower", "ci_upper")
        )
        if np.isnan(row["estimate"]):
            return ""
        return estimate if np.isnan(row["ci_lower"]) else f"{estimate} ({lower}, {upper})"


def _time_text(time: float) -> str:
    return f"time {time:g}" if time_unit() is None else f"{time:g} {time_unit()}"


def _term_text(term: Any) -> str:
    """Such as "Sex: female" for sex[T.female]."""
    found = _LEVEL.fullmatch(str(term))
    is_level = found and "[" not in found[3]
    return label(term, f"{label(found[1] or found[2])}: {label(found[3])}" if found and is_level else None)
