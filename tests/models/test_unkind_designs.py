"""A seeded part of the validation's grid of designs, and the contracts behind it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu._estimator.support import AtRisk
from skttemu.datasets import make_population, make_recurrent_events
from skttemu.registers import CohortBuilder, Eligibility, Treatment
from tests.helpers import close, example, quiet, toy_example, value

unkind = example("unkind_designs")
# What the plain analysis warns of, if anything, and three standard deviations of the others' estimates.
EXPECTED = {
    "steady use": (None, 0.08),
    "rising use": ("trend over follow-up.*follow_up_start", 0.11),
    "falling use": ("trend over follow-up", 0.11),
    "events end treatment": ("change treatment.*CaseCrossoverSampler", 0.25),
    "passing illness": (None, 0.3),
    "two courses": ("overlap='risk'", 0.25),
    "late refills": (None, 0.6),
    "equal follow-up": (None, 0.1),
    "short follow-up": (None, 0.27),
    "late entry": ("Nobody in the group 1 is at risk from time 0 to 3.*origin=3", 0.22),
    "steady mortality": (None, 0.7),
    "falling mortality": ("other calendar years.*period_breaks=2", 0.45),
    "and rising diagnoses": ("other calendar years", 0.6),
    "nobody in midlife": (r"at ages 3\d to 7\d.*ages=\(7\d, 89\)", 0.3),
    "a lone early death": (r"at ages 0 to 19.*ages=\(19, 89\)", 0.4),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_it_meets_the_truth_or_its_remedy_does(name):
    warning, margin = EXPECTED[name]
    truth, analyses = unkind.WORLDS[name](np.random.default_rng(0))
    runs = list(analyses.values())
    with quiet(st.DataWarning):
        if warning is not None:
            with pytest.warns((st.BiasWarning, st.SparseDataWarning), match=warning), quiet(st.DataWarning):
                runs.pop(0)()
        assert [run() for run in runs] == pytest.approx([truth] * len(runs), abs=margin)


def test_a_lag_removes_protopathic_bias():
    plain, lagged = (run() for run in unkind.early_symptoms(np.random.default_rng(0))[1].values())
    assert plain > 1.8 and lagged == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("lag", [0, 7, 400])
@pytest.mark.parametrize("labels", [{0: 0, 1: 1}, {0: None, 1: "A"}, {0: "N", 1: "Y"}, {0: False, 1: True}])
def test_lagged_treatment_is_that_of_earlier_days(lag, labels):
    rows = make_recurrent_events(30, random_state=0).data.round().query("stop > start")
    given = rows.assign(treatment=rows["treatment"].map(labels)).sample(frac=1, random_state=0)
    days, lagged = map(st.LexisSplitter({"day": 1}).fit_transform, (rows, st.TreatmentLagger(lag).fit_transform(given)))
    expected = days.groupby("id")["treatment"].shift(lag, fill_value=0)
    assert (lagged["treatment"] == labels[1]).tolist() == (expected == 1).tolist()
    close(lagged[["id", "stop", "event"]], days[["id", "stop", "event"]])


def test_the_numbers_at_risk_and_the_thin_stretches():
    at_risk = AtRisk.of(np.array([0.0, 1, 5]), np.array([2.0, 3, 6]), np.ones(3))
    assert at_risk.at(np.array([0, 1, 0.1 * 3 * 5, 2, 4, 6])).tolist() == [0, 1, 2, 2, 0, 1]
    assert at_risk.stretches_below(1, 0, 8).tolist() == [[3, 5], [6, 8]]
    assert at_risk.stretches_below(2, 0.5, 5.5).tolist() == [[0.5, 1], [2, 5.5]]


def test_curves_are_compared_where_both_groups_are_followed():
    people = pd.DataFrame({"treatment": np.arange(400) % 2, "stop": np.arange(400) // 2 % 40 + 1.0, "event": 1})
    people.loc[(people["treatment"] == 1) & (people["stop"] > 10), ["stop", "event"]] = 10, 0
    model = st.ExtendedKaplanMeier().fit(people)
    assert model.summary().query("measure == 'risk_ratio'")[["time", "estimate"]].to_numpy().tolist() == [[10, 1]]
    whole = model.summary("all").query("measure == 'risk_ratio'")
    assert whole["estimate"].isna().tolist() == (whole["time"] > 10).tolist()
    for ask in (lambda: model.summary([30]), lambda: model.time_in_state(30)):
        with pytest.warns(st.SparseDataWarning, match="from time 10 to 30.*times up to 10"):
            ask()
    boot = st.Bootstrap(model, n_resamples=20, random_state=0).fit(people)
    assert value(boot, "risk_ratio", column="time") == 10 and value(boot, "risk_ratio", column="std_error") > 0


def test_an_event_among_the_first_few_to_enter():
    people = pd.DataFrame({"start": [0.0, *[2] * 100], "stop": [1.0, *np.linspace(3, 9, 100)], "event": 1})
    with pytest.warns(st.SparseDataWarning, match="1 person is at risk.*origin=2"):
        st.ExtendedKaplanMeier(None).fit(people).summary([6])
    close(value(st.ExtendedKaplanMeier(None, origin=2).fit(people).summary([6]), "risk"), 0.5)


def test_the_reference_by_period_is_the_mean_of_its_rates():
    # From age 50, those born in 1950 die at a rate of 1/10. The diagnosed, born in 1970, die at 1/40.
    people = pd.DataFrame({"birth": np.repeat([1950.0, 1970], 400), "start": 50.0, "stop": 51.0})
    people["event"] = np.r_[np.arange(400) < 40, np.arange(400) < 10]
    people["cause"] = np.where(people.index % 5, "a", "b")
    people["onset"] = np.where(people.index >= 600, 50, np.nan)
    with quiet():
        table = st.LifeYearsLost(51, period_breaks=5).fit(people).summary()
    lost = 1 - 40 * (1 - np.exp(-1 / 40))
    close(table.query("measure == 'reference_life_years_lost'")["estimate"], [lost, 0.8 * lost, 0.2 * lost], 1e-3)


def as_scan(lives):
    people = lives.assign(id=lives.index, sex=0, **{name: lives["birth"] + lives[name] for name in ("start", "stop")})
    diagnoses = people.dropna(subset="onset").assign(code="F20", date=lambda rows: rows["birth"] + rows["onset"])
    return people.drop(columns="onset"), diagnoses[["id", "code", "date"]]


def test_a_scan_flags_thin_ages_and_matches_periods():
    def lives(world):
        return next(iter(unkind.WORLDS[world](np.random.default_rng(0))[1].values())).args[0]

    scan = st.DisorderScan({}, tau=90, covariates=None, age_breaks=[0, *range(20, 100, 5)], n_resamples=0)
    row = scan.fit(*as_scan(lives("nobody in midlife"))).summary().query("measure == 'excess_life_years_lost'").iloc[0]
    assert np.isnan(row["estimate"]) and "at risk at ages" in row["withheld"]

    people = lives("and rising diagnoses")
    with pytest.warns(st.FailedFitWarning, match="match_period=True"):
        scan.fit(*as_scan(people))
    scan.set_params(match_period=True, n_resamples=3, random_state=0).fit(*as_scan(people))
    alone = st.Bootstrap(st.LifeYearsLost(90, period_breaks=5), n_resamples=3, times=None, random_state=0).fit(people)
    for column in ("estimate", "std_error"):
        close(*(value(each, "excess_life_years_lost", column=column) for each in (scan, alone)))


def test_no_events_give_no_interval_from_the_bootstrap():
    lives = make_population(4000, random_state=0).data
    lives.loc[lives["onset"].notna() & (lives["event"] == 1), "cause"] = "natural"
    with quiet():
        table = st.Bootstrap(st.LifeYearsLost(80), n_resamples=5, times=None).fit(lives).summary()
        rows = make_recurrent_events(100, random_state=0).data.eval("event = event * (1 - treatment)")
        ratio = st.Bootstrap(st.PoissonRateRatio("treatment"), n_resamples=5).fit(rows).summary()
    assert (
        table["ci_upper"].isna().tolist()
        == table.eval("term == 'external' and ~measure.str.startswith('ref')").tolist()
    )
    assert not (ratio["ci_lower"] == ratio["ci_upper"]).any()


def test_a_short_gap_restarts_no_window():
    dispensings = pd.DataFrame({"id": 1, "code": "A", "date": ["2010-01-01", "2010-02-05", "2010-06-01"], "days": 30})
    registers = {"people": pd.DataFrame({"id": [1], "birth": "1970-01-01", "death": None}), "dispensings": dispensings}
    registers["diagnoses"] = pd.DataFrame({"id": [1], "code": "F11", "date": "2010-01-01"})
    drug = Treatment("A", gap=14, gap_exposed="never")
    builder = CohortBuilder(Eligibility("F11"), treatment=drug, period_length=None, horizon=160, study_end="2012-01-01")
    rows = builder.fit_transform(registers)
    windows = st.RiskWindowSplitter([28], off=[28]).fit_transform(rows)
    assert windows["stop"].tolist() == [28, 30, 35, 65, 93, 151, 160]
    assert windows["window"].tolist() == ["on 1-28", "on 29+", "off 1-28", "on 29+", "off 1-28", "off 29+", "on 1-28"]
    early = st.ExposureWindowSplitter({"early": (0, 6), "after": ("end+1", "end+7")}).fit(rows)
    assert early.counts_["days"].tolist() == [139, 14, 7]


CASE = pd.DataFrame({"id": [1], "first": "2021-01-01", "stop": "2021-12-31", "dose": "2021-03-01", "day": "2021-03-10"})
TIMES = list(CASE.columns[1:])
SPLITTER = st.ExposureWindowSplitter({"risk": (0, 41)}, exposure_col="dose", event_day_col="day", first_day_col="first")


@pytest.mark.parametrize(
    "change",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.astype(str),
        lambda dates: dates.astype(str).astype("category"),
        lambda dates: dates.astype(pd.ArrowDtype(pa.date32())),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
    ],
)
def test_dates_of_any_type(change):
    dates = CASE.assign(**{name: change(pd.to_datetime(CASE[name])) for name in TIMES})
    assert SPLITTER.fit(dates).counts_.to_numpy().tolist() == [[0, 323], [1, 42]]


def test_times_that_cannot_be_read_are_refused():
    written = CASE.assign(**{name: CASE[name].str.replace("-", "").astype(int) for name in TIMES})
    with pytest.raises(ValueError, match="yyyymmdd"):
        SPLITTER.fit(written)
    for model in (st.PoissonRateRatio("day"), st.SelfControlledCaseSeries("day"), st.ExtendedKaplanMeier(None)):
        with pytest.raises(ValueError, match="yyyymmdd"):
            model.fit(written.rename(columns={"first": "start"}).assign(event=1))
    with pytest.raises(ValueError, match="'dose' holds numbers"):
        SPLITTER.fit(CASE.assign(dose=60))
    with pytest.raises(ValueError, match="when observation starts"):
        st.ExposureWindowSplitter({"risk": (0, 41)}, exposure_col="dose", event_day_col="day").fit(CASE)


def test_a_term_of_the_rows_own_times():
    rows = make_recurrent_events(200, random_state=0).data
    for model in (st.SelfControlledCaseSeries("treatment + start"), st.PoissonRateRatio("treatment + stop")):
        with pytest.warns(st.BiasWarning, match="rows end at events.*LexisSplitter"):
            model.fit(rows)
    months = (
        rows.assign(start=rows["stop"] // 100).groupby(["id", "start"], as_index=False)[["event", "treatment"]].max()
    )
    grid = pd.MultiIndex.from_product([range(200), range(15)], names=["id", "start"]).to_frame(index=False)
    assert len(
        st.SelfControlledCaseSeries("start")
        .fit(grid.merge(months, how="left").fillna(0).eval("stop = start + 1"))
        .coef_
    )


def test_the_diagram_of_follow_up():
    def lines(table, **options):
        ax = st.plot_follow_up(table, ax=Figure().subplots(), **options)
        spans = [np.concatenate(each.get_segments())[:, 0] for each in ax.collections]
        return [
            (text.get_text(), span.min(), span.max()) for text, span in zip(ax.get_yticklabels(), spans, strict=True)
        ]

    assert lines(toy_example()) == [("A", 0, 20), ("B", 0, 32)]
    split = make_pipeline(st.EpisodeSplitter()).fit_transform(toy_example())
    assert lines(split, ids=["A"]) == [("A, 1", 0, 2), ("A, 2", 0, 6), ("A, 3", 0, 4), ("A, 4", 4, 12)]
    assert [name for name, *_ in lines(split, by="treatment")][-3:] == ["A, 4", "B, 3", "B, 4"]
    with pytest.raises(ValueError, match="does not have 'C'"):
        st.plot_follow_up(split, ids=["C"])
