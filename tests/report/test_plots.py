import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_case_crossover, make_population, make_recurrent_events, make_treatment_windows
from tests.helpers import close, cohort, histories, quiet, trial
from tests.report.reading import beside, ticks

VERSUS = "Events vs reference"


@pytest.fixture(scope="module")
def boot():
    return st.Bootstrap(trial(), n_resamples=20, random_state=0).fit(cohort())


def test_curves_and_bands(boot):
    ax, rows = st.plot_curves(boot), boot.summary("all").query("measure == 'risk' and term == 'initiate'")
    close(ax.lines[1].get_ydata(), [0, *rows["estimate"]])
    close(ax.collections[1].get_paths()[0].vertices[:, 1].max(), rows["ci_upper"].max())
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


def test_a_trials_curves_have_no_bar_and_its_numbers_at_risk_are_counted(boot):
    ax = st.plot_curves(boot, at_risk=True, per=10_000)
    assert len(ax.collections) == 2 and ax.get_ylabel() == "Risk, per 10,000"
    clones = boot.estimator_[0].transform(cohort()).query("not deviated")
    written = [text.get_text() for text in ax.texts if text.xy[0] == 120]
    assert written == [f"{n:,}" for n in clones.query("stop == 120").groupby("arm", observed=True).size()]


THREE = pd.DataFrame({"id": list("ABC"), "stop": [200, 130, 50], "event": [0, 1, 1], "began": [0, 10, None]})
THREE["ended"] = [None, 125, None]
CLONING = st.CloneCensorTransformer(
    grace_period=90, period_length=30, treatment_start_col="began", treatment_stop_col="ended"
)


@pytest.mark.parametrize("final", [st.PooledLogitHazard(df=1), st.DoublyRobustRisk("1", weighter=st.IPCWeighter("1"))])
def test_numbers_at_risk_on_dated_rows(final):
    with quiet():
        fitted = make_pipeline(CLONING, final).fit(THREE)
    counts = fitted[-1].at_risk([0, 10, 11, 50, 125, 126])
    assert counts.to_dict("list") == {"never": [3, 2, 1, 1, 0, 0], "initiate": [3, 3, 3, 3, 2, 1]}


def test_clones_end_where_and_why_they_should():
    ax = st.plot_clones(CLONING.fit_transform(THREE).sample(frac=1, random_state=0), ids=["C", "B"])
    assert [(text.get_text(), getattr(text, "xy", [None])[0]) for text in ax.texts] == [
        ("Person C", None),
        ("event", 50),
        ("event", 50),
        ("Person B", None),
        ("censored: started a forbidden treatment", 10),
        ("censored: stopped or switched treatment", 125),
    ]
    spells = ax.collections[-1]
    assert [line[:, 0].tolist() for line in spells.get_segments()][:2] == [[0, 10], [10, 125]]
    assert list(spells.get_linewidths()[:2]) == [1.2, 6]
    with pytest.raises(ValueError, match="does not have 'D'"):
        st.plot_clones(CLONING.fit_transform(THREE), ids=["D"])
    with pytest.raises(ValueError, match="CloneCensorTransformer returns"):
        st.plot_clones(THREE)


def test_a_period_that_deviates_first_is_not_drawn():
    clones = st.CloneCensorTransformer(grace_period=60).fit_transform(histories(a="...", b=".x.", c="..."))
    ends = [text.xy[0] for text in st.plot_clones(clones).texts if hasattr(text, "xy")]
    assert ends == [90, 30, 30, 60]


def test_the_flow_runs_through_cloning_and_censoring():
    assert [text.get_text() for text in st.plot_flow(CLONING.fit(THREE)).texts if text.get_text()] == [
        "People, cloned into every arm\n3",
        "never\n3 clones",
        "2 censored: started a forbidden treatment\n1 had the event\n0 reached the end of follow-up",
        "initiate\n3 clones",
        "1 censored: stopped or switched treatment\n1 had the event\n1 reached the end of follow-up",
    ]


