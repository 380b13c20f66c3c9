"""Every column of every summary, against values that are worked out here from the rows, or by statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import brentq, minimize
from scipy.special import expit
from scipy.stats import chi2, norm, poisson

import skttemu as st
from skttemu.datasets import make_population
from tests.helpers import close, cohort, quiet, tied_rows, trial

LEVEL, Z = 0.9, norm.ppf(0.95)
COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
NAN = np.nan


def plain(estimate, error=NAN):
    return [estimate, error, estimate - Z * error, estimate + Z * error, NAN]


def difference(estimate, error):
    return [*plain(estimate, error)[:4], 2 * norm.sf(abs(estimate) / error)]


def ratio(log, error):
    return [np.exp(log), error, np.exp(log - Z * error), np.exp(log + Z * error), 2 * norm.sf(abs(log) / error)]


def survival(share, error):
    centre, spread = np.log(-np.log(share)), error / (share * -np.log(share))
    return [share, error, np.exp(-np.exp(centre + Z * spread)), np.exp(-np.exp(centre - Z * spread)), NAN]


def risk(share, error):
    _, _, lower, upper, _ = survival(1 - share, error)
    return [share, error, 1 - upper, 1 - lower, NAN]


def exact(count, time, is_ratio=False):
    """By inverting the Poisson distribution."""
    lower = brentq(lambda mean: poisson.sf(count - 1, mean) - 0.05, 1e-9, 1e6) if count else 0.0
    upper = brentq(lambda mean: poisson.cdf(count, mean) - 0.05, 1e-9, 1e6)
    error = NAN if not count else (1 if is_ratio else count / time) / np.sqrt(count)
    p_value = min(2 * poisson.cdf(count, time), 2 * poisson.sf(count - 1, time), 1) if is_ratio else NAN
    return [count / time, error, lower / time, upper / time, p_value]


def check(table, expected, keys=("measure", "term"), tolerance=2e-6):
    """The table has these rows and no others."""
    found = {tuple(row[: len(keys)]): row[len(keys) :] for row in table[[*keys, *COLUMNS]].to_numpy().tolist()}
    assert len(found) == len(table) and set(found) == set(expected)
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=tolerance, atol=1e-9, err_msg=str(key))


def slope(function, at, step=1e-6):
    return np.array(
        [(function(at + step * unit) - function(at - step * unit)) / (2 * step) for unit in np.eye(len(at))]
    )


# The trial's outcome model

with quiet():
    ARMS = {"never": st.Never(), "early": st.Initiate(window=(0, 60)), "initiate": st.Initiate()}
    CLONES = trial({"strategies": ARMS, "horizon": 180})[:2].fit_transform(cohort(1500, 3, loss=0.02))
PEOPLE = CLONES.drop_duplicates("id")


def logistic(X, y, weights, ids):
    """The coefficients, and each person's influence on them."""
    coef = sm.GLM(y * 1.0, X, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13).params
    fitted = expit(X @ coef)
    scores = pd.DataFrame(X * (weights * (y - fitted))[:, None]).groupby(np.asarray(ids)).sum()
    return coef, scores.reindex(PEOPLE["id"], fill_value=0).to_numpy() @ np.linalg.inv(
        X.T * weights * fitted * (1 - fitted) @ X
    )


def columns_of(rows, formula, by_time):
    others = np.column_stack([rows["arm"] == arm for arm in list(ARMS)[1:]]) * 1.0
    time, age = rows[["start"]].to_numpy() / 100, rows[["age"]].to_numpy() / 50
    extra = {None: [], "age": [age], "age + arm:age": [age, others * age]}[formula]
    return np.hstack([np.ones_like(time), others, time, *extra, *[others * time] * by_time])


