import csv
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.formula.api import logit

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from tests.helpers import close, cohort, quiet, trial, value
from tests.report.reading import Page

DATA = cohort(2003)
MARKUP, FORMULA_TEXT = '<script>alert("x")</script> $\\bad{$', '=HYPERLINK("a")'


def test_the_tables_hold_the_fits_numbers():
    boot = st.Bootstrap(trial(), n_resamples=5, random_state=4711).fit(DATA)
    grid = st.SensitivityAnalysis(trial(), {"ipcweighter__truncate": [None, 0.99]}).fit(DATA)
    report = st.TrialReport(boot, sensitivity=grid, units_per_year=365.25, protocol={"Data source": "Simulated."})
    tables, first = report.tables, DATA[DATA["start"] == 0]
    close(tables["effects"]["ci_upper"], boot.summary()["ci_upper"])
    close(tables["effects"]["e_value"].dropna(), st.e_values(boot)["e_value"])
    close(tables["rates"].iloc[:, 1:], boot.estimator_[-1].rate_table(365.25))
    baseline = tables["baseline"].set_index("covariate")
    close(baseline.loc["age", ["mean", "sd"]], [first["age"].mean(), first["age"].std()])
    close(baseline.loc["frail", ["people", "percent"]], [first["frail"].sum(), 100 * first["frail"].mean()])
    assert tables["sensitivity"]["truncate"].unique().tolist() == ["None", "0.99"]
    page = Page(report.to_html())
    for words in ("4711", "Simulated.", "by day 90", f"{value(boot, 'hazard_ratio'):.2f}", st.__version__):
        assert words in page.text
    sources = [attrs.get("src") or attrs["href"] for _, attrs in page.tags if {"src", "href"} & set(attrs)]
    assert sum(source.startswith("data:image/png") for source in sources) == 6
    assert all(source.startswith(("data:", "#")) for source in sources)


def test_labels_stay_text_in_html_and_csv(tmp_path):
    data = DATA.assign(**{MARKUP: np.where(DATA["frail"], "@a", "+b")})
    arms = {"strategies": {MARKUP: st.Never(), FORMULA_TEXT: st.Initiate()}}
    fitted = trial(
        arms, {"formula": [MARKUP], "competing_causes": True}, {"cause": {MARKUP: None, " -1+2": "natural"}}
    ).fit(data)
    report = st.TrialReport(fitted, title=MARKUP, protocol={MARKUP: "\t=1"})
    report.to_html(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert MARKUP in page.text and "script" not in dict(page.tags)
    for path in report.to_csv(tmp_path / "tables"):
        with path.open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row]
        assert not [cell for cell in cells if isinstance(cell, str) and re.match(r"\s*[=+@-]", cell)]
    effects = pd.read_csv(tmp_path / "tables" / "effects.csv")
    assert set(effects["term"]) == {MARKUP, f"'{FORMULA_TEXT}"}
    close(effects["estimate"], fitted[-1].summary()["estimate"])


def test_no_id_appears_though_errors_warnings_and_steps_quote_them():
    registers = make_registers(1500, samples=["adhd"], random_state=0).registers
    registers = {name: rows.assign(id="SECRET" + rows["id"].astype(str)) for name, rows in registers.items()}
    registers["people"] = registers["people"][5:].assign(partly=lambda rows: np.where(rows.index % 2, 1.0, np.nan))
    leave_out = FunctionTransformer(lambda rows, ids: rows[~rows["id"].isin(ids)], kw_args={"ids": ["SECRET9"]})
    builder = adhd.builder().set_params(covariates=None, contradictions="drop_records", horizon=180)
    steps = make_pipeline(builder, leave_out, *trial(weights={"formula": "age"}))
    with quiet():
        boot = st.Bootstrap(steps, n_resamples=2).fit(registers)
        others = [{"functiontransformer__kw_args": [{"ids": ["SECRET8"]}]}, {"functiontransformer": [leave_out]}]
        settings = [{"ipcweighter__formula": ["age", "partly"]}, *others, {"ipcweighter": ["passthrough"]}]
        grid = st.SensitivityAnalysis(steps, settings).fit(registers)
    assert "SECRET" in grid.failures_[1] and "SECRET" in str(boot.warnings_)
    report = st.TrialReport(boot, sensitivity=grid)
    assert "SECRET" not in report.to_html() + "".join(table.to_csv() for table in report.tables.values())
    assert {"eligibility", "contradictions", "sensitivity_remarks"} <= set(report.tables)


