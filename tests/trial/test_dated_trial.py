"""The trial on dated records: against statsmodels on day-by-day rows, exact truths, and itself."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from scipy.special import xlogy
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_dated_cohort
from tests.helpers import both_paths, close, quiet, shared_tool, value

SMALL = make_dated_cohort(1200, loss=0.0003, random_state=0).data
ARMS = {"never": st.Never(), "initiate": st.Initiate(), "uniform": st.Initiate(timing="uniform")}


def dated_trial(clone=None, weights=None, outcome=None, final=None):
    return make_pipeline(
        st.CloneCensorTransformer(**{"strategies": ARMS, "grace_period": 90, "period_length": 30, **(clone or {})}),
        st.IPCWeighter(**{"formula": "frail + sick", **(weights or {})}),
        final or st.PooledLogitHazard(**(outcome or {})),
    )


def answer(data, **options):
    with quiet(st.PositivityWarning), quiet(st.SeparationWarning):
        return dated_trial(**options).fit(data)[-1].summary()


def by_day(rows):
    days = rows.loc[rows.index.repeat(rows["stop"] - rows["start"])]
    days = days.assign(day=days["start"] + days.groupby(level=0).cumcount()).reset_index(drop=True)
    return days.assign(event=days["event"] * (days["day"] + 1 == days["stop"]))


def glm(rows, y, family, fitted_on=None, **options):
    X = sm.add_constant(rows[["frail", "sick"]].astype(float))
    chosen = slice(None) if fitted_on is None else fitted_on
    options = {name: values[chosen] for name, values in options.items()}
    return sm.GLM(y[chosen] * 1.0, X[chosen], family, **options).fit(tol=1e-13).predict(X)


def daily_clones(arm):
    """A row per day at risk, with the weight of its event and the mean weight of its time. Made without skttemu."""
    days = by_day(SMALL)
    day, on, person = days["day"], days["treatment"] == 1, days["id"]
    waiting = on.groupby(person).cumsum() == 0
    starts = on & (on.groupby(person).cumsum() == 1)
    opens = 0 if arm == "never" else 90
    broken = on if arm == "never" else (day >= 90) & (~on | (starts & (day == 90)))
    missed = (arm != "never") & (day == 90) & (waiting | starts)
    kept = (broken.groupby(person).cumsum() - broken == 0) & ~missed & ~(missed.groupby(person).cummax())
    days, day, person, waiting, starts, broken = (x[kept] for x in (days, day, person, waiting, starts, broken))

    def rate_of(event, at_risk, **weights):
        exposure = np.where(event, 1e-9, 1.0)  # a deviation comes as its day begins
        return glm(days, event, sm.families.Poisson(), at_risk, exposure=exposure, **weights)

    check = day == opens
    jump = np.ones(len(days))
    growth = np.zeros(len(days))
    fall = np.zeros(len(days))
    if arm != "never":
        span = (waiting | starts) & (day < 90) & (day >= (60 if arm == "initiate" else 0))
        first = (day == 0) & (arm == "uniform")
        rate = rate_of(starts, span & ~(first & starts))
        fall = np.where(span & waiting, 1 / (90 - day).clip(1), 0.0)
        jump *= np.where(span & starts & ~first, (arm == "initiate") + 1 / ((90 - day).clip(1) * rate), 1.0)
        if arm == "uniform":
            chance = glm(days, starts, sm.families.Binomial(), first)
            jump *= np.where(first, np.where(starts, 1 / 90 / chance, 89 / 90 / (1 - chance)), 1.0)
            growth += np.where(span & waiting, rate, 0.0)
    after = pd.Series(np.exp(growth) * (1 - fall), days.index).groupby(person).shift(fill_value=1.0)
    so_far = (after * jump).groupby(person).cumprod()
    jump *= np.where(check, 1 / glm(days, ~broken, sm.families.Binomial(), check, var_weights=so_far), 1.0)
    # Stopping is modelled under the weights of starting, which no longer change.
    growth += np.where(day >= opens, rate_of(broken, (day >= opens) & ~(check & broken), var_weights=so_far), 0.0)
    after = pd.Series(np.exp(growth) * (1 - fall), days.index).groupby(person).shift(fill_value=1.0)
    weight = (after * jump).groupby(person).cumprod()
    nodes, shares = np.polynomial.legendre.leggauss(4)
    mean = sum(s / 2 * np.exp(growth * x) * (1 - fall * x) for x, s in zip((nodes + 1) / 2, shares, strict=True))
    weights = {"time": weight * mean, "death": weight * np.exp(growth) * (1 - fall / 2) * days["event"]}
    weights |= {"opening": weight, "closing": weight * np.exp(growth) * (1 - fall)}
    return days.assign(arm=arm, period=day // 30, **weights)[~broken]


@cache
def daily():
    rows = pd.concat(map(daily_clones, ARMS), ignore_index=True)
    return rows.assign(rest=rows["death"] * (29 - rows["day"] % 30) / 30)


@pytest.mark.parametrize("cause", [None, "external"])
def test_risks_and_their_errors_equal_those_from_day_by_day_rows(cause):
    rows = daily().copy()
    if cause is not None:
        rows[["death", "rest"]] *= (rows[["cause"]] == cause).to_numpy()
    rows["trials"] = rows["time"] / 30 + rows["rest"]
    cells = rows.groupby(["arm", "period"])
    hazard = cells["death"].transform("sum") / cells["trials"].transform("sum")
    survival = (1 - hazard.groupby([rows["arm"], rows["period"]]).first()).groupby("arm").prod()
    residual = (rows["death"] - hazard * rows["trials"]) / cells["trials"].transform("sum") / (1 - hazard)
    influence = residual.groupby([rows["id"], rows["arm"]]).sum().unstack(fill_value=0) * survival
    table = answer(SMALL, outcome={"time_basis": "categorical", "cause": cause})
    for arm in ARMS:
        close(value(table, "risk", arm), 1 - survival[arm])
        close(value(table, "risk", arm, "std_error"), np.sqrt((influence[arm] ** 2).sum()))
    contrast = influence["uniform"] - influence["never"]
    close(value(table, "risk_difference", "uniform", "std_error"), np.sqrt((contrast**2).sum()))


def test_the_hazard_ratio_equals_that_of_statsmodels():
    cells = daily().groupby(["arm", "period"])[["death", "time", "rest"]].sum().reset_index()
    X = pd.get_dummies(cells["period"]).join(pd.get_dummies(cells["arm"])[["initiate", "uniform"]]).astype(float)
    trials = cells["time"] / 30 + cells["rest"]
    fit = sm.GLM(cells["death"] / trials, X, sm.families.Binomial(), var_weights=trials).fit(tol=1e-13)
    table = answer(SMALL, outcome={"time_basis": "categorical"})
    close(table.query("measure == 'hazard_ratio'")["estimate"], np.exp(fit.params[-2:]))


def test_balance_equals_that_of_day_by_day_rows():
    rows = daily().assign(sick=lambda days: days["sick"].shift()).query("day == 90")  # as it was when grace ended
    with quiet():
        balance = dated_trial()[:2].fit(SMALL)[1].balance_.set_index(["covariate", "arm"])
    for name in ("frail", "sick"):
        never, uniform = (rows[rows["arm"] == arm] for arm in ("never", "uniform"))
        means = [np.average(own[name], weights=own["opening"]) for own in (never, uniform)]
        spread = np.sqrt((never[name].var(ddof=0) + uniform[name].var(ddof=0)) / 2)
        gaps = [uniform[name].mean() - never[name].mean(), means[1] - means[0]]
        found = balance.loc[(name, "uniform"), ["mean_reference", "mean", "smd_before", "smd_after"]]
        close(found, [*means, *np.divide(gaps, spread)])


def test_errors_with_a_horizon_inside_a_period():
    """The sum of squared influences, each found by changing one person's weight."""
    people = pd.DataFrame({"id": range(40), "stop": np.arange(2, 82, 2), "event": [1, 0, 0, 1] * 10, "treatment": 0})
    clones = st.CloneCensorTransformer({"never": st.Never()}, grace_period=30, period_length=30, horizon=45)
    clones = clones.fit_transform(people.assign(start=0))

    def risk(weights=1.0, column="estimate"):
        model = st.PooledLogitHazard(time_basis="categorical").fit(clones.assign(sample_weight=weights))
        return value(model, "risk", column=column)

    influence = [(risk(1 + 1e-5 * (clones["id"] == person)) - risk()) / 1e-5 for person in people["id"]]
    close(risk(column="std_error"), np.linalg.norm(influence), 1e-4)
    close(risk(), 1 - (1 - 7 / (7 + 25 + 136 / 30)) * (1 - 4 / (4 + 18 + 28 / 15)))


