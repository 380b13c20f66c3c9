"""Tables for a paper."""

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import chi2, norm
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_population
from tests.helpers import cohort, quiet, trial

DATA = cohort(1500, n_periods=5)
PEOPLE = pd.DataFrame(
    {
        "treatment": [0, 0, 0, 0, 1, 1, 1, 1],
        "age": [10, 20, 30, np.nan, 20, 30, 40, 70],
        "size": pd.Categorical(
            ["small", "large", "small", "small", "large", "large", None, "small"], ["small", "large"]
        ),
    }
).assign(stop=5, event=0)


def test_a_table_worked_by_hand():
    table = st.baseline_table(PEOPLE, by="treatment", medians="age")
    assert table.reset_index().to_numpy().tolist() == [
        ["People", "4", "4", ""],
        ["age, median (quartiles)", "20.0 (10.0, 30.0)", "35.0 (25.0, 55.0)", "1.39"],
        ["  Missing", "1 (25.0)", "0 (0.0)", "-0.82"],
        ["size, n (%)", "", "", ""],
        ["  small", "3 (75.0)", "1 (33.3)", "-0.92"],
        ["  large", "1 (25.0)", "2 (66.7)", "0.92"],
        ["  Missing", "0 (0.0)", "1 (25.0)", "0.82"],
    ]
    assert st.baseline_table(PEOPLE, "age", by="treatment").iloc[1].tolist() == ["20.0 (10.0)", "40.0 (21.6)", "1.39"]


@pytest.mark.parametrize(
    ("steps", "time"),
    [
        ([st.PropensityWeighter("age + frail")], 0),
        ([st.CloneCensorTransformer(grace_period=90), st.IPCWeighter("age + frail")], 60),
    ],
)
def test_weighted_columns_agree_with_the_weighters_balance(steps, time):
    table = st.baseline_table(make_pipeline(*steps).fit_transform(DATA), ["age", "frail"], time=time)
    balance = steps[-1].balance_
    for stage, column in (("Before weighting", "smd_before"), ("After weighting", "smd_after")):
        assert table[stage, "SMD"][1:].tolist() == [f"{smd:z.2f}" for smd in balance[column]]
    age, frail = table["After weighting"].iloc[1:, 1]
    assert age.startswith(f"{balance['mean'][0]:.1f} (") and frail.endswith(f"({100 * balance['mean'][1]:.1f})")


def test_by_the_treatment_received_within_grace():
    started = DATA.query("start < 90").groupby("id")["treatment"].max()
    table = st.baseline_table(DATA.sample(frac=1, random_state=0), "age", by="treatment", time=89)
    assert table.loc["People"][:2].tolist() == [f"{n:,}" for n in started.value_counts().sort_index()]


def test_small_counts_in_the_baseline_table():
    people = pd.DataFrame({"arm": np.arange(46) % 2, "rare": np.arange(46) < 3, "common": np.arange(46) < 24})
    table = st.baseline_table(people.assign(most=~people["rare"]), min_count=5)
    assert table.to_numpy().tolist() == [
        ["25", "25", ""],
        ["<5", "<5", "hidden"],
        ["10 (40.0)", "10 (40.0)", "0.00"],
        ["hidden", "hidden", "hidden"],
    ]


def text(row, digits, scale=1):
    return "{:,.{n}f} ({:,.{n}f}, {:,.{n}f})".format(*scale * row[["estimate", "ci_lower", "ci_upper"]], n=digits)


