"""The times up to which each group's curve rests on people at risk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skttemu._common.exceptions import SparseDataWarning, warn
from skttemu._common.messages import Notice, PeopleCount, Revealing
from skttemu._common.types import Array
from skttemu._estimator.support import ENOUGH_AT_RISK, AtRisk

from ._product_limit import Curve

_MATTERS = 0.05  # of a group's risk


@dataclass
class CurveSupport:
    """One group's. `begin` is when the first of any group enters, since no curve says anything of the time before."""

    name: Any
    curve: Curve
    at_risk: AtRisk
    begin: float

    def _survival(self, time: float) -> float:
        return float(self.curve.read(np.array([time]))[0][0, 0])

    def gap_before(self, time: float) -> tuple[float, float] | None:
        """The stretch with nobody at risk in which, at the group's mean rate, most of a risk that matters is missed."""
        gaps = self.at_risk.stretches_below(1e-9, self.begin, time)
        if not len(gaps):
            return None
        lengths = gaps[:, 1] - gaps[:, 0]
        observed = time - self.begin - lengths.sum()
        if observed <= 1e-9 * (time - self.begin):
            return gaps[0, 0], gaps[0, 1]
        survival = self._survival(time)
        if survival in (0.0, 1.0):  # a curve without events says nothing of its rate, so the time alone counts
            matters = survival == 1 and lengths.sum() > _MATTERS * observed
        else:
            missed = survival * -np.expm1(np.log(survival) * lengths.sum() / observed)
            matters = missed > _MATTERS * (1 - survival)
        return tuple(gaps[lengths.argmax()]) if matters else None

    def leap_before(self, time: float) -> float | None:
        """The last event among a few, before most have entered. At a curve's end, its errors speak for the few."""
        times = self.curve.time[(self.curve.events > 0) & (self.curve.time <= time)]
        most = np.maximum.accumulate(self.at_risk.counts[::-1])[::-1]
        later = most[np.minimum(np.searchsorted(self.at_risk.edges, times), len(most) - 1)]
        leaps = times[(self.at_risk.at(times) < ENOUGH_AT_RISK) & (later >= 5 * ENOUGH_AT_RISK)]
        return float(leaps[-1]) if len(leaps) else None

    def enough_from(self, time: float) -> float:
        """The first time after this from which enough are at risk or, if they never are, anyone."""
        for least in (ENOUGH_AT_RISK, 1e-9):
            found = (self.at_risk.edges >= time) & (self.at_risk.counts >= least)
            if found.any():
                return float(self.at_risk.edges[found][0])
        return time

    def check(self, time: float) -> None:
        who = "" if self.name == "all" else f" in the group {self.name!r}"
        leap = self.leap_before(time)
        gap = self.gap_before(time)
        if leap is not None:
            few = PeopleCount(round(self.at_risk.at(np.array([leap]))[0]), "person is", "people are")
            facts = "An event", Revealing(f" at time {leap:g}"), f"{who} comes while ", few, " at risk, before most "
            remedy = f"Start the curves later, with origin={_rounded_up(self.enough_from(leap))}."
            warn(Notice.of(*facts, "have entered, and so sets all the later curve.", remedy=remedy), SparseDataWarning)
        elif gap is not None:
            remedy = f"Ask for times up to {gap[0]:g}."
            if gap[1] < time or gap[0] == self.begin:
                remedy = f"Start the curves later, with origin={_rounded_up(self.enough_from(gap[1]))}."
            text = (
                f"Nobody{who} is at risk from time {gap[0]:g} to {gap[1]:g}. The curve takes the hazard there as "
                "zero, so its later risks are too low, and their contrasts are biased."
            )
            warn(text, SparseDataWarning, remedy=remedy)


def _rounded_up(time: float) -> str:
    digits = 3 - int(np.floor(np.log10(abs(time) or 1)))
    return f"{np.ceil(time * 10.0**digits - 1e-9) / 10.0**digits:g}"


def supported_horizon(groups: list[CurveSupport], last: Array) -> float:
    """The last time of all, unless a group's follow-up ends so much earlier that its risk there is too low."""
    gaps = [each.gap_before(float(last)) for each in groups]
    ends = [each.at_risk.last for each, gap in zip(groups, gaps, strict=True) if gap and gap[1] == last]
    return float(min([float(last), *ends]))
