"""The numerators of a period table's weights, counted by hand."""

import pytest

import skttemu as st
from tests.helpers import close, cohort, quiet


@pytest.mark.parametrize("loss_col", [None, "lost"])
@pytest.mark.parametrize("order", ["deviation_first", "event_first"])
def test_a_numerator_is_the_share_that_has_stayed_so_far(order, loss_col):
    clones = st.CloneCensorTransformer(grace_period=90, order=order).fit_transform(cohort(800, loss=0.03))
    with quiet():
        plain, stable = (
            st.IPCWeighter("sick", loss_col=loss_col, stabilize=each).fit_transform(clones)["sample_weight"]
            for each in (False, True)
        )

    def share_so_far(leaves, could_leave, acts_later):
        leaving = leaves.astype(float).where(could_leave).groupby([clones["arm"], clones["start"]], observed=True)
        staying = (1 - leaving.mean().fillna(0)).groupby("arm", observed=True).shift(acts_later, fill_value=1)
        return clones.join(staying.groupby("arm", observed=True).cumprod().rename("share"), on=["arm", "start"])[
            "share"
        ]

    # A check that follows a period's events is made only of those whose follow-up goes on.
    is_later = order == "event_first"
    goes_on = clones.duplicated(["arm", "id"], keep="last") | clones["deviated"]
    expected = share_so_far(clones["deviated"], goes_on | (not is_later), int(is_later))
    if loss_col:
        expected *= share_so_far(clones["lost"], (clones["event"] == 0) & (clones["sample_weight"] > 0), 1)
    assert expected.min() < 0.9
    close(stable, plain * expected)
