"""What a report needs from a design that is no trial, and the designs that draw curves over time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._estimator.description.analysis import Analysis
from skttemu.report._disclosure import is_text
from skttemu.report._pages.display import estimates, readable, text_table
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._pages.methods import curves_title, has_own_weights, unknown_model_text
from skttemu.report._pages.outcomes import competing_text, event_words
from skttemu.report._pages.protocol import landmark_text, outcome_rows
from skttemu.report._words import COUNTS, column_words, formula_words, interval_in_prose, term_words
from skttemu.report.plots.curves import plot_curves
from skttemu.report.plots.windows import duration_words, plot_average_rate_ratio
from skttemu.report.tables import results_table


class Design:
    """An estimator that is known only by what it says itself. `suffix` tells several analyses' tables apart."""

    caption = "Estimates"  # the main table's

    def __init__(self, fit: Analysis, suffix: str) -> None:
        self.fit = fit
        self.model = fit.model
        self.settings = fit.model.settings
        self.suffix = suffix
        self.seed = fit.resamples.seed if fit.resamples else self.settings.get("seed")
        table = fit.summary()
        self.is_hidden = bool(is_text(table["estimate"][~table["measure"].isin(COUNTS)]).all())
        known = "rest on a small count" if self.model.design else "may rest on a small count"
        self.why_hidden = f"The estimates {known}, so they are hidden."

    def question(self) -> str:
        return f"What does {self.model.name} estimate?"

    def method(self) -> str:
        return unknown_model_text(self.model)

    def assumptions(self) -> str:
        return self.model.assumptions or "For the authors to write."

    def outcome_rows(self) -> dict[str, str]:
        return outcome_rows(self.fit) if self.model.design else {}

    def intervals(self) -> str:
        """Those of the model itself."""
        if not self.model.design:
            return f"those that {self.model.name} gives."
        clustered = "" if self.model.cluster is None else f", clustered by {formula_words(self.model.cluster)}"
        return f"95% Wald intervals from the model{clustered}."

    def remarks(self) -> Iterator[Text]:
        """The answer in a sentence, where one number gives it, and any warnings beyond those of the fit."""
        return iter(())

    def main_table(self) -> pd.DataFrame:
        """As text, with the rows' names in its first column."""
        return self.readable(self.estimates())

    def readable(self, table: pd.DataFrame) -> pd.DataFrame:
        return readable(table, group=self.model.group)

    def estimates(self) -> pd.DataFrame:
        return self.fit.summary()

    def figures(self) -> Iterator[Picture]:
        """The first is the main one. They are asked for only if the estimates are not hidden."""
        return iter(())

    def detail(self) -> Iterator[Part]:
        if self.model.counts:
            table = pd.DataFrame(self.model.counts.items(), columns=["item", "count"])
            yield Listing(f"counts{self.suffix}", "What the estimates rest on", table)

    def _paper_table(self, heading: str, shown: Callable[[str], bool] | None = None, **options: Any) -> pd.DataFrame:
        table = results_table(self.fit, **options)
        if shown is not None:
            table = table[list(map(shown, table.index))]
        words = {term_words(term, bare=True): term_words(term) for term in self.fit.summary()["term"]}
        names = [words.get(name, term_words(name)) for name in table.index]
        table = table.rename(columns=lambda text: text.replace("Mantel haenszel", "Mantel-Haenszel"))
        columns = [(("", heading), names)] if any(names) else []
        return text_table(columns + [(name, column.tolist()) for name, column in table.items()])

    @property
    def _event(self) -> str:
        return event_words(self.fit)


class KaplanMeier(Design):
    caption = "Risks, and their contrasts"

    def assumptions(self) -> str:
        adjusted = "The curves are not adjusted for confounding."
        if has_own_weights(self.fit) or self.fit.unknown_steps:
            adjusted = "The curves are adjusted for confounding only as far as the weights or other steps do that."
        elif self.model.is_weighted:
            adjusted = "The weights' models hold every confounder, and are correctly specified."
        return (
            f"{adjusted} A curve describes people who stay in its group only if the hazard does not depend on the "
            "groups that they were in before."
        )

    def question(self) -> str:
        group = "" if self.model.group is None else f", by {column_words(self.model.group)}"
        return f"How does the risk of {self._event} grow over time{group}?"

    def method(self) -> str:
        curves = f"{'Weighted ' * self.model.is_weighted}Kaplan-Meier curves"
        sentences = [f"{curves}, in which a person counts in the group that they are in at each event time."]
        sentences += ["Curves by cause are those of Aalen and Johansen."] * self.model.competes
        return " ".join(filter(None, [*sentences, landmark_text(self.fit)]))

    def remarks(self) -> Iterator[Text]:
        yield from map(Text, filter(None, [competing_text(self.fit)]))

    def intervals(self) -> str:
        return "95% intervals on the log-log scale. Differences and ratios get theirs from a bootstrap alone."

    def main_table(self) -> pd.DataFrame:
        measures = [name for name in self.fit.summary()["measure"].unique() if name != "survival"]
        return self._paper_table("Outcome", measures=measures, per=100)

    def figures(self) -> Iterator[Picture]:
        if self.model.at_risk is not None:  # under min_count there is none, as the steps would show single events
            draw = partial(plot_curves, self.fit, per=100)
            title, bands = curves_title(self.fit.summary("all"))
            yield Picture(title, partial(draw, at_risk=True), bands)
            if self.model.competes:
                yield Picture("Cumulative incidence by cause", partial(draw, measure="cumulative_incidence"))

    def detail(self) -> Iterator[Part]:
        events: Any = self.model.events
        table = events[["events"]].reset_index().rename(columns={"arm": "group"})
        yield Listing(f"counts{self.suffix}", "Events, without weights", table, self.readable(table))


class Course(Design):
    caption = "The average rate ratio by duration of treatment"

    def assumptions(self) -> str:
        return "Each window's rate ratio is causal, and does not depend on how long the course lasts."

    def question(self) -> str:
        return "How long must a course of treatment last to make up for the risk of starting and leaving it?"

    def method(self) -> str:
        return (
            "The windows' rate ratios, against long-term time off treatment, are averaged over a course and the "
            "windows after it."
        )

    def intervals(self) -> str:
        return f"95% percentile intervals from {self.settings['n_draws']:,} draws of the rate ratios."

    def main_table(self) -> pd.DataFrame:
        percentiles: Any = self.model.percentiles
        durations = percentiles().index
        chosen = durations[np.unique(np.linspace(0, len(durations) - 1, 9).round().astype(int))]
        table = self.fit.model_summary(list(chosen))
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
        draw = partial(plot_average_rate_ratio, self.fit)
        yield Picture("The average rate ratio, with its 50% and 95% bands", draw)
        yield Picture("The probability that treatment lowers the average rate", partial(draw, show="probability"))