def test_competing_causes_add_up_to_all_deaths():
    causes = {"all": None, "natural": "natural", "external": "external"}
    table = answer(SMALL, outcome={"cause": causes, "competing": "total", "time_basis": "categorical"})
    risks = table.query("measure == 'risk'").pivot(index="term", columns="outcome", values="estimate")
    close(risks["natural"] + risks["external"], risks["all"])


def test_the_cap_is_a_quantile_of_the_weights_as_periods_end():
    ends = daily().query("day % 30 == 29 and closing > 0")
    with quiet():
        close(dated_trial(weights={"truncate": 0.9})[:2].fit(SMALL)[1].cap_, ends["closing"].quantile(0.9))


def test_weighted_totals_equal_those_of_day_by_day_rows():
    with quiet():
        steps = dated_trial().fit(SMALL)
    expected = daily().groupby("arm")[["death", "time"]].sum().loc[list(ARMS)]
    for totals in (steps[1]._totals, steps[2].totals_):  # the first is for the report
        close(totals[["weighted_events", "weighted_person_time"]], expected)


@pytest.mark.parametrize("loss_col", [None, "lost"])
def test_a_numerator_is_the_share_that_stays_in_each_period(loss_col):
    clones = dated_trial()[0].fit_transform(SMALL)
    with quiet():
        plain, stable = (
            st.IPCWeighter("sick", loss_col=loss_col, stabilize=each).fit_transform(clones)["sample_weight"]
            for each in (False, True)
        )
    clones = clones.assign(
        period=clones["start"] // 30, lost=clones["lost"] * clones["ends_follow_up"] * bool(loss_col)
    )
    ends = clones.groupby(["arm", "period", "id"], observed=True)[["deviated", "lost"]].last()
    staying = (1 - ends.groupby(["arm", "period"], observed=True).mean()).prod(axis=1)
    expected = clones.join(staying.groupby("arm", observed=True).cumprod().rename("share"), on=["arm", "period"])
    close(stable, plain * expected["share"])


