import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, poisson

import skttemu as st
from skttemu._numerics.formula.spline import NaturalSpline
from skttemu.datasets import make_population
from tests.helpers import close, quiet, reference, shared, value

PEOPLE = make_population(4000, random_state=0).data


def split_at_onset(people):
    before = people.assign(stop=people[["stop", "onset"]].min(axis=1), event=people["event"] * people["onset"].isna())
    after = people.dropna(subset="onset").assign(start=lambda rows: rows[["start", "onset"]].max(axis=1))
    return pd.concat([before.assign(diagnosed=0), after.assign(diagnosed=1)]).query("stop > start")


def test_percentiles_are_means_of_five():
    people = pd.DataFrame({"onset": np.arange(1, 1001) ** 2 / 2e4, "stop": 60, "event": 0}).sample(
        frac=1, random_state=0
    )
    table = st.DisorderProfile(percentiles=[0, 25, 50, 100]).fit(people).summary()
    expected = [np.mean(np.arange(first, first + 5) ** 2) / 2e4 for first in (1, 248, 498, 996)]
    close(table.query("measure == 'age_at_diagnosis'")["estimate"], expected)
    assert table.query("measure == 'age_at_death'")["estimate"].isna().all()


def test_rates_by_hand():
    people = pd.DataFrame(
        {"start": [0, 4, 2, 0], "stop": [10, 7, 6, 3], "event": [1, 1, 0, 1], "onset": [3, 1, np.nan, 0]}
    )
    table = st.DisorderProfile(per=1).fit(people).summary()
    assert (value(table, "cases"), value(table, "deaths")) == (3, 3)
    rates = table[table["measure"].str.endswith("rate")]
    close(rates["estimate"], [2 / 7, 2 / 6, 0, 3 / 13, 1 / 6, 2 / 7, 3 / 20, 1 / 12, 2 / 8])
    close(rates[["ci_lower", "ci_upper"]].iloc[0], chi2.ppf([0.025, 0.975], [4, 6]) / 14)


def test_smr_agrees_with_r():
    rows, expected = reference("smr_dmlate")
    rates = pd.read_csv(shared("reference", "smr_dmlate", "rates.csv")).rename(columns={"year": "period"})
    rows = rows.query("exit > entry").eval("start = entry - birth\nstop = exit - birth")
    model = st.StandardisedMortalityRatio(
        rates.assign(rate=rates["rate_per_1000"] / 1000), match_on="male", by="male", event_col="dead"
    )
    table = model.fit(rows).summary().query("measure == 'standardised_mortality_ratio'")
    for ours, theirs in {"estimate": "smr", "ci_lower": "lower", "ci_upper": "upper"}.items():
        close(table[ours], [expected["overall"][theirs], *expected["by_sex"][theirs]])
    by_period = model.cells_.groupby(model.cells_["period"] // 5).sum()
    for name in ("observed", "expected", "person_years"):
        close(by_period[name], expected["by_period"][name])


def test_smr_against_split_rows():
    model = st.StandardisedMortalityRatio(match_on="sex", by="period").fit(PEOPLE)
    rows = split_at_onset(PEOPLE).assign(origin=lambda rows: -rows["birth"])
    rows = (
        st.LexisSplitter({"age": 5, "period": 5}, origins={"period": "origin"})
        .fit_transform(rows)
        .eval("years = stop - start")
    )
    cells = rows.groupby(["sex", "age", "period"], observed=True)
    rows = rows.assign(expected=rows["years"] * cells["event"].transform("sum") / cells["years"].transform("sum"))
    totals = rows.query("diagnosed == 1")[["event", "expected", "years", "period"]]
    observed, expected, years, _ = totals.sum()
    close(value(model, "standardised_mortality_ratio", "all"), observed / expected)
    close(value(model, "standardised_population_rate", "all"), 1e4 * expected / years)
    close(
        np.log(value(model, "standardised_mortality_ratio", "all", "p_value")),
        np.log(2 * poisson.sf(observed - 1, expected)),
    )
    close(value(model, "expected_deaths", "period=2005"), totals.query("period == 2005")["expected"].sum())


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"age": [20], "sex": "male"}, "before the first age band, which begins at 20"),
        ({"age": [0], "sex": "male"}, "no rate for 1 cells.*'female'"),
        ({"age": [0, 0], "sex": "male"}, "a second rate for one cell"),
    ],
)
def test_bad_reference_rates(rates, message):
    with pytest.raises(ValueError, match=message):
        st.StandardisedMortalityRatio(pd.DataFrame(rates).assign(rate=0.01), match_on="sex").fit(PEOPLE)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_rate_ratio_agrees_with_r(ties):
    rows, expected = reference("cox_dmlate_age")
    how = {"start": "min", "stop": "max", "event": "max", "onset": "min", "male": "first", "birth": "first"}
    people = rows.assign(onset=rows["start"].where(rows["insulin"] == 1)).groupby("id").agg(how)
    knots = sorted(expected["spline"]["knots"] + expected["spline"]["boundary_knots"])
    model, theirs = st.MortalityRateRatio("male", birth_knots=knots, ties=ties), expected["fits"][ties]
    with quiet():
        model.fit(people)
    close(np.roll(model.coef_, 1), theirs["coef"])
    close(np.roll(np.diag(model.covariance_), 1) ** 0.5, theirs["se"])
    close(model.log_likelihood_, theirs["loglik"])


