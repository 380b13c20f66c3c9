"""Predicted curves for scikit-survival's metrics. Importing this module imports that library."""

from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from skttemu._common.types import Array


class Curve(StepFunction):
    """Before its first time, scikit-survival's own step function already has the value after that step."""

    def __init__(self, x: Array, y: Array, at_first: float) -> None:
        super().__init__(x, y, domain=(min(0.0, x[0]), None))
        self.at_first = at_first

    def __call__(self, x: Any) -> Any:
        return np.where(np.asarray(x) < self.x[0], self.at_first, super().__call__(x))[()]
