"""Where a group lacks events, no model prints a number that the data leave open."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import skttemu as st
from tests.helpers import close, quiet


def cohort(*spared):
    """Three periods in two arms. `spared` names the pairs of arm and sex that have no events."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(1600), "arm": rng.integers(2, size=1600), "sex": rng.integers(2, size=1600)})
    people = people.assign(age=rng.normal(50, 9, 1600), x=people["arm"], dies_in=rng.geometric(0.08, 1600))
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
