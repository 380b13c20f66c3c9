"""The weighter's formulas, and the covariates that they name."""

from collections.abc import Mapping
from dataclasses import dataclass

from skttemu._common.arguments import as_list
from skttemu._common.types import Columns
from skttemu._numerics.formula.factors import Factor
from skttemu._numerics.formula.formula import Formula
from skttemu._table.columns import ARM_COL, DEVIATED_COL, RULE_COL, STATUS_COL
from skttemu._table.table import Table
from skttemu.trial._balance import described_covariates
from skttemu.trial._learners.mechanisms import CensoringModel, Mechanism
from skttemu.trial._learners.regression import PERIOD_TERM, Constant

from .clones.arrays import Clones

# A formula may use these, but they describe the trial and not the person.
_NOT_COVARIATES = ("start", "stop", ARM_COL, RULE_COL)


@dataclass(frozen=True)
class WeightFormulas:
    given: Columns
    adherence: Columns  # the same, unless a Cox model brings its own
    loss: Columns | None
    numerator: Columns | None

    def of(self, mechanism: Mechanism) -> Formula:
        if mechanism.numerator:
            return Formula(self.numerator).with_terms(PERIOD_TERM)
        is_loss = mechanism.exit and not mechanism.causes
        return Formula(self.loss if is_loss and self.loss is not None else self.adherence)

    def fitted(self, models: Mapping[Mechanism, CensoringModel]) -> dict[str, Columns]:
        """The formula of each purpose for which a model was fitted. Where nobody is censored, none is."""
        found = {}
        for mechanism, model in models.items():
            if not mechanism.numerator and not isinstance(model, Constant):
                purpose = "competing" if mechanism.causes else "loss" if mechanism.exit else "adherence"
                found[purpose] = self.loss if purpose == "loss" and self.loss is not None else self.adherence
        return found

    def covariates(self, table: Table) -> list[str]:
        names = [name for formula in self._denominators() for name in formula.columns(table)]
        return [name for name in dict.fromkeys(names) if name not in _NOT_COVARIATES]

    def has_time(self, table: Table) -> bool:
        return bool({"start", "stop"} & set(Formula(self.adherence).columns(table)))

    def stabilised_on(self, table: Table) -> list[str]:
        return [name for name in Formula(self.numerator).columns(table) if name != ARM_COL]

    def described(self, table: Table, chosen: Columns | None = None) -> list[Factor]:
        """The covariates of the balance and baseline tables."""
        return described_covariates(
            table, self._denominators(), self.covariates(table) if chosen is None else as_list(chosen)
        )

    def check(self, clones: Clones, loss_col: Columns | None) -> None:
        table = clones.table
        for name in self.covariates(table):
            table.check_complete(name)
            # With exact times, a row's treatment is known before a loss at its end.
            for_loss_alone = clones.has_spans and name not in Formula(self.adherence).columns(table)
            is_outcome = name in (DEVIATED_COL, "event", STATUS_COL, *as_list(loss_col))
            for_loss_alone |= RULE_COL not in table.frame.columns  # without rules, nobody deviates
            if is_outcome or (name == "treatment" and not for_loss_alone):
                raise ValueError(
                    f"Column {name!r} is decided in the period being modelled, so it cannot predict censoring. "
                    "Use its value in the previous period."
                )
        for name in [] if table.has_trials else self.stabilised_on(table):
            values = clones.periods.sort(table.labels(name)[0])
            table.reject(
                values != clones.runs.spread(values[clones.runs.first]), name, "a value that differs from baseline",
                "A stabilising numerator may use baseline covariates only.", clones.periods.rows,
            )  # fmt: skip

    def _denominators(self) -> list[Formula]:
        return [Formula(spec) for spec in (self.given, self.adherence, self.loss)]