def test_a_forest_has_counts_estimates_and_the_reference_in_the_levels_own_order():
    dose = pd.Categorical(["low", "medium", "high"], ["low", "medium", "high"])
    totals = pd.DataFrame({"dose": dose, "event": [4, 100, 4000], "years": 100.0})
    ax = st.plot_forest(st.PoissonRateRatio("dose", reference="medium", person_time_col="years").fit(totals))
    assert ticks(ax.yaxis) == ["dose: low", "dose: medium", "dose: high"]
    low, high = 40 * np.exp(np.array([-1, 1]) * 1.959964 * np.sqrt(1 / 100 + 1 / 4000))
    assert beside(ax, 2) == {"Events": "4,000", "Estimate (95% CI)": f"40.00 ({low:.2f}, {high:.2f})"}
    assert beside(ax, 1) == {"Events": "100", "Estimate (95% CI)": "1 (reference)"}
    assert ticks(ax.xaxis) == ["0.01", "0.1", "1", "10"]


def test_the_events_beside_each_models_terms():
    rows = st.EpisodeSplitter().fit_transform(make_recurrent_events(300, random_state=0).data)
    untreated, treated = rows.groupby("treatment")["event"].sum()
    formula = "treatment + start"
    for model in (st.StratifiedCox(formula, strata="id"), st.PoissonRateRatio(formula)):
        ax = st.plot_forest(model.fit(rows))
        assert beside(ax, 0)[VERSUS] == f"{treated} vs {untreated}" and VERSUS not in beside(ax, 1)
    sets = st.CaseCrossoverSampler(time_controls=2, random_state=0).fit_transform(
        make_case_crossover(1500, random_state=0).data
    )
    unexposed, exposed = sets.query("event == 1 and set_of_case == 1").groupby("treatment").size()
    ax = st.plot_forest(st.CaseCrossoverCLR("treatment", cluster="id").fit(sets))
    assert beside(ax, 0)[VERSUS] == f"{exposed} vs {unexposed}"


def test_a_grids_outcomes_are_apart():
    steps = trial(None, {"competing_causes": True}, {"cause": {"natural": "natural", "external": "external"}})
    grid = st.SensitivityAnalysis(steps, {"clonecensortransformer__grace_period": [60, 90]}).fit(cohort())
    ax = st.plot_specifications(grid)
    ratios = grid.summary().query("measure == 'hazard_ratio'")
    for line, outcome in zip(ax.lines, ["natural", "external"], strict=False):
        close(line.get_ydata(), np.sort(ratios[ratios["outcome"] == outcome]["estimate"]))
    assert ax.lines[0].get_xdata().max() + 1 < ax.lines[1].get_xdata().min()
    assert [text.get_text() for text in ax.texts] == ["natural", "external"]

    ax = st.plot_forest(grid)
    assert ticks(ax.yaxis)[3:] == ["external", "grace period=60", "grace period=90"]
    never, initiate = steps.fit(cohort())[-1].totals_.loc["external", "events"]
    assert beside(ax, 5)[VERSUS] == f"{initiate} vs {never}"
    with pytest.raises(ValueError, match="No row has outcome='other'"):
        st.plot_forest(grid, where={"outcome": "other"})


def test_a_categorys_levels_stay_together_in_the_balance_plot():
    data = cohort()
    data["band"] = pd.cut(data["age"], [0, 35, 60, 99], labels=["young", "middle", "old"])
    shown = ticks(st.plot_balance(st.PropensityWeighter("frail + band + sick").fit(data)).yaxis)[::-1]
    assert "band: young|band: middle|band: old" in "|".join(shown)


PEOPLE = make_population(6000, n_disorders=1, random_state=0).data


def test_rates_have_their_unit_and_span_their_age_bands():
    profile = st.DisorderProfile([0, 50, 70, 80], per=1000).fit(PEOPLE)
    ax = st.plot_curves(profile, measure="mortality_rate", where={"term": "population"}, log=True)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age, years", "Mortality rate per 1,000 person-years")
    years = (PEOPLE["stop"].clip(50, 70) - PEOPLE["start"].clip(50, 70)).sum()
    rate = 1000 * PEOPLE.query("50 < stop <= 70")["event"].sum() / years
    close(ax.lines[0].get_xydata()[3:5], [[50, rate], [70, rate]])
    assert ax.lines[0].get_xdata()[-3:-1].tolist() == [80, 90]
    assert all(re.fullmatch(r"[\d.,]+", text) for text in ticks(ax.yaxis))


