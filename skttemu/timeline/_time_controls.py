"""Drawing people who are still followed, and free of the event, at each case's time."""

import numpy as np

from skttemu._common.compiling import kernel
from skttemu._common.types import Array
from skttemu._table.timelines import Timelines


def draw_time_controls(
    lines: Timelines, is_case: Array, group: Array, n_each: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each control, the number of their case and their own sorted row. `group` holds what rows are matched on."""
    cases = np.flatnonzero(is_case)
    candidates = np.flatnonzero(lines.runs.sum_before(is_case) == 0)
    # Times become ranks, so that one sorted key holds both group and time. A case leaves just before their event.
    times = np.unique(np.append(lines.start, lines.stop))
    base = group * np.int64(2 * len(times))
    enters = base + 2 * np.searchsorted(times, lines.start)
    leaves = base + 2 * np.searchsorted(times, lines.stop) - is_case
    case_order = np.argsort(leaves[cases], kind="stable")
    entering = candidates[np.argsort(enters[candidates], kind="stable")]
    leaving = candidates[np.argsort(leaves[candidates], kind="stable")]
    drawn = np.empty((len(cases), n_each), np.int64)
    drawn[case_order] = _sweep(
        enters, leaves, entering, leaving, leaves[cases][case_order] + 1, rng.random(drawn.shape)
    )
    return np.nonzero(drawn >= 0)[0], drawn[drawn >= 0]


@kernel
def _sweep(enters: Array, leaves: Array, entering: Array, leaving: Array, moments: Array, luck: Array) -> Array:
    """At each of the sorted `moments`, rows drawn without replacement from those in force; -1 where they run out."""
    drawn = np.full(luck.shape, -1)
    present = np.empty(len(entering), np.int64)
    place = np.empty(len(enters), np.int64)
    size = n_entered = n_left = 0
    for case, moment in enumerate(moments):
        while n_entered < len(entering) and enters[entering[n_entered]] < moment:
            present[size] = entering[n_entered]
            place[present[size]] = size
            size += 1
            n_entered += 1
        while n_left < len(leaving) and leaves[leaving[n_left]] < moment:
            size -= 1
            gap = place[leaving[n_left]]
            present[gap] = present[size]
            place[present[gap]] = gap
            n_left += 1
        for k in range(min(luck.shape[1], size)):
            other = k + int(luck[case, k] * (size - k))
            present[k], present[other] = present[other], present[k]
            place[present[k]] = k
            place[present[other]] = other
            drawn[case, k] = present[k]
    return drawn
