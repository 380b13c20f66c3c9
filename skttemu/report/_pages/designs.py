"""What a report says of each design that is no trial: its question, method, assumptions, figures and detail."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._estimator.summary import VALUES, first_ratio
from skttemu._numerics.formula.formula import INTERCEPT
from skttemu.report._counts import event_counts
from skttemu.report._fitted import Fitted
from skttemu.report._words import column_words, formula_words, interval_in_prose, measure_words, term_label, term_words
from skttemu.report.labels import label
from skttemu.report.plots.curves import plot_curves
from skttemu.report.plots.forest import draw_forest, lines_of
from skttemu.report.plots.windows import duration_words, plot_average_rate_ratio
from skttemu.report.tables import results_table

from .display import estimates, readable, text_table
from .document import Listing, Part, Picture, Text


class Design:
    """`suffix` tells the tables of a report's several analyses apart."""

    assumptions = ""
    caption = ""  # the main table's

    def __init__(self, fit: Fitted, suffix: str) -> None:
        self.fit = fit
        self.model = fit.model
        self.mask = fit.disclosure
        self.suffix = suffix
        self.is_hidden = self.mask.min_count is not None and self.has_small_count()

    def has_small_count(self) -> bool:
        return bool(self.mask.is_small(event_counts(self.fit.result)).any())

    def question(self) -> str:
        raise NotImplementedError

    def method(self) -> str:
        raise NotImplementedError

    def intervals(self) -> str:
        """Those of the model itself."""
        cluster = getattr(self.model, "cluster", None)
        return "95% Wald intervals from the model" + (
            "." if cluster is None else f", clustered by {formula_words(cluster)}."
        )

    def remarks(self) -> Iterator[Text]:
        """The answer in a sentence, where one number gives it, and any warnings beyond those of the fit."""
        return iter(())

    def main_table(self) -> pd.DataFrame:
        """As text, with the rows' names in its first column."""
        raise NotImplementedError

    def readable(self, table: pd.DataFrame) -> pd.DataFrame:
        return readable(table, group=getattr(self.model, "group", None))

    def estimates(self) -> pd.DataFrame:
        return self.mask.hide(table := self.fit.summary(), VALUES, np.full(len(table), self.is_hidden))

    def figures(self) -> Iterator[Picture]:
        """The first is the main one. They are asked for only if no estimate is hidden."""
        return iter(())

    def detail(self) -> Iterator[Part]:
        return iter(())

    def _paper_table(self, heading: str, shown: Callable[[str], bool] | None = None, **options: Any) -> pd.DataFrame:
        table = results_table(self.fit.result, min_count=self.mask.min_count, **options)
        if shown is not None:
            table = table[list(map(shown, table.index))]
        names = [term_words(name) for name in table.index]
        columns = [(("", heading), names)] * any(names)
        return text_table(columns + [(name, column.tolist()) for name, column in table.items()])

    def _counts(self, counts: dict[str, Any]) -> Listing:
        table = pd.DataFrame(counts.items(), columns=["item", "count"])
        return Listing(f"counts{self.suffix}", "What the estimates rest on", self.mask.counts(table, ["count"]))

    @property
    def _event(self) -> str:
        builder = self.fit.builder
        return label("event", "death" if builder is not None and builder.outcome is None else "the event")


