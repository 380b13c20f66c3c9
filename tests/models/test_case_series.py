"""The self-controlled case series, and the windows that it is fitted to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_case_crossover
from tests.helpers import both_paths, close, reference, shared

WINDOWS = {"before": (-10, -1), "early": (0, 6), "on": (7, "end"), "after": ("end+1", "end + 9")}
RAW = {"exposure_col": "began", "exposure_end_col": "ended", "event_day_col": "day", "first_day_col": "first"}


def raw_days(n=60, fatal=0.0):
    """A row for each pair of a person's three episodes and two events. Episodes overlap, and pass observation."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": np.arange(n), "first": rng.integers(1, 30, n), "stop": rng.integers(170, 200, n)})
    episodes = pd.DataFrame({"id": np.arange(n).repeat(3), "began": rng.integers(-20, 210, 3 * n)})
    episodes["ended"] = episodes["began"] + rng.integers(0, 25, 3 * n)
    events = pd.DataFrame({"id": np.arange(n).repeat(2), "day": rng.integers(30, 170, 2 * n)})
    people["stop"] = people["stop"].mask(rng.random(n) < fatal, events.groupby("id")["day"].max())
    return people.merge(episodes).merge(events)


def day_by_day(raw):
    rows = []
    for person, own in raw.groupby("id"):
        for day in range(own["first"].iloc[0], own["stop"].iloc[0] + 1):
            window = "baseline"
            for began, ended in sorted(set(zip(own["began"], own["ended"], strict=True))):
                limits = [(began - 10, began - 1), (began, began + 6), (began + 7, ended), (ended + 1, ended + 9)]
                for name, (first, last) in zip(WINDOWS, limits, strict=True):
                    window = name if first <= day <= last else window
            rows.append((person, day, window, int(day in own["day"].to_numpy())))
    return pd.DataFrame(rows, columns=["id", "day", "window", "event"])


def test_windows_equal_those_of_a_loop_over_days():
    raw = raw_days(25)
    step = st.ExposureWindowSplitter(WINDOWS, **RAW)
    rows = step.fit_transform(raw.sample(frac=1, random_state=0))
    days = st.LexisSplitter({"band": 1}).fit_transform(rows)
    expected = day_by_day(raw)
    assert days[["id", "stop", "window", "event"]].to_numpy().tolist() == expected.to_numpy().tolist()
    close(step.counts_, expected.groupby("window")["event"].agg(["sum", "size"]).loc[step.counts_.index.astype(str)])

    dates = raw.assign(
        **{name: pd.Timestamp("1970-01-01 13:00") + pd.to_timedelta(raw[name], "D") for name in list(raw)[1:]}
    )
    pd.testing.assert_frame_equal(step.fit_transform(dates), rows)


def test_episodes_from_an_interval_table_and_a_second_exposure():
    rows = pd.DataFrame({"id": 1, "start": [0, 10, 14, 20], "stop": [10, 14, 20, 40], "event": [0, 1, 0, 0]})
    rows = rows.assign(treatment=[None, "A", "B", None], dose_1=30, dose_2=np.nan)
    second = st.ExposureWindowSplitter({"jab": (0, 0)}, exposure_col=["dose_1", "dose_2"], name="vaccine")
    result = make_pipeline(
        st.ExposureWindowSplitter({"on": (0, "end"), "off": ("end+1", "end+5")}), second
    ).fit_transform(rows)
    assert result[["stop", "event", "window", "vaccine"]].to_numpy().tolist() == [
        [10, 0, "baseline", "baseline"],
        [14, 1, "on", "baseline"],
        [20, 0, "on", "baseline"],
        [25, 0, "off", "baseline"],
        [29, 0, "baseline", "baseline"],
        [30, 0, "baseline", "jab"],
        [40, 0, "baseline", "baseline"],
    ]


def study(**options):
    splitters = st.ExposureWindowSplitter(WINDOWS, **RAW), st.LexisSplitter({"band": [0, 100]})
    return make_pipeline(*splitters, st.SelfControlledCaseSeries("window + band", **options))


