"""What a fitted probability or rate does to a clone's weight."""

from dataclasses import dataclass, replace

import numpy as np

from skttemu._common.types import Array


@dataclass
class WeightFactors:
    """How the rows change a clone's weight, by some of the models.

    Those of a batch of replicates have a column for each, in Fortran's order, and no `growth`.
    """

    jump: Array  # the factor as a row starts; a spare last place takes those that act on no row
    growth: Array  # the cumulative rate over each row; empty for none
    # A replicate's rates stay factored, as a rate by cell times a rate by clone and model.
    cell_rate: Array
    clone_rate: Array  # all the factors of one table share this

    def of_replicate(self, k: int) -> "WeightFactors":
        """A view of one in a batch."""
        return WeightFactors(self.jump[:, k], self.growth, self.cell_rate[:, k], self.clone_rate[:, k])

    def clear(self) -> None:
        self.jump[:] = 1.0
        self.growth[:] = 0.0
        self.cell_rate[:] = 0.0

    def times(self, other: "WeightFactors") -> "WeightFactors":
        growths = [each.growth for each in (self, other) if len(each.growth)]
        growth = growths[0] + growths[1] if len(growths) == 2 else next(iter(growths), self.growth)
        with np.errstate(invalid="ignore"):  # in rows without weight
            jump = self.jump * other.jump
        # Cells are added while a fit goes on, but only a replicate gives them rates.
        cell_rate = self.cell_rate + other.cell_rate if other.cell_rate.any() else self.cell_rate
        return replace(self, jump=jump, growth=growth, cell_rate=cell_rate)


def start_check_factor(natural: bool, started: Array, chance: Array, probability: Array) -> Array:
    """The strategy's chance of what the clone did, over the fitted `probability` of it.

    Under natural timing, the strategy's `chance` of a start comes on top of the starts that happen anyway.
    """
    if natural:
        chance = 1 - (1 - probability) * (1 - chance)
    with np.errstate(all="ignore"):
        return np.where(started, chance / probability, np.where(chance < 1, (1 - chance) / (1 - probability), 0.0))


def start_rate_factor(natural: bool, time_left: Array, rate: Array) -> Array:
    """The strategy's rate of starting over the fitted one, at a start.

    Starts spread evenly over the time left have the rate 1 / time_left. Under natural timing they come on top of
    those that happen anyway.
    """
    with np.errstate(all="ignore"):
        return natural + 1 / (time_left * rate)
