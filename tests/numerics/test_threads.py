"""Threads give what a plain loop would."""

import pytest

from skttemu import DataWarning
from skttemu._common.exceptions import collect_warnings, warn
from skttemu._common.threads import side_by_side, using_cores


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_warnings_come_in_order_up_to_the_first_error(n_jobs):
    def work(item):
        warn(f"item {item}", DataWarning)
        return 1 / (item - 2)

    with using_cores(n_jobs), collect_warnings() as raised, pytest.raises(ZeroDivisionError):
        list(side_by_side(work, range(6)))
    assert [message for _, message in raised] == ["item 0", "item 1", "item 2"]
