import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_recurrent_events, make_treatment_windows
from tests.helpers import close, cohort, trial


@pytest.fixture(scope="module")
def boot():
    return st.Bootstrap(trial(), n_resamples=20, random_state=0).fit(cohort())


def test_curves_and_bands(boot):
    ax, rows = st.plot_curves(boot), boot.summary("all").query("measure == 'risk' and term == 'initiate'")
    close(ax.lines[1].get_ydata(), [0, *rows["estimate"]])
    close(ax.collections[2].get_paths()[0].vertices[:, 1].max(), rows["ci_upper"].max())
    with pytest.raises(ValueError, match="no measure 'odds'"):
        st.plot_curves(boot, measure="odds")


def test_balance_and_weights(boot):
    weighter = boot.estimator_[1]
    close(st.plot_balance(boot).lines[1].get_xdata(), weighter.balance_["smd_after"])
    close(st.plot_weights(boot).lines[1].get_ydata(), weighter.weight_summary_.query("arm == 'never'")["largest"])


def test_labels_stay_text():
    arms = {"_usual": st.Never(), r"$5 or \bad$": st.Initiate()}
    ax = st.plot_curves(trial({"strategies": arms}).fit(cohort()))
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2


def test_numbers_at_risk():
    rows = st.EpisodeSplitter().fit_transform(make_recurrent_events(300, random_state=0).data)
    ax = st.plot_curves(st.ExtendedKaplanMeier().fit(rows), measure="survival", at_risk=True)
    expected = len(rows.query("start < 200 <= stop and treatment == 1"))
    assert str(expected) in [text.get_text() for text in ax.texts if text.xy[0] == 200]


def test_forest_and_average_ratio():
    rows = st.RiskWindowSplitter().fit_transform(make_treatment_windows(4000, random_state=0).data)
    model = make_pipeline(st.PoissonRateRatio("window")).fit(rows)
    close(st.plot_forest(model, sort=True).lines[0].get_xdata(), np.sort(model[-1].summary()["estimate"]))
    average = st.AverageRateRatio.from_model(model[-1], random_state=0)
    close(st.plot_average_rate_ratio(average).lines[0].get_ydata(), average.percentiles("all")["median"])
