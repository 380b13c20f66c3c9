"""Withholding the figures of a scan that rest on a small count, or would give one back by subtraction."""

import numpy as np
import pandas as pd

from skttemu._estimator.results.summary import VALUES
from skttemu.mortality._exposure_cox import BY_AGE, BY_DURATION, OVERALL
from skttemu.mortality._lives import ALL

# The measures and terms whose bands divide one total, each with those that rest on the same counts.
_BANDS = [
    [("incidence_rate", "population")],
    [("mortality_rate", "population")],
    [("mortality_rate", "diagnosed"), (BY_AGE, ALL)],
    [(BY_DURATION, ALL)],
]


def small(min_count: int) -> str:
    return f"a count below {min_count}"


def beside_small(min_count: int) -> str:
    return f"it would reveal a count below {min_count}"


def suppressed(table: pd.DataFrame, min_count: int) -> pd.DataFrame:
    """One disorder's table, with the reasons in `withheld`. Its `events`, if it has them, are each row's count.

    A table that has been through here before is left as it is.
    """
    table = table.copy()
    if "events" in table.columns:
        events = table.pop("events")
        table.loc[(events > 0) & (events < min_count) & (table["withheld"] == ""), "withheld"] = small(min_count)
    is_small = table["withheld"] == small(min_count)
    by_cause = (table["term"] != ALL) & (table["measure"].str.endswith("years_lost") | (table["measure"] == OVERALL))
    # A rare cause would be all causes less the others.
    revealing = by_cause & (is_small & by_cause).any()
    keys = pd.MultiIndex.from_frame(table[["measure", "term"]])
    for alike in _BANDS:
        measure = alike[0][0]
        bands = table[keys.isin(alike[:1]) & table["time"].notna()]
        reasons = set(bands["withheld"])
        if small(min_count) in reasons and beside_small(min_count) not in reasons:
            # The smallest of the other bands goes too, so that the total gives only the sum of the two.
            shown = bands[(bands["withheld"] == "") & (bands["estimate"] > 0)]
            relative_error = shown["std_error"] / (1 if measure == BY_DURATION else shown["estimate"])
            times = shown["time"].iloc[np.argsort(-relative_error.to_numpy())[:1]]
            revealing |= keys.isin(alike) & table["time"].isin(times)
    table.loc[revealing & (table["withheld"] == ""), "withheld"] = beside_small(min_count)
    table.loc[table["withheld"] != "", VALUES] = np.nan
    return table
