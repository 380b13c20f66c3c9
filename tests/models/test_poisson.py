import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_treatment_windows
from tests.helpers import both_paths, close, quiet, value

STUDY = make_treatment_windows(random_state=0)
WINDOWS = st.RiskWindowSplitter().fit_transform(STUDY.data)
ON, OFF = {4: (2, 2, 2), "rest": (0.5, 0.5, 0.5)}, {2: (4, 4, 4), 4: (4, 4, 4)}


def test_two_groups_by_hand():
    totals = pd.DataFrame({"group": ["a", "b"], "event": [10, 30], "time": [100.0, 50.0]})
    model = st.PoissonRateRatio("group", person_time_col="time", reference="b").fit(totals)
    close(model.summary()[["estimate", "std_error"]], [[1 / 6, np.sqrt(1 / 10 + 1 / 30)]])
    close(model.likelihood_ratio_tests_["chi_square"], [2 * (10 * np.log(10 / 80 * 3) + 30 * np.log(30 / 40 * 3))] * 2)
    close(model.rates_.loc["a", ["ci_lower", "ci_upper"]], [0.04795389, 0.18390356])
    close(model.predict(totals), [0.1, 0.6])
    close(model.score(totals) * 2, model.log_likelihood_)
    with pytest.raises(ValueError, match="The reference 'c' is not in column 'group'"):
        model.set_params(reference="c").fit(totals)


def test_known_window_ratios():
    model = st.PoissonRateRatio("window + age", reference="off 29+").fit(WINDOWS)
    table = model.summary(level=0.995).query("measure == 'rate_ratio'").set_index("term")
    for window, truth in STUDY.truth[:-1].items():
        assert table.loc[f"window[T.{window}]", "ci_lower"] < truth < table.loc[f"window[T.{window}]", "ci_upper"]
    close(
        value(model, "crude_rate_ratio", "window[T.on 29+]"),
        model.rates_["rate"]["on 29+"] / model.rates_["rate"]["off 29+"],
    )
    assert model.likelihood_ratio_tests_["df"].tolist() == [5, 5, 1]


def test_same_answer():
    model, rows = st.PoissonRateRatio("window + age", cluster="id"), WINDOWS[:30_000]
    changed = rows.sample(frac=1, random_state=0)
    changed = changed.assign(
        start=changed["start"] / 7, stop=changed["stop"] / 7, age=changed["age"] + 1.6e9, sample_weight=1e3
    )
    close(model.fit(rows).summary().iloc[:, 3:7], model.fit(changed).summary().iloc[:, 3:7])


def test_bootstrap():
    data = STUDY.data.query("id < 3000")
    split = [st.RiskWindowSplitter(), st.LexisSplitter({"band": 20}, offsets={"band": "age"}, unit=365.25)]
    both_paths(make_pipeline(*split, st.PoissonRateRatio("window + C(band)", reference="on 29+")), data)
    boot = st.Bootstrap(make_pipeline(split[0], st.AverageRateRatio(unit=7)), n_resamples=3, random_state=0).fit(data)
    assert value(boot.summary(40), "average_rate_ratio", column="std_error") > 0


def test_average_by_hand():
    course = st.AverageRateRatio.from_published(ON, off=OFF)
    close(
        course.percentiles([2, 40, 35])[["median", "probability_below_one"]],
        [[20 / 6, 0], [42 / 44, 1], [39.5 / 39, 0]],
    )
    close(course.break_even_, 36)
    assert st.AverageRateRatio.from_published({**ON, "rest": (1.1, 1, 1.2)}, off=OFF).break_even_ == np.inf
    assert st.AverageRateRatio.from_published({"rest": (0.5, 0.4, 0.6)}, off={}).break_even_ == 0
    with pytest.raises(ValueError, match="lower <= ratio <= upper"):
        st.AverageRateRatio.from_published({"rest": (0.5, 0.6, 0.7)}, off={})


def test_published_limits_are_lognormal():
    course = st.AverageRateRatio.from_published({"rest": (0.8, 0.5, 1.28)}, off={}, n_draws=200_000)
    wanted = [0.5, 0.8, 1.28, norm.cdf(np.log(1 / 0.8) / np.log(1.6) * norm.ppf(0.975))]
    close(course.percentiles(10)[["2.5%", "median", "97.5%", "probability_below_one"]].iloc[0], wanted, 5e-3)


def test_average_from_a_model_uses_the_joint_covariance():
    direct = st.PoissonRateRatio("window + age", reference="off 29+").fit(WINDOWS)
    other = st.PoissonRateRatio("window + age", reference="on 29+").fit(WINDOWS)
    table = st.AverageRateRatio.from_model(other, unit=7, n_draws=50_000).summary(40)
    parts = np.exp(direct.coef_[1:6]).to_numpy() * [2, 2, 36, 2, 2] / 44
    close(table["estimate"][0], parts.sum())
    close(table["std_error"][0], np.sqrt(parts @ direct.covariance_.iloc[1:6, 1:6] @ parts) / parts.sum(), 0.02)
    assert table["ci_lower"][0] < 42 / 44 < table["ci_upper"][0]
    with pytest.raises(ValueError, match="time in every window"):
        st.AverageRateRatio().fit(WINDOWS.query("window != 'on 15-28'"))
    with quiet(), pytest.raises(ValueError, match="cannot be compared with 'off 29"):
        st.AverageRateRatio().fit(WINDOWS.assign(event=WINDOWS["event"] * (WINDOWS["window"] != "off 29+")))