def test_small_counts_can_be_neither_read_nor_worked_out():
    rare = DATA.query("event == 1 and start == 0 and treatment == 0")["id"][:3]
    data = DATA.assign(rare=DATA["id"].isin(rare) * 1, common=~DATA["id"].isin(rare) * 1)
    data["cause"] = data["cause"].astype(object).mask(data["rare"] == 1, "rare")
    steps = trial(weights={"formula": "age + rare + common"}, outcome={"cause": {"all": None, "rare": "rare"}})
    with quiet():
        grid = st.SensitivityAnalysis(steps, {"pooledlogithazard__cause": ["rare", None]}).fit(data)
        report = st.TrialReport(steps.fit(data), sensitivity=grid, min_count=10)
    tables = report.tables
    assert tables["baseline"].loc[1:, ["people", "percent"]].to_numpy().tolist() == [
        ["<10", "hidden"],
        [2000, "hidden"],
    ]
    assert set(
        tables["rates"].query("outcome == 'rare'").drop(columns=["outcome", "arm"]).filter(regex="events|rate").stack()
    ) == {"<10", "hidden"}
    for name, small in [("effects", "outcome == 'rare'"), ("sensitivity", "cause == 'rare'")]:
        assert tables[name]["estimate"].eq("hidden").tolist() == tables[name].eval(small).tolist()
    counts = [tables["flow"].iloc[:, 1:], tables["censoring"].iloc[:, 2:], tables["weights"][["n_at_risk", "sum"]]]
    assert all(count == "<10" or count % 10 == 0 for table in counts for count in table.to_numpy().ravel())
    assert "curves" not in tables and "mean" not in tables["balance"]
    assert [attrs["alt"] for tag, attrs in Page(report.to_html()).tags if tag == "img"].count(
        "Risk curves with 95% bands"
    ) == 1


def test_positivity_warnings_are_shown_without_their_small_counts():
    with quiet():
        fitted = trial().fit(cohort(120, seed=3))
    assert re.search(r"initiate”: \d+ people start", Page(st.TrialReport(fitted).to_html()).text)
    report = st.TrialReport(fitted, min_count=20)
    assert re.search(r"initiate”: <20 people start.* for the \d*[02468]0 censored", Page(report.to_html()).text)
    assert set(report.tables["weights"].query("arm == 'initiate'")["largest"]) == {"hidden"}


def test_early_steps_and_the_complement_of_a_hidden_outcome_are_hidden():
    few = DATA.query("event == 1 and start == 0 and treatment == 0")["id"][:3]
    data = DATA.assign(cause=np.where(DATA["id"].isin(few), "rare", "other"))
    steps = trial(outcome={"cause": {"all": None, "other": "other", "rare": "rare"}, "time_basis": "categorical"})
    with quiet():
        boot = st.Bootstrap(steps, n_resamples=2, times=[30, 360]).fit(data)
    shown = st.TrialReport(boot, min_count=5).tables["effects"].query("estimate != 'hidden' and measure == 'risk'")
    assert shown[["outcome", "time"]].to_numpy().tolist() == [["all", 360]] * 2


@pytest.mark.parametrize("model", [st.ExtendedKaplanMeier("arm", cluster="id"), st.StratifiedCox("arm", cluster="id")])
@pytest.mark.parametrize("min_count", [None, 1])
def test_other_outcome_models(model, min_count):
    report = st.TrialReport(make_pipeline(*trial()[:2], model).fit(DATA), units_per_year=360, min_count=min_count)
    close(report.tables["rates"]["events"], trial().fit(DATA)[-1].totals_["events"])
    close(
        report.tables["rates"]["weighted_person_years"], trial().fit(DATA)[-1].rate_table(360)["weighted_person_years"]
    )
    assert type(model).__name__ in report.to_html()


def test_it_needs_a_fitted_trial():
    for wrong in (trial(), st.Bootstrap(trial()), st.StratifiedCox("age").fit(DATA)):
        with pytest.raises(ValueError, match="needs a fitted Pipeline"):
            st.TrialReport(wrong)


def test_counts_in_a_warning_are_masked_whatever_its_wording():
    rows = cohort(1500)
    always = rows.groupby("id")["treatment"].transform("min") == 1
    censored = rows.index[(rows["event"] == 0) & (rows["stop"] == rows["stop"].max()) & always][:3]
    rows["cause"] = rows["cause"].astype(object)
    rows.loc[censored, "cause"] = "other death"
    with quiet():
        fitted = trial(outcome={"cause": "external", "competing": "total"}).fit(rows)
    assert re.search(r">[1-4] rows have the cause", st.TrialReport(fitted).to_html())
    assert "&lt;5 rows have the cause" in st.TrialReport(fitted, min_count=5).to_html()


def interval(row, digits, scale=1):
    return "{:.{n}f} ({:.{n}f}, {:.{n}f})".format(*scale * row[["estimate", "ci_lower", "ci_upper"]], n=digits)


@pytest.fixture(scope="module")
def worded():
    fitted = trial(None, {"competing_causes": True}, {"cause": {"all": None, "natural": "natural"}}).fit(DATA)
    with st.set_labels({"never": "No drug", "frail": "Frailty"}, time_unit="days"):
        report = st.TrialReport(fitted)
    return fitted, report, Page(report.to_html())


