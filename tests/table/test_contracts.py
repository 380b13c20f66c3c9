"""What steps tell each other through columns survives a file, and nothing else is taken for it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_dated_cohort, make_treatment_windows
from tests.helpers import FORMULA, both_paths, close, cohort, quiet, trial

FIGURES = ["estimate", "std_error"]


def saved(table, folder, kind):
    path = folder / f"table.{kind}"
    getattr(table, f"to_{kind}")(path, index=False)
    return getattr(pd, f"read_{kind}")(path)


def test_a_covariate_called_deviated_changes_nothing():
    rows = cohort(600).assign(arm=lambda d: d["id"] % 2, sample_weight=lambda d: 1.0 * (d["age"] < 50))
    for model in (st.PooledLogitHazard("age", df=1), st.StratifiedCox("arm")):
        plain = model.fit(rows).summary()
        pd.testing.assert_frame_equal(model.fit(rows.assign(deviated=rows["sick"])).summary(), plain)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("order", ["deviation_first", "event_first"])
def test_each_step_can_start_from_a_file(tmp_path, kind, order):
    steps = trial({"order": order}, {"stabilize": "frail", "loss_col": "lost"}, {"covariates": "frail"})
    rows = cohort(800).assign(sample_weight=lambda d: 1 + d["id"] % 3)
    with quiet():
        expected = steps.fit(rows)[-1].summary()
        for step in steps[:-1]:
            rows = saved(step.fit_transform(rows), tmp_path, kind)
        close(steps[-1].fit(rows).summary()[FIGURES], expected[FIGURES])
    with pytest.warns(st.BiasWarning, match="stabilised on 'frail'"):
        st.PooledLogitHazard().fit(rows)


def test_the_order_is_read_and_not_inferred_from_the_weights():
    # Those who deviate have no weight, so no weight can show that a deviating row is at risk.
    rows = cohort(800)
    rows["sample_weight"] = 1.0 - rows.groupby("id")["treatment"].transform("max")
    clones = st.CloneCensorTransformer({"never": st.Never()}, order="event_first").fit_transform(rows)
    assert set(clones["check_order"]) == {"event_first"}
    assert st.IPCWeighter("age").fit(clones)._learnt["event first"]
    with pytest.raises(ValueError, match="Clone everyone alike"):
        st.IPCWeighter("age").fit(
            clones.assign(check_order=np.where(clones["id"] % 2, "event_first", "deviation_first"))
        )


def test_windows_may_be_renamed_merged_and_saved(tmp_path):
    rows = make_treatment_windows(3000, random_state=0).data
    expected = make_pipeline(st.RiskWindowSplitter([28], off=[14, 28]), st.AverageRateRatio()).fit(rows)[-1]
    windows = st.RiskWindowSplitter().fit_transform(rows)
    names = {"on 1-14": "induction", "on 15-28": "induction", "on 29+": "stable", "off 29+": "long off"}
    windows["window"] = [names.get(name, name) for name in windows["window"]]
    found = st.AverageRateRatio().fit(saved(windows, tmp_path, "csv"))
    assert found.ratios_.index.tolist() == ["induction", "stable", "off 1-14", "off 15-28"]
    close(found.summary([10, 100])["estimate"][:2], expected.summary([10, 100])["estimate"][:2])


def test_a_missing_window_of_one_day_is_noticed():
    windows = st.RiskWindowSplitter([14, 15]).fit_transform(make_treatment_windows(2000, random_state=0).data)
    with pytest.raises(ValueError, match="time in every window"):
        st.AverageRateRatio().fit(windows[windows["window"] != "on 15-15"])


def two_timelines_each(rows):
    return rows.assign(spell=rows["id"] % 2, id=rows["id"] // 2, timelines_by='["spell"]')


@pytest.mark.parametrize("dated", [False, True])
def test_a_timeline_is_not_a_cluster_nor_what_is_drawn(dated):
    rows = make_dated_cohort(600, random_state=0).data if dated else cohort(600)
    steps = trial(
        {"period_length": 30} if dated else {},
        {"formula": "frail + sick" if dated else FORMULA},
        {"covariates": "frail"},
    )
    with quiet():
        alone = steps.fit(rows)[-1].summary()
        close(steps.fit(two_timelines_each(rows))[-1].summary()["estimate"], alone["estimate"])
        # Everyone twice over tells nothing new, if errors are clustered by person.
        twice = pd.concat([rows.assign(spell=0), rows.assign(spell=1)]).assign(timelines_by='["spell"]')
        close(steps.fit(twice)[-1].summary()[FIGURES], alone[FIGURES], 1e-3 if dated else 1e-6)
    assert len(both_paths(steps, two_timelines_each(rows), 2).people_) == 300