def test_it_equals_poisson_regression_with_a_level_per_person():
    steps = study(cluster="id").fit(raw_days())
    model, rows = steps[-1], steps[:-1].transform(raw_days())
    length = rows["stop"] - rows["start"]
    peer = smf.glm("event ~ C(id) + window + band", rows, family=sm.families.Poisson(), exposure=length)
    plain = peer.fit(tol=1e-13)
    robust = peer.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": rows["id"], "use_correction": False})
    terms = model.coef_.index
    close(model.summary()[["estimate", "std_error"]].T, [np.exp(plain.params[terms]), robust.bse[terms]])
    close(model.model_covariance_, plain.cov_params().loc[terms, terms])
    for ours, rate in ((model.log_likelihood_, plain.fittedvalues), (model.null_log_likelihood_, length)):
        close(ours, rows["event"] @ np.log(rate / rate.groupby(rows["id"]).transform("sum")))
    close(model.score(rows), model.log_likelihood_ / rows["event"].sum())
    assert model.counts_.tolist() == [60, 60, rows["event"].sum()]

    # Counts in place of flags, text in place of categories, and people without events change nothing.
    totals = rows.assign(stop=length, window=rows["window"].astype(str)).groupby(
        ["id", "window", "band"], as_index=False
    )
    totals = totals[["stop", "event"]].sum().assign(start=0)
    totals = pd.concat([totals, totals.assign(id=totals["id"] + 100, event=0)])
    close(st.SelfControlledCaseSeries("window + band").fit(totals).coef_[terms], model.coef_)


def test_both_bootstrap_paths_agree():
    both_paths(study(), raw_days())


@pytest.mark.parametrize("fatal", [0.3, 1.0])
def test_events_that_end_observation_are_warned_of(fatal):
    with pytest.warns(st.BiasWarning, match="Events often end observation"):
        study().fit(raw_days(fatal=fatal))


def test_deaths_in_a_plain_interval_table_are_warned_of():
    data = make_case_crossover(1500, random_state=0).data
    with pytest.warns(st.BiasWarning, match="100% of the cases"):
        st.SelfControlledCaseSeries("treatment").fit(data)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, {"day": 500}, "an event outside observation"),
        ({}, {"day": 50.5}, "not a whole day"),
        ({}, {"ended": np.nan}, "an end that is missing"),
        ({}, {"dose": np.arange(360)}, "'dose'.*differs between the repeats"),
        ({"exposure_end_col": None}, {}, "exposure_end_col="),
        ({"windows": {"a": (5, 2)}}, {}, "a first and a later last day"),
        ({"windows": {"baseline": (1, 2)}}, {}, "other than 'baseline'"),
    ],
)
def test_refusals(options, change, message):
    with pytest.raises(ValueError, match=message):
        st.ExposureWindowSplitter(WINDOWS, **RAW).set_params(**options).fit(raw_days().assign(**change))


@pytest.mark.parametrize("name", ["crude", "one_window", "three_windows", "pre_exposure"])
def test_itp_equals_r_from_intervals_and_from_raw_days(name):
    raw, expected = reference("sccs_itp")
    fit = next(fit for fit in expected["fits"].values() if fit["spec"]["intervals"] == f"intervals_{name}.csv")
    spec = fit["spec"]
    windows = {each["name"]: (each["from"], each["to"]) for each in spec["exposures"]["window"]["windows"]}
    columns = {
        "exposure_col": "mmr",
        "event_day_col": "event_day",
        "first_day_col": "first_day",
        "stop_col": "last_day",
    }
    ages = st.LexisSplitter({"age_group": [0, *(day - 1 for day in spec["age_cuts"])]})
    from_raw = make_pipeline(st.ExposureWindowSplitter(windows, **columns), ages).fit_transform(raw)
    intervals = pd.read_csv(shared("reference", "sccs_itp", spec["intervals"]))
    for rows in (intervals, from_raw):
        model = st.SelfControlledCaseSeries("window + C(age_group)", cluster="id").fit(rows)
        terms = [f"window[T.{term[7:]}]" for term in fit["terms"] if term.startswith("window")]
        terms += [term for term in model.coef_.dropna().index if "age" in term]
        close(model.coef_[terms], fit["coef"])
        close(model.model_covariance_.loc[terms, terms], fit["vcov"])
        close(np.sqrt(np.diag(model.covariance_.loc[terms, terms])), fit["se_robust"])
        if rows is intervals:
            close([model.log_likelihood_, model.null_log_likelihood_], [fit["loglik"], fit["loglik_null"]])


def test_clusters_of_copies_have_the_errors_of_the_people_themselves():
    rows = st.ExposureWindowSplitter(WINDOWS, **RAW, overlap="risk").fit_transform(raw_days(80))
    copies = pd.concat([rows.assign(id=rows["id"] + 100 * k, family=rows["id"]) for k in range(3)])
    alone = st.SelfControlledCaseSeries("window", cluster="id").fit(rows)
    close(st.SelfControlledCaseSeries("window", cluster="family").fit(copies).covariance_, alone.covariance_)
    close(st.SelfControlledCaseSeries("window", cluster="id").fit(copies).covariance_, alone.covariance_ / 3)
