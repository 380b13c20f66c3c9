"""One censoring model, refitted for a batch of bootstrap replicates and entered in each one's weights."""

from collections.abc import Callable

import numpy as np

from skttemu._common.types import Array
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.event_refits import EventRefitter, Fitted, FullFit, Unfactored
from skttemu._numerics.kernels.refits import add_cumulative_rates, apply_probabilities
from skttemu._table.columns import UNIFORM
from skttemu._table.periods import as_bytes_if_exact
from skttemu.trial._learners.mechanisms import RiskRows, Stage
from skttemu.trial._learners.regression import Regression
from skttemu.trial._learners.shared_rows import SharedRows

from ._kernels import multiply_copies
from .factors import WeightFactors, start_check_factor, start_rate_factor
from .products import WeightProduct

# A replicate's model; None if it has nothing to fit, or the error that it ended in.
Refitted = Fitted | ArithmeticError | None


class Refit:
    """Its people and rows are in the order of its refitter."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: WeightProduct) -> None:
        self.mechanism = model.mechanism
        self.natural = model.mechanism.timing != UNIFORM
        full_fit = FullFit(model.solution, model.totals, model.typical_weight)
        self.refitter = EventRefitter(design, ~risk.stay, risk.weight, risk.exposure, full_fit)
        first_rows = risk.runs.first[self.refitter.people]
        self.person = risk.person[first_rows].astype(np.intp)
        self.clone = product.clone_of(risk.at[first_rows])

    def fit(self, counts: Array, earlier: Callable[[int], Array], n_replicates: int) -> list[Refitted]:
        """`counts` has everyone's, in lanes. `earlier` gives a replicate's `WeightProduct.weights_before`."""
        own = counts.take(self.person, axis=0)
        is_used = None if self.mechanism.is_rate else np.ones(len(own)) @ own > 0
        if self.mechanism.stage is Stage.AFTER_STARTING:
            # A weight that is the same in all of a clone's rows acts as its count does.
            for k in range(n_replicates):
                own[:, k] *= earlier(k).take(self.clone)
        if is_used is None:  # a rate needs an event
            is_used = np.ones(len(self.refitter.event_person)) @ own.take(self.refitter.event_person, axis=0) > 0
        used = np.flatnonzero(is_used[:n_replicates]).tolist()
        results: list[Refitted] = [None] * n_replicates
        coefs = {}
        for k, solve in zip(used, self._solvers(own, used, earlier) if used else [], strict=True):
            try:
                coefs[k] = self.refitter.sign * solve()
            except ArithmeticError as error:
                results[k] = error
        for k, fitted in zip(coefs, self.refitter.fitted(list(coefs.values())) if coefs else [], strict=True):
            results[k] = fitted
        return results

    def add_to(self, factors: WeightFactors, fitted: Fitted, counts: Array) -> None:
        raise NotImplementedError

    def needs_growth(self, fitted: Refitted) -> bool:
        """Whether `add_to` writes a cumulative rate for each row."""
        return False

    def _solvers(self, own: Array, used: list[int], earlier: Callable[[int], Array]) -> list[Callable[[], Array]]:
        """For each replicate that is `used`, a way to its coefficients, which may fail."""
        settled = self.refitter.refit_together(own, used)

        def solver(coef: Array | None, counts: Array) -> Callable[[], Array]:
            return lambda: self.refitter.refit_slowly(counts) if coef is None else coef

        return [solver(coef, own[:, k]) for coef, k in zip(settled, used, strict=True)]

    def _drawn(self, counts: Array) -> Array:
        return np.flatnonzero(counts.take(self.person) > 0)

    def _of_drawn(self, fitted: Unfactored, counts: Array) -> Array:
        """Zero in the rows of those who were not drawn."""
        return fitted.by_row * np.repeat(counts[self.person] > 0, np.diff(self.refitter.layout.bounds))


class ProbabilityRefit(Refit):
    """A logistic model."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: WeightProduct) -> None:
        super().__init__(model, design, risk, product)
        rows = self.refitter.rows
        self.stay = risk.stay[rows].astype(np.uint8)
        self.target = product.slots(risk.target[rows])
        self.at = risk.at[rows] if self.mechanism.reweighted and self.mechanism.stage is Stage.EXITS else None
        self.chance = None if risk.chance is None else risk.chance[rows]

    def add_to(self, factors: WeightFactors, fitted: Fitted, counts: Array) -> None:
        if self.chance is None:
            self._apply(fitted, counts, self.target, not self.mechanism.numerator, factors.jump)
            return
        probability = self._by_row(fitted, counts, inverse=False)
        with np.errstate(all="ignore"):  # in the rows of those who were not drawn
            factors.jump[self.target] *= start_check_factor(self.natural, self.stay, self.chance, probability)

    def _by_row(self, fitted: Fitted, counts: Array, inverse: bool) -> Array:
        """The probability of staying, or its inverse."""
        result = np.ones(len(self.stay))
        own_row = np.arange(len(self.stay), dtype=np.uint32)
        self._apply(fitted, counts, own_row, inverse, result)
        return result

    def _apply(self, fitted: Fitted, counts: Array, target: Array, divide: bool, out: Array) -> None:
        if isinstance(fitted, Unfactored):
            with np.errstate(over="ignore"):  # as in the kernel
                out[target] *= (1 + self._of_drawn(fitted, counts)) ** (1 if divide else -1)
        else:
            apply_probabilities(*self.refitter.drawn_rows(fitted, self._drawn(counts)), target, divide, out)

    def _solvers(self, own: Array, used: list[int], earlier: Callable[[int], Array]) -> list[Callable[[], Array]]:
        if self.at is None:
            return super()._solvers(own, used, earlier)

        near, _, typical_weight = self.refitter.full_fit

        # Each replicate gives each row another weight, so they share no sweep.
        def solver(k: int) -> Callable[[], Array]:
            return lambda: self.refitter.refit(
                self.stay, earlier(k)[self.at] * self.refitter.size, own[:, k].copy(), near, typical_weight
            )

        return list(map(solver, used))