def test_a_pooled_risk_set_has_one_check_as_grace_ends_and_one_rate_after_it():
    steps = dated_trial({"strategies": None}, {"formula": "1", "risk_set": "pooled"})[:2]
    later = steps.fit_transform(SMALL).query("arm == 'initiate' and start >= 90")
    kept = 1 - later.query("start == 90")["deviated"].mean()
    rate = later.query("start > 90")["deviated"].sum() / (later["stop"] - later["start"]).sum()
    largest = steps[1].weight_summary_.query("arm == 'initiate'")["largest"]
    close(largest, [1, 1, 1, *np.exp(rate * np.arange(30, 300, 30)) / kept])


def test_the_score_is_that_of_a_life_table():
    clones = dated_trial()[0].fit_transform(SMALL).query("~deviated")
    rest = clones["event"] * (-clones["stop"] % 30)
    clones = clones.assign(period=clones["start"] // 30, trials=(clones["stop"] - clones["start"] + rest) / 30)
    events, trials = clones.groupby(["arm", "period"], observed=True)[["event", "trials"]].sum().to_numpy().T
    expected = (xlogy(events, events / trials) + xlogy(trials - events, 1 - events / trials)).sum() / trials.sum()
    close(st.PooledLogitHazard(time_basis="categorical").fit(clones).score(clones), expected)


def test_the_risk_is_near_that_of_a_plain_daily_logistic_analysis():
    days = by_day(SMALL)
    days = days[days.groupby("id")["treatment"].cumsum() - days["treatment"] == 0]
    stays, first = days["treatment"] == 0, days["day"] == 0
    chance = np.where(first, *(glm(days, stays, sm.families.Binomial(), rows) for rows in (first, ~first)))
    weight = (1 / pd.Series(chance, days.index)).groupby(days["id"]).cumprod() * stays
    hazard = (weight * days["event"]).groupby(days["day"]).sum() / weight.groupby(days["day"]).sum()
    ours = value(answer(SMALL, outcome={"time_basis": "categorical"}), "risk", "never")
    assert ours == pytest.approx(1 - (1 - hazard).prod(), rel=0.01)


def errors_off(table, truth):
    return np.array(
        [(value(table, "risk", a) - risk) / value(table, "risk", a, "std_error") for a, risk in truth.items()]
    )


@pytest.mark.parametrize("setting", [(1, 1, 1), (0.5, 1, 1), (0.5, 1, 3), (1, 1, 3), (0.5, 4, 3)])
@pytest.mark.slow
def test_shared_cohort(setting):
    tool = shared_tool("dated_cohort")
    data = tool.simulate(50_000, 0, *setting)
    truth = {arm: tool.true_risk(day, *setting[:2]) for arm, day in zip(ARMS, [None, 60, 0], strict=True)}
    months, tens = (answer(data, clone={"period_length": n}, weights={"formula": "frail * sick"}) for n in (30, 10))
    assert np.abs([errors_off(months, truth), errors_off(tens, truth)]).max() < 3
    # With natural timing, the period also says who stands in at the deadline.
    for arm in ("never", "uniform"):
        assert value(months, "risk", arm) == pytest.approx(value(tens, "risk", arm), abs=5e-4)


@cache
def world():
    return make_dated_cohort(40_000, early=4, loss=0.0005, random_state=1)


@cache
def weighted_world():
    with quiet(st.PositivityWarning):
        return dated_trial(weights={"formula": "frail * sick", "loss_col": "lost"})[:2].fit_transform(world().data)


@pytest.mark.parametrize(
    ("final", "cause"),
    [
        (st.PooledLogitHazard(), None),
        (st.PooledLogitHazard("frail", time_basis="categorical"), None),
        (st.PooledLogitHazard(cause="external", competing="total"), "external"),
        (st.ExtendedKaplanMeier("arm", cluster="id"), None),
    ],
)
def test_own_cohort(final, cause):
    truth = (world().risk if cause is None else world().risk_by_cause[cause]).loc[360, list(ARMS)]
    assert np.abs(errors_off(final.fit(weighted_world()).summary(), truth)).max() < 3


def test_periods_are_far_from_that_truth():
    periods = st.PeriodSplitter(30).fit_transform(world().data)
    with quiet(st.BiasWarning):
        table = answer(
            periods, clone={"period_length": None, "order": "event_first"}, weights={"formula": "frail * sick"}
        )
    assert errors_off(table, world().risk.loc[360, ["initiate"]]) > 4


def test_kaplan_meier_and_cox_agree_with_the_pooled_model():
    pooled = st.PooledLogitHazard(time_basis="categorical").fit(weighted_world())
    curves = st.ExtendedKaplanMeier("arm").fit(weighted_world()).survival_
    np.testing.assert_allclose(1 - curves.iloc[-1], pooled.risk_.iloc[-1], rtol=0.005)
    ratios = np.exp(st.StratifiedCox("arm").fit(weighted_world()).coef_)
    np.testing.assert_allclose(ratios, pooled.summary()["estimate"][:2], rtol=0.01)


def test_checking_grace_alone_and_stabilising():
    arms = {"defer": st.Defer(), "initiation only": st.Initiate()}
    weights = {"formula": "frail * sick", "loss_col": "lost", "stabilize": "frail"}
    table = answer(
        world().data, clone={"strategies": arms, "sustained": False}, weights=weights, outcome={"covariates": "frail"}
    )
    assert np.abs(errors_off(table, world().risk.loc[360, list(arms)])).max() < 3


def test_the_weights_add_up_to_the_living_and_balance_the_arms():
    steps = dated_trial(clone={"horizon": 180}, weights={"formula": "frail * sick", "loss_col": "lost"})[:2]
    weighter = steps.fit(world().data)[1]
    sums = weighter.weight_summary_.pivot(index="time", columns="arm", values="sum")
    np.testing.assert_allclose(sums, 40_000 * (1 - world().risk.loc[:180, list(sums)]), rtol=0.02)
    frail = weighter.balance_.query("covariate == 'frail'")
    assert (
        (frail["time"] == 90).all() and (frail["smd_before"] > 0.15).all() and (frail["smd_after"].abs() < 0.04).all()
    )
    pd.testing.assert_frame_equal(weighter.balance(steps[0].transform(world().data)), weighter.balance_)


@pytest.mark.parametrize(
    "options",
    [
        {"model": LogisticRegression(C=1e6)},
        {"model": HistGradientBoostingClassifier(max_iter=25, learning_rate=0.3, random_state=0), "cv": 2},
        {"model": st.StratifiedCox()},
        {"cv": 3},
    ],
)
@pytest.mark.slow
def test_other_models_give_nearly_the_built_in_weights(options):
    data, clone = world().data.query("id < 12_000"), {"horizon": 180}
    table, usual = (answer(data, clone=clone, weights={"loss_col": "lost", **each}) for each in (options, {}))
    risks = table["measure"] == "risk"
    assert (np.abs(table["estimate"] - usual["estimate"]) < 0.5 * usual["std_error"])[risks].all()


@pytest.mark.parametrize("model", [KNeighborsClassifier(1000, algorithm="brute"), CoxPHFitter()])
def test_models_without_weights_or_time_varying_covariates(model):
    steps = dated_trial({"strategies": {"never": st.Never()}, "horizon": 120}, {"formula": "frail", "model": model})
    with quiet():
        sums = steps[:2].fit(SMALL.assign(frail=SMALL["frail"] + SMALL["id"] / 1e4))[1].weight_summary_["sum"]
    np.testing.assert_allclose(sums, [(by_day(SMALL)["day"] == day).sum() for day in (30, 60, 90, 120)], rtol=0.06)


def cut_anywhere(data):
    middle = (data["start"] + data["stop"]) // 2
    first = data.assign(stop=middle, event=0, lost=0, cause=None)[middle > data["start"]]
    return pd.concat([first.astype({"cause": data["cause"].dtype}), data.assign(start=middle)])


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.assign(id="p" + d["id"].astype(str)),
        lambda d: d.assign(sample_weight=1e-4),
        lambda d: d.assign(treatment=d["treatment"].map({1: "drug"})),
        lambda d: d.convert_dtypes(),
        cut_anywhere,
    ],
)
def test_same_answer(change):
    weights = {"formula": "ns(start, df=3) + frail + sick", "loss_col": "lost", "stabilize": True}
    changed, numbers = change(SMALL), ["estimate", "std_error"]
    before = changed.copy()
    close(answer(changed, weights=weights)[numbers], answer(SMALL, weights=weights)[numbers])
    pd.testing.assert_frame_equal(changed, before)


