"""One bootstrap replicate, by either path."""

from dataclasses import dataclass
from typing import Any

from skttemu._common.exceptions import Raised, collect_warnings, error_text
from skttemu._common.types import Array
from skttemu._estimator.resampling import Replicator, SharesSweeps, draw_counts, for_batch
from skttemu._numerics.kernels.lanes import N_LANES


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
    """Maps a batch of replicates to their results for each of `finals`, which all follow the `shared` steps."""

    shared: list[Replicator]
    finals: list[Replicator]
    entropy: int
    n_people: int
    members: Array | None  # the places of this fit's people, if they are a part of those who are drawn

    def counts(self, replicate: int) -> Array:
        counts = draw_counts(self.entropy, replicate, self.n_people)
        return counts if self.members is None else counts[self.members]

    def batches(self, replicates: list[int]) -> list[tuple[int, ...]]:
        size = N_LANES if any(isinstance(each, SharesSweeps) for each in self.shared) else 1
        return [tuple(replicates[first : first + size]) for first in range(0, len(replicates), size)]

    def __call__(self, batch: tuple[int, ...]) -> list[list[ReplicateResult]]:
        counts = [self.counts(replicate) for replicate in batch]
        try:
            stages = [for_batch(each, counts) for each in self.shared]
        except Exception:  # taken one by one, the replicate that is to blame fails alone
            stages = [[each] * len(batch) for each in self.shared]
        results = []
        for k, own in enumerate(counts):
            weights = _attempt([stage[k] for stage in stages], own, ReplicateResult(None, None, []))
            results.append([_attempt([final], own, weights) for final in self.finals])
        return results