def test_a_trial_has_a_row_per_outcome_and_arms_side_by_side():
    fitted = trial(outcome={"cause": {"all": None, "natural": "natural"}}).fit(DATA)
    with st.set_labels({"never": "No drug", "all": "Any death"}, time_unit="days"):
        table = st.results_table(fitted, per=10_000)
        ax = st.plot_curves(fitted[-1].summary("all").query("outcome == 'all'"), per=100, ax=Figure().subplots())
    summary = fitted[-1].summary().set_index(["outcome", "measure", "term"])
    rates = fitted[-1].rate_table(365.25).loc["natural", "never"]
    assert table.index.tolist() == ["Any death", "natural"]
    assert table.loc["natural", "No drug"].tolist() == [
        *(f"{value:,.{digits}f}" for value, digits in zip(rates, [0, 0, 1] * 2, strict=True)),
        text(summary.loc["natural", "risk", "never"], 1, 10_000),
    ]
    assert table.loc["Any death", "initiate vs No drug"].to_dict() == {
        "Hazard ratio (95% CI)": text(summary.loc["all", "hazard_ratio", "initiate"], 2),
        "Risk difference at 150 days, per 10,000 (95% CI)": text(
            summary.loc["all", "risk_difference", "initiate"], 1, 10_000
        ),
        "Risk ratio at 150 days (95% CI)": text(summary.loc["all", "risk_ratio", "initiate"], 2),
    }
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.lines[0].get_label()) == ("Follow-up time, days", "Risk, %", "No drug")
    assert ax.lines[0].get_ydata()[-1] == 100 * summary.loc[("all", "risk", "never"), "estimate"]
    assert "never" in st.results_table(fitted).columns


def test_rates_have_their_reference_level_and_small_counts_are_hidden():
    totals = pd.DataFrame({"window": ["b", "a", "c"] * 2, "old": [0, 0, 0, 1, 1, 1], "event": [9, 1, 20, 12, 2, 30]})
    model = st.PoissonRateRatio("window + old", reference="b", person_time_col="years").fit(totals.assign(years=500))
    table = st.results_table(model)[""]
    assert table.index.tolist() == ["window: a", "window: b", "window: c", "old"]
    assert table.loc["window: b"].tolist() == ["21", "1,000", "210.0", "1.00", "1.00"]
    assert table.loc["window: c", "Rate ratio (95% CI)"].startswith(f"{50 / 21:.2f} (")
    masked = st.results_table(model, min_count=5)[""]
    assert masked.loc["window: a"].tolist() == ["<5", "hidden", "hidden", "hidden", "hidden"]
    with pytest.raises(ValueError, match="does not keep"):
        st.results_table(st.DisorderProfile().fit(make_population(500, random_state=0).data), min_count=5)


def test_p_values_of_each_level_and_of_all_together():
    totals = pd.DataFrame({"window": ["a", "b", "c"], "event": [10, 20, 15], "years": 100.0})
    table = st.results_table(st.PoissonRateRatio("window", person_time_col="years").fit(totals), p_values=True)
    wald = [2 * norm.sf(np.log(n / 10) / np.sqrt(1 / n + 1 / 10)) for n in (20, 15)]
    together = chi2.sf(2 * sum(n * np.log(n / 15) for n in (10, 20, 15)), 2)
    assert table["", "Rate ratio, P"].to_dict() == {
        "window: a": "",
        "window: b": f"{wald[0]:.2f}",
        "window: c": f"{wald[1]:.2f}",
        "window: all levels": f"{together:.2f}",
    }


