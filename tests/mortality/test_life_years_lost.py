import numpy as np
import pandas as pd
import pytest

import skttemu as st
from skttemu.datasets import make_population
from tests.helpers import both_paths, close, quiet, reference, shared, value

PEOPLE = make_population(6000, random_state=0).data
FOUR = pd.DataFrame(
    {"stop": [60, 80, 70, 90], "event": [1, 1, 1, 0], "cause": ["a", "b", "b", None], "onset": [50.5, 50, np.nan, 60]}
)
NAMES = {"life_exp": "all", "lyl": "all", "lyl_natural": "Natural", "lyl_unnatural": "Unnatural"}


def test_by_hand():
    with quiet():
        model = st.LifeYearsLost(90).fit(FOUR)
    # The fourth is diagnosed at 60, too late for the death then: half die at 60, and half the rest at 80.
    at_50 = model.summary([50])
    close(at_50["estimate"], [22.5, 17.5, 15, 2.5, 2.5, 7.5, -5, 25, 15, 7.5, 7.5])
    close(value(model, "life_years_lost", "all"), (2 * 17.5 + 5) / 3)
    close(model.curves(50).loc[80], [0.5, 0.25, 0.25, 0.5])


@pytest.mark.parametrize("case", ["lyl_cohort", "lyl_sparse"])
def test_cohorts_agree_with_r(case):
    rows, expected = reference(case)
    rows = rows.assign(event=rows["cause_death"] != "Alive")
    columns = {
        "start_col": "age_start",
        "stop_col": "age_death",
        "onset_col": "age_disease",
        "cause_col": "cause_death",
    }
    table = pd.read_csv(shared("reference", case, "pop_ref.csv"))
    tables = {
        "survival": st.LifeTable(table, kind="survival"),
        "rates": st.LifeTable(table, kind="probabilities", value_col="mortality_rates"),
    }
    span = expected["range"]
    ages = span["age_begin"], span["age_end"]
    checks = [({"tau": block["tau"]}, [block["age"]], block) for block in expected["at_age"]]
    checks += [
        ({"tau": span["tau"], "ages": ages}, *pair)
        for pair in [(None, span["weighted"]), (span["age"], span["by_age"])]
    ]
    for options, times, block in checks:
        with quiet():
            ours = st.LifeYearsLost(**options, **columns).fit(rows).summary(times).groupby(["measure", "term"])
        for group, prefix in [("diseased", ""), ("population", "reference_"), ("diff_population", "excess_")]:
            for name, theirs in block.get(group, {"exact": {}})["exact"].items():
                if (prefix, name) != ("excess_", "life_exp"):
                    measure = prefix + ("life_expectancy" if name == "life_exp" else "life_years_lost")
                    close(ours.get_group((measure, NAMES[name]))["estimate"], theirs)
        for kind, life_table in tables.items():
            if theirs := block.get(f"diff_life_table_{kind}"):
                with quiet():
                    model = st.LifeYearsLost(**options, **columns, reference=life_table).fit(rows)
                close(value(model.summary(times), "excess_life_years_lost"), theirs["exact"]["lyl"])


@pytest.mark.parametrize("case", ["lyl_aggregated", "lyl_aggregated_other_ages"])
def test_rate_tables_agree_with_r(case):
    rows, expected = reference(case)
    table, span = pd.read_csv(shared("reference", case, "pop_ref.csv")), expected["range"]
    checks = [(block, None, [block["age"]]) for block in expected["at_age"]]
    for block, ages, times in [*checks, (span, (span["age_begin"], span["age_end"]), None)]:
        for kind, theirs, name in [
            ("rates", "constant_hazard", "excess_lyl"),
            ("probabilities", "lillies", "excess_lyl_rates"),
        ]:
            population = st.LifeTable(table, kind=kind, value_col="mortality_rates")
            with quiet():
                model = st.LifeYearsLost(block["tau"], reference=population, ages=ages)
                ours = model.fit_table(st.LifeTable(rows, kind=kind, value_col="rate")).summary(times)
            close(value(ours, "life_expectancy"), block[theirs]["life_exp"])
            close(value(ours, "excess_life_years_lost"), block[theirs][name])


def test_constant_rates_in_closed_form():
    def left(rate, age):
        return -np.expm1(-rate * (90 - age)) / rate

    bands = pd.DataFrame({"age": [40, 65] * 2, "sex": list("ffmm")})
    model = st.LifeYearsLost(90, match_on="sex", reference=bands.assign(rate=[0.01, 0.01, 0.02, 0.02]))
    model.fit_table(bands.assign(rate=0.05, new_cases=[3, 0, 0, 1]))
    expected = 0.75 * (left(0.01, 40) - left(0.05, 40)) + 0.25 * (left(0.02, 65) - left(0.05, 65))
    close(value(model, "excess_life_years_lost"), expected)
    close(st.LifeTable(bands[:2].assign(rate=0.05), kind="rates").life_expectancy(51.3, tau=90), left(0.05, 51.3))


