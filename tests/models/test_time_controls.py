"""Time controls and Kubota's weights in the case-crossover design."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_case_crossover
from tests.helpers import both_paths, close, reference, value

DATA = make_case_crossover(1500, spell=60, rising=True, random_state=0).data.assign(sex=lambda rows: rows["id"] % 2)
SAMPLER = st.CaseCrossoverSampler(5, time_controls=2, match_on="sex", random_state=0)


def test_time_controls_are_at_risk_at_the_cases_time():
    sets = SAMPLER.fit_transform(DATA)
    index = sets.query("lag == 0")
    cases = index.query("set_of_case == 1").set_index("case_set")
    controls = index.query("set_of_case == 0")
    assert controls.groupby("matched_to")["id"].nunique().eq(2).all() and len(controls) == 2 * len(cases)
    close(controls[["stop", "sex"]], cases.loc[controls["matched_to"], ["stop", "sex"]])
    ends = DATA.groupby("id").last().loc[controls["id"]]
    assert (ends["stop"].to_numpy() - 1e-9 * ends["event"].to_numpy() >= controls["stop"]).all()
    in_force = sets.reset_index().merge(DATA, on="id", suffixes=("", "_")).query("start_ < stop <= stop_")
    assert len(in_force) == len(sets) and in_force["treatment"].eq(in_force["treatment_"]).all()
    assert (SAMPLER.counts_["time controls"], SAMPLER.counts_["cases short of time controls"]) == (len(controls), 0)
    pd.testing.assert_frame_equal(SAMPLER.fit_transform(DATA.sample(frac=1, random_state=0)), sets)


def test_each_person_at_risk_has_the_same_chance_and_a_shortage_is_counted():
    # Everyone is followed at time 50, but 6 has had the event, 7 has it then too, and 8 has left.
    people = pd.DataFrame({"id": range(9), "stop": [50, 50, 60, 70, 80, 90, 40, 50, 49], "treatment": 0})
    people["event"] = people["id"].isin([0, 5, 6, 7]) * 1
    copies = pd.concat([people.assign(id=people["id"] + 10 * k, town=k) for k in range(1000)])
    step = st.CaseCrossoverSampler(1, spacing=1, time_controls=2, match_on="town", random_state=0)
    with pytest.warns(st.DataWarning, match="1000 of 4000 cases get fewer than 2"):
        drawn = step.fit_transform(copies).query("set_of_case == 0 and lag == 0 and stop == 50")["id"] % 10
    assert sorted(drawn.unique()) == [1, 2, 3, 4, 5]
    assert np.abs(drawn.value_counts() - 800).max() < 70


@pytest.mark.parametrize("kubota", [False, True])
def test_it_equals_a_likelihood_written_out_by_hand(kubota):
    sets = SAMPLER.fit_transform(DATA)
    sets["z"] = np.random.default_rng(0).normal(size=len(sets))
    x, z = (sets[name].to_numpy().reshape(-1, 6) for name in ("treatment", "z"))
    of_case = sets["set_of_case"].to_numpy()[::6]
    weight = np.ones(x.shape)
    if kubota:
        x, z, of_case = (values[np.ptp(x, axis=1) > 0] for values in (x, z, of_case))
        m1 = x.sum(axis=1)
        ratio = m1[x[:, 0] == 0].mean() / (6 - m1)[x[:, 0] == 1].mean()
        weight = np.where(x == 1, ratio / m1[:, None], 1 / (6 - m1[:, None]))

    def minus_log_likelihood(coef):
        odds = weight * np.exp(
            coef[0] * x * of_case[:, None] + coef[1] * z * of_case[:, None] + coef[2] * x + coef[3] * z
        )
        return -np.log(odds[:, 0] / odds.sum(axis=1)).sum()

    model = st.CaseCrossoverCLR("treatment + z", kubota=kubota).fit(sets)
    assert model.coef_.index.tolist() == ["treatment", "z", "treatment (trend)", "z (trend)"]
    close(model.coef_, minimize(minus_log_likelihood, np.zeros(4), jac="3-point", tol=1e-9).x, 1e-5)
    close(model.log_likelihood_, -minus_log_likelihood(model.coef_.to_numpy()))
    assert (model.sets_["cases"], model.sets_["time controls"]) == (DATA["event"].sum(), 2 * DATA["event"].sum())

    apart = st.CaseCrossoverCLR("treatment", strata="case_set", case_col=None)
    (controls, a), (cases, b) = (
        apart.fit(rows).summary().iloc[-1][["estimate", "std_error"]] for _, rows in sets.groupby("set_of_case")
    )
    close(model.summary().iloc[-1][["estimate", "std_error"]], [cases / controls, np.hypot(a, b)])


def test_a_rise_in_use_is_divided_out():
    data = make_case_crossover(20_000, effect=1, spell=60, rising=True, random_state=0).data
    samplers = st.CaseCrossoverSampler(), st.CaseCrossoverSampler(time_controls=4, match_on="frail", random_state=0)
    model = st.CaseCrossoverCLR("treatment", cluster="id")
    plain, corrected = (model.fit(sampler.fit_transform(data)).summary() for sampler in samplers)
    assert value(plain, "odds_ratio", "treatment", "ci_lower") > 1.5
    assert (
        value(corrected, "odds_ratio", "treatment", "ci_lower")
        < 1
        < value(corrected, "odds_ratio", "treatment", "ci_upper")
    )


def test_the_bootstrap_refits_the_weights_and_draws_new_time_controls():
    model = st.CaseCrossoverCLR("treatment", kubota=True)
    both_paths(make_pipeline(st.CaseCrossoverSampler(5), model), DATA)
    both_paths(model, SAMPLER.fit_transform(DATA))
    boot = st.Bootstrap(make_pipeline(SAMPLER, model), n_resamples=3, random_state=0).fit(DATA)
    assert (boot.path_, boot.n_failed_) == ("general", 0)


def test_refusals():
    with pytest.raises(ValueError, match="match_on is for time controls"):
        st.CaseCrossoverSampler(match_on="sex").fit(DATA)
    with pytest.raises(ValueError, match="unequal weights"):
        SAMPLER.fit(DATA.assign(sample_weight=DATA["sex"] + 1))
    with pytest.raises(ValueError, match="a 0/1 exposure"):
        st.CaseCrossoverCLR("lag", kubota=True).fit(SAMPLER.fit_transform(DATA))


@pytest.mark.parametrize("case", ["case_crossover_weighted", "case_time_control"])
@pytest.mark.parametrize("name", ["plain", "weighted"])
def test_it_equals_cxowt(case, name):
    data, expected = reference(case)
    case_col = "case" if case == "case_time_control" else None
    model = st.CaseCrossoverCLR("exposed", event_col="index", kubota=name == "weighted", case_col=case_col).fit(data)
    fit = expected["fits"][name]
    close(model.coef_, fit["coef"])
    close(model.covariance_, fit["vcov"])
    if name == "weighted":
        close(model.log_likelihood_, fit["loglik"])
    pooled = [each["odds_ratio"] for each in expected["mantel_haenszel"].values()]
    close(value(model, "mantel_haenszel_odds_ratio"), pooled[0] / (pooled[1] if case_col else 1))


def test_a_cases_and_a_time_controls_influence_cancel():
    """With each case as their own time control, the ratio is 1 in any sample of people."""
    sets = st.CaseCrossoverSampler(5).fit_transform(DATA)
    both = pd.concat([sets.assign(set_of_case=1), sets.assign(set_of_case=0, case_set=-1 - sets["case_set"])])
    table = st.CaseCrossoverCLR("treatment", cluster="id").fit(both).summary().query("term == 'treatment'")
    close(table["estimate"], [1, 1])
    assert (table["std_error"] < 1e-6).all()


@pytest.mark.parametrize("kubota", [False, True])
def test_a_confounder_has_its_own_coefficient_as_in_cxowt(kubota):
    data, answers = reference("case_time_control_confounder")
    expected = answers["fits"]["weighted_adjusted" if kubota else "plain_adjusted"]
    data = data[data.groupby("id")["exposed"].transform("nunique") > 1]
    model = st.CaseCrossoverCLR("exposed + z", kubota=kubota, case_col="case", event_col="index").fit(data)
    close(model.coef_.iloc[[0, 2, 1, 3]], expected["coef"], 1e-5)