class SharedRefit(ProbabilityRefit):
    """A logistic model of rows that several of a person's trials share."""

    def __init__(
        self, model: Regression, design: BlockDesign, risk: RiskRows, shared: SharedRows, product: WeightProduct
    ) -> None:
        super().__init__(model, design, shared.risk, product)
        self.of_copy = np.argsort(self.refitter.rows).astype(np.uint32)[shared.of_copy]
        self.target = product.slots(risk.target)

    def add_to(self, factors: WeightFactors, fitted: Fitted, counts: Array) -> None:
        factor = self._by_row(fitted, counts, inverse=not self.mechanism.numerator)
        multiply_copies(factors.jump, self.target, factor, self.of_copy)


class RateRefit(Refit):
    """A Poisson model."""

    def __init__(self, model: Regression, design: BlockDesign, risk: RiskRows, product: WeightProduct) -> None:
        assert risk.exposure is not None
        super().__init__(model, design, risk, product)
        self.product = product
        self.start_slots = product.slots(risk.at[~risk.stay])
        self.time_left = None if risk.time_left is None else risk.time_left[~risk.stay]
        self.rows = risk.target[self.refitter.rows].astype(np.uint32)
        self.time = as_bytes_if_exact(risk.exposure[self.refitter.rows])
        self.has_own_rows = bool(len(design.dense_columns))  # or else its factors are those of a cell and a clone
        if self.mechanism.grows_weight and not self.has_own_rows:
            lived = risk.exposure > 0
            n_cells = design.cell_block.shape[0]
            self.cells, self.column = product.add_factored_model(
                self.mechanism.arm, risk.at[lived], design.cell[lived], n_cells
            )

    def add_to(self, factors: WeightFactors, fitted: Fitted, counts: Array) -> None:
        if self.mechanism.grows_weight:
            self._grow(factors, fitted, counts)
        if self.time_left is not None:
            rate = self.refitter.at_events(fitted)
            factors.jump[self.start_slots] *= start_rate_factor(self.natural, self.time_left, rate)

    def needs_growth(self, fitted: Refitted) -> bool:
        return self.mechanism.grows_weight and (self.has_own_rows or isinstance(fitted, Unfactored))

    def _grow(self, factors: WeightFactors, fitted: Fitted, counts: Array) -> None:
        if isinstance(fitted, Unfactored):
            np.add.at(self.product.growth_of(factors), self.rows, self._of_drawn(fitted, counts) * self.time)
        elif self.has_own_rows:
            growth = self.product.growth_of(factors)
            add_cumulative_rates(*self.refitter.drawn_rows(fitted, self._drawn(counts)), self.time, self.rows, growth)
        else:
            factors.cell_rate[self.cells] = fitted.by_cell
            factors.clone_rate[self.column :: self.product.rates_per_clone][self.clone] = fitted.by_person