@pytest.mark.parametrize(("n_exposed", "is_hidden"), [(3, True), (20, False), (37, True)])
@pytest.mark.parametrize("model", [st.StratifiedCox("x"), st.ExtendedKaplanMeier("x")])
def test_a_small_count_on_either_side_hides_any_models_estimates(model, n_exposed, is_hidden):
    rows = pd.DataFrame({"stop": np.arange(80) % 40 + 1, "x": np.arange(80) // 40})
    rows["event"] = ((rows["stop"] <= n_exposed) == (rows["x"] == 1)) * 1
    cells = st.results_table(model.fit(rows), min_count=5).to_numpy()
    assert (cells == "hidden").all() if is_hidden else not (cells == "hidden").any()


def test_a_label_for_the_level_of_one_column():
    with st.set_labels({("treatment", 1): "Drug", ("size", "small"): "S", "small": "no"}):
        table = st.baseline_table(PEOPLE, "size", by="treatment")
    assert table.columns.tolist() == ["0", "Drug", "SMD"] and "  S" in table.index


def test_grids_subgroups_and_times_give_rows():
    with quiet():
        grid = st.SensitivityAnalysis(trial(), {"ipcweighter__truncate": [None, 0.9]}).fit(DATA)
        groups = st.SubgroupAnalysis(trial(outcome={"df": 1}), "few").fit(DATA.assign(few=DATA["id"] < 150))
    table = st.results_table(grid, measures="risk_ratio", times=[90, 150])
    assert table.index[-1] == "truncate=0.9, time 150"
    assert table.iloc[:, 0].tolist() == [
        text(row, 2) for _, row in grid.summary([90, 150]).query("measure == 'risk_ratio'").iterrows()
    ]
    assert st.results_table(groups, min_count=10)["initiate vs never"].eq("hidden").all().all()


def test_text_stays_text_in_every_format(tmp_path):
    words = r"=1+1 & 5% \input{x} <b>"
    with st.set_labels({"age": words, 1: "@a_b"}):
        table = st.baseline_table(st.PropensityWeighter(None).fit_transform(PEOPLE))
    for ending in ("xlsx", "docx", "tex"):
        st.save_table(table, tmp_path / f"table.{ending}")
    cell = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A4"]
    assert (cell.value, cell.data_type) == (f"{words}, mean (SD)", "s")
    rows = [[cell.text for cell in row.cells] for row in docx.Document(tmp_path / "table.docx").tables[0].rows]
    assert rows[0][1:4] == ["Before weighting"] * 3 and rows[2:] == table.reset_index().to_numpy().tolist()
    latex = (tmp_path / "table.tex").read_text()
    assert r"=1+1 \& 5\% \textbackslash input\{x\} \textless{}b" in latex and r"@a\_b" in latex
    with pytest.raises(ValueError, match="docx"):
        st.save_table(table, tmp_path / "table.pdf")


def test_units_of_person_time_and_digits_that_would_hide_an_effect():
    totals = pd.DataFrame({"treatment": [0, 1], "event": [40, 20], "days": 730.5, "years": 2.0, "pay": [0, 5000]})
    with st.set_labels(time_unit="Days"):
        for column in ("days", "years"):
            table = st.results_table(st.PoissonRateRatio("treatment", person_time_col=column).fit(totals))
            assert table["", "Person-years"].tolist() == ["2", "2"]
    table = st.results_table(st.PoissonRateRatio("pay", person_time_col="years").fit(totals))
    assert table.loc["pay", ("", "Rate ratio (95% CI)")].startswith(f"{0.5 ** (1 / 5000):.5f} (")


def test_the_crude_and_adjusted_tests_each_stand_under_their_own_ratio():
    # Within each age the windows have the same rate, but one has more of the old people's time.
    totals = pd.DataFrame(
        {"window": ["a", "b"] * 2, "old": [0, 0, 1, 1], "event": [9, 1, 10, 90], "years": [90, 10, 10, 90]}
    )
    table = st.results_table(st.PoissonRateRatio("window + old", person_time_col="years").fit(totals), p_values=True)
    assert table[""].loc["window: all levels", ["Rate ratio, P", "Crude rate ratio, P"]].tolist() == ["1.00", "<0.001"]


def test_a_wide_table_gets_room_in_word_or_can_be_turned(tmp_path):
    table = st.results_table(trial().fit(DATA), per=10_000)
    st.save_table(table, tmp_path / "wide.docx")
    document = docx.Document(tmp_path / "wide.docx")
    widths = [column.width.pt for column in document.tables[0].columns]
    page = document.sections[0]
    assert sum(widths) <= (page.page_width - page.left_margin - page.right_margin) / 12_700 + 1
    # A digit of 8-point Arial is 4.45 points wide, and a cell's margins are 10.8.
    assert all(
        width >= 10.8 + 4.45 * max(map(len, cell.split()))
        for width, cell in zip(widths[1:], table.iloc[0], strict=True)
    )
    st.save_table(table.T, tmp_path / "turned.xlsx")
    assert openpyxl.load_workbook(tmp_path / "turned.xlsx").active["A2"].value == "never: Events"


def test_standardised_differences_worked_by_hand():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"treatment": np.arange(600) % 3 == 0, "start": 0, "stop": 1, "event": 0})
    people["x"] = rng.normal(people["treatment"], 1 + 2 * people["treatment"])
    people["z"] = 1 * (people["x"] > 1)
    with quiet():
        rows = st.PropensityWeighter("z").fit_transform(people.astype({"treatment": int}))
    table = st.baseline_table(rows, ["x"])
    spread = np.sqrt(rows.groupby("treatment")["x"].var(ddof=0).mean())
    for stage, weight in {"Before weighting": 1 + 0 * rows["x"], "After weighting": rows["sample_weight"]}.items():
        means = (rows["x"] * weight).groupby(rows["treatment"]).sum() / weight.groupby(rows["treatment"]).sum()
        assert table[stage, "SMD"].iloc[1] == f"{(means[1] - means[0]) / spread:.2f}"