def fine_gray_rows(rows):
    """Those who die of the other cause stay, with weights that change as those of the living in their arm do."""
    cells = rows.assign(dead=rows["sample_weight"] * rows["event"]).groupby(["arm", "start"], observed=True)
    at_risk = cells["sample_weight"].sum()
    alive = (
        (1 - cells["dead"].sum() / at_risk)
        .groupby("arm", observed=True)
        .cumprod()
        .groupby("arm", observed=True)
        .shift(fill_value=1)
    )
    retained = at_risk / alive
    kept = [
        row._asdict()
        | {
            "start": start,
            "event": 0,
            "sample_weight": row.sample_weight * retained[row.arm, start] / retained[row.arm, row.start],
        }
        for row in rows.query("event == 1 and cause == 'natural'").itertuples(index=False)
        for start in range(row.stop, 180, 30)
    ]
    return pd.concat([rows, pd.DataFrame(kept)[["id", "arm", "start", "event", "sample_weight", "age"]]])


@pytest.mark.parametrize("formula", [None, "age", "age + arm:age"])
@pytest.mark.parametrize(("cause", "competing"), [(None, "censor"), ("external", "censor"), ("external", "total")])
def test_pooled_logit(formula, cause, competing):
    rows = CLONES[CLONES["sample_weight"] > 0]

    def fit(rows, by_time, causes):
        y = ((rows["event"] == 1) & rows["cause"].isin(causes)).to_numpy()
        return logistic(columns_of(rows, formula, by_time), y, rows["sample_weight"].to_numpy(), rows["id"])

    causes = ["external", "natural"] if cause is None else [cause]
    models = [fit(rows, True, causes)]
    if competing == "total":
        models.append(fit(rows.query("not (event == 1 and cause == 'external')"), True, ["natural"]))
    coef, influence = np.concatenate([m[0] for m in models]), np.hstack([m[1] for m in models])
    grids = {
        arm: np.array([columns_of(PEOPLE.assign(arm=arm, start=start), formula, True) for start in range(0, 150, 30)])
        for arm in ARMS
    }

    def by_person(coef):
        """The risk at 150 days and the restricted mean, by arm and person."""
        results = []
        for grid in grids.values():
            own, *other = (expit(grid @ part) for part in np.split(coef, len(models)))
            alive = np.cumprod((1 - own) * (1 - other[0] if other else 1), axis=0)
            curve = np.cumsum(own * np.vstack([np.ones_like(own[:1]), alive[:-1]]), axis=0)
            results += [curve[-1], 150 - 30 * curve[:-1].sum(axis=0)]
        return np.array(results)

    values, jacobian = by_person(coef).mean(axis=1), slope(lambda at: by_person(at).mean(axis=1), coef)
    covariance = (influence @ jacobian).T @ (influence @ jacobian) + np.cov(by_person(coef), ddof=0) / len(PEOPLE)

    def estimate(function):
        gradient = slope(function, values, 1e-7)
        return function(values), np.sqrt(gradient @ covariance @ gradient)

    log_ratios, spread = fit(fine_gray_rows(rows) if competing == "total" else rows, False, causes)
    expected, never = {}, columns_of(PEOPLE.assign(arm="never"), formula, False)
    for k, arm in enumerate(ARMS):
        expected["risk", arm] = risk(*estimate(lambda v, k=k: v[2 * k]))
        expected["rmst", arm] = plain(*estimate(lambda v, k=k: v[2 * k + 1]))
        if k:
            contrast = (columns_of(PEOPLE.assign(arm=arm), formula, False) - never).mean(axis=0)
            expected["hazard_ratio", arm] = ratio(contrast @ log_ratios, np.linalg.norm(spread @ contrast))
            expected["risk_difference", arm] = difference(*estimate(lambda v, k=k: v[2 * k] - v[0]))
            expected["risk_ratio", arm] = ratio(*estimate(lambda v, k=k: np.log(v[2 * k] / v[0])))
            expected["rmst_difference", arm] = difference(*estimate(lambda v, k=k: v[2 * k + 1] - v[1]))
    model = st.PooledLogitHazard(formula, df=1, cause=cause, competing=competing).fit(CLONES)
    table = model.summary(150, level=LEVEL)
    check(table, expected, tolerance=2e-5)
    close(table["time"], np.where(table["measure"] == "hazard_ratio", NAN, 150))
    for k, arm in enumerate(ARMS):
        close(model.predict_risk(PEOPLE.assign(arm=arm))[150], by_person(coef)[2 * k])


