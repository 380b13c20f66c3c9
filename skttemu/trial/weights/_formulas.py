"""The weighter's formulas, and the covariates that they name."""

from dataclasses import dataclass

from skttemu._common.arguments import as_list
from skttemu._common.types import Columns
from skttemu._numerics.formula.factors import Factor
from skttemu._numerics.formula.formula import Formula
from skttemu._table.columns import ARM_COL, DEVIATED_COL, RULE_COL, STATUS_COL
from skttemu._table.table import Table
from skttemu.trial.weights._learners.regression import PERIOD_TERM

from ._clones import Clones
from ._mechanisms import LOSS, Mechanism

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
        return Formula(self.loss if mechanism.rule == LOSS and self.loss is not None else self.adherence)

    def covariates(self, table: Table) -> list[str]:
        names = [name for formula in self._denominators() for name in formula.columns(table)]
        return [name for name in dict.fromkeys(names) if name not in _NOT_COVARIATES]

    def stabilised_on(self, table: Table) -> list[str]:
        return [name for name in Formula(self.numerator).columns(table) if name != ARM_COL]

    def described(self, table: Table, chosen: Columns | None = None) -> list[Factor]:
        """The covariates of the balance and baseline tables."""
        return described_covariates(
            table, self._denominators(), self.covariates(table) if chosen is None else as_list(chosen)
        )

    def check(self, clones: Clones, loss_col: str | None) -> None:
        table = clones.table
        for name in self.covariates(table):
            table.complete(name)
            # With exact times, a row's treatment is known before a loss at its end.
            for_loss_alone = clones.periods.grid.dated and name not in Formula(self.adherence).columns(table)
            if name in (DEVIATED_COL, "event", STATUS_COL, loss_col) or (name == "treatment" and not for_loss_alone):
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


def described_covariates(table: Table, formulas: list[Formula], names: list[str]) -> list[Factor]:
    """These columns for a table of descriptions. One that a formula takes as categories goes by level."""
    available = table.frame.columns
    terms = dict.fromkeys(factor for formula in formulas for factor in formula.categorical_factors(table))
    described = []
    for name in names:
        own = [term for term in terms if term.columns(available)[:1] == [name]]
        direct = [term for term in own if term.expression(available).as_category == name]
        described += direct[:1] or [Factor(name, True)]
        described += [term for term in own if term not in direct]
    return described
