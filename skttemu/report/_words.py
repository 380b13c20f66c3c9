"""Words for the names that the code uses, and numbers as a paper prints them."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from skttemu._common.arguments import as_list
from skttemu._estimator.results.summary import PROBABILITIES, is_ratio

from .labels import label, level_label, standard_unit, time_unit

SHARES = (*PROBABILITIES, "risk_difference")
COUNTS = ("cases", "deaths", "observed_deaths")
LIMITS = ["estimate", "ci_lower", "ci_upper"]

_LEVEL = re.compile(r"(?:C\((.+?)(?:,.*)?\)|([^\[\]]+))\[(?:T\.)?(.*)\]")
_SPLINE = re.compile(r"ns\((.+?)(?:,.*)?\)\[(\d+)\]")
_SQUARE = re.compile(r"I\((\w+) ?\*\* ?2\)")
_CALL = re.compile(r"(C|ns)\((\w+)(?:,[^()]*)?\)")
_SIMPLE_FACTOR = re.compile(rf"[^\W\d]\w*|`[^`]+`|{_CALL.pattern}|{_SQUARE.pattern}")
_FACTOR = re.compile(r"(?:\[[^\]]*\]|\([^)]*\)|[^:])+")  # a colon within brackets is no interaction
_STANDARD_COLUMNS = {"id": "person", "start": "follow-up time", "stop": "follow-up time"}
_MEASURES = {
    "mantel_haenszel_odds_ratio": "Mantel-Haenszel odds ratio",
    "rmst": "Mean time without the event",
    "rmst_difference": "Difference in mean time without the event",
    "risk_ratio_ratio": "Ratio of risk ratios",
    "hazard_ratio_ratio": "Ratio of hazard ratios",
    "risk_difference_difference": "Difference of risk differences",
    "rmst_difference_difference": "Difference of differences in mean time",
    "age_specific_rate_ratio": "Mortality rate ratio at that age",
    "time_since_diagnosis_rate_ratio": "Mortality rate ratio at that time",
}
# What a clone did to be censored under each built-in rule.
_DEVIATIONS = {
    "time zero": "other treatment at time zero",
    "start": "started a forbidden treatment",
    "deadline": "not started by the deadline",
    "stop": "stopped or switched treatment",
    "wait": "started too early",
    "due": "not started when due",
    "end": "not stopped at the end of the course",
    "restart": "started treatment again",
    "loss": "lost to follow-up",
    "any": "any deviation",
}
_RULES = {
    "time zero": "Treatment at time zero",
    "start": "No forbidden treatment",
    "deadline": "Start in time",
    "stop": "Stay on treatment",
    "wait": "Do not start early",
    "due": "Start when due",
    "end": "Stop at the end of the course",
    "restart": "Stay off treatment",
    "loss": "Stay in follow-up",
    "any": "All rules",
}
_ENDINGS = {
    "events": "had the event",
    "reached the horizon": "reached the end of follow-up",
    "ended earlier": "left earlier for another reason",
}
_MOST_DIGITS = 10


def measure_words(measure: str, per: float = 1, *, bare: bool = False) -> str:
    """With its scale or unit, or `bare`, as the released headings of `results_table` have it."""
    name = measure.replace("_", " ").capitalize().replace("Rmst", "Restricted mean")
    if bare:
        return label(measure, name)
    text = label(measure, _MEASURES.get(measure, name))
    if measure in PROBABILITIES:
        return text + scale_text(per)
    if measure.startswith("risk_difference"):
        return text + (", percentage points" if per == 100 else scale_text(per))
    if measure.startswith("rmst") and time_unit() is not None:
        return f"{text}, {time_unit()}"
    return f"{text}, years" if measure.endswith("life_expectancy") else text


def scale_text(per: float) -> str:
    return "" if per == 1 else ", %" if per == 100 else f", per {per:,.10g}"


def follow_up_words() -> str:
    return "Follow-up time" if time_unit() is None else f"Follow-up time, {time_unit()}"


def time_words(time: float, *, bare: bool = False) -> str:
    """Such as "1 year". A `bare` one has the number and the unit as they are."""
    if bare:
        return f"time {time:g}" if time_unit() is None else f"{time:g} {time_unit()}"
    number = f"{time:,.{3 if abs(time) < 100 else 6}g}" if time % 1 else f"{time:,.0f}"
    unit = standard_unit()
    if unit is None:
        return f"time {number}" if time_unit() is None else f"{number} {time_unit()}"
    return f"{number} {unit.removesuffix('s') if time == 1 else unit}"


def length_words(time: float) -> str:
    return f"{time:g} unit{'s' * (time != 1)} of time" if time_unit() is None else time_words(time)


def deviation_words(rule: Any) -> str:
    return label(("rule", rule), _DEVIATIONS.get(rule, f"broke the rule {quoted(rule)}"))


def ending_words(ending: str) -> str:
    """A column of `Arms.endings`."""
    kind, _, name = ending.partition(": ")
    if kind == "censored":
        return f"censored: {deviation_words(name)}"
    return f"censored: {label(name)}" if kind == "cause" else _ENDINGS.get(ending, ending)


def rule_words(rule: Any) -> str:
    return label(("rule name", rule), _RULES.get(rule, str(rule)))


def column_words(name: Any) -> str:
    text = str(name).strip("`")
    return label(text, re.sub(r"(?<=[^\W_])_(?=[^\W_])", " ", text))


def term_words(term: Any, *, bare: bool = False) -> str:
    """A model's column in words, with its levels, splines and interactions. A `bare` one words only a level."""
    text = str(term)
    if bare:
        level = _LEVEL.fullmatch(text)
        if level is None or "[" in level[3]:
            return label(term)
        column = level[1] or level[2]
        return label(term, f"{label(column)}: {level_label(column, level[3])}")
    factors = [text] if ": " in text else _FACTOR.findall(text) or [text]
    return label(term, " \u00d7 ".join(map(_factor_words, factors)))


