import csv
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from tests.helpers import close, cohort, quiet, trial, value

DATA = cohort(2003)
MARKUP, FORMULA_TEXT = '<script>alert("x")</script> $\\bad{$', '=HYPERLINK("a")'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + " "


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
    for words in ("4711", "Simulated.", "by time 90", f"{value(boot, 'hazard_ratio'):#.3g}", st.__version__):
        assert words in page.text
    sources = [attrs.get("src") or attrs["href"] for _, attrs in page.tags if {"src", "href"} & set(attrs)]
    assert sum(source.startswith("data:image/png") for source in sources) == 5
    assert all(source.startswith(("data:", "#")) for source in sources)


def test_labels_stay_text_in_html_and_csv(tmp_path):
    data = DATA.assign(**{MARKUP: np.where(DATA["frail"], "@a", "+b")})
    arms = {"strategies": {MARKUP: st.Never(), FORMULA_TEXT: st.Initiate()}}
    fitted = trial(arms, {"formula": [MARKUP]}, {"cause": {MARKUP: None, " -1+2": "natural"}}).fit(data)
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
    assert re.search(r"initiate': \d+ people start", Page(st.TrialReport(fitted).to_html()).text)
    report = st.TrialReport(fitted, min_count=20)
    assert re.search(r"initiate': <20 people start.* for the \d*[02468]0 censored", Page(report.to_html()).text)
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