@pytest.mark.parametrize("unit", [365.25, 1 / 24])
def test_time_unit(unit):
    other = SMALL.assign(start=SMALL["start"] / unit, stop=SMALL["stop"] / unit)
    weights = {"formula": "start + sick", "truncate": 0.99}
    ours = answer(other, clone={"grace_period": 90 / unit, "period_length": 30 / unit}, weights=weights)
    close(
        ours["estimate"] * np.where(ours["measure"].str.startswith("rmst"), unit, 1),
        answer(SMALL, weights=weights)["estimate"],
    )


def test_an_incoming_weight_is_repeated_people():
    twice = pd.concat([SMALL, SMALL[SMALL["id"] < 500].assign(id=lambda d: -1 - d["id"])])
    outcome = {"knots": [90, 200], "covariates": "frail"}
    weighted = answer(SMALL.assign(sample_weight=1 + (SMALL["id"] < 500)), outcome=outcome)
    close(weighted["estimate"][:9], answer(twice, outcome=outcome)["estimate"][:9])


@pytest.mark.parametrize(("basis", "tolerance"), [("spline", 5e-3), ("categorical", 1e-9)])
def test_a_horizon_inside_a_period_does_not_bend_the_curve(basis, tolerance):
    # One in a thousand dies each day, and two people outlive the horizon.
    day = np.arange(1, 103)
    weight = np.where(day <= 100, 0.001 * 0.999 ** (day - 1), 0.999**100 / 2)
    rows = pd.DataFrame({"stop": day, "event": 1, "treatment": 0, "sample_weight": weight})
    cloning = st.CloneCensorTransformer({"never": st.Never()}, period_length=30, horizon=100)
    model = make_pipeline(cloning, st.PooledLogitHazard(df=1, time_basis=basis)).fit(rows)[-1]
    np.testing.assert_allclose(model.risk_["never"], 1 - 0.999 ** np.array([30, 60, 90, 100]), rtol=tolerance)
    assert model.risk_.index[-1] == 100


