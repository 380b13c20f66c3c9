from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats.contingency import odds_ratio
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_case_crossover
from tests.helpers import both_paths, close, tied_rows, value

ROWS = tied_rows().assign(set=np.arange(150) // 6)


def test_against_every_subset():
    model = st.CaseCrossoverCLR("x + z", strata="set").fit(ROWS)

    def by_hand(coef):
        total = 0.0
        for _, rows in ROWS.groupby("set"):
            eta = rows[["x", "z"]].to_numpy() @ coef
            total += eta @ rows["event"] - logsumexp([sum(c) for c in combinations(eta, rows["event"].sum())])
        return total

    coef = model.coef_.to_numpy()
    close(model.log_likelihood_, by_hand(coef))
    np.testing.assert_allclose([by_hand(coef + h) - by_hand(coef - h) for h in 1e-4 * np.eye(2)], 0, atol=1e-9)


def test_many_cases_in_a_set_of_hundreds():
    counts = [[120, 80], [150, 450]]
    rows = pd.DataFrame({"id": 1, "event": [1, 1, 0, 0], "x": [2016, 2015] * 2}).loc[
        np.repeat(range(4), np.ravel(counts))
    ]
    close(value(st.CaseCrossoverCLR("x").fit(rows), "odds_ratio"), odds_ratio(counts, kind="conditional").statistic)
    pooled = st.CaseCrossoverCLR("I(x - 2015)").fit(rows).summary().iloc[-1]
    close(pooled[["estimate", "std_error"]], [4.5, np.sqrt((1 / np.ravel(counts)).sum())])


def test_pairs_by_hand():
    exposure = [1, 0] * 6 + [0, 1] * 2 + [1, 1] * 3
    model = st.CaseCrossoverCLR("x").fit(pd.DataFrame({"id": np.arange(22) // 2, "event": [1, 0] * 11, "x": exposure}))
    close(model.summary()[["estimate", "std_error"]], [[3, np.sqrt(1 / 6 + 1 / 2)]] * 2)
    assert model.sets_.tolist() == [11, 11, 8, 6, 2]


def test_known_effect_from_timelines():
    steps = make_pipeline(st.CaseCrossoverSampler(), st.CaseCrossoverCLR("treatment"))
    table = steps.fit(make_case_crossover(random_state=0).data)[-1].summary()
    assert ((table["ci_lower"] < 2) & (table["ci_upper"] > 2)).all()
    both_paths(steps, make_case_crossover(1000, random_state=0).data)


@pytest.mark.slow
def test_long_exposure_biases_the_model_but_not_mantel_haenszel():
    # Cases of a rare event that exposure triples. One in five is exposed, and the state lasts about ten dates.
    rng, n = np.random.default_rng(0), 40_000
    exposure = [rng.random(n) < 0.6 / (0.6 + 0.8)]
    for _ in range(12):
        exposure.append(np.where(rng.random(n) < 0.9, exposure[-1], rng.random(n) < 0.2))
    rows = pd.DataFrame({"id": np.tile(range(n), 13), "event": np.arange(13 * n) < n, "x": np.ravel(exposure) * 1})
    model = st.CaseCrossoverCLR("x").fit(rows)
    assert value(model, "odds_ratio", column="ci_lower") > 3
    assert value(model, "mantel_haenszel_odds_ratio") == pytest.approx(3, rel=0.08)
    few = rows[rows["id"] < 3000]
    spread = st.Bootstrap(st.CaseCrossoverCLR("x"), n_resamples=400, random_state=0).fit(few).summary()["std_error"]
    close(st.CaseCrossoverCLR("x", cluster="id").fit(few).summary()["std_error"], spread, 0.08)
    close(st.CaseCrossoverCLR("x").fit(few).summary()["std_error"][1], spread[1], 0.08)


@pytest.mark.parametrize("strata", ["set", "id", "own"])
def test_bootstrap_draws_whole_sets(strata):
    boot = both_paths(st.CaseCrossoverCLR("x + z", strata=strata), ROWS.assign(own=-ROWS["id"]))
    assert len(boot.people_) == (25 if strata == "set" else 50)


def test_order_weights_and_clusters():
    plain = st.CaseCrossoverCLR("x + z", strata="set", cluster="set").fit(ROWS).summary()
    changed = ROWS.sample(frac=1, random_state=0).assign(sample_weight=1000, set=lambda d: d["set"].astype(str))
    ours = st.CaseCrossoverCLR("x + z", strata="set", cluster="set").fit(changed).summary()
    close(ours.iloc[:, 3:], plain.iloc[:, 3:])
    with pytest.raises(ValueError, match="Give each set one weight"):
        st.CaseCrossoverCLR("x", weight_col="w").fit(ROWS)
    with pytest.raises(ValueError, match="No set has both"):
        st.CaseCrossoverCLR("x").fit(ROWS.assign(event=1))
