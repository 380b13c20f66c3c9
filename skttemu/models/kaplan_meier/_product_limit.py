"""One group's Kaplan-Meier and Aalen-Johansen curves, and their errors."""

from dataclasses import dataclass

import numpy as np

from skttemu._common.types import Array
from skttemu._estimator.results.summary import steps_taken
from skttemu._numerics.kernels.cox import Spans, weight_at_risk
from skttemu._numerics.risk_sets import RiskSets

from ._kernels import influence_moments


@dataclass
class Curve:
    """`states` and `errors` have a row for survival, then one for each cause; a column for each time."""

    time: Array
    at_risk: Array
    events: Array
    states: Array
    errors: Array | None = None

    def read(self, times: Array) -> tuple[Array, Array]:
        steps = steps_taken(self.time, times)
        start = np.eye(len(self.states), 1)
        errors = np.zeros_like(self.states) if self.errors is None else self.errors
        return np.hstack([start, self.states])[:, steps], np.hstack([0 * start, errors])[:, steps]

    def time_in_state(self, origin: float, tau: float) -> Array:
        edges = np.r_[origin, self.time[self.time < tau], tau]
        return np.hstack([np.eye(len(self.states), 1), self.states])[:, : len(edges) - 1] @ np.diff(edges)


@dataclass
class ProductLimit:
    sets: RiskSets
    cause: Array  # for each of the rows at risk
    n_causes: int

    def curve(self, weights: Array) -> Curve:
        sets = self.sets
        at_risk = weight_at_risk(weights, Spans(sets.lo, sets.hi, sets.event, sets.first))
        events = sets.events(weights)
        # Counting rows tells exactly when everyone at risk has the event, which sums of weights cannot.
        everyone = (sets.at_risk(weights > 0) == sets.events(weights > 0)) & (events > 0)
        at_risk = np.where(everyone, events, at_risk)
        safe = np.where(events > 0, at_risk, 1.0)
        survival = np.cumprod(1 - events / safe)
        before = np.append(1.0, survival)[:-1]
        causes = [np.cumsum(before * sets.events(weights * (self.cause == k)) / safe) for k in range(self.n_causes)]
        return Curve(sets.time, at_risk, events, np.array([survival, *causes]))

    def greenwood(self, curve: Curve) -> Array:
        with np.errstate(all="ignore"):
            terms = np.where(curve.events > 0, curve.events / (curve.at_risk * (curve.at_risk - curve.events)), 0)
            return curve.states * np.sqrt(np.cumsum(terms))

    def jackknife(self, curve: Curve, weights: Array, cluster: Array, n_clusters: int) -> Array:
        """Infinitesimal-jackknife errors.

        A cluster's influence on survival S is S a, and on a cause's curve F it is b + F a. At each event time a and b
        grow by a `slope` times the cluster's weight at risk, and they take a `jump` at the cluster's own events.
        """
        sets = self.sets
        has_events = curve.events > 0
        survivors = curve.at_risk - curve.events
        per_risk = np.divide(1, curve.at_risk, out=np.zeros(len(survivors)), where=has_events)
        per_survivor = np.divide(1, survivors, out=np.zeros(len(survivors)), where=has_events & (survivors > 0))
        survival_before = np.append(1.0, curve.states[0])[:-1]
        last = sets.hi - 1

        slope_a = curve.events * per_risk * per_survivor
        jump_a = -weights * sets.event * per_survivor[last]
        # Each row changes its cluster's weight at risk twice: as it enters, and as it leaves.
        slot = np.append(sets.lo, sets.hi)
        order = np.argsort(slot, kind="stable")
        changes = slot[order], np.tile(cluster, 2)[order], np.append(weights, -weights)[order]

        errors = []
        for cause, state in enumerate(curve.states, start=-1):  # survival comes first
            slope_b = -np.diff(state, prepend=0.0) * per_risk - state * slope_a
            own_event = weights * (sets.event & (self.cause == cause)) * (survival_before * per_risk)[last]
            on_leaving = np.column_stack([jump_a, own_event - state[last] * jump_a])
            jumps = np.vstack([np.zeros_like(on_leaving), on_leaving])[order]
            aa, ab, bb = influence_moments(np.column_stack([slope_a, slope_b]), *changes, jumps, n_clusters).T
            variance = state**2 * aa
            if cause >= 0:
                variance += 2 * state * ab + bb
            errors.append(np.sqrt(np.maximum(variance, 0)))
        return np.array(errors)
