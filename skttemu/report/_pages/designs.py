"""What a report needs from a design that is no trial, and the designs that draw curves over time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._estimator.summary import VALUES
from skttemu.report._counts import has_small_count, on_steps
from skttemu.report._fitted import Fitted
from skttemu.report._words import column_words, formula_words, interval_in_prose, term_label, term_words
from skttemu.report.plots.curves import plot_curves
from skttemu.report.plots.windows import duration_words, plot_average_rate_ratio
from skttemu.report.tables import results_table

from .display import estimates, readable, text_table
from .document import Listing, Part, Picture, Text
from .protocol import event_words


class Design(ABC):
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
        return has_small_count(self.fit.result, self.mask)

    @abstractmethod
    def question(self) -> str: ...

    @abstractmethod
    def method(self) -> str: ...

    def intervals(self) -> str:
        """Those of the model itself."""
        cluster = getattr(self.model, "cluster", None)
        clustered = "" if cluster is None else f", clustered by {formula_words(cluster)}"
        return f"95% Wald intervals from the model{clustered}."

    def remarks(self) -> Iterator[Text]:
        """The answer in a sentence, where one number gives it, and any warnings beyond those of the fit."""
        return iter(())

    @abstractmethod
    def main_table(self) -> pd.DataFrame:
        """As text, with the rows' names in its first column."""

    def readable(self, table: pd.DataFrame) -> pd.DataFrame:
        return readable(table, group=getattr(self.model, "group", None))

    def estimates(self, coarsen: bool = False) -> pd.DataFrame:
        table = self.fit.summary()
        return self.mask.hide(table, VALUES, on_steps(self.model, table) | self.is_hidden, coarsen=coarsen)

    def figures(self) -> Iterator[Picture]:
        """The first is the main one. They are asked for only if no estimate is hidden."""
        return iter(())

    def detail(self) -> Iterator[Part]:
        return iter(())

    def _paper_table(self, heading: str, shown: Callable[[str], bool] | None = None, **options: Any) -> pd.DataFrame:
        table = results_table(self.fit.result, min_count=self.mask.min_count, **options)
        if shown is not None:
            table = table[list(map(shown, table.index))]
        words = {term_label(term): term_words(term) for term in self.fit.summary()["term"]}
        names = [words.get(name, term_words(name)) for name in table.index]
        table = table.rename(columns=lambda text: text.replace("Mantel haenszel", "Mantel-Haenszel"))
        columns = [(("", heading), names)] if any(names) else []
        return text_table(columns + [(name, column.tolist()) for name, column in table.items()])

    def _counts(self, counts: dict[str, Any]) -> Listing:
        table = pd.DataFrame(counts.items(), columns=["item", "count"])
        return Listing(f"counts{self.suffix}", "What the estimates rest on", self.mask.counts(table, ["count"]))

    @property
    def _event(self) -> str:
        return event_words(self.fit)


class KaplanMeier(Design):
    caption = "Risks, and their contrasts"
    assumptions = (
        "The curves are not adjusted for confounding. One describes people who stay in its group only if the hazard "
        "does not depend on the groups that they were in before."
    )

    def question(self) -> str:
        group = "" if self.model.group is None else f", by {column_words(self.model.group)}"
        return f"How does the risk of {self._event} grow over time{group}?"

    def method(self) -> str:
        text = "Kaplan-Meier curves, in which a person counts in the group that they are in at each event time."
        return f"{text} Curves by cause are those of Aalen and Johansen." if self.model.by_cause else text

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
        counts = self.model._events
        events = counts.index.to_frame(index=False).rename(columns={"arm": "group"})
        events["events"] = [self.mask.shown(*pair) for pair in counts.to_numpy().tolist()]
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
