"""Reports of the designs that are no trials."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu import datasets
from tests.helpers import close, cohort, quiet, trial
from tests.report.reading import Page, beside, ticks

ROWS = st.EpisodeSplitter().fit_transform(datasets.make_recurrent_events(300, random_state=0).data)
WINDOWS = st.RiskWindowSplitter().fit_transform(datasets.make_treatment_windows(3000, random_state=0).data)
WORLD = datasets.make_population(5000, n_disorders=2, random_state=0)
CROSSOVER = make_pipeline(st.CaseCrossoverSampler(), st.CaseCrossoverCLR("treatment"))
DESIGNS = {
    "cox": (st.StratifiedCox("treatment", strata="id"), ROWS),
    "curves": (st.ExtendedKaplanMeier(cluster="id"), ROWS),
    "causes": (st.ExtendedKaplanMeier("frail", by_cause=True), cohort(1000)),
    "series": (st.SelfControlledCaseSeries("treatment"), datasets.make_recurrent_events(300, random_state=0).data),
    "rates": (st.PoissonRateRatio("window + age", reference="on 29+"), WINDOWS),
    "course": (st.AverageRateRatio("window + age", unit=7), WINDOWS),
    "crossover": (CROSSOVER, datasets.make_case_crossover(1500, random_state=0).data),
    "years": (st.Bootstrap(st.LifeYearsLost(), n_resamples=3, random_state=0), WORLD.data),
    "standardised": (st.StandardisedMortalityRatio(), WORLD.data),
    "ratio": (st.MortalityRateRatio(), WORLD.data),
    "profile": (st.DisorderProfile(), WORLD.data),
}


def fitted(name):
    model, data = DESIGNS[name]
    with quiet():
        return model.fit(data)


def summary(fit):
    with quiet():
        return (fit[-1] if hasattr(fit, "steps") else fit).summary()


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_opens_with_its_question_and_keeps_its_numbers(name, tmp_path):
    fit = fitted(name)
    report = st.StudyReport(fit, protocol={"Data source": "<b>Simulated"})
    close(report.tables["effects"]["estimate"], summary(fit)["estimate"])
    page = Page(report.to_html())
    assert page.text.index("?") < page.text.index("Table 1.") < page.text.index("<b>Simulated")
    assert page.figures or name == "standardised"
    read = page.text[: page.text.index("Parameters that differ")]
    assert not re.findall(r"\w+_\w+|\de-\d|\bnan\b|\[T\.", read)
    assert len(report.to_csv(tmp_path)) == len(page.tables)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name not in ("course", "ratio", "profile")])
def test_a_small_count_hides_every_estimate_and_figure(name):
    report = st.StudyReport(fitted(name), min_count=5000)
    effects = report.tables["effects"]
    assert set(effects["estimate"].dropna()) <= {"hidden", "<5000"}
    page = Page(report.to_html())
    assert not page.figures and not re.findall(r"\d\.\d+ \(", page.text)


@pytest.mark.parametrize("name", ["ratio", "profile"])
def test_min_count_is_refused_where_it_could_not_be_kept(name):
    with pytest.raises(ValueError, match="does not keep"):
        st.StudyReport(fitted(name), min_count=5)


def test_several_analyses_with_rounded_counts_and_no_steps():
    report = st.StudyReport({"Within": fitted("cox"), "Crude": fitted("curves")}, min_count=10)
    page = Page(report.to_html())
    ratio = summary(fitted("cox")).iloc[0]
    assert "for “treatment” is {estimate:.2f} (95% CI {ci_lower:.2f} to {ci_upper:.2f})".format_map(ratio) in page.text
    assert (
        report.tables["counts_2"]["events"].tolist()
        == (np.floor(ROWS.groupby("treatment")["event"].sum() / 10 + 0.5) * 10).tolist()
    )
    assert len(page.figures) == 1


def test_rates_by_window_are_laid_out_as_the_paper_has_them():
    rows = Page(st.StudyReport(fitted("rates")).to_html()).table("Table 1.")
    assert [row[0] for row in rows[1:]] == [
        *(f"window: {name}" for name in WINDOWS["window"].unique().sort_values()),
        "window: all levels",
    ]
    own = WINDOWS.query("window == 'on 29+'")
    assert (
        rows[3][1:3] == [f"{own['event'].sum():,}", f"{(own['stop'] - own['start']).sum():,}"] and rows[3][4] == "1.00"
    )


def test_a_scan_with_chapter_names():
    scan = st.DisorderScan(n_resamples=3, random_state=0, min_count=5)
    with quiet():
        scan.fit(WORLD.people, WORLD.diagnoses)
    ax = st.plot_disorders(scan, measure="mortality_rate_ratio")
    line = ticks(ax.yaxis).index("F20 (Mental and behavioural)")
    n_cases = WORLD.data["onset"].notna().sum()
    assert beside(ax, line)["Cases"] == f"{n_cases:,}"
    rows = Page(st.StudyReport(scan, min_count=5).to_html()).table("Mortality by code")
    assert ["F20 (Mental and behavioural)", f"{5 * round(n_cases / 5):,}"] in [row[:2] for row in rows]
    with pytest.raises(ValueError, match="Fit it with min_count=10"):
        st.StudyReport(scan, min_count=10)
    assert st.results_table(scan, measures="cases").loc["code, F20, all"].tolist() == [f"{n_cases:,}"]


@pytest.mark.parametrize("wrong", [{}, pd.DataFrame(), st.StratifiedCox(), st.Bootstrap(st.StratifiedCox()), trial()])
def test_it_needs_fitted_analyses(wrong):
    with pytest.raises(ValueError, match="fitted"):
        st.StudyReport(wrong)


def test_the_question_names_the_cause():
    with st.set_labels({"event": "death"}):
        report = st.StudyReport(st.StratifiedCox("frail", cause="external").fit(cohort(1000)))
    assert "the rate of death from the cause external differ by frail" in Page(report.to_html()).text


def test_a_course_worked_by_hand():
    on = {4: (2, 2, 2), "rest": (0.5, 0.5, 0.5)}
    course = st.AverageRateRatio.from_published(on, off={4: (4, 4, 4)}, durations=[4, 40])
    page = Page(st.StudyReport(course).to_html())
    assert page.table("Table 1.")[1:] == [["4", "3.00 (3.00, 3.00)", "0.00"], ["40", "0.95 (0.95, 0.95)", "1.00"]]
    assert "breaks even at a duration of 36.0" in page.text


def test_life_years_lost_worked_by_hand():
    def constant(rate):
        return st.LifeTable(pd.DataFrame({"age": [60, 80], "rate": rate, "new_cases": [100, 0]}), kind="rates")

    model = st.LifeYearsLost(tau=80, reference=constant(0.01)).fit_table(constant(0.05))
    own, other = (20 - (1 - np.exp(-20 * rate)) / rate for rate in (0.05, 0.01))
    page = Page(st.StudyReport(model).to_html())
    assert f"The excess is {own - other:.1f} years" in page.text
    assert page.table("Table 1.")[1] == ["All causes", *(f"{years:.1f}" for years in (own, other, own - other))]
