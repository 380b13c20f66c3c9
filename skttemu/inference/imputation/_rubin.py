"""Rubin's rules."""

import numpy as np
import pandas as pd

from skttemu._estimator.composition.steps import row_keys
from skttemu._estimator.results.scales import Scales
from skttemu._estimator.results.summary import key_columns


def pooled(tables: list[pd.DataFrame], complete_df: float, level: float) -> pd.DataFrame:
    """The first table's rows. `complete_df` is the degrees of freedom that a complete table would have."""
    first = tables[0]
    keys = row_keys(first)
    figures = []
    for table in tables:
        own = row_keys(table)
        place = (
            np.arange(len(own)) if own == keys else [{key: k for k, key in enumerate(own)}.get(key, -1) for key in keys]
        )
        figures.append(np.vstack([table[["estimate", "std_error"]].to_numpy(dtype=float), [np.nan] * 2])[place])
    estimates, errors = np.array(figures).transpose(2, 0, 1)
    scales = Scales.of(first["measure"])
    centres, errors = scales.linear(estimates, errors)

    m = len(tables)
    with np.errstate(all="ignore"):
        within = (errors**2).mean(axis=0)
        between = (1 + 1 / m) * centres.var(axis=0, ddof=1)
        total = within + between
        share = between / total
        # Barnard and Rubin's.
        observed_df = complete_df * (1 - share) * (1 - 2 / (complete_df + 3))
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        missing_information = share + (1 - share) * 2 / (df + 3)
        values = scales.values(centres.mean(axis=0), np.sqrt(total), df, level)
    # A risk of zero has no place on its scale, so it is averaged as it is.
    is_off_scale = np.isinf(centres).any(axis=0) & (scales.is_probability | scales.is_rate)
    values["estimate"] = np.where(is_off_scale, estimates.mean(axis=0), values["estimate"])
    table = first[key_columns(first)].assign(**values, degrees_of_freedom=df, missing_information=missing_information)
    return table[list(dict.fromkeys([*(name for name in first.columns if name in table), *table.columns]))]
