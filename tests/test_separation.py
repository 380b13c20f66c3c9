"""Where a group lacks events, no model prints a number that the data leave open."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import skttemu as st
from tests.helpers import close, quiet


def cohort(*spared, n_people=1600):
    """Three periods in two arms. `spared` names the pairs of arm and sex that have no events."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(n_people), "arm": rng.integers(2, size=n_people)})
    people["sex"] = rng.integers(2, size=n_people)
    people = people.assign(age=rng.normal(50, 9, n_people), x=people["arm"], dies_in=rng.geometric(0.08, n_people))
    for arm, sex in spared:
        people.loc[(people["arm"] == arm) & (people["sex"] == sex), "dies_in"] = 9
    rows = people.merge(pd.DataFrame({"stop": [1, 2, 3]}), how="cross").query("stop <= dies_in")
    return rows.assign(start=rows["stop"] - 1, event=1 * (rows["stop"] == rows["dies_in"])).drop(columns="dies_in")


def fitted(model, rows):
    with quiet(st.SparseDataWarning), pytest.warns(st.SeparationWarning) as caught:
        table = model.fit(rows).summary()
    return table, str(caught[0].message)


@pytest.mark.parametrize("sex", [0, 1])
@pytest.mark.parametrize(
    ("spared", "expected"),
    [([(1, 0)], 0), ([(0, 0)], np.inf), ([(1, 0), (1, 1)], 0), ([(0, 0), (1, 0)], np.nan), ([(0, 0), (1, 1)], np.nan)],
)
def test_a_mean_of_hazard_ratios_is_not_finite_if_one_of_them_is_not(spared, expected, sex):
    rows = cohort(*((arm, group ^ sex) for arm, group in spared))
    table, _ = fitted(st.PooledLogitHazard("age + sex + arm:sex", df=1), rows)
    ratio = table.iloc[0]
    np.testing.assert_equal(ratio["estimate"], expected)
    assert ratio[["std_error", "ci_lower", "ci_upper", "p_value"]].isna().all()


@pytest.mark.parametrize("sex", [0, 1])
def test_a_group_without_events_leaves_a_shared_hazard_ratio_as_the_others_give_it(sex):
    rows = cohort((0, sex), (1, sex)).assign(old=lambda rows: 1 * (rows["age"] > 50))
    table, _ = fitted(st.PooledLogitHazard("sex + old + arm:old", df=1), rows)
    others = smf.logit("event ~ stop + arm * old", rows[rows["sex"] != sex]).fit(disp=0).params
    share_old = rows.loc[rows["start"] == 0, "old"].mean()
    close(table["estimate"][0], np.exp(others["arm"] + share_old * others["arm:old"]))
    assert table["ci_lower"][0] < table["estimate"][0] < table["ci_upper"][0]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("model", [st.StratifiedCox, st.PoissonRateRatio])
def test_an_effect_within_a_group_without_events_is_missing(model, unit):
    rows = cohort((0, 1), (1, 1)).drop(columns="arm")
    rows["age"] *= unit
    table, message = fitted(model("age + x + sex + x:sex"), rows)
    found = table.drop_duplicates("term").set_index("term")
    assert "That of 'x:sex' could then be anything" in message
    assert found.loc["sex", "estimate"] == 0 and found.loc["x:sex", ["estimate", "ci_lower", "p_value"]].isna().all()
    without = model("age + x").fit(rows[rows["sex"] == 0]).summary().drop_duplicates("term").set_index("term")
    close(found.loc["x", ["estimate", "std_error"]], without.loc["x", ["estimate", "std_error"]])


@pytest.mark.parametrize("model", [st.StratifiedCox, st.PoissonRateRatio])
def test_an_outlier_does_not_pass_for_separation(model):
    rows = cohort((0, 1), (1, 1)).drop(columns="arm")
    rows["lab"] = np.random.default_rng(1).normal(size=len(rows)) - 0.5 * rows["event"]
    rows.loc[rows.query("sex == 0 and event == 0").index[0], "lab"] = 99_999
    table, _ = fitted(model("lab + sex"), rows)
    close(table["estimate"][0], model("lab").fit(rows[rows["sex"] == 0]).summary()["estimate"][0])


def test_a_heavy_group_without_events_makes_no_other_coefficient_infinite():
    rows = cohort().drop(columns="arm").assign(rare=lambda rows: 1 * (rows["id"] % 20 == 0))
    rows = rows.assign(event=rows["event"] * (1 - rows["rare"]))
    table, _ = fitted(st.PoissonRateRatio("age + x + rare"), rows.assign(sample_weight=1e8 ** rows["rare"]))
    without = st.PoissonRateRatio("age + x").fit(rows[rows["rare"] == 0]).summary()
    close(table["estimate"][:2], without["estimate"][:2], 1e-4)


def test_a_replicate_that_misses_a_groups_one_event_has_a_ratio_of_zero():
    rows = cohort((1, 0), n_people=2400)  # enough cells for the refits that skip full Newton steps
    rows.loc[rows.query("arm == 1 and sex == 0 and stop == 3").index[0], "event"] = 1
    model = st.PooledLogitHazard("age + sex + arm:sex", df=1)
    with quiet():
        fast, general = (
            st.Bootstrap(model, n_resamples=6, random_state=0, path=path).fit(rows).replicates_.iloc[:, 0]
            for path in ("auto", "general")
        )
    assert 0 < (fast == 0).sum() < len(fast)
    close(fast, general, 1e-5)