def formula_words(formula: Any) -> str:
    """Such as "age, sex and a spline of follow-up time". A formula that is more than a sum is given as it is."""
    if not isinstance(formula, str):
        return listed([_factor_words(str(name)) for name in as_list(formula)]) or "no covariates"
    if formula.strip() == "1":
        return "no covariates"
    words: list[str] = []
    for term in (part.strip() for part in formula.split("+")):
        factors = [part.strip() for part in term.split(" * " if "**" in term else "*")]
        if not all(_SIMPLE_FACTOR.fullmatch(factor) for factor in factors):
            return formula
        words += map(term_words, factors)
        if len(factors) > 1:
            words.append("their interaction")
    return listed(words)


def quoted(words: str) -> str:
    return f"\u201c{words}\u201d"


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _factor_words(factor: str) -> str:
    found = _CALL.fullmatch(factor)
    if found:
        return f"a spline of {_factor_words(found[2])}" if found[1] == "ns" else _factor_words(found[2])
    found = _SPLINE.fullmatch(factor)
    if found:
        return f"{_factor_words(found[1])}, spline term {found[2]}"
    found = _SQUARE.fullmatch(factor)
    if found:
        return f"{_factor_words(found[1])} squared"
    found = _LEVEL.fullmatch(factor)
    if found:
        column = (found[1] or found[2]).strip("`")
        return label(factor, f"{column_words(column)}: {level_label(column, found[3])}")
    return label(factor, _STANDARD_COLUMNS.get(factor, column_words(factor)))


def usual_digits(measure: str, per: float = 1) -> int:
    return max(3 - round(np.log10(per)), 1) if measure in SHARES else 2


def interval_text(row: Mapping[str, Any], per: float = 1, digits: int | None = None) -> str:
    """Such as "0.77 (0.69, 0.86)". By default it has the usual decimals, or more if those would hide its width."""
    if isinstance(row["estimate"], str):  # it is hidden
        return row["estimate"]
    measure = row["measure"]
    is_share = measure in SHARES or measure == "risk_difference_difference"
    estimate, lower, upper = (row[name] * (per if is_share else 1) for name in LIMITS)
    if np.isnan(estimate):
        return ""
    if digits is None:
        digits = _enough_digits(estimate, upper - lower, "risk" if is_share else measure, per)
    digits = max(decimals_to_show(value, digits) for value in (estimate, lower, upper))
    estimate, *limits = (f"{value:z,.{digits}f}" for value in (estimate, lower, upper))
    return estimate if np.isnan(lower) else f"{estimate} ({', '.join(limits)})"


def decimals_to_show(value: float, digits: int) -> int:
    """As many as `digits`, or more if a number that is not zero would read as zero."""
    if not np.isfinite(value) or abs(value) < 10.0**-_MOST_DIGITS:  # what is left of zero after a subtraction
        return digits
    return next(enough for enough in count(digits) if round(value, enough) != 0)


def fixed_text(value: float, digits: int) -> str:
    return f"{value:z,.{decimals_to_show(value, digits)}f}"


def interval_in_prose(row: Mapping[str, Any]) -> str:
    return interval_text(row).replace("(", "(95% CI ").replace(", ", " to ")


def estimate_sentence(row: Mapping[str, Any]) -> str:
    measure = measure_words(row["measure"])
    return f"The {measure[:1].lower()}{measure[1:]} for {quoted(term_words(row['term']))} is {interval_in_prose(row)}."


def _enough_digits(estimate: float, width: float, measure: str, per: float) -> int:
    if measure in COUNTS:
        return 0
    spread = width if np.isfinite(width) else abs(estimate)
    usual = usual_digits(measure, per) if is_ratio(measure) or measure in SHARES else 1
    needed = np.ceil(np.log10(3 / spread)) if 0 < spread < np.inf else 0
    return int(np.clip(needed, usual, _MOST_DIGITS))


def number_text(value: float, figures: int = 3) -> str:
    """Never with an exponent."""
    if not np.isfinite(value) or value == 0:
        return f"{value:zg}"
    return f"{value:z,.{int(np.clip(figures - 1 - np.floor(np.log10(abs(value))), 0, _MOST_DIGITS))}f}"


def figure_text(value: Any, as_text: Callable[[float], str] = number_text) -> str:
    """One that is text already has been hidden."""
    return value if isinstance(value, str) else "" if value is None or np.isnan(value) else as_text(value)


def count_text(number: Any) -> str:
    return figure_text(number, partial(fixed_text, digits=0))


def p_text(p_value: Any) -> str:
    if isinstance(p_value, str) or np.isnan(p_value):
        return figure_text(p_value)
    # Near 0.05, two decimals would not show which side it is on.
    return "<0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.06 else 2}f}"
