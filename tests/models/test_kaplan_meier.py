import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from tests.helpers import both_paths, close, cohort, tied_rows, trial

ROWS = tied_rows()


def fit(rows=ROWS, **options):
    return st.ExtendedKaplanMeier("x", **{"cluster": "id", "weight_col": "w", "by_cause": True, **options}).fit(rows)


def test_jackknife_errors_are_derivatives():
    def estimates(weights):
        return fit(ROWS.assign(w=weights)).summary("all").query("measure in ['survival', 'cumulative_incidence']")

    base = estimates(ROWS["w"])
    slopes = [
        (estimates(ROWS["w"] * (1 + 1e-7 * (ROWS["id"] == i)))["estimate"] - base["estimate"]) / 1e-7 for i in range(50)
    ]
    np.testing.assert_allclose(base["std_error"], np.linalg.norm(slopes, axis=0), atol=1e-6)


def test_two_causes_on_one_day_and_entry_tied_with_death():
    rows = pd.DataFrame(
        {"start": [0, 0, 0, 0, 2], "stop": [2, 2, 2, 5, 6], "event": [1, 1, 0, 1, 0], "cause": list("abaab")}
    )
    model = st.ExtendedKaplanMeier(None, by_cause=True).fit(rows)
    close(model.cumulative_incidence_.loc[[2, 5]], [[1 / 4, 1 / 4], [1 / 2, 1 / 4]])
    close(model.at_risk([0, 2, 3, 7])["all"], [4, 4, 2, 0])
    close(model.time_in_state(6).iloc[0], [3.75, 1.25, 1])
    greenwood = st.ExtendedKaplanMeier(None).fit(rows).event_table_
    close(greenwood["std_error"], [0.5 * np.sqrt(2 / 8), 0.25 * np.sqrt(2 / 8 + 1 / 2)])


def test_a_coarse_grid_reads_the_same_curve():
    every, coarse = fit().summary("all"), fit().summary([0.5, 2.9, 5])
    for asked, step in ((2.9, 2), (5, 5)):
        close(coarse[coarse["time"] == asked].iloc[:, 3:7], every[every["time"] == step].iloc[:, 3:7])
    close(coarse.query("time == 0.5 and measure == 'survival'")["estimate"], [1, 1])
    with pytest.warns(st.SparseDataWarning, match="carried forward"):
        fit().summary(99)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0).assign(id=lambda t: t["id"].astype(str)),
        lambda d: d.assign(w=d["w"] * 1000),
        lambda d: d.assign(start=d["start"] * 0.1, stop=d["stop"] / 10),
        lambda d: pd.concat([d, d.assign(w=0.0, stop=d["stop"] + 0.5, event=1)]),
    ],
)
def test_same_answer(change):
    close(fit(change(ROWS)).summary("all").iloc[:, 3:7], fit().summary("all").iloc[:, 3:7])


def test_in_a_trial_it_is_the_categorical_pooled_model():
    weighted = make_pipeline(*trial()[:2]).fit_transform(cohort())
    ours = st.ExtendedKaplanMeier("arm", cluster="id").fit(weighted).summary("all")
    pooled = st.PooledLogitHazard(time_basis="categorical").fit(weighted).summary("all")
    close(*(table.query("measure == 'risk'")[["estimate", "std_error"]] for table in (ours, pooled)))


def test_bootstrap():
    both_paths(st.ExtendedKaplanMeier("x", by_cause=True, weight_col="w"), ROWS)


def test_a_group_without_events():
    model = fit(ROWS.assign(event=ROWS["event"] * ROWS["x"]))
    assert (model.survival_[0] == 1).all()
