"""Loss to follow-up and competing causes: the ways in which follow-up ends that get weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.arguments import as_list, listing
from skttemu._common.coding import encode
from skttemu._common.types import Array
from skttemu._estimator.competing import Causes, cause_texts
from skttemu._table.outcomes import read_causes
from skttemu._table.table import Table
from skttemu.trial._learners.mechanisms import LOSS


@dataclass(frozen=True)
class Exit:
    """A kind of loss, which a column marks; or some causes that share a model."""

    name: str
    column: str | None = None
    causes: Causes = frozenset()


@dataclass(frozen=True)
class Exits:
    kinds: tuple[Exit, ...]  # of several at one time, the first counts
    without_event: Causes  # the causes that the table holds as censored, and not as events
    weight_sets: tuple[Causes, ...]  # as in the column COMPETING_COL

    @classmethod
    def of(cls, table: Table, loss_col: Any, competing_causes: Any, is_truncated: bool) -> "Exits":
        names = as_list(loss_col)
        if len(set(names)) < len(names):
            raise ValueError(f"loss_col names a column twice: {listing(names)}.")
        losses = [Exit(LOSS if len(names) == 1 else f"{LOSS}: {name}", name) for name in names]
        if competing_causes is None or competing_causes is False:
            return cls(tuple(losses), frozenset(), (frozenset(),))

        of_events = cause_texts(read_causes(table, "cause", table.flags("event"))[1])
        outcomes = [cause_texts(causes) for causes in _outcomes(competing_causes, of_events)]
        listed = frozenset().union(*outcomes)
        _check_causes(table, listed)
        weighted = listed | of_events if isinstance(competing_causes, Mapping) else listed
        # Causes that no outcome tells apart share a model.
        groups: dict[tuple[bool, ...], set[str]] = {}
        for cause in sorted(weighted):
            groups.setdefault(tuple(cause in outcome for outcome in outcomes), set()).add(cause)
        competing = [Exit(f"cause: {', '.join(sorted(own))}", causes=frozenset(own)) for own in groups.values()]

        without_event = (weighted - of_events) & cause_texts(encode(table.column("cause"))[1])
        # Weights for every cause would describe a world in which nobody has any event, which no outcome needs.
        main = without_event if of_events <= weighted else weighted
        others = [weighted - outcome for outcome in outcomes]
        if not isinstance(competing_causes, Mapping) and not is_truncated:
            others.append(weighted)  # from which those of an outcome of several causes follow
        distinct = [each for each in dict.fromkeys(others) if each not in (main, without_event)]
        return cls((*competing, *losses), without_event, (main, without_event, *distinct))

    @property
    def has_competing(self) -> bool:
        return len(self.weight_sets) > 1

    @property
    def sets_to_check(self) -> list[Causes]:
        """Those that an outcome is likely to use: that of `sample_weight` alone, unless every cause has a model."""
        main, *others = self.weight_sets
        every_cause = frozenset().union(*(kind.causes for kind in self.kinds))
        return [main] if main == every_cause else [main, *(each for each in others if each not in (main, every_cause))]

    def weighted_for(self, cause: Any) -> Causes:
        """The competing causes of an outcome. `cause` is None if events of any cause count, or stay present."""
        own = cause_texts(as_list(cause))
        if any(kind.causes & own and not kind.causes <= own for kind in self.kinds):
            raise ValueError(
                f"competing_causes gives the outcome {listing(own)} one model with other causes. List them."
            )
        listed = frozenset().union(*self.weight_sets)
        return self.without_event if cause is None else listed - own

    def replaced_by(self, causes: Causes) -> Array:
        """For each kind of exit, from 0 for none: whether the weights for these causes make up for it."""
        return np.array([False, *(kind.causes <= causes for kind in self.kinds)])

    @property
    def is_loss(self) -> Array:
        return self.replaced_by(frozenset())


def _outcomes(competing_causes: Any, of_events: Causes) -> list[list[Any]]:
    """The sets of causes that an outcome model may take for its outcome."""
    if isinstance(competing_causes, Mapping):
        found = [as_list(causes) for causes in competing_causes.values() if causes is not None]
    else:
        found = [[cause] for cause in (sorted(of_events) if competing_causes is True else as_list(competing_causes))]
    if not found:
        raise ValueError(f"competing_causes names no cause; got {competing_causes!r}.")
    return found


def _check_causes(table: Table, listed: Causes) -> None:
    column = table.column("cause")
    seen = encode(column)[1]
    known = cause_texts(getattr(column.dtype, "categories", seen))
    unknown = sorted(listed - known)
    if unknown:
        raise ValueError(
            f"Unknown cause {listing(unknown)} in competing_causes: no row of column 'cause' has it. "
            f"Choose from {listing(seen)}."
        )
