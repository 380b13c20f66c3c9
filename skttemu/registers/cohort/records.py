"""Choosing records."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.arguments import as_list
from skttemu._common.coding import factorise
from skttemu._common.types import Array
from skttemu._table.table import Table
from skttemu.registers.codes import CodeList


class Records(BaseEstimator):
    """Some records of one register: the index event of a cohort, or its outcome.

    Parameters
    ----------
    table : str
        The register's name.
    codes : str or CodeList, optional
        Those whose ``code`` is on this list.
    where : dict, optional
        Those that have, in each of these columns, this value or one of these values.

    Examples
    --------
    >>> from skttemu.registers import Records
    >>> Records("visits", where={"setting": "inpatient"}).table
    'visits'
    """

    def __init__(self, table: str, codes: Any = None, *, where: Mapping[str, Any] | None = None) -> None:
        self.table = table
        self.codes = codes
        self.where = where


def has_type(table: Table, name: str, types: Any) -> Array:
    position, distinct = factorise(table.column(name))
    wanted = {str(each).strip().upper() for each in as_list(types)}
    return np.array([*(str(each).strip().upper() in wanted for each in distinct), False])[position]


def select_diagnoses(
    diagnoses: Any,
    *,
    exclude_types: Any = "H",
    exclude_main: Any = "Z00-Z99",
    main_type: Any = "A",
    danish_prefix: bool = False,
) -> pd.DataFrame:
    """Leave out some types of diagnosis, and whole contacts by their main diagnosis.

    The defaults are those of Plana-Ripoll et al. for the Danish patient register.

    Parameters
    ----------
    diagnoses : DataFrame
        With ``id``, ``code``, ``type`` and, for ``exclude_main``, ``contact``.
    exclude_types : label or list, optional
        Values of ``type`` to leave out; H marks a referral.
    exclude_main : str or CodeList, optional
        Leave out every diagnosis of a contact whose main diagnosis is on this list.
    main_type : label or list
        The ``type`` of a main diagnosis.
    danish_prefix : bool
        As in :class:`CodeList`.

    Returns
    -------
    DataFrame
        The rows that are kept.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu.registers import select_diagnoses
    >>> rows = pd.DataFrame({"id": 1, "contact": [1, 1, 2, 2], "type": list("ABAH")})
    >>> select_diagnoses(rows.assign(code=["Z03", "F20", "I21", "E11"]))["code"].tolist()
    ['I21']
    """
    table = Table(diagnoses)
    dropped = has_type(table, "type", exclude_types)
    if exclude_main is not None:
        contact, n_contacts = table.groups(["id", "contact"])
        main = has_type(table, "type", main_type)
        if not main.any():
            raise ValueError(f"No diagnosis has type {main_type!r}. Set main_type to the type of a main diagnosis.")
        main &= CodeList(exclude_main, danish_prefix=danish_prefix).matches(table.column("code"))
        dropped |= np.bincount(contact[main], minlength=n_contacts)[contact] > 0
    return table.frame[~dropped]