def test_it_opens_with_the_question_the_answer_the_table_and_the_figure(worded):
    fitted, _, page = worded
    rows = fitted[-1].summary().set_index(["outcome", "measure", "term"]).sort_index()
    opening = page.text[: page.text.index("Protocol")]
    assert opening.index("What would the risk") < opening.index("Table 1.") < opening.index("Figure 1.")
    assert f"{100 * rows.loc[('all', 'risk', 'never'), 'estimate']:.1f}% under “No drug”" in opening
    assert (
        "risk ratio is {:.2f} (95% CI {:.2f} to {:.2f})".format(
            *rows.loc["all", "risk_ratio", "initiate"].iloc[[1, 3, 4]]
        )
        in opening
    )
    assert page.table("Table 1.")[4] == [
        "",
        "initiate",
        str(len(fitted[:-1].transform(DATA).query("event == 1 and cause == 'natural' and arm == 'initiate'"))),
        interval(rows.loc["natural", "risk", "initiate"], 1, 100),
        interval(rows.loc["natural", "risk_difference", "initiate"], 1, 100),
        interval(rows.loc["natural", "risk_ratio", "initiate"], 2),
        interval(rows.loc["natural", "hazard_ratio", "initiate"], 2),
    ]


def test_it_has_words_numbered_captions_and_nothing_folded_away(worded):
    page = worded[2]
    read = page.text[: page.text.index("Parameters that differ")]
    assert not re.findall(r"\w+_\w+|\de-\d|rmst|\bnan\b|\bnever\b|\bfrail\b", read)
    for kind, tag in (("Table", "table"), ("Figure", "img")):
        numbers = re.findall(rf"{kind} (A?\d+)\.", page.text)
        n_main = sum(number.isdigit() for number in numbers)
        n_all = sum(name == tag for name, _ in page.tags)
        assert numbers == [str(k + 1) for k in range(n_main)] + [f"A{k + 1}" for k in range(n_all - n_main)]
    assert "details" not in dict(page.tags)


def test_the_arms_means_and_the_censoring_models_are_those_worked_by_hand(worded):
    fitted, report, page = worded
    rows = fitted[:-1].transform(DATA).query("stop == 90")
    means = [np.average(own["frail"], weights=own["sample_weight"]) for _, own in rows.groupby("arm", observed=True)]
    close(report.tables["arm_means"].query("covariate == 'frail'")["mean"], means)
    assert page.table("weighted means")[3][:3] == ["Frailty", *(f"{mean:.3f}" for mean in means)]

    at_risk = fitted[0].transform(DATA).query("arm == 'never'").assign(stays=lambda rows: 1 - rows["deviated"])
    model = logit("stays ~ age + frail + sick", at_risk).fit(disp=0)
    shown = page.table("censoring models")
    assert shown[1][1] == "No forbidden treatment: log odds of keeping it"
    assert shown[4][:2] == ["Frailty", f"{model.params['frail']:#.3g} ({model.bse['frail']:#.2g})"]


def test_released_tables_keep_their_names_and_columns(worded):
    columns = {name: " ".join(table.columns) for name, table in worded[1].tables.items()}
    released = {
        "protocol": "component specification",
        "parameters": "step parameter value",
        "flow": "arm clones censored: start censored: deadline censored: stop events end of follow-up",
        "baseline": "covariate people percent mean sd",
        "censoring": "arm rule rows censored",
        "weights": "arm time n_at_risk sum largest effective_size",
        "balance": "covariate arm time mean_reference mean smd_before smd_after flagged",
        "rates": "outcome arm events person_years rate_per_10000 weighted_events weighted_person_years "
        "weighted_rate_per_10000",
        "effects": "outcome measure term time estimate std_error ci_lower ci_upper p_value e_value e_value_limit",
        "curves": "term time estimate std_error ci_lower ci_upper outcome",
        "software": "item value",
    }
    assert {name: columns.get(name) for name in released} == released


def test_a_later_fit_or_label_does_not_change_a_report():
    fitted = trial().fit(DATA)
    report = st.TrialReport(fitted)
    before = report.to_html()
    with st.set_labels({"never": "Other"}):
        fitted.fit(DATA[DATA["id"] < 1500])
        assert report.to_html() == before


def test_the_new_parts_hide_small_counts_too():
    rare = DATA.query("start == 0 and treatment == 0")["id"][:3]
    with quiet():
        fitted = trial(weights={"formula": "frail + rare"}).fit(DATA.assign(rare=DATA["id"].isin(rare) * 1))
    report = st.TrialReport(fitted, min_count=10)
    means = report.tables["arm_means"]
    assert means["mean"].eq("hidden").tolist() == means["covariate"].eq("rare").tolist()
    assert set(report.tables["censoring_coefficients"]["estimate"]) == {"hidden"}
    assert all(int(count) % 10 == 0 for count in report.tables["main"]["Events"])
    parts = [*report._opening, *dict(report._sections)["Participants"]]
    for picture in (part for part in parts if hasattr(part, "draw")):
        counts = re.findall(r"\d[\d,]*", " ".join(text.get_text() for text in picture.draw().texts))
        assert counts and all(count.endswith("0") for count in counts)
