"""The protocol of the bootstrap's fast path, in which a replicate is a vector of person counts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skttemu._common.arguments import check_positive
from skttemu._common.types import Array, Times
from skttemu._table.table import Table

# Takes how often each person was drawn, and the rows' weights from the step before (None: as in the
# table). A transformer returns the rows' new weights; a final step, the `estimate` column of its summary.
# Weights are those of one copy of a person, and mean nothing for people who were not drawn.
Replicator = Callable[[Array, Array | None], Array]


@dataclass(frozen=True)
class Resampling:
    """What a step needs to know to prepare its replicates.

    Attributes
    ----------
    people : pandas.Index
        The ids, in the order of the count vector.
    times : str or array
        The argument of ``summary(times=)`` whose estimates a final step must return.
    reweighted : bool
        Whether an earlier step changes the weights in each replicate.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu import Resampling
    >>> Resampling(pd.Index(["a", "b"]), "all", False).positions(["b", "a", "b"]).tolist()
    [1, 0, 1]
    """

    people: pd.Index
    times: Times
    reweighted: bool

    def positions(self, ids: Any) -> Array:
        """Find where each id stands in the count vector.

        Parameters
        ----------
        ids : array-like
            Ids among ``people``.

        Returns
        -------
        ndarray of int
            A position for each.
        """
        found = self.people.get_indexer(pd.Index(ids, tupleize_cols=False))
        if (found < 0).any():
            raise ValueError("A step made ids that the bootstrap does not know. Check Bootstrap(id_col=).")
        return found


@runtime_checkable
class CountWeighted(Protocol):
    """A fitted step that can be refitted from person counts, without resampling its rows.

    ``prepare_replicates(X, resampling)`` gets the step's own input and returns a picklable function of
    ``(counts, weights)``, or None to ask for the general path. A transformer that treats each person
    alone, and so has nothing to refit, sets ``per_person = True`` instead.

    Examples
    --------
    >>> from skttemu import CountWeighted, PooledLogitHazard
    >>> isinstance(PooledLogitHazard(), CountWeighted)
    True
    """

    def prepare_replicates(self, X: Any, resampling: Resampling) -> Replicator | None:
        """Build what all replicates share.

        Parameters
        ----------
        X : DataFrame
            The step's own input in the fit to the full data.
        resampling : Resampling
            What is drawn, and the times to estimate at.

        Returns
        -------
        callable or None
            It takes how often each person was drawn, and the rows' weights from the step before, or None for the
            table's own. A transformer's returns the rows' new weights, and a final step's the ``estimate`` column of
            its summary. Weights are those of one copy of a person.
        """


@runtime_checkable
class SharesSweeps(Protocol):
    """A replicator that is quicker if it knows the counts of several replicates beforehand."""

    def for_batch(self, counts: list[Array]) -> list[Replicator]:
        """A replicator for each of up to `N_LANES` vectors of counts, to be called with that vector."""


def for_batch(replicator: Replicator, counts: list[Array]) -> list[Replicator]:
    return replicator.for_batch(counts) if isinstance(replicator, SharesSweeps) else [replicator] * len(counts)


_kept: ContextVar[dict[int, Any] | None] = ContextVar("skttemu_kept_work", default=None)


@contextmanager
def keeping_work() -> Iterator[None]:
    """Tell the steps that are fitted within that `prepare_replicates` will follow, with the same input."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def kept_work() -> dict[int, Any] | None:
    """Where a step may leave, under its `id`, what it would otherwise build twice. None outside `keeping_work`."""
    return _kept.get()


@runtime_checkable
class ChoosesWhatIsDrawn(Protocol):
    """A model whose independent groups of rows need not be people, as matched sets are not."""

    id_col: str | None

    def _drawn_col(self, X: pd.DataFrame) -> str | None:
        """The column whose values the bootstrap should draw."""


def row_positions(table: Table, drawn_col: str | None, resampling: Resampling) -> Array:
    """For each row, the place in the count vector of its value of `drawn_col`."""
    codes, drawn = (table.person, table.people) if drawn_col == table.id_col else table.labels(drawn_col)
    return resampling.positions(drawn)[codes]


def draw_counts(entropy: int, replicate: int, n_people: int) -> Array:
    """How often each person is drawn. It depends on the seed and the replicate's number alone."""
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(replicate,)))
    return np.bincount(rng.integers(n_people, size=n_people), minlength=n_people).astype(float)


def seed_entropy(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if isinstance(random_state, (int, np.integer)):
        check_positive("random_state", random_state, whole=True, zero=True)
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))
