"""Where episodes of treatment begin."""

import numpy as np

from skttemu._common.types import Array
from skttemu._table.columns import EPISODE_COL
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines


def opens_episode(table: Table, lines: Timelines, treated: Array, *, across_gaps: bool) -> Array:
    """For each sorted row. A change of drug begins none, nor does a refill that the table says is in the same episode.

    With `across_gaps`, treatment is taken to go on through time that is not observed.
    """
    runs = lines.runs
    last_treated = runs.previous(runs.latest(treated), -1)
    if EPISODE_COL in table.frame.columns:
        episode = table.labels(EPISODE_COL)[0][lines.rows]
        goes_on = episode == episode[last_treated]
    else:
        goes_on = last_treated == np.arange(len(treated)) - 1
        goes_on &= across_gaps | (lines.start == lines.stop[last_treated])
    return treated & ~(goes_on & (last_treated >= 0))
