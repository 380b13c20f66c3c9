"""Matching, and weights of time-varying treatment."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from statsmodels.formula.api import logit

import skttemu as st
from tests.helpers import both_paths, close, cohort, example, quiet, reference, value
from tests.report.reading import Page

further = example("further_designs")
PEOPLE = further.baseline_cohort(600, 0)
FORMULA = "age + marker + smoker"


def sets_of(matched):
    return {tuple(sorted(ids)) for _, ids in matched.groupby("matched_set")["id"]}


@pytest.mark.parametrize("case", ["caliper_1to1", "caliper_1to3", "exact_1to1", "exact_caliper_1to1"])
def test_it_equals_matchit(case):
    data, answers = reference("matching")
    expected = answers["fits"][case]
    step = st.PropensityMatcher(
        answers["propensity"]["covariates"], **{key: expected["spec"][key] for key in ("ratio", "caliper", "exact")}
    )
    matched = step.fit_transform(data.sample(frac=1, random_state=0))
    assert sets_of(matched) == {
        tuple(sorted([one, *others])) for one, others in zip(*expected["sets"].values(), strict=True)
    }
    close(matched.set_index("id")["sample_weight"].reindex(data["id"], fill_value=0), expected["weights"])
    for name in ("smd_before", "smd_after"):
        close(step.balance_[name], expected["balance"][name][1:])
    models = {
        "cox": (st.StratifiedCox("arm"), "se_robust"),
        "cox_stratified": (st.StratifiedCox("arm", strata="matched_set", weight_col=None), "se"),
    }
    for name, (model, error) in models.items():
        row = model.fit(matched).summary().iloc[0]
        close([row["estimate"], row["std_error"]], [expected[name]["hr"][0], expected[name][error][0]])


@pytest.mark.parametrize(("ratio", "caliper", "exact"), [(1, 0.2, None), (3, 0.05, None), (2, None, "smoker")])
def test_it_equals_a_plain_loop(ratio, caliper, exact):
    score = logit(f"treatment ~ {FORMULA}", PEOPLE).fit(disp=0).fittedvalues
    free = PEOPLE["treatment"] == 0
    sets = {one: [one] for one in score[~free].sort_values(ascending=False).index}
    for one in list(sets) * ratio:
        gaps = (score - score[one]).abs()[free & (exact is None or PEOPLE[exact] == PEOPLE[exact][one])]
        if len(gaps) and gaps.min() <= (caliper or np.inf) * score.std():
            sets[one].append(gaps.idxmin())
            free[gaps.idxmin()] = False
    for model in (None, LogisticRegression(C=1e12, tol=1e-12)):
        step = st.PropensityMatcher(FORMULA, ratio=ratio, caliper=caliper, exact=exact, model=model)
        assert sets_of(step.fit_transform(PEOPLE)) == {tuple(sorted(ids)) for ids in sets.values() if len(ids) > 1}
    assert set(step.unmatched_["id"]) == {*free.index[free], *(one for one, ids in sets.items() if len(ids) == 1)}


def test_tied_scores_follow_neither_rows_nor_ids():
    step = st.PropensityMatcher("smoker")
    matched = step.fit_transform(PEOPLE)
    assert sets_of(matched) == sets_of(step.fit_transform(PEOPLE[::-1]))
    assert abs(matched[matched["arm"] == 0]["id"].mean() - 300) < 40


@pytest.mark.parametrize(
    "model",
    [
        st.PooledLogitHazard("age", period_length=90), st.StratifiedCox("arm"), st.ExtendedKaplanMeier("arm"),
        st.StratifiedCox("arm", strata="matched_set", weight_col=None), st.PoissonRateRatio("arm"),
    ],
)  # fmt: skip
def test_the_bootstrap_draws_sets_and_errors_follow_them(model):
    steps = make_pipeline(st.PropensityMatcher(FORMULA, ratio=2), model)
    boot = both_paths(steps, PEOPLE)
    matched = steps[0].fit_transform(PEOPLE)
    assert boot.drawn_col_ == "matched_set" and len(boot.counts(0)) == matched["matched_set"].nunique()
    if getattr(model, "strata", None) is None:  # copies within a set tell nothing new
        twice = pd.concat([matched, matched.assign(id=matched["id"] + 1000)])
        errors = [model.fit(rows).summary()["std_error"].iloc[0] for rows in (matched, twice)]
        close(errors[1], errors[0], 5e-3)


@pytest.mark.slow
def test_a_vaccine_roll_out():
    data = further.roll_out(30_000, 0)
    study = further.vaccine_study().fit(data)
    assert (
        abs(np.log(value(study[-1], "hazard_ratio") / 0.3))
        < 3 * value(study[-1], "hazard_ratio", column="std_error")
        < 0.4
    )
    matched = study[:-1].transform(data)
    assert matched.groupby("matched_set")["trial"].nunique().max() == 1
    assert (
        not matched[matched["arm"] == 0]["treatment"].any()
        and matched[matched["arm"] == 0].groupby("id")["trial"].nunique().max() == 1
    )
    began = data.query("treatment == 1").set_index("id")["start"]
    controls = matched[matched["arm"] == 0].set_index("matched_set")
    limit = (controls["id"].map(began) - controls["trial"]).fillna(np.inf)
    assert (matched["stop"] <= matched["matched_set"].map(limit)).all()
    small = further.roll_out(3000, 0)
    assert st.Bootstrap(further.vaccine_study(), n_resamples=3).fit(small).summary()["std_error"].iloc[0] > 0


@pytest.mark.parametrize("min_count", [None, 5])
def test_the_report_says_who_was_matched(min_count):
    steps = make_pipeline(st.PropensityMatcher(FORMULA), st.PooledLogitHazard(period_length=90)).fit(PEOPLE)
    text = Page(st.TrialReport(steps, min_count=min_count).to_html()).text
    assert "among the treated who were matched" in text and "clustered by matched set" in text
    assert min_count or f"Left unmatched: {steps[0].counts_['unmatched'][1]} treated" in text


def test_what_cannot_be_matched():
    with pytest.raises(ValueError, match="Nobody can be matched"):
        st.PropensityMatcher("age", exact="treatment").fit(PEOPLE)
    with pytest.raises(ValueError, match="unequal weights"):
        st.PropensityMatcher("age").fit(PEOPLE.assign(sample_weight=1 + PEOPLE["smoker"]))
    with pytest.warns(st.BiasWarning, match="Most of the treated find no match"):
        st.PropensityMatcher("age").fit(PEOPLE.assign(treatment=1 - PEOPLE["treatment"]))


@pytest.mark.parametrize("case", ["stabilised", "truncated", "unstabilised"])
def test_treatment_weights_equal_ipws(case):
    data, answers = reference("msm")
    options = {"numerator": None if case == "unstabilised" else answers["spec"]["numerator"]}
    step = st.TreatmentWeighter(
        answers["spec"]["denominator"], truncate=0.99 if case == "truncated" else None, **options
    )
    with quiet(st.PositivityWarning):
        rows = step.fit_transform(data)
    row, expected = st.StratifiedCox("treatment", cluster="id").fit(rows).summary().iloc[0], answers["fits"][case]
    close([row["estimate"], row["std_error"]], [expected["hr"][0], expected["se_robust"][0]])
    if case == "stabilised":
        close(rows["sample_weight"], answers["weights"])


@pytest.mark.parametrize("for_good", [False, True])
def test_treatment_weights_by_hand(for_good):
    data = further.marginal_structural(800, 0)
    if for_good:
        data["treatment"] = data.groupby("id")["treatment"].cummax()
        data["previous"] = data.groupby("id")["treatment"].shift(fill_value=0)
    free = data.query("previous == 0") if for_good else data
    above, below = (
        logit(f"treatment ~ {'1' if for_good else 'previous'}{more}", free).fit(disp=0).predict(free)
        for more in ("", " + sick")
    )
    ratio = (above / below).where(free["treatment"] == 1, (1 - above) / (1 - below)).reindex(data.index, fill_value=1)
    rows = st.TreatmentWeighter("previous + sick", numerator="previous").fit_transform(data)
    close(rows["sample_weight"], ratio.groupby(data["id"]).cumprod())


def test_weights_of_treatment_and_of_loss_multiply():
    data = cohort(1500, n_periods=5, loss=0.04)
    treatment, loss = (
        st.TreatmentWeighter("treated_before * sick", numerator="treated_before"),
        st.IPCWeighter("sick + treatment", loss_col="lost"),
    )
    apart = [step.fit_transform(data)["sample_weight"] for step in (treatment, loss)]
    steps = make_pipeline(treatment, loss, st.StratifiedCox("treatment", cluster="id"))
    close(steps[:-1].fit_transform(data)["sample_weight"], apart[0] * apart[1])
    for min_count in (None, 5):
        text = Page(st.StudyReport(both_paths(steps, data, 2), min_count=min_count).to_html()).text
        assert "marginal structural model" in text and "follow an untreated one" in text
    with pytest.raises(ValueError, match="before IPCWeighter"):
        make_pipeline(loss, treatment).fit(data)
    with pytest.warns(st.BiasWarning, match="stabilised on 'frail'"):
        make_pipeline(st.TreatmentWeighter("frail + sick", numerator="frail"), steps[-1]).fit(data)


def test_weighted_sets_are_clusters_also_where_they_are_strata():
    matched = st.PropensityMatcher(FORMULA, ratio=3).fit_transform(PEOPLE)
    plain = st.StratifiedCox("arm", strata="matched_set").fit(matched).summary()
    clustered = st.StratifiedCox("arm", strata="matched_set", cluster="matched_set").fit(matched).summary()
    close(plain["std_error"], clustered["std_error"])


def test_matching_is_not_called_weighting():
    steps = make_pipeline(st.PropensityMatcher(FORMULA, ratio=3), st.PooledLogitHazard(period_length=90)).fit(PEOPLE)
    text = Page(st.TrialReport(steps).to_html()).text
    assert "Balance before and after matching" in text and "after weighting" not in text
    assert "before matching" in st.plot_balance(steps).get_legend_handles_labels()[1]
    assert st.baseline_table(steps[0].transform(PEOPLE), by="arm").columns[0][0] == "Matched"