DRUGS = SMALL.assign(
    treatment=np.where(SMALL["treatment"], np.where((SMALL["id"] + SMALL["start"] // 200) % 3, "A", "B"), None),
    level=np.random.default_rng(0).normal(size=len(SMALL)),
    sample_weight=1 + SMALL["id"] % 3 / 2,
    rare=(SMALL["id"] % 40 == 0) * 1,
)
ACTIVE = {"A": st.Initiate("A"), "B": st.Initiate("B", timing="uniform"), "late": st.Initiate("A", window=(90, 180))}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": {"formula": "ns(start, df=2) + sick + rare", "truncate": 0.98}, "clone": {"horizon": 200}},
        {"weights": {"formula": "sick + level", "loss_col": "lost", "truncate": 0.995}},
        {"weights": {"stabilize": "frail", "loss_col": "lost"}, "outcome": {"covariates": "frail"}},
        {"clone": {"strategies": ACTIVE}, "outcome": {"cause": {"all": None, "one": "external"}, "competing": "total"}},
        {"clone": {"strategies": None}, "weights": {"risk_set": "pooled"}, "outcome": {"cause": "natural"}},
        {"weights": {"truncate": 0.99}, "final": st.ExtendedKaplanMeier("arm")},
        {"final": st.StratifiedCox("arm + frail")},
    ],
)
@pytest.mark.slow
def test_person_counts_give_what_resampled_rows_do(options):
    both_paths(dated_trial(**options), DRUGS.sample(frac=1, random_state=0), n_resamples=3)


def test_uniform_timing_on_periods_is_on_the_fast_path():
    periods = st.PeriodSplitter(30).fit_transform(DRUGS)
    for order in ("event_first", "deviation_first"):
        steps = dated_trial({"strategies": ACTIVE, "period_length": None, "order": order}, {"stabilize": True})
        both_paths(steps, periods, n_resamples=3)


def test_transform_score_and_predict_agree_with_the_fit():
    steps = dated_trial(weights={"truncate": 0.99, "stabilize": True, "loss_col": "lost"})
    with quiet():
        rows = steps[:2].fit_transform(SMALL)
        pd.testing.assert_frame_equal(steps[:2].transform(SMALL), rows)
        assert steps[:2].score(SMALL) > dated_trial(weights={"formula": "1", "loss_col": "lost"})[:2].fit(SMALL).score(
            SMALL
        )
    model = steps[-1].fit(rows)
    close(model.score(rows) * (model.totals_["weighted_person_time"].sum() / 30), model.curve_log_likelihood_, 0.02)
    first = rows.query("arm == 'never' and start == 0")[:1]
    close(model.predict_hazard(first.assign(start=7)), model.risk_["never"].iloc[0])


def test_the_report_says_what_was_done():
    with quiet():
        boot = st.Bootstrap(dated_trial(), n_resamples=3, random_state=0).fit(SMALL)
    report = st.TrialReport(boot, min_count=5)
    assert all(words in report.to_html() for words in ("at the very time", "Poisson regression", "drawn evenly"))
    censored = boot.estimator_[1].censoring_.pivot(index="arm", columns="rule", values="censored").fillna(0)
    flow = boot.estimator_[0].flow_
    assert all((censored[rule] == flow[f"censored: {rule}"][censored.index]).all() for rule in censored)


def test_weights_that_do_not_add_up_are_warned_of():
    # A quarter are treated from the outset and nobody starts later, so the chance of staying depends on time.
    ids, start = np.repeat(np.arange(800), 10), np.tile(np.arange(10), 800)
    table = pd.DataFrame({"id": ids, "start": start, "stop": start + 1, "event": 0, "treatment": ids % 4 == 0})
    clones = st.CloneCensorTransformer(grace_period=1).fit_transform(table)
    with pytest.warns(st.BiasWarning, match="In arm 'never' the weights do not add up.* at time 1 they sum to 78%"):
        st.IPCWeighter("1").fit(clones)
    with quiet(st.SeparationWarning):
        close(st.IPCWeighter("I(start == 0)").fit(clones).weight_summary_["sum"], 800)
