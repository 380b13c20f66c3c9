"""One bootstrap replicate, by either path."""

from dataclasses import dataclass
from typing import Any

from skttemu._common.exceptions import Raised, collect_warnings, error_text
from skttemu._common.types import Array
from skttemu._estimator.resampling import Replicator, draw_counts


@dataclass
class ReplicateResult:
    estimates: Array | None
    error: str | None
    warnings: list[Raised]


def _attempt(replicators: list[Replicator], counts: Array, before: ReplicateResult) -> ReplicateResult:
    if before.error is not None:
        return before
    with collect_warnings() as raised:
        try:
            values: Any = before.estimates
            for replicator in replicators:
                values = replicator(counts, values)
            return ReplicateResult(values, None, before.warnings + raised)
        except Exception as error:
            return ReplicateResult(None, error_text(error), before.warnings + raised)


@dataclass
class Job:
    """Maps a replicate's number to an outcome for each of `finals`, which all follow the `shared` steps."""

    shared: list[Replicator]
    finals: list[Replicator]
    entropy: int
    n_people: int
    members: Array | None  # the places of this fit's people, if they are a part of those who are drawn

    def counts(self, replicate: int) -> Array:
        counts = draw_counts(self.entropy, replicate, self.n_people)
        return counts if self.members is None else counts[self.members]

    def __call__(self, replicate: int) -> list[ReplicateResult]:
        counts = self.counts(replicate)
        weights = _attempt(self.shared, counts, ReplicateResult(None, None, []))
        return [_attempt([final], counts, weights) for final in self.finals]
