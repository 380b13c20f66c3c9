"""The columns that mark matched sets, and what a bootstrap of them draws."""

from typing import Any

from skttemu._common.arguments import as_list
from skttemu._common.runs import lies_within
from skttemu._common.types import Columns
from skttemu._table.table import Table


def named_columns(names: Columns | None, table: Table) -> list[Any]:
    """In a table without such a column, "id" stands for `id_col`."""
    is_alias = table.id_col is not None and "id" not in table.frame.columns
    return [table.id_col if name == "id" and is_alias else name for name in as_list(names)]


def drawn_col(table: Table, strata: list[Any], cluster: list[Any]) -> str | None:
    """People if each set is one person's, else whole sets or their clusters."""
    if table.id_col is not None and lies_within(table.groups(strata)[0], table.person):
        return table.id_col
    return (cluster + strata)[0]
