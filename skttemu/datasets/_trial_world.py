"""How the people of the simulated trials fall sick, are treated and die."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from skttemu._common.types import Array

DAYS = 30
FRAIL_SHARE = 0.3
AGES = np.arange(20, 80)


@dataclass
class TrialWorld:
    effect: float
    nonlinear: bool

    def ageing(self, age: Array) -> Array:
        return np.where(np.abs(age - 49.5) > 20, 2.0, -1.0) if self.nonlinear else (age - 50) / 20

    def sick(self, frail: Any, was_sick: Any, was_treated: Any) -> Array:
        return expit(-1.9 + 0.6 * frail + 1.5 * was_sick + np.log(self.effect) * was_treated)

    def treated(self, age: Array, frail: Any, sick: Any, was_treated: Any, ever: Any) -> Array:
        start = -2.25 + 0.3 * self.ageing(age) + 0.25 * frail + 0.7 * sick
        return expit(np.where(ever, 0.6 + 2.9 * was_treated - 0.2 * frail - 0.6 * sick, start))

    def deaths(self, age: Array, frail: Any, sick: Any, treated: Any) -> tuple[Array, Array]:
        natural = expit(-5.6 + 0.6 * self.ageing(age) + 0.8 * frail + 1.1 * sick)
        return natural, expit(-5.3 + 0.4 * frail + 1.4 * sick) * self.effect**treated
