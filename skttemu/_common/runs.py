"""Runs of consecutive rows, one per timeline or clone."""

from functools import cached_property

import numpy as np

from .types import Array


class Runs:
    """Where each run of equal keys begins and ends."""

    def __init__(self, key: Array) -> None:
        opens = np.ones(len(key) + 1, bool)  # the end counts as the beginning of a further run
        opens[1:-1] = key[1:] != key[:-1]
        self.is_first = opens[:-1]
        self.bounds = np.flatnonzero(opens)
        self.first = self.bounds[:-1]

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def last(self) -> Array:
        return self.bounds[1:] - 1

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.bounds)

    @cached_property
    def is_last(self) -> Array:
        return np.roll(self.is_first, -1)

    def spread(self, per_run: Array) -> Array:
        return np.repeat(per_run, self.sizes, axis=0)

    def position(self) -> Array:
        """Each row's number within its run, from 0."""
        return np.arange(len(self.is_first)) - self.spread(self.first)

    def sum_before(self, values: Array) -> Array:
        """The sum over the earlier rows of the run."""
        total = np.cumsum(values) - values
        return total - self.spread(total[self.first])

    def latest(self, mask: Array) -> Array:
        """The last row so far in the run where `mask` holds, or -1."""
        marks = np.flatnonzero(mask | self.is_first)
        return np.repeat(np.where(mask[marks], marks, -1), np.diff(marks, append=len(mask)))

    def first_where(self, mask: Array) -> Array:
        """For each run, the first row where `mask` holds; a row after its last if there is none."""
        # Only a row that opens a run, or follows one where it does not hold, can be a first.
        opens = mask.copy()
        opens[1:] &= ~mask[:-1] | self.is_first[1:]
        found = np.append(np.flatnonzero(opens), len(mask))
        return found[np.searchsorted(found, self.first)]

    def previous(self, values: Array, fill: float) -> Array:
        result = np.empty(len(values), np.result_type(values, fill))
        result[1:] = values[:-1]
        result[self.first] = fill
        return result

    def is_constant(self, values: Array) -> bool:
        changed = values[1:] != values[:-1]
        return not ((changed if changed.ndim == 1 else changed.any(axis=1)) & ~self.is_first[1:]).any()


def expand(counts: Array) -> tuple[Array, Array]:
    """For items repeated `counts` times: which item each copy is, and its number from 0."""
    return np.repeat(np.arange(len(counts)), counts), ranges(0, counts)


def ranges(first: Array | int, sizes: Array) -> Array:
    """`sizes` consecutive numbers from each `first`, one range after another."""
    numbers = np.repeat(first - (np.cumsum(sizes, dtype=np.int64) - sizes), sizes)
    numbers += np.arange(len(numbers))
    return numbers


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether all rows with one `inner` code share their `outer` code."""
    owner = np.zeros(inner.max() + 1, outer.dtype)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def sort_order(group: Array, time: Array) -> Array:
    """Rows by group, then time; cheap where they are in order already."""
    same = group[1:] == group[:-1]
    if np.where(same, time[1:] >= time[:-1], group[1:] > group[:-1]).all():
        return np.arange(len(group))
    return np.lexsort((time, group))


def latest_before(group: Array, time: Array, asked_group: Array, asked_time: Array) -> Array:
    """For each question, the last row of its group strictly before its time, or -1. Rows are sorted."""
    if not len(group):
        return np.full(len(asked_group), -1)
    distinct = np.unique(time)
    width = np.int64(len(distinct) + 1)
    keys = group * width + np.searchsorted(distinct, time)
    found = np.searchsorted(keys, asked_group * width + np.searchsorted(distinct, asked_time)) - 1
    return np.where((found >= 0) & (group[found] == asked_group), found, -1)