class Regression(Design):
    """The first page has the exposure alone, since the other terms' ratios are not effects that the model is for."""

    caption = "The exposure's ratios; the appendix has every term"

    def remarks(self) -> Iterator[Text]:
        rows = self._exposure_rows(self.fit.summary()).dropna(subset="estimate")
        if len(rows) == 1 and not self.is_hidden:
            row = rows.iloc[0]
            yield Text(f"{measure_words(row['measure'])} for {term_words(row['term'])}: {interval_in_prose(row)}.")

    def main_table(self) -> pd.DataFrame:
        others = {term_label(term) for term in self.fit.summary()["term"] if not self._is_exposure(term)}
        return self._paper_table("Term", lambda name: name not in others, p_values=True)

    def figures(self) -> Iterator[Picture]:
        table = self.fit.summary().reset_index(drop=True)
        if len(rows := self._exposure_rows(table)):
            lines = lines_of(self.fit.result, table, rows, self.mask)
            yield Picture("The exposure's ratios, with 95% intervals", partial(draw_forest, lines))

    def _exposure_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        is_exposure = table["term"].map(self._is_exposure).to_numpy(dtype=bool)
        return table[is_exposure & (table["measure"] == first_ratio(table))]

    def _is_exposure(self, term: Any) -> bool:
        """Its interactions count too, since its own term is then the effect at their zero alone."""
        return (
            self._exposure_term in re.sub(r"\[.*?\]| \(trend\)$", "", str(term)).split(":")
            or term == self._exposure_term
        )

    @property
    def _exposure_term(self) -> str:
        terms = [str(term).partition("[")[0] for term in self.model.coef_.index if term != INTERCEPT]
        return "treatment" if "treatment" in terms or not terms else terms[0]

    @property
    def _exposure(self) -> str:
        return term_words(self._exposure_term)

    @property
    def _terms(self) -> str:
        return "the table's columns" if self.model.formula is None else formula_words(self.model.formula)


class Cox(Regression):
    @property
    def _is_within(self) -> bool:
        return self.model.id_col in as_list(self.model.strata)

    @property
    def assumptions(self) -> str:  # type: ignore[override]
        if self._is_within:
            return "Hazards are proportional, and every confounder that changes within a person is in the model."
        return "Hazards are proportional, and every confounder is in the model."

    def question(self) -> str:
        among = "when people are compared with themselves" if self._is_within else "between people"
        return f"How does the rate of {self._event} differ by {self._exposure}, {among}?"

    def method(self) -> str:
        strata = "" if self.model.strata is None else f", stratified by {formula_words(self.model.strata)}"
        return f"Cox regression on {self._terms}{strata}, with {self.model.ties.capitalize()}'s rule for ties."

    def detail(self) -> Iterator[Part]:
        model = self.model
        strata = {"strata": model.n_strata_, "strata that carry information": model.n_informative_strata_}
        yield self._counts({"events": model.n_events_} | ({} if model.strata is None else strata))


class Poisson(Regression):
    assumptions = "Whatever affects both exposure and outcome is in the model, and rates are constant within its cells."

    def question(self) -> str:
        return f"How does the rate of {self._event} differ by {self._exposure}?"

    def method(self) -> str:
        return f"Poisson regression on {self._terms}, with the logarithm of person-time as its offset."

    def detail(self) -> Iterator[Part]:
        tests = self.model.likelihood_ratio_tests_.reset_index()
        tests = self.mask.hide(tests, ["chi_square", "p_value"], np.full(len(tests), self.is_hidden))
        yield Listing(f"tests{self.suffix}", "Likelihood ratio tests of leaving out each term", tests)


class CaseCrossover(Regression):
    assumptions = (
        "The exposure acts promptly, and whatever else changes within a person and goes with it is in the model. Its "
        "use has no trend or, with time controls, the same trend in them as in the cases."
    )

    def question(self) -> str:
        return f"Was {self._exposure} more common at the time of {self._event} than earlier in the same people?"

    def method(self) -> str:
        text = f"Conditional logistic regression on {self._terms}, within each case's set of dates."
        text += " Time controls divide out the trend in exposure." * ("time controls" in self.model.sets_)
        return text + " The dates have the weights of Kubota et al." * bool(self.model.kubota)

    def has_small_count(self) -> bool:
        return super().has_small_count() or bool(self.mask.is_small(self.model.sets_).any())

    def detail(self) -> Iterator[Part]:
        yield self._counts(self.model.sets_.to_dict())


