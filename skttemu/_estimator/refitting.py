"""How this package's final estimators take the bootstrap's fast path.

A model has one routine from weights to keyed estimates. Its fit is that routine with everyone counted once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from skttemu._common.types import Array, Times
from skttemu._table.table import Table

from .base import TableModel
from .competing import Causes, read_weight_sets
from .resampling import Replicator, Resampling
from .results.estimates import Estimate, SummaryOrder


class CompactWeights(Protocol):
    """A replicate's weights in a form that is quicker than a value per row, for a step that knows the form."""

    def by_row(self) -> Array:
        """The table's weight column."""


@dataclass
class CloneWeights:
    """The compact weights of clones.

    Clones are in order of arm and timeline. The values of those who were not drawn mean nothing.
    """

    first_rows: Array  # each clone's first row in the table
    # Takes the first of each clone's consecutive cells, one a period; the number of cells; and each clone's count.
    # Gives the cells' weighted time at risk, and the weight of each event. Neither may be changed.
    in_cells: Callable[[Array, int, Array], tuple[Array, Array]]
    write_out: Callable[[], Array]

    def by_row(self) -> Array:
        return self.write_out()


@dataclass
class BaselineWeights:
    """Weights with a factor that is settled at time zero."""

    others: "Weights"  # all other factors
    factor: Array  # by timeline
    timeline: Array  # by row
    population: Array | None  # by timeline, if the population that is standardised over was refitted too

    def by_row(self) -> Array:
        with np.errstate(invalid="ignore"):  # in the rows of those who were not drawn
            return self.factor[self.timeline] * row_weights(self.others)


@dataclass
class RowFactorWeights:
    """Weights with a factor that differs from row to row."""

    others: "Weights"
    factor: Array

    def by_row(self) -> Array:
        with np.errstate(invalid="ignore"):  # in the rows of those who were not drawn
            return self.factor * row_weights(self.others)


@dataclass
class WeightsByCauses:
    """Weights that differ between outcomes, by the competing causes that are weighted for."""

    of: Callable[[Causes], "Weights"]
    main: Causes

    def by_row(self) -> Array:
        return np.asarray(row_weights(self.of(self.main)))


Weights: TypeAlias = Array | CompactWeights | None
# Takes how often each person was drawn, and the weights from the step before; None stands for the table's own.
Refit = Callable[[Array, Weights], list[Estimate]]


def row_weights(weights: Weights) -> Array | None:
    return weights if weights is None or isinstance(weights, np.ndarray) else weights.by_row()


def weights_for(weights: Weights, causes: Causes) -> Weights:
    """Those of one outcome, if they differ between outcomes."""
    if isinstance(weights, (BaselineWeights, RowFactorWeights)):
        return replace(weights, others=weights_for(weights.others, causes))
    return weights.of(causes) if isinstance(weights, WeightsByCauses) else weights


@dataclass
class RefitFromRows:
    """The refit of a model in which a person who is drawn k times is their rows with k times the weight."""

    estimate: Callable[[Array, Array], list[Estimate]]  # takes each row's total weight, and its number of copies
    position: Array  # each row's place in the vector of counts
    weights: Array  # the table's own

    def __call__(self, counts: Array, weights: Weights) -> list[Estimate]:
        copies = counts[self.position]
        given = row_weights(weights)
        # An earlier step leaves any value, even NaN, in the rows of those who were not drawn.
        each = self.weights if given is None else np.where(copies > 0, given, 0.0)
        return self.estimate(each * copies, copies)


@dataclass
class KeyedReplicator:
    refit: Refit
    order: SummaryOrder
    causes: Causes | None  # the competing ones that the model's outcome is weighted for; None if it chooses itself

    def __call__(self, counts: Array, weights: Weights) -> Array:
        own = weights if self.causes is None else weights_for(weights, self.causes)
        return self.order.values(self.refit(counts, own))


class CountWeightedModel(TableModel):
    """A final step whose summary and replicates are made of the same keyed estimates."""

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """Prepare the bootstrap's fast path; see :class:`CountWeighted`.

        Parameters
        ----------
        X : DataFrame
            The table of the fit.
        resampling : Resampling
            What is drawn, and the times to estimate at.

        Returns
        -------
        callable or None
            A function from counts and weights to the summary's ``estimate`` column; None if there is no fast path.
        """
        table = self._table(X)
        refit = self._refit(table, resampling)
        if refit is None:
            return None
        causes = None if self._chooses_weights else read_weight_sets(table)[0]
        return KeyedReplicator(refit, SummaryOrder(self._estimates(resampling.times)), causes)

    def _estimates(self, times: Times) -> list[Estimate]:
        """Those of the fit, with their errors, in the order of the summary."""
        raise NotImplementedError

    def _refit(self, table: Table, resampling: Resampling) -> Refit | None:
        raise NotImplementedError