@pytest.mark.parametrize(
    ("people", "options", "cells"),
    [
        ({"x": pd.Series([None, 1, 2, 6], dtype=object)}, {}, ["4", "3.0 (2.6)", "1 (25.0)"]),
        ({"x": [2.0, 4], "sample_weight": [50, 50]}, {}, ["100", "3.0 (1.0)"]),
        ({"x": [0, 1] * 5, "sample_weight": 0.001}, {}, ["10", "5 (50.0)"]),
        ({"x": [7.5, np.nan]}, {}, ["2", "7.5", "1 (50.0)"]),
        ({"x": [0.001, 0.002, 0.004, 0.005, 900]}, {"medians": "x"}, ["5", "0.0040 (0.0020, 0.0050)"]),
        ({"x": [2.0, 4], "born": pd.date_range("2000", periods=2).date}, {}, ["2", "3.0 (1.4)"]),
        ({"x": np.arange(4000) == 0}, {}, ["4,000", "1 (0.03)"]),
    ],
)
def test_awkward_columns_of_a_baseline_table(people, options, cells):
    assert st.baseline_table(pd.DataFrame(people), by=None, **options)["All"].tolist() == cells


def test_groups_of_a_baseline_table():
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 3], "start": [0, 30, 0, 0], "stop": [30, 90, 90, 90], "treatment": list("NYNY")}
    )
    assert st.baseline_table(rows, by="treatment", time=89).iloc[0].tolist()[:2] == ["1", "2"]
    with pytest.raises(ValueError, match="clones would be counted as several people"):
        st.baseline_table(trial()[0].fit_transform(cohort(100)), by=None)
    with pytest.warns(st.BiasWarning, match="person_id"):
        st.baseline_table(rows.rename(columns={"id": "person_id"}), by=None)


def test_a_small_risk_is_not_zero_and_subgroups_share_a_horizon():
    k = np.arange(40_000)
    people = pd.DataFrame(
        {"treatment": k % 2, "late": k // 2 % 2, "stop": 4.0 - 2 * (k // 2 % 2), "event": 1 * (k < 8)}
    )
    people.loc[k < 8, "stop"] = 1.0
    table = st.results_table(st.SubgroupAnalysis(st.ExtendedKaplanMeier(), "late").fit(people), measures="risk")
    assert {heading for _, heading in table.columns} == {"Risk at time 2 (95% CI)"}
    assert table.iloc[0, 0].startswith("0.0002")


@pytest.mark.parametrize("ending", ["tex", "xlsx", "docx"])
def test_any_label_and_any_turn_can_be_saved(ending, tmp_path):
    people = pd.DataFrame({"band": ["[1, 2)", "*b\x0b\x00"] * 2, "x": [1.0, 2, 3, 5]})
    for table in (st.baseline_table(people, by="band").T, st.results_table(trial().fit(cohort(2000))).T):
        st.save_table(table, tmp_path / f"t.{ending}")
        assert (tmp_path / f"t.{ending}").stat().st_size
        if ending == "tex":
            lines = (tmp_path / "t.tex").read_text().splitlines()
            assert len(lines) == len(table) + 6 and not [line for line in lines if line[0] in "[*"]