def test_restricted_means_allow_for_when_in_a_period_people_die():
    rows = pd.DataFrame({"stop": [2.5, 10, 20, 20], "event": [1, 1, 0, 0]})
    model = st.PooledLogitHazard(period_length=10, time_basis="categorical").fit(rows)
    close(model.summary([10, 20]).query("measure == 'rmst'")["estimate"], [32.5 / 4, 52.5 / 4])
    close(model.rate_table(10, per=100), [[2, 5.25, 200 / 5.25] * 2])


# Cox

ROWS = tied_rows()
COVARIATES, RISK_SETS = ROWS[["x", "z"]].to_numpy(), []
for centre, time in ROWS.query("event == 1")[["centre", "stop"]].drop_duplicates().to_numpy():
    at_risk = ((ROWS["centre"] == centre) & (ROWS["start"] < time) & (time <= ROWS["stop"])).to_numpy()
    RISK_SETS.append((time, at_risk, at_risk & ROWS.eval("stop == @time and event == 1").to_numpy()))


def cox_terms(coef, weights, ties, interaction=lambda time: 0):
    """The partial log likelihood. The last two of four coefficients are those of the covariates times `interaction`."""
    total = 0.0
    for time, at_risk, dies in RISK_SETS:
        eta = COVARIATES @ (coef[:2] + coef[-2:] * interaction(time))
        fractions = np.arange(dies.sum()) / dies.sum() * (ties == "efron")
        sums = weights @ (np.exp(eta) * at_risk) - fractions * (weights @ (np.exp(eta) * dies))
        total += weights[dies] @ eta[dies] - weights[dies].mean() * np.log(sums).sum()
    return total


def maximum(function, size):
    coef = minimize(lambda at: -function(at), np.zeros(size)).x
    for _ in range(2):
        information = -slope(lambda at: slope(function, at, 1e-4), coef, 1e-4)
        coef = coef + np.linalg.solve(information, slope(function, coef))
    return coef, np.linalg.inv(information)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox(ties):
    ones = np.ones(len(ROWS))
    coef, covariance = maximum(lambda at: cox_terms(at, ones, ties), 2)
    model = st.StratifiedCox("x + z", strata="centre", ties=ties).fit(ROWS)
    expected = {("hazard_ratio", name): ratio(coef[k], np.sqrt(covariance[k, k])) for k, name in enumerate("xz")}
    check(model.summary(level=LEVEL), expected, tolerance=2e-5)

    # The score test of adding both covariates times time.
    def extended(at):
        return cox_terms(at, ones, ties, lambda time: time)

    at = np.append(coef, [0, 0])
    score, information = slope(extended, at), -slope(lambda b: slope(extended, b, 1e-4), at, 1e-4)
    tests = [[0, 1, 2], [0, 1, 3], [0, 1, 2, 3]]
    statistics = [score[own] @ np.linalg.solve(information[np.ix_(own, own)], score[own]) for own in tests]
    table = model.proportional_hazards_test(ROWS, transform="identity")
    close(table, np.transpose([statistics, [1, 1, 2], chi2.sf(statistics, [1, 1, 2])]), 1e-4)