def test_known_truth():
    world = make_population(300_000, n_disorders=3, random_state=1)
    boot = st.Bootstrap(st.LifeYearsLost(match_on="sex", ages=(0, 94)), n_resamples=40, times=None, random_state=0).fit(
        world.data
    )
    ours = boot.summary().query("measure == 'excess_life_years_lost'").set_index("term")
    assert ours["std_error"].max() < 0.15
    assert ((ours["estimate"] - world.truth.loc["F20"]).abs() < 3 * ours["std_error"]).all()


def test_matching_is_the_weighted_mean_of_separate_fits():
    with quiet():
        matched = st.LifeYearsLost(match_on="sex").fit(PEOPLE)
        fits = [st.LifeYearsLost().fit(rows) for _, rows in PEOPLE.groupby("sex", observed=True)]
    sizes = [fit.n_diagnosed_.sum() for fit in fits]
    close(matched.summary()["estimate"], np.average([fit.summary()["estimate"] for fit in fits], 0, sizes))
    by_age = matched.summary("all").query("measure == 'life_expectancy'")["estimate"].to_numpy()
    close(np.average(by_age[1:], weights=matched.n_diagnosed_), by_age[0])


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.sample(frac=1, random_state=0),
        lambda rows: rows.assign(id="p" + rows["id"].astype(str)),
        lambda rows: rows.drop(columns="id"),
        lambda rows: rows.assign(sample_weight=0.001),
        lambda rows: rows.assign(stop=(rows["stop"] + rows["birth"]) - rows["birth"]),
    ],
)
def test_same_answer(change):
    with quiet():
        fits = [st.LifeYearsLost(match_on="sex").fit(rows) for rows in (PEOPLE, change(PEOPLE))]
    close(*(fit.summary("all")["estimate"] for fit in fits))


@pytest.mark.parametrize("options", [{"match_on": "sex"}, {"reference": pd.DataFrame({"age": [0, 50], "rate": 0.01})}])
def test_bootstrap_paths_agree(options):
    boot = both_paths(st.LifeYearsLost(**options), PEOPLE.assign(sample_weight=1 + PEOPLE["id"] % 3))
    assert boot.summary([40])["ci_lower"].notna().all()


def test_warnings():
    young = PEOPLE.query("stop < 60")
    with pytest.warns(
        st.SparseDataWarning, match=r"fewer than 10 diagnosed people are at risk after age 58.*Lower tau"
    ):
        st.LifeYearsLost().fit(young)
    with pytest.warns(st.DataWarning, match="compares them with themselves"):
        st.LifeYearsLost(55, ages=(0, 54)).fit(young.dropna(subset="onset"))
    with pytest.warns(st.SparseDataWarning, match="diagnosed before age 60"):
        st.LifeYearsLost(ages=(0, 94)).fit(PEOPLE.query("start > 60"))
    with pytest.warns(st.DataWarning, match="ends at age 50, before tau=55"):
        st.LifeYearsLost(55, ages=(0, 54), reference=pd.DataFrame({"age": [0, 50], "survival": [1, 0.9]})).fit(young)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"onset": [61, 50, 1, 1]}, "1 row has a diagnosis after the end of follow-up"),
        ({}, {"onset": np.nan}, "Nobody is diagnosed"),
        ({}, {"id": [1, 2, 2, 3]}, "a repeated person, such as 2"),
        ({}, {"cause": "all"}, "cause named 'all'"),
        ({"ages": (0, 95)}, {}, "below tau"),
        ({"ages": (0, 10)}, {}, "Nobody is diagnosed at ages 0 to 10"),
        ({"reference": pd.DataFrame({"age": [0], "mx": 0.1})}, {}, "Say what the life table holds"),
        ({"reference": pd.DataFrame({"age": [55, 90], "rate": 0.1})}, {}, "before the life table's first age"),
        ({"reference": pd.DataFrame({"age": [0, 0], "rate": 0.1})}, {}, "a repeated age"),
        ({"reference": pd.DataFrame({"age": [0, 99], "survival": [0.1, 0.2]})}, {}, "a rise in survival"),
    ],
)
def test_bad_input(options, changes, message):
    with pytest.raises(ValueError, match=message), quiet():
        st.LifeYearsLost(**options).fit(FOUR.assign(**changes))