@pytest.mark.parametrize("coarse", [False, True])
def test_rate_ratios_against_cox_on_split_rows(coarse):
    people = PEOPLE.assign(z=(PEOPLE["no2"] - PEOPLE["no2"].mean()) / PEOPLE["no2"].std())
    if coarse:  # many people share a row, and deaths tie with each other and with the bands' limits
        people = people.assign(start=people["start"] // 1, stop=people["stop"] // 1 + 1, onset=people["onset"] // 1)
        people = people.assign(birth=people["birth"] // 1, no2=1.0, z=0.0, sample_weight=1 + people["id"] % 2)
    model = st.MortalityRateRatio(z_scores="no2", age_breaks=[0, 60, 80], duration_breaks=[2, 10]).fit(people)
    ours, rows = (
        model.summary()[["estimate", "std_error"]],
        split_at_onset(people).eval("onset = onset.where(diagnosed == 1, -1)"),
    )
    low, *inner, high = np.percentile(people["birth"], [5, 35, 65, 95]).tolist()
    rows[["b1", "b2", "b3"]] = NaturalSpline(tuple(inner), (low, high)).basis(rows["birth"].to_numpy())
    rows = st.LexisSplitter({"age": [0, 60, 80], "since": [0, 2, 10]}, origins={"since": "onset"}).fit_transform(rows)
    fits = [(rows, "diagnosed", cause) for cause in (None, "external", "natural")]
    fits += [
        (rows.assign(band=rows[name].where(rows["diagnosed"] == 1, -1)), "C(band)", None) for name in ("age", "since")
    ]
    theirs = [st.StratifiedCox(f"sex + z + b1 + b2 + b3 + {term}", cause=c).fit(X).summary()[5:] for X, term, c in fits]
    close(ours, pd.concat(theirs)[["estimate", "std_error"]])


def test_bands_without_deaths_or_people():
    people = PEOPLE.assign(event=PEOPLE["event"].mask(PEOPLE["onset"].notna() & (PEOPLE["stop"] < 60), 0))
    table = st.MortalityRateRatio(None, birth_col=None, age_breaks=[0, 60, 150]).fit(people).summary()
    first, second, third = table.query("measure == 'age_specific_rate_ratio'")["estimate"]
    assert first == 0 and second > 1 and np.isnan(third)


def test_known_rate_ratios():
    table = (
        st.MortalityRateRatio(z_scores=["no2", "pm25"], age_breaks=None)
        .fit(make_population(200_000, random_state=0).data)
        .summary()
    )
    for cause, truth in {"natural": 2, "external": 5}.items():
        ratio, error = (value(table, "mortality_rate_ratio", cause, name) for name in ("estimate", "std_error"))
        assert abs(np.log(ratio / truth)) < 3 * error < 0.2


@pytest.mark.parametrize("model", [st.DisorderProfile(), st.StandardisedMortalityRatio(), st.MortalityRateRatio()])
def test_row_order_ids_and_bootstrap(model):
    shuffled = PEOPLE.sample(frac=1, random_state=0).assign(id=lambda rows: rows["id"].astype(str))
    with quiet():
        boot = st.Bootstrap(model, n_resamples=3, random_state=0).fit(shuffled)
        close(boot.summary()["estimate"], model.fit(PEOPLE).summary()["estimate"])
    assert boot.n_failed_ == 0 and boot.summary()["std_error"][0] > 0
