"""Tables laid out for a paper."""

from ._baseline import baseline_table
from ._files import save_table
from ._results import results_table

__all__ = ["baseline_table", "results_table", "save_table"]
