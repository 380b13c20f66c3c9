"""What a report says of life years lost and the other mortality metrics."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu.report._disclosure import visible
from skttemu.report._pages.display import estimates, readable, sentence, side_by_side
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._words import COUNTS, formula_words, interval_in_prose, measure_words
from skttemu.report.labels import label
from skttemu.report.plots.curves import plot_curves
from skttemu.report.plots.life_years import (
    chapters_of,
    plot_disorders,
    plot_life_years_by_age,
    plot_life_years_lost,
    with_chapters,
)

from .designs import Design

_BAND_FIGURES = {
    "incidence_rate": "Incidence by age",
    "mortality_rate": "Mortality of the diagnosed, by age",
    "age_specific_rate_ratio": "Mortality rate ratio by age",
    "time_since_diagnosis_rate_ratio": "Mortality rate ratio by time since diagnosis",
}


class Mortality(Design):
    caption = "Mortality of the diagnosed"

    def assumptions(self) -> str:
        return "The figures describe the diagnosed. They are not the causal effect of the disorder."

    def outcome_rows(self) -> dict[str, str]:
        return {}

    def main_table(self) -> pd.DataFrame:
        table = self.estimates()
        return readable(table[table["time"].isna()].drop(columns="p_value"))

    def readable(self, table: pd.DataFrame) -> pd.DataFrame:
        return super().readable(table.rename(columns={"time": "from age, or years since diagnosis"}))

    def figures(self) -> Iterator[Picture]:
        measures = set(self.fit.summary().dropna(subset="time")["measure"])
        for measure, title in _BAND_FIGURES.items():
            if measure in measures:
                draw = partial(plot_curves, self.fit, measure=measure, log=True)
                yield Picture(title, draw, "The bands are 95% intervals. A value of zero is not drawn.")

    @property
    def _matched(self) -> str:
        return formula_words(["age", *as_list(self.settings["match_on"])])


class Profile(Mortality):
    def question(self) -> str:
        return "How many people have the disorder, and at what ages are they diagnosed and do they die?"

    def method(self) -> str:
        return f"Counts, percentiles of age, and rates per {self.model.rate_unit:,.10g} person-years."

    def intervals(self) -> str:
        return "exact 95% Poisson intervals."


class RateRatio(Mortality):
    def question(self) -> str:
        return "How much higher is mortality among the diagnosed than among others of their age?"

    def method(self) -> str:
        covariates = self.settings["covariates"]
        adjusted = "" if covariates is None else f", adjusted for {formula_words(covariates)}"
        return f"Cox regression on the age scale, in which people are exposed from their diagnosis{adjusted}."


class StandardisedRatio(Mortality):
    def question(self) -> str:
        return "How many more of the diagnosed die than would at the population's rates?"

    def method(self) -> str:
        unit = f"Rates are per {self.model.rate_unit:,.10g} person-years."
        return f"Observed over expected deaths, standardised by {self._matched}. {unit}"

    def intervals(self) -> str:
        return "exact 95% Poisson intervals."


class YearsLost(Mortality):
    def assumptions(self) -> str:
        return f"{super().assumptions()} Mortality is taken to depend on age, and not on the time since diagnosis."

    def question(self) -> str:
        tau = self.settings["tau"]
        return f"How many more years of life before age {tau:g} do the diagnosed lose than others of their age?"

    def method(self) -> str:
        whom = "people" if self.settings["reference"] is None else "a life table's people"
        period = ", in the same calendar periods" * (self.settings["period_breaks"] is not None)
        return (
            "The years lost to each cause are the area under the curve of deaths from it. They are compared with "
            f"those of {whom} of the same {self._matched}{period}, and averaged over the ages at diagnosis."
        )

    def intervals(self) -> str:
        return "missing, since life years lost need a bootstrap."

    def remarks(self) -> Iterator[Text]:
        rows = self.fit.summary().query("measure == 'excess_life_years_lost' and term == 'all'")
        for row in [] if self.is_hidden else rows[rows["time"].isna()].to_dict("records"):
            yield Text(f"The excess is {interval_in_prose(row)} years.")

    def main_table(self) -> pd.DataFrame:
        table = self.estimates()
        table = table[table["time"].isna() & table["measure"].str.endswith("years_lost")]
        table = table.sort_values("measure", key=lambda names: names.str.startswith("excess"), kind="stable")
        causes = pd.DataFrame(
            {"Cause": [label(term, "All causes" if term == "all" else None) for term in table["term"]]}
        )
        return side_by_side(causes, [f"{measure_words(name)} (95% CI)" for name in table["measure"]], estimates(table))

    def figures(self) -> Iterator[Picture]:
        if self.model.cause_curves is None:  # under min_count, as their steps would show single deaths
            return
        remark = "Each area is a number of years. The age is the median at diagnosis."
        yield Picture("Survival and causes of death", lambda: plot_life_years_lost(self.fit)[0], remark)
        if self.fit.summary("all")["time"].notna().any():
            yield Picture("Excess life years lost by age at diagnosis", partial(plot_life_years_by_age, self.fit))


class Scan(Mortality):
    _HEADLINES = ("cases", "deaths", "standardised_mortality_ratio", "mortality_rate_ratio", "excess_life_years_lost")

    def question(self) -> str:
        return "How much higher is mortality, and how much shorter is life, with each disorder?"

    def method(self) -> str:
        return (
            f"For each disorder: deaths standardised by calendar period, {self._matched}; Cox regression on the age "
            f"scale; and the life years lost before age {self.settings['tau']:g}. Rates are per 10,000 person-years."
        )

    def intervals(self) -> str:
        return (
            "95% intervals: exact for rates and standardised ratios, Wald for rate ratios, and from "
            f"{self.settings['n_resamples']:,} bootstrap samples of people for life years lost."
        )

    def estimates(self) -> pd.DataFrame:
        # An error's text may quote an id.
        table = super().estimates()
        return table.assign(withheld=table["withheld"].str.replace(r"(?s)^failed: .*", "failed", regex=True))

    def main_table(self) -> pd.DataFrame:
        """The first level, such as chapters. The others are in the appendix."""
        return self._level_table(self._levels[0])

    def figures(self) -> Iterator[Picture]:
        table = visible(self.fit.summary())
        known = table[(table["term"] == "all") & table["estimate"].notna()]
        for measure in ("excess_life_years_lost", "mortality_rate_ratio"):
            for level in known["level"][known["measure"] == measure].unique()[-1:]:
                draw = partial(plot_disorders, table, measure=measure, level=level)
                yield Picture(f"{measure_words(measure)} by disorder, with 95% intervals", draw)

    def remarks(self) -> Iterator[Text]:
        for verb, names in (self.model.troubled or {}).items():
            yield Text(f"These disorders {verb}: {', '.join(names)}.", "warning")

    def detail(self) -> Iterator[Part]:
        for number, level in enumerate(self._levels[1:], start=2):
            shown = self._level_table(level)
            yield Listing(f"level_{number}{self.suffix}", f"Mortality by {label(level)}", shown, shown)

    @property
    def _levels(self) -> list[Any]:
        return self.fit.summary()["level"].unique().tolist()

    def _level_table(self, level: str) -> pd.DataFrame:
        whole = self.estimates()
        table = whole[(whole["level"] == level) & (whole["term"] == "all") & whole["measure"].isin(self._HEADLINES)]
        disorders = table["disorder"].unique().tolist()
        names = dict(zip(disorders, with_chapters(disorders, chapters_of(self.model, whole)), strict=True))
        headings = [measure_words(name) + ("" if name in COUNTS else " (95% CI)") for name in table["measure"]]
        texts = np.where(table["withheld"] != "", "withheld", estimates(table)).tolist()
        return side_by_side(pd.DataFrame({sentence(label(level)): table["disorder"].map(names)}), headings, texts)