def test_a_cause_has_one_colour_and_alive_has_a_key():
    with quiet():
        model = st.LifeYearsLost().fit(PEOPLE)
    stacked = st.plot_life_years_lost(model)[0]
    areas = {area.get_label().partition(":")[0]: to_hex(area.get_facecolor()[0]) for area in stacked.collections}
    reordered = PEOPLE.assign(cause=pd.Categorical(PEOPLE["cause"], ["natural", "external"]))
    with quiet():
        other = st.LifeYearsLost().fit(reordered)
    alone = st.plot_curves(other, measure="life_years_lost", where={"term": "external"})
    lines = [*st.plot_life_years_by_age(model).lines[1:3], alone.lines[0]]
    assert [to_hex(line.get_color()) for line in lines] == [areas[line.get_label()] for line in lines]
    assert len(set(areas.values())) == 3
    stacked.figure.canvas.draw()
    assert stacked.get_legend().get_window_extent().y1 < stacked.get_window_extent().y0


def test_the_deaths_beside_mortality_rate_ratios():
    with quiet():
        ax = st.plot_forest(st.MortalityRateRatio().fit(PEOPLE))
    dead = PEOPLE.query("event == 1 and onset < stop")
    assert [beside(ax, line)["Events"] for line in range(3)] == [
        str(n) for n in [len(dead), *dead.groupby("cause", observed=True).size()]
    ]


def test_a_kaplan_meier_curve_ends_with_its_own_group():
    rows = pd.DataFrame({"stop": [1, 2, 3, 2, 5, 9], "event": [1, 1, 0, 1, 1, 0], "x": [0, 0, 0, 1, 1, 1]})
    ax = st.plot_curves(st.ExtendedKaplanMeier("x").fit(rows))
    assert [line.get_xdata()[-1] for line in ax.lines] == [3, 9] and ax.lines[0].get_drawstyle() == "steps-post"


def test_events_are_not_written_beside_what_does_not_rest_on_them():
    early = st.Bootstrap(trial(), n_resamples=2, times=[120], random_state=0).fit(cohort())
    ax = st.plot_forest(early, measure="risk_ratio")
    assert list(beside(ax, 0)) == ["Estimate (95% CI)"] and ax.get_xlabel() == "Risk ratio, at time 120"
    assert st.plot_curves(early, at_risk=True).get_xticks().max() == 120
    ax = st.plot_forest(st.StratifiedCox("treatment * age + frail").fit(cohort()))
    assert [VERSUS in beside(ax, line) for line in range(4)] == [False, False, True, False]


def test_long_names_leave_room_for_the_plot(boot):
    with st.set_labels({"never": "No treatment " * 5, "initiate": "Start and stay on it " * 3}):
        for ax in (st.plot_curves(boot, at_risk=True), st.plot_weights(boot)):
            ax.figure.canvas.draw()
            assert ax.get_position().width > 0.6


@pytest.mark.parametrize(
    ("measure", "values", "text"),
    [
        ("risk_difference", (0.0014, -0.0004, 0.0029), "0.14 (-0.04, 0.29)"),
        ("risk_difference", (-0.05, -0.08, -0.02), "-5.0 (-8.0, -2.0)"),
        ("risk", (0.000052, 0.00003, 0.00007), "0.005 (0.003, 0.007)"),
    ],
)
def test_an_interval_has_the_digits_to_be_read(measure, values, text):
    table = pd.DataFrame(
        [(measure, "a", 1, *values)], columns=["measure", "term", "time", "estimate", "ci_lower", "ci_upper"]
    )
    assert beside(st.plot_forest(table, per=100), 0) == {"Estimate (95% CI)": text}


def test_the_events_beside_a_case_series():
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 2], "start": [0, 5] * 2, "stop": [5, 20] * 2, "event": [2, 1, 1, 3], "x": [1, 0] * 2}
    )
    with quiet():
        assert beside(st.plot_forest(st.SelfControlledCaseSeries("x").fit(rows)), 0)[VERSUS] == "3 vs 4"
