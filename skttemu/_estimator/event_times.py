"""Terms and treatments that depend on when a person's own events came."""

import numpy as np

from skttemu._common.arguments import listing
from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.runs import Runs, sort_order
from skttemu._common.types import Array
from skttemu._table.table import Table

from .support import AtRisk

_LEAST_EVENTS = 20
_SOON = 0.03  # of the mean follow-up
_SHARE_OF_EVENTS = 0.03


def check_rows_are_not_cut_at_events(table: Table, used: list[str], times: list[str | None], event_col: str) -> None:
    """A row that ends at an event has that event's time as its stop, and the next row has it as its start.

    `times` are the start and stop columns, and `used` those of them that the model may not take as covariates so.
    """
    if not used or not set(times) <= set(table.frame.columns):
        return
    start, stop = (table.numbers(name) for name in times)
    at_events = stop[table.numbers(event_col) > 0]
    distinct, ending = np.unique(stop, return_counts=True)
    # On a grid, most of those at risk have a row that ends there, with an event or without.
    is_shared = (
        ending[np.searchsorted(distinct, at_events)] > AtRisk.of(start, stop, np.ones(len(stop))).at(at_events) / 2
    )
    if len(at_events) >= _LEAST_EVENTS and is_shared.mean() < 0.8:
        warn(
            f"The formula has {listing(used)}, but rows end at events, so that column tells when a person's events "
            "came. That biases every coefficient.",
            BiasWarning,
            remedy="Cut time into bands with LexisSplitter, and adjust for those in its place.",
        )


def check_events_leave_treatment_alone(table: Table, start: Array, stop: Array, event: Array) -> None:
    """For a comparison within people, on a clock that does not restart. Changes should not crowd in after events."""
    rows = sort_order(table.timeline, start)
    timeline = table.timeline[rows]
    drug = table.labels("treatment")[0][rows]
    changes = np.flatnonzero(~Runs(timeline).is_first & (drug != np.roll(drug, 1)))
    events = np.flatnonzero(event[rows])
    if not len(changes):
        return
    # One sorted number stands for a timeline and a time.
    span = 2 * (stop.max() - start.min())
    changed = timeline[changes] * span + start[rows][changes]
    happened = timeline[events] * span + stop[rows][events]
    soon = _SOON * (stop - start).sum() / table.n_timelines
    counts = np.searchsorted(changed, happened + np.array([[-soon], [-1e-6 * soon], [soon]]))
    before, after = (np.diff(counts, axis=0) > 0).sum(axis=1)
    if after - before > max(_SHARE_OF_EVENTS * len(events), 4 * np.sqrt(after + before)):
        warn(
            f"Events seem to change treatment: it changes soon after {after / len(events):.0%} of them, and as shortly "
            f"before {before / len(events):.0%}. A comparison within people then counts time that the event itself has "
            "made treated or untreated, and is biased.",
            BiasWarning,
            remedy="Use CaseCrossoverSampler, with time controls, on first events. It looks only at the time before.",
        )