def test_cox_clustered():
    weights, rows = ROWS["w"].to_numpy(), ROWS.assign(clinic=ROWS["id"] // 5)
    coef, covariance = maximum(lambda at: cox_terms(at, weights, "breslow"), 2)
    influence = [
        slope(
            lambda at, own=own: (
                cox_terms(at, weights * (1 + 1e-4 * own), "breslow")
                - cox_terms(at, weights * (1 - 1e-4 * own), "breslow")
            ),
            coef,
            1e-4,
        )
        / 2e-4
        @ covariance
        for own in np.eye(10)[:, rows["clinic"]]
    ]
    model = st.StratifiedCox("x + z", strata="centre", ties="breslow", cluster="clinic", weight_col="w").fit(rows)
    errors = np.linalg.norm(influence, axis=0)
    check(
        model.summary(level=LEVEL),
        {("hazard_ratio", name): ratio(coef[k], errors[k]) for k, name in enumerate("xz")},
        tolerance=1e-4,
    )


# Kaplan-Meier


def states(group, weights):
    """At time 4: survival, each cause's cumulative incidence, and Greenwood's sum."""
    alive, lost, greenwood = 1.0, np.zeros(2), 0.0
    for time in range(1, 5):
        at_risk = weights * ((ROWS["x"] == group) & (ROWS["start"] < time) & (time <= ROWS["stop"])).to_numpy()
        dead = np.array(
            [at_risk @ ((ROWS["stop"] == time) & (ROWS["event"] == 1) & (ROWS["cause"] == c)) for c in "ab"]
        )
        lost = lost + alive * dead / at_risk.sum()
        alive *= 1 - dead.sum() / at_risk.sum()
        greenwood += dead.sum() / at_risk.sum() / (at_risk.sum() - dead.sum())
    return np.array([alive, *lost, greenwood])


@pytest.mark.parametrize("by_cause", [False, True])
def test_kaplan_meier(by_cause):
    weights, expected = ROWS["w"].to_numpy() if by_cause else np.ones(len(ROWS)), {}
    for group in (0, 1):
        alive, *lost, greenwood = states(group, weights)
        errors = [alive * np.sqrt(greenwood)]
        if by_cause:
            errors = np.linalg.norm(
                slope(lambda by_id, g=group: states(g, weights * by_id[ROWS["id"]]), np.ones(50)), axis=0
            )
            expected |= {("cumulative_incidence", group, c): risk(lost[k], errors[k + 1]) for k, c in enumerate("ab")}
        expected |= {
            ("survival", group, "all"): survival(alive, errors[0]),
            ("risk", group, "all"): risk(1 - alive, errors[0]),
        }
    risks = [expected["risk", group, "all"][0] for group in (0, 1)]
    expected |= {
        ("risk_difference", 1, "all"): plain(risks[1] - risks[0]),
        ("risk_ratio", 1, "all"): plain(risks[1] / risks[0]),
    }
    model = st.ExtendedKaplanMeier("x", by_cause=by_cause, weight_col="w" if by_cause else None).fit(ROWS)
    table = model.summary(4, level=LEVEL)
    check(table if by_cause else table.assign(outcome="all"), expected, ("measure", "term", "outcome"))
    row = model.event_table_.query("group == 1 and time == 4").iloc[0]
    close(
        row[["survival", *COLUMNS[1:4]]],
        model.summary(4).query("measure == 'survival' and term == 1")[COLUMNS[:4]].iloc[0],
    )


# Conditional logistic and Poisson regression


@pytest.mark.parametrize("cluster", [None, "centre"])
def test_conditional_logit(cluster):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(240) // 4, "event": [1, 0, 0, 0] * 60, "z": rng.normal(size=240)})
    rows = rows.assign(treatment=(rng.random(240) < 0.3 + 0.2 * rows["event"]) * 1, centre=rows["id"] // 6)
    groups = np.arange(60) // (1 if cluster is None else 6)

    def fit(names):
        def by_set(coef):
            odds = np.exp(rows[names].to_numpy() @ coef).reshape(60, 4)
            return np.log(odds[:, 0] / odds.sum(axis=1))

        coef, covariance = maximum(lambda at: by_set(at).sum(), len(names))
        influence = pd.DataFrame(slope(by_set, coef).T @ covariance).groupby(groups).sum()
        errors = np.sqrt(np.diag(covariance)) if cluster is None else np.linalg.norm(influence, axis=0)
        return [ratio(*pair) for pair in zip(coef, errors, strict=True)]

    case, controls = rows["treatment"].to_numpy()[::4], rows["treatment"].to_numpy().reshape(60, 4)[:, 1:]

    def log_pooled(weights):
        return np.log(
            weights[groups]
            @ (case * (1 - controls).sum(axis=1))
            / (weights[groups] @ ((1 - case) * controls.sum(axis=1)))
        )

    ones = np.ones(groups.max() + 1)
    expected = dict(zip([("odds_ratio", "treatment"), ("odds_ratio", "z")], fit(["treatment", "z"]), strict=True))
    expected["crude_odds_ratio", "treatment"] = fit(["treatment"])[0]
    expected["mantel_haenszel_odds_ratio", "treatment"] = ratio(
        log_pooled(ones), np.linalg.norm(slope(log_pooled, ones))
    )
    check(
        st.CaseCrossoverCLR("treatment + z", cluster=cluster).fit(rows).summary(level=LEVEL), expected, tolerance=2e-5
    )


def test_mantel_haenszel_with_several_cases_in_a_set():
    rows = ROWS.assign(group=ROWS["id"] % 5)
    tables = [pd.crosstab(1 - own["event"], 1 - own["x"]).to_numpy() for _, own in rows.groupby("group")]
    pooled = sm.stats.StratifiedTable(tables)
    table = st.CaseCrossoverCLR("x", strata="group").fit(rows).summary(level=LEVEL)
    check(table[1:], {("mantel_haenszel_odds_ratio", "x"): ratio(pooled.logodds_pooled, pooled.logodds_pooled_se)})


@pytest.mark.parametrize("cluster", [None, "id"])
def test_poisson(cluster):
    rows = ROWS.assign(z=ROWS["z"] + 50)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}} if cluster else {}
    adjusted, crude, *others = (
        sm.GLM(
            rows["event"],
            rows.assign(one=1)[["one", *names]],
            sm.families.Poisson(),
            exposure=(rows["stop"] - rows["start"]).to_numpy(),
        ).fit(tol=1e-13, **options)
        for names in ("xz", "x", "z", "")
    )
    expected = {("rate_ratio", name): ratio(adjusted.params[name], adjusted.bse[name]) for name in "xz"}
    expected["crude_rate_ratio", "x"] = ratio(crude.params["x"], crude.bse["x"])
    model = st.PoissonRateRatio("x + z", cluster=cluster).fit(rows)
    check(model.summary(level=LEVEL), expected)
    gains = 2 * np.array([crude.llf - others[1].llf, adjusted.llf - others[0].llf, adjusted.llf - crude.llf])
    close(model.likelihood_ratio_tests_, np.transpose([gains, [1, 1, 1], chi2.sf(gains, 1)]))
    close([model.log_likelihood_, model.deviance_, *model.coef_], [adjusted.llf, adjusted.deviance, *adjusted.params])


