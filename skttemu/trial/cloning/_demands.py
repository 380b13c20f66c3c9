"""Whether a strategy of the user's own mixes opposite demands in one rule."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.exceptions import BiasWarning, warn
from skttemu._estimator.composition.steps import is_own
from skttemu._table.columns import ARM_COL, DEVIATED_COL, RULE_COL
from skttemu._table.table import Table
from skttemu._table.treatment import is_treated


def check_demands(clones: pd.DataFrame, strategies: Mapping[Any, Any]) -> None:
    """A rule has one model. If treatment keeps it on some rows and breaks it on others, no such model fits both."""
    for arm in (arm for arm, strategy in strategies.items() if not is_own(strategy)):
        own = clones.loc[(clones[ARM_COL] == arm).to_numpy(), [RULE_COL, DEVIATED_COL, "treatment"]]
        kind = 2 * is_treated(Table(own, None), "treatment") + own[DEVIATED_COL].to_numpy()
        for rule in own[RULE_COL].cat.categories[1:]:
            if len(np.unique(kind[(own[RULE_COL] == rule).to_numpy()])) == 4:
                warn(
                    f"In arm {arm!r}, the rule {rule!r} mixes opposite demands: it requires treatment on some rows, "
                    "and forbids it on others. One censoring model then serves both, and the weights are wrong.",
                    BiasWarning,
                    remedy="Give each demand a Rule with a name of its own, and another to the moment at which the "
                    "demand changes; or use Initiate(duration=), InitiateWhen or Discontinue.",
                )
