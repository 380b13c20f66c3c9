"""What a report says of Cox, Poisson, case-crossover and case series models."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list
from skttemu._estimator.small_counts import factors_of
from skttemu._estimator.summary import first_ratio
from skttemu._numerics.formula.formula import INTERCEPT
from skttemu.report._words import estimate_sentence, formula_words, term_label, term_words
from skttemu.report.plots.forest import draw_forest, lines_of

from .designs import Design
from .document import Listing, Part, Picture, Text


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
        elif len(rows) == 1 and not self.is_hidden:
            yield Text(estimate_sentence(rows.iloc[0]))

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
        return self._exposure_term in factors_of(str(term).removesuffix(" (trend)"))

    @property
    def _exposure_term(self) -> str:
        terms = [str(term).partition("[")[0].partition(":")[0] for term in self.model.coef_.index if term != INTERCEPT]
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
        if "time controls" in self.model.sets_:
            text += " The row marked as the trend is the odds ratio among time controls, which has been divided out."
        return f"{text} The dates have the weights of Kubota et al." if self.model.kubota else text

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