def test_rate_table():
    table = st.rate_table(ROWS, by="x", units_per_year=2, per=100, level=LEVEL)
    for row, (_, own) in zip(table.itertuples(), ROWS.groupby("x"), strict=True):
        rate, _, lower, upper, _ = exact(own["event"].sum(), (own["stop"] - own["start"]).sum() / 200)
        close([row.rate, row.ci_lower, row.ci_upper], [rate, lower, upper])


def test_average_rate_ratio():
    course = st.AverageRateRatio.from_published(on={"rest": (0.5, 0.25, 1.0)}, off={4: (3, 3, 3)}, n_draws=400_000)
    error = np.log(2) / norm.ppf(0.975)
    on = 0.5 * np.exp(error * norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    low, high = 0.5 * np.exp([-Z * error, Z * error])
    below_one = norm.cdf(np.log(0.8 / 0.5) / error)  # over 40 weeks, (40 x + 12) / 44 < 1 when x < 0.8
    expected = {
        ("average_rate_ratio", "course"): [
            32 / 44,
            np.log(40 * on + 12).std(),
            (40 * low + 12) / 44,
            (40 * high + 12) / 44,
            2 - 2 * below_one,
        ],
        ("probability_below_one", "course"): plain(below_one),
        ("break_even_duration", "course"): [16, NAN, 8 / (1 - low), 8 / (1 - high), NAN],
    }
    check(course.summary(40, level=LEVEL), expected, tolerance=0.02)


# Mortality

LIVES = pd.DataFrame(
    {
        "start": [50, 50, 55, 52, 58, 50, 61, 50.0],
        "stop": [57, 68, 66, 70, 63, 70, 69, 59.0],
        "event": [1, 1, 1, 0, 1, 0, 1, 0],
        "onset": [53, 62, 51, NAN, NAN, 56, NAN, NAN],
        "cause": ["a", "b", "a", None, "a", None, "b", None],
    }
)
# In the fifties and the sixties: everyone's years and deaths, and those of the diagnosed.
YEARS, DEATHS, OWN_YEARS, OWN_DEATHS = np.array([[51, 45], [1, 4], [13, 22], [1, 2]])


def test_standardised_mortality_ratio():
    model = st.StandardisedMortalityRatio(age_breaks=10, period_breaks=None, by="age", per=100).fit(LIVES)
    expected = {}
    for term, own in {"all": [1, 1], "age=50": [1, 0], "age=60": [0, 1]}.items():
        deaths, years, due = own @ OWN_DEATHS, own @ OWN_YEARS, own @ (OWN_YEARS * DEATHS / YEARS)
        expected["standardised_mortality_ratio", term] = exact(deaths, due, is_ratio=True)
        expected |= {("expected_deaths", term): plain(due), ("observed_deaths", term): plain(deaths)}
        expected |= {("standardised_population_rate", term): plain(100 * due / years)}
        expected |= {("mortality_rate", term): exact(deaths, years / 100)}
    check(model.summary(level=LEVEL), expected)
    # Fewer deaths than expected test the other tail.
    high = st.StandardisedMortalityRatio(pd.DataFrame({"age": [0, 60], "rate": 0.2})).fit(LIVES).summary(level=LEVEL)
    check(high[:1], {("standardised_mortality_ratio", "all"): exact(3, 7, is_ratio=True)})


def test_disorder_profile():
    expected = {("cases", "all", 0): plain(4), ("deaths", "all", 0): plain(3)}
    expected |= {(name, "p50", 0): plain(NAN) for name in ("age_at_diagnosis", "age_at_death")}
    rates = {
        ("incidence_rate", "population"): (np.array([2, 1]), YEARS - OWN_YEARS),
        ("mortality_rate", "diagnosed"): (OWN_DEATHS, OWN_YEARS),
        ("mortality_rate", "population"): (DEATHS, YEARS),
    }
    for key, (events, years) in rates.items():
        for time, own in {0: [1, 1], 50: [1, 0], 60: [0, 1]}.items():
            expected[*key, time] = exact(own @ events, own @ years / 1000)
    table = st.DisorderProfile(10, percentiles=[50], per=1000).fit(LIVES).summary(level=LEVEL)
    check(table.fillna({"time": 0}), expected, ("measure", "term", "time"))


def test_life_years_lost():
    def lost(rows, age):
        """The area under each cause's curve, to age 70."""
        alive, years = 1.0, dict.fromkeys("ab", 0.0)
        for row in rows.query("event == 1 and stop > @age").sort_values("stop").itertuples():
            share = alive / ((rows["start"] < row.stop) & (rows["stop"] >= row.stop)).sum()
            years[row.cause] += share * (70 - row.stop)
            alive -= share
        return pd.Series({"all": sum(years.values()), **years})

    cases = LIVES.dropna(subset="onset").assign(start=lambda rows: rows[["start", "onset"]].max(axis=1))
    own, other = (sum(lost(rows, age) for age in cases["onset"]) / 4 for rows in (cases, LIVES))
    left, expected = 70 - cases["onset"].mean(), {}
    for measure, years in {
        "life_years_lost": own,
        "reference_life_years_lost": other,
        "excess_life_years_lost": own - other,
    }.items():
        expected |= {(measure, term): plain(value) for term, value in years.items()}
    expected |= {("life_expectancy", "all"): plain(left - own["all"])}
    expected |= {("reference_life_expectancy", "all"): plain(left - other["all"])}
    with quiet(st.SparseDataWarning):
        check(st.LifeYearsLost(70).fit(LIVES).summary(level=LEVEL), expected)


def test_mortality_rate_ratio():
    people = make_population(3000, random_state=0).data
    people = people.assign(male=(people["sex"] == "male") * 1.0)

    def cox(causes, origin=None, limit=None):
        edges = [
            people["start"],
            people["onset"].fillna(np.inf),
            np.inf if limit is None else (origin + limit).fillna(np.inf),
            people["stop"],
        ]
        edges = np.maximum.accumulate(np.broadcast_arrays(*edges[:3])).clip(None, people["stop"].to_numpy())
        pieces = [
            people.assign(start=a, end=b, early=float(k == 1), late=float(k == 2))
            for k, (a, b) in enumerate(zip(edges, [*edges[1:], people["stop"]], strict=True))
        ]
        rows = pd.concat(pieces).query("end > start")
        died = (rows["end"] == rows["stop"]) & rows["cause"].isin(causes)
        names = ["male", "early"] + ["late"] * (limit is not None)
        fit = sm.PHReg(
            rows["end"].to_numpy(),
            rows[names].to_numpy(),
            died.to_numpy(),
            entry=rows["start"].to_numpy() + 1e-9,
            ties="efron",
        ).fit()
        return [ratio(*pair) for pair in zip(fit.params[1:], fit.bse[1:], strict=True)]

    both = ["natural", "external"]
    expected = {
        ("mortality_rate_ratio", term, -1): cox(causes)[0]
        for term, causes in {"all": both, **{c: [c] for c in both}}.items()
    }
    for measure, origin, limit in [
        ("age_specific", 0 * people["start"], 70),
        ("time_since_diagnosis", people["onset"], 5),
    ]:
        expected |= {
            (f"{measure}_rate_ratio", "all", t): row
            for t, row in zip([0, limit], cox(both, origin, limit), strict=True)
        }
    model = st.MortalityRateRatio("male", birth_col=None, age_breaks=[0, 70], duration_breaks=[5]).fit(people)
    check(model.summary(level=LEVEL).fillna({"time": -1}), expected, ("measure", "term", "time"), 2e-5)


def test_a_scan_at_another_level_equals_its_estimators():
    world = make_population(6000, random_state=0)
    scan = st.DisorderScan({}, n_resamples=20, min_at_risk=0, random_state=0).fit(world.people, world.diagnoses)
    usual, table = (scan.summary("all", level=level) for level in (0.95, LEVEL))
    close(
        scan.summary("all", level=0.95 + 1e-12).query("~measure.str.contains('life')")[COLUMNS],
        usual.query("~measure.str.contains('life')")[COLUMNS],
    )
    rows = table.set_index(["measure", "term"])[table["time"].isna().to_numpy()].sort_index()[COLUMNS]
    deaths, due = rows.loc[("deaths", "all"), "estimate"], rows.loc[("expected_deaths", "all"), "estimate"]
    close(rows.loc["standardised_mortality_ratio", "all"], exact(deaths, due, is_ratio=True))
    estimate, error = rows.loc["mortality_rate_ratio", "all"][:2]
    close(rows.loc["mortality_rate_ratio", "all"], ratio(np.log(estimate), error))
    close(rows.loc["excess_life_years_lost", "all"], difference(*rows.loc["excess_life_years_lost", "all"][:2]))


# The bootstrap


class Means:
    """Two groups' means, in the form of a summary."""

    def fit(self, X, y=None):
        self.means = X[["a", "b"]].mean()
        return self

    def summary(self):
        a, b = self.means
        return pd.DataFrame(
            {
                "measure": ["mean", "mean_difference", "mean_ratio"],
                "term": "b",
                "time": NAN,
                "estimate": [b, b - a, b / a],
            }
        )


@pytest.mark.parametrize("ci", ["percentile", "basic", "normal"])
def test_bootstrap(ci):
    data = pd.DataFrame(np.random.default_rng(1).gamma([4, 4.6], size=(40, 2)), columns=["a", "b"])
    boot = st.Bootstrap(Means(), n_resamples=150, ci=ci, random_state=0).fit(data)
    counts = np.array([boot.counts(k) for k in range(150)])
    assert (counts.sum(axis=1) == 40).all()
    (a, b), (full_a, full_b), expected = (counts @ data.to_numpy() / 40).T, data.mean(), {}
    for measure, draws, estimate, null in [
        ("mean", b, full_b, None),
        ("mean_difference", b - a, full_b - full_a, 0),
        ("mean_ratio", b / a, full_b / full_a, 1),
    ]:
        scale, back = (np.log, np.exp) if null == 1 else (np.asarray, np.asarray)
        error = scale(draws).std(ddof=1)

        def limits(alpha, draws, centre, error=error):
            tails = [alpha / 2, 1 - alpha / 2]
            ends = np.quantile(draws, tails)
            return {"percentile": ends, "basic": 2 * centre - ends[::-1], "normal": centre + error * norm.ppf(tails)}[
                ci
            ]

        # The p-value is the tail at which a limit just reaches no effect, on the scale that no unit changes.
        on_scale = (scale(draws), scale(estimate))
        p_value = NAN if null is None else brentq(lambda *given: np.prod(limits(*given)), 1e-9, 1, args=on_scale)
        ends = scale(np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]))
        ends = {"percentile": ends, "basic": 2 * scale(estimate) - ends[::-1], "normal": limits(1 - LEVEL, *on_scale)}
        expected[measure, "b"] = [estimate, error, *back(ends[ci]), p_value]
    check(boot.summary(level=LEVEL), expected)


@pytest.mark.parametrize("n_resamples", [2, 10, 60])
@pytest.mark.parametrize("ci", ["percentile", "basic", "normal"])
def test_no_p_value_contradicts_its_interval(n_resamples, ci):
    with quiet():
        boot = st.Bootstrap(
            trial(outcome={"time_basis": "categorical"}), n_resamples=n_resamples, ci=ci, random_state=0
        ).fit(cohort(600))
    for level in (0.5, 0.95, 0.999):
        table = boot.summary("all", level=level).dropna(subset=["p_value", "ci_lower", "ci_upper"])
        null = table["measure"].str.endswith("ratio") * 1
        assert len(table) > 20
        assert ((table["p_value"] < 1 - level) == ((table["ci_lower"] > null) | (table["ci_upper"] < null))).all()


def test_a_grid_passes_on_the_level():
    grid = st.SensitivityAnalysis(st.PoissonRateRatio("x"), {"formula": ["x", "z"]}).fit(ROWS).summary(level=LEVEL)
    close(grid[COLUMNS], pd.concat([st.PoissonRateRatio(f).fit(ROWS).summary(level=LEVEL) for f in "xz"])[COLUMNS])
