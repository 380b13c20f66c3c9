"""What a report says of Cox, Poisson, case-crossover and case series models."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._estimator.description.small_counts import factors_of
from skttemu._estimator.results.summary import first_ratio
from skttemu.report._pages.display import sentence
from skttemu.report._pages.document import Listing, Part, Picture, Text
from skttemu.report._pages.methods import cox_text
from skttemu.report._pages.outcomes import hazard_ratio_text
from skttemu.report._words import estimate_sentence, formula_words, length_words, term_words
from skttemu.report.plots.forest import draw_forest, lines_of

from .designs import Design


class Regression(Design):
    """The first page has the exposure alone, since the other terms' ratios are not effects that the model is for."""

    caption = "The exposure's ratios; the appendix has every term"

    def remarks(self) -> Iterator[Text]:
        rows = self._exposure_rows(self.fit.summary()).dropna(subset="estimate")
        if any(len(factors_of(str(term))) > 1 for term in rows["term"]):
            yield Text(
                "The exposure interacts, so its own term is its effect where the other term is zero or at its "
                "reference."
            )
            return
        effects = rows[[not str(term).endswith(" (trend)") for term in rows["term"]]]
        if len(effects) == 1 and not self.is_hidden:
            yield Text(estimate_sentence(effects.iloc[0]))

    def main_table(self) -> pd.DataFrame:
        others = {term_words(term, bare=True) for term in self.fit.summary()["term"] if not self._is_exposure(term)}
        return self._paper_table("Term", lambda name: name not in others, p_values=True)

    def figures(self) -> Iterator[Picture]:
        table = self.fit.summary().reset_index(drop=True)
        rows = self._exposure_rows(table)
        if len(rows):
            lines = lines_of(self.fit, table, rows)
            yield Picture("The exposure's ratios, with 95% intervals", partial(draw_forest, lines))

    def _exposure_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        is_exposure = table["term"].map(self._is_exposure).to_numpy(dtype=bool)
        return table[is_exposure & (table["measure"] == first_ratio(table))]

    def _is_exposure(self, term: Any) -> bool:
        """Its interactions count too, since its own term is then the effect at their zero alone."""
        return self.model.exposure in factors_of(str(term).removesuffix(" (trend)"))

    @property
    def _exposure(self) -> str:
        return term_words(self.model.exposure)

    def _regression(self, name: str) -> str:
        return sentence(f"{'weighted ' * self.model.is_weighted}{name} on {formula_words(self.model.terms)}")

    @property
    def _where_confounders_are(self) -> str:
        if self.fit.arms is not None and self.fit.arms.method == "matching":
            return "in the model or the matching"
        return "in the model or its weights" if self.model.is_weighted else "in the model"


class Cox(Regression):
    @property
    def _is_within(self) -> bool:
        return self.settings["id_col"] in as_list(self.settings["strata"])

    def assumptions(self) -> str:
        which = "every confounder that changes within a person" if self._is_within else "every confounder"
        return f"Hazards are proportional, and {which} is {self._where_confounders_are}."

    def question(self) -> str:
        among = "when people are compared with themselves" if self._is_within else "between people"
        return f"How does the rate of {self._event} differ by {self._exposure}, {among}?"

    def method(self) -> str:
        return f"{cox_text(self.model)} {hazard_ratio_text(self.model)}".strip()


class Poisson(Regression):
    def assumptions(self) -> str:
        return (
            f"Whatever affects both exposure and outcome is {self._where_confounders_are}, and rates are constant "
            "within its cells."
        )

    def question(self) -> str:
        return f"How does the rate of {self._event} differ by {self._exposure}?"

    def method(self) -> str:
        return f"{self._regression('Poisson regression')}, with the logarithm of person-time as its offset."

    def detail(self) -> Iterator[Part]:
        tests = self.model.tests.reset_index()
        yield Listing(f"tests{self.suffix}", "Likelihood ratio tests of leaving out each term", tests)


class CaseCrossover(Regression):
    def assumptions(self) -> str:
        return (
            "The exposure acts promptly, and whatever else changes within a person and goes with it is in the model. "
            "Its use has no trend or, with time controls, the same trend in them as in the cases."
        )

    def question(self) -> str:
        return f"Was {self._exposure} more common at the time of {self._event} than earlier in the same people?"

    def method(self) -> str:
        text = f"{self._regression('conditional logistic regression')}, within each case's set of dates."
        text += "".join(
            _sampling(step.settings) for step in self.fit.steps if step.name == "CaseCrossoverSampler" and step.is_known
        )
        if "time controls" in (self.model.counts or {}):
            text += " The row marked as the trend is the odds ratio among time controls, which has been divided out."
            text += " The count of informative sets includes theirs, and those of discordant sets do not."
        return f"{text} The dates have the weights of Kubota et al." if self.settings["kubota"] else text


def _sampling(settings: Mapping[str, Any]) -> str:
    spacing, washout = (length_words(settings[name]) for name in ("spacing", "washout"))
    dates = "one control date" if settings["n_controls"] == 1 else f"up to {settings['n_controls']} control dates"
    text = (
        f" A set has {dates}, at steps of {spacing} back{f' after a washout of {washout}' * bool(settings['washout'])}."
    )
    if settings["time_controls"]:
        matched = "" if settings["match_on"] is None else f", matched on {formula_words(as_list(settings['match_on']))}"
        text += f" The time controls are up to {settings['time_controls']} a case{matched}."
    return text


class CaseSeries(Regression):
    def assumptions(self) -> str:
        return (
            "An event neither ends observation nor changes later exposure, a person's events are independent, and "
            "whatever else changes within a person and goes with the exposure is in the model."
        )

    def question(self) -> str:
        return (
            f"How does the rate of {self._event} differ by {self._exposure}, when people are compared with themselves?"
        )

    def method(self) -> str:
        return f"A self-controlled case series. {self._regression('conditional Poisson regression')}."