class CaseSeries(Regression):
    assumptions = (
        "An event neither ends observation nor changes later exposure, a person's events are independent, and whatever "
        "else changes within a person and goes with the exposure is in the model."
    )

    def question(self) -> str:
        return (
            f"How does the rate of {self._event} differ by {self._exposure}, when people are compared with themselves?"
        )

    def method(self) -> str:
        return f"A self-controlled case series: conditional Poisson regression on {self._terms}."

    def detail(self) -> Iterator[Part]:
        yield self._counts(self.model.counts_.to_dict())


class KaplanMeier(Design):
    caption = "Risks at the end of follow-up"
    assumptions = (
        "The curves are not adjusted for confounding. One describes people who stay in its group only if the hazard "
        "does not depend on the groups that they were in before."
    )

    def question(self) -> str:
        group = "" if self.model.group is None else f", by {column_words(self.model.group)}"
        return f"How does the risk of {self._event} grow over time{group}?"

    def method(self) -> str:
        text = "Kaplan-Meier curves, in which a person counts in the group that they are in at each event time."
        return text + " Curves by cause are those of Aalen and Johansen." * bool(self.model.by_cause)

    def intervals(self) -> str:
        return "95% intervals on the log-log scale. Differences and ratios get theirs from a bootstrap alone."

    def main_table(self) -> pd.DataFrame:
        measures = [name for name in self.fit.summary()["measure"].unique() if name != "survival"]
        return self._paper_table("Outcome", measures=measures, per=100)

    def figures(self) -> Iterator[Picture]:
        if self.mask.min_count is None:  # the steps would show single events
            draw = partial(plot_curves, self.fit.result, per=100)
            yield Picture("Risk curves with 95% bands", partial(draw, at_risk=True), "The bands are pointwise.")
            if self.model.by_cause:
                yield Picture("Cumulative incidence by cause", partial(draw, measure="cumulative_incidence"))

    def detail(self) -> Iterator[Part]:
        events = self.model._events.rename("events").reset_index().rename(columns={"arm": "group"})
        events = self.mask.counts(events, ["events"])
        yield Listing(f"counts{self.suffix}", "Events, without weights", events, self.readable(events))


class Course(Design):
    caption = "The average rate ratio by duration of treatment"
    assumptions = "Each window's rate ratio is causal, and does not depend on how long the course lasts."

    def has_small_count(self) -> bool:
        return False  # it shows no count, and its averages mix every window

    def question(self) -> str:
        return "How long must a course of treatment last to make up for the risk of starting and leaving it?"

    def method(self) -> str:
        return (
            "The windows' rate ratios, against long-term time off treatment, are averaged over a course and the "
            "windows after it."
        )

    def intervals(self) -> str:
        return f"95% percentile intervals from {self.model.n_draws:,} draws of the rate ratios."

    def main_table(self) -> pd.DataFrame:
        durations = self.model.percentiles().index
        chosen = durations[np.unique(np.linspace(0, len(durations) - 1, 9).round().astype(int))]
        table = self.model.summary(list(chosen))
        ratios = table[table["measure"] == "average_rate_ratio"]
        below = table["estimate"][table["measure"] == "probability_below_one"]
        return text_table(
            [
                (duration_words(self.model), [f"{time:g}" for time in ratios["time"]]),
                ("Average rate ratio (95% CI)", estimates(ratios)),
                ("Probability that it is below 1", [f"{share:.2f}" for share in below]),
            ]
        )

    def remarks(self) -> Iterator[Text]:
        even = self.fit.summary().query("measure == 'break_even_duration'").iloc[0]
        unit = duration_words(self.model).partition(",")[2]
        found = f"breaks even at a duration of {interval_in_prose(even)}{unit}"
        yield Text(f"A course {found if np.isfinite(even['estimate']) else 'never breaks even'}.")

    def readable(self, table: pd.DataFrame) -> pd.DataFrame:
        return readable(table.rename(columns={"time": duration_words(self.model)}))

    def figures(self) -> Iterator[Picture]:
        draw = partial(plot_average_rate_ratio, self.fit.result)
        yield Picture("The average rate ratio, with its 50% and 95% bands", draw)
        yield Picture("The probability that treatment lowers the average rate", partial(draw, show="probability"))
