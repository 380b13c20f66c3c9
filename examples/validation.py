"""Bias and coverage of 95% intervals over many simulated studies, with and without an effect."""

import argparse
import warnings

import further_designs
import numpy as np
import pandas as pd
import unkind_designs
import unkind_trials
from adhd_trial import make_trial, true_ratio
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu import datasets
from skttemu.registers import Records


def judged(table, truth, interval, **where):
    """One estimate beside its truth; a ratio on the log scale."""
    for name, wanted in where.items():
        table = table[table[name] == wanted]
    ((estimate, lower, upper),) = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    error = np.log(estimate / truth) if where["measure"].endswith("_ratio") else estimate - truth
    return {
        "measure": where["measure"],
        "interval": interval,
        "truth": truth,
        "error": error,
        "covered": lower <= truth <= upper,
    }


def trial(seed, effect, resamples):
    world = datasets.make_trial_cohort(5000, effect=0.5 if effect else 1, random_state=seed)
    weights = st.IPCWeighter("age + frail + sick + treated_before")
    steps = make_pipeline(st.CloneCensorTransformer(grace_period=90), weights, st.PooledLogitHazard())
    boot = st.Bootstrap(steps, n_resamples=resamples, times=[360], random_state=seed).fit(world.data)
    tables = {"bootstrap": boot.summary(), "weights known": boot.estimator_[-1].summary()}
    return [
        judged(table, world.truth[measure, "initiate"], interval, measure=measure)
        for measure in ("risk_difference", "risk_ratio")
        for interval, table in tables.items()
    ]


def dated_trial(seed, effect, resamples):
    """Exact times. The risk is three times as high after stopping, with or without an effect."""
    world = datasets.make_dated_cohort(5000, effect=0.5 if effect else 1, random_state=seed)
    arms = {"never": st.Never(), "initiate": st.Initiate(), "uniform": st.Initiate(timing="uniform")}
    cloning = st.CloneCensorTransformer(arms, grace_period=90, period_length=30)
    steps = make_pipeline(cloning, st.IPCWeighter("frail * sick"), st.PooledLogitHazard())
    table = st.Bootstrap(steps, n_resamples=resamples, times=[360], random_state=seed).fit(world.data).summary()
    risk = world.risk.loc[360]
    rows = [judged(table, risk[arm], f"bootstrap, {arm}", measure="risk", term=arm) for arm in arms]
    return rows + [
        judged(table, risk[arm] / risk["never"], f"bootstrap, {arm}", measure="risk_ratio", term=arm)
        for arm in ("initiate", "uniform")
    ]


def lumpy_trial(seed, effect, resamples):
    """The main worlds of unkind_trials.py. The drug always has its effect."""
    rows = []
    for name in unkind_trials.MAIN_WORLDS:
        world = unkind_trials.WORLDS[name]
        boot = st.Bootstrap(unkind_trials.analysis(world, "cloning"), n_resamples=resamples, random_state=seed)
        table = boot.set_params(times=[360]).fit(unkind_trials.simulate(world, 5000, seed)[0]).summary()
        risk = unkind_trials.true_risks(world)
        rows += [judged(table, risk[arm], f"{name}, {arm}", measure="risk", term=arm) for arm in risk]
        rows.append(judged(table, risk["A"] / risk["never"], name, measure="risk_ratio"))
    return rows


def adhd_example(seed, effect, resamples):
    """The main analysis of adhd_mortality.py, on a quarter of its people. The drug always has its effects."""
    world = datasets.make_registers(25_000, samples=["adhd"], random_state=seed)
    table = make_trial().fit(world.registers)[-1].summary()
    return [
        judged(table, true_ratio(world.truth, name), f"weights known, {name}", measure="risk_ratio", outcome=name)
        for name in table["outcome"].unique()
    ]


def sequential_trials(seed, effect, resamples):
    """Six trials a person, with loss to follow-up that depends on health."""
    world = datasets.make_sequential_cohort(3000, effect=0.5 if effect else 1, loss=0.01, random_state=seed)
    formula = "age + frail + sick"
    designs = {
        "intention_to_treat": [st.PropensityWeighter(formula), st.IPCWeighter("frail + sick", loss_col="lost")],
        "per_protocol": [st.CloneCensorTransformer(grace_period=0), st.IPCWeighter(formula, loss_col="lost")],
    }
    rows = []
    for name, weighting in designs.items():
        steps = make_pipeline(st.SequentialTrials(horizon=180), *weighting, st.PooledLogitHazard())
        table = st.Bootstrap(steps, n_resamples=resamples, times=[180], random_state=seed).fit(world.data).summary()
        risk = world[name].loc[180]
        rows += [judged(table, risk.loc[arm], f"{name}, {arm}", measure="risk", term=arm) for arm in risk.index]
        rows.append(judged(table, risk.iloc[1] / risk.iloc[0], name, measure="risk_ratio"))
    return rows


def doubly_robust(seed, effect, resamples):
    """The young and the old are at risk, which the boosted models must find for themselves."""
    world = datasets.make_trial_cohort(
        5000, effect=0.5 if effect else 1, n_periods=6, nonlinear=True, random_state=seed
    )
    formula = "age + frail + sick + treated_before"
    boosting = {"max_iter": 30, "max_depth": 2, "learning_rate": 0.2, "min_samples_leaf": 50, "early_stopping": False}
    weighter = st.IPCWeighter(formula, model=HistGradientBoostingClassifier(**boosting))
    final = st.DoublyRobustRisk(formula, weighter=weighter, model=HistGradientBoostingRegressor(**boosting), cv=3)
    table = make_pipeline(st.CloneCensorTransformer(grace_period=90), final).fit(world.data)[-1].summary()
    keys = [("risk", "never"), ("risk", "initiate"), ("risk_ratio", "initiate")]
    return [
        judged(table, world.truth[measure, arm], f"influence, {arm}", measure=measure, term=arm)
        for measure, arm in keys
    ]


def case_series(seed, effect, resamples):
    """Each person has a rate of their own, and one exposure with a window of 42 days."""
    rng = np.random.default_rng(seed)
    truth = 3 if effect else 1
    exposed = rng.integers(1, 366, 300)[:, None]
    days = np.arange(1, 366)
    rate = (
        rng.gamma(2, 0.002, (300, 1))
        * np.where(days > 180, 0.5, 1)
        * np.where((days >= exposed) & (days < exposed + 42), truth, 1)
    )
    person, day = np.nonzero(rng.random(rate.shape) < rate)
    events = pd.DataFrame({"id": person, "stop": 365, "exposed": exposed[person, 0], "day": day + 1})
    study = make_pipeline(
        st.ExposureWindowSplitter({"risk": (0, 41)}, exposure_col="exposed", event_day_col="day"),
        st.LexisSplitter({"band": [0, 180]}),
        st.SelfControlledCaseSeries("window + C(band)"),
    )
    return [judged(study.fit(events)[-1].summary(), truth, "model", measure="rate_ratio", term="window[T.risk]")]


def case_time_control(seed, effect, resamples):
    """Use rises over follow-up, and comes in spells of 60 days. The frail have another trend, and die more."""
    world = datasets.make_case_crossover(5000, effect=2 if effect else 1, spell=60, rising=True, random_state=seed)
    rows = []
    matched = {"time_controls": 4, "match_on": "frail"}
    designs = {
        "plain": ({}, False),
        "time controls": ({"time_controls": 4}, False),
        "matched on frailty": (matched, False),
        "and Kubota's weights": (matched, True),
    }
    for name, (options, kubota) in designs.items():
        sampler = st.CaseCrossoverSampler(**options, random_state=seed)
        study = make_pipeline(sampler, st.CaseCrossoverCLR("treatment", cluster="id", kubota=kubota)).fit(world.data)
        rows.append(judged(study[-1].summary(), world.truth, name, measure="odds_ratio", term="treatment"))
    return rows


def within_person_cox(seed, effect, resamples):
    world = datasets.make_recurrent_events(1000, effect=0.7 if effect else 1, random_state=seed)
    rows = st.EpisodeSplitter().fit_transform(world.data)
    models = {"model": None, "clustered": "id"}
    return [
        judged(
            st.StratifiedCox("treatment", strata="id", cluster=cluster).fit(rows).summary(),
            world.truth,
            name,
            measure="hazard_ratio",
        )
        for name, cluster in models.items()
    ]


def within_person_cox_to_fourth_event(seed, effect, resamples):
    """Follow-up ends with each person's fourth event, so no last sub-period is censored."""
    rng = np.random.default_rng(seed)
    truth = 0.7 if effect else 1
    treated = rng.integers(0, 2, (1000, 4))
    gap = rng.exponential(1 / (rng.gamma(2, 0.5, (1000, 1)) * truth**treated))
    rows = pd.DataFrame({"id": np.arange(4000) // 4, "stop": gap.ravel(), "event": 1, "treatment": treated.ravel()})
    table = st.StratifiedCox("treatment", strata="id").fit(rows.assign(start=0)).summary()
    return [judged(table, truth, "model", measure="hazard_ratio")]


def case_crossover(seed, effect, resamples, spell=5):
    world = datasets.make_case_crossover(5000, effect=2 if effect else 1, spell=spell, random_state=seed)
    sets = st.CaseCrossoverSampler().fit_transform(world.data)
    plain, clustered = (st.CaseCrossoverCLR("treatment", cluster=name).fit(sets).summary() for name in (None, "id"))
    return [
        judged(plain, world.truth, "model", measure="odds_ratio"),
        judged(clustered, world.truth, "clustered", measure="odds_ratio"),
        judged(plain, world.truth, "between sets", measure="mantel_haenszel_odds_ratio"),
    ]


def case_crossover_long_spells(seed, effect, resamples):
    return case_crossover(seed, effect, resamples, spell=120)


def case_crossover_rare_deaths(seed, effect, resamples):
    """Spells of 120 days again, and so few deaths that they do not deplete the exposed."""
    rng = np.random.default_rng(seed)
    truth = 2 if effect else 1
    # Use at 13 monthly dates. On and off periods last 120 and 480 days on average.
    kept = np.exp(-30 * (1 / 120 + 1 / 480))
    used = rng.random((100_000, 13)) < 0.2
    for month in range(1, 13):
        used[:, month] = np.where(rng.random(len(used)) < kept, used[:, month - 1], used[:, month])
    used = used[rng.random(len(used)) < 0.004 * truth ** used[:, -1]]
    place = np.arange(used.size)
    sets = pd.DataFrame({"id": place // 13, "event": (place % 13 == 12) * 1, "treatment": used.ravel() * 1})
    table = st.CaseCrossoverCLR("treatment", cluster="id").fit(sets).summary()
    return [judged(table, truth, "clustered", measure=name) for name in ("odds_ratio", "mantel_haenszel_odds_ratio")]


def life_years_lost(seed, effect, resamples, n_people=20_000):
    ratios = {} if effect else {"natural_ratio": 1, "external_ratio": 1}
    world = datasets.make_population(n_people, n_disorders=1, random_state=seed, **ratios)
    boot = st.Bootstrap(st.LifeYearsLost(match_on="sex"), n_resamples=resamples, times=None, random_state=seed)
    table = boot.fit(world.data).summary()
    return [
        judged(table, truth, f"bootstrap, {cause} causes", measure="excess_life_years_lost", term=cause)
        for cause, truth in world.truth.iloc[0].items()
    ]


def life_years_lost_larger(seed, effect, resamples):
    return life_years_lost(seed, effect, resamples, n_people=80_000)


def strategies(seed, effect, resamples):
    """Dated rows. The intervals take the weights as known, or come from the influence function."""
    rows = []
    for name in further_designs.STRATEGIES:
        data = further_designs.dated_cohort(name, 8000, seed)
        for kind, doubly_robust in {"weighted": False, "doubly robust": True}.items():
            table = further_designs.strategy_trial(name, doubly_robust).fit(data)[-1].summary()
            rows.append(judged(table, further_designs.true_risk(name), f"{name}, {kind}", measure="risk"))
    return rows


def matching(seed, effect, resamples):
    """The truth is the risk ratio among the treated who were matched."""
    people = further_designs.baseline_cohort(4000, seed, 0.6 if effect else 1)
    rows = []
    for ratio, caliper in ((1, 0.2), (3, 0.2), (1, 0.05), (3, 0.05)):
        matcher = st.PropensityMatcher("age + marker + smoker", ratio=ratio, caliper=caliper)
        steps = make_pipeline(matcher, st.PooledLogitHazard(period_length=90))
        boot = st.Bootstrap(steps, n_resamples=resamples, times=[360], random_state=seed).fit(people)
        matched = boot.estimator_[0].transform(people)
        risks = matched.loc[matched["arm"] == 1, ["risk_0", "risk_1"]].mean()
        for name, result in {"bootstrap": boot, "clustered": boot.estimator_[-1]}.items():
            label = f"1:{ratio}, caliper {caliper}, {name}"
            rows.append(judged(result.summary(), risks.iloc[1] / risks.iloc[0], label, measure="risk_ratio"))
    return rows


def vaccine_roll_out(seed, effect, resamples):
    truth = 0.3 if effect else 1
    study = further_designs.vaccine_study().fit(further_designs.roll_out(8000, seed, truth))
    return [judged(study[-1].summary(), truth, "clustered", measure="hazard_ratio")]


def marginal_structural(seed, effect, resamples):
    truth = 0.6 if effect else 1
    weights = st.TreatmentWeighter("previous + sick", numerator="previous")
    study = make_pipeline(weights, st.PoissonRateRatio("treatment", cluster="id"))
    table = study.fit(further_designs.marginal_structural(3000, seed, truth))[-1].summary()
    return [judged(table, truth, "clustered", measure="rate_ratio")]


def imputation(seed, effect, resamples):
    """A weighted trial. Ten imputations, each with a tenth of the replicates."""
    effect = 0.6 if effect else 1
    risks = further_designs.baseline_cohort(200_000, 0, effect)[["risk_0", "risk_1"]].mean()
    people = further_designs.with_missing_values(further_designs.baseline_cohort(2500, seed, effect), seed)
    steps = make_pipeline(st.PropensityWeighter("age + marker + smoker"), st.PooledLogitHazard(period_length=90))
    boot = st.Bootstrap(steps, n_resamples=max(resamples // 10, 2), times=None, random_state=seed)
    imputed = st.MultipleImputation(boot, n_imputations=10, random_state=seed).fit(people)
    tables = {
        "bootstrap within imputation": imputed.summary(),
        "complete cases": steps.fit(people.dropna())[-1].summary(),
    }
    return [judged(table, risks.iloc[1] / risks.iloc[0], name, measure="risk_ratio") for name, table in tables.items()]


def calibration(seed, effect, resamples):
    truth = 0.7 if effect else 1
    registers, codes = further_designs.confounded_registers(8000, seed, 30, truth)
    study = further_designs.confounded_study(Records("diagnoses", "I21"))
    plain = study.fit(registers)[-1].summary()
    tables = {"plain": plain, "calibrated": st.calibrate(plain, st.negative_controls(study, registers, codes))}
    return [judged(table, truth, name, measure="hazard_ratio") for name, table in tables.items()]


DESIGNS = [
    trial,
    dated_trial,
    lumpy_trial,
    adhd_example,
    sequential_trials,
    doubly_robust,
    case_series,
    case_time_control,
    within_person_cox,
    within_person_cox_to_fourth_event,
    case_crossover,
    case_crossover_long_spells,
    case_crossover_rare_deaths,
    life_years_lost,
    life_years_lost_larger,
    strategies,
    matching,
    vaccine_roll_out,
    marginal_structural,
    imputation,
    calibration,
]


def study(design, seed, effect, resamples):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SkttemuWarning)  # a study that warns still counts
        return [{"effect": "yes" if effect else "no", **row} for row in design(seed, effect, resamples)]


def unkind_cell(name, n_people, seed):
    """One cohort under each design: the relative error of each risk, and how far raw registers give another."""
    world = unkind_trials.WORLDS[name]
    dated, registers = unkind_trials.simulate(world, n_people, seed)
    rows = []
    for design in unkind_trials.DESIGNS:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", st.SkttemuWarning)
            risks = unkind_trials.risks(unkind_trials.analysis(world, design).fit(dated))
            # The builder gives the same rows whatever the seed, so it is tried once.
            raw = risks if seed else unkind_trials.risks(unkind_trials.analysis(world, design, raw=True).fit(registers))
        cell = {"world": name, "design": design, "warned": any(each.category is st.BiasWarning for each in raised)}
        for arm, truth in unkind_trials.true_risks(world, design).items():
            gap = abs(raw[arm] - risks[arm])
            rows.append(cell | {"arm": arm, "truth": truth, "error": 100 * (risks[arm] / truth - 1), "gap": gap})
    return rows


def unkind_grid(given):
    tasks = [(name, given.people, seed) for name in unkind_trials.WORLDS for seed in range(given.cohorts)]
    cells = Parallel(given.jobs)(delayed(unkind_cell)(*task) for task in tasks)
    table = pd.DataFrame([row for cell in cells for row in cell]).groupby(["world", "design", "arm"], sort=False).agg(
        truth=("truth", "mean"), bias=("error", "mean"), bias_mc=("error", "sem"), raw_gap=("gap", "max"),
        bias_warnings=("warned", "sum"),
    )  # fmt: skip
    print(f"\nunkind_grid: {given.cohorts} simulated cohorts of {given.people} each; bias is in percent of the risk")
    print(table.round(3).to_string(), flush=True)


def design_cell(name, seed):
    truth, analyses = unkind_designs.WORLDS[name](np.random.default_rng(seed))
    rows = []
    for analysis, run in analyses.items():
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", st.SkttemuWarning)
            found = run()
        warned = any(each.category in (st.BiasWarning, st.SparseDataWarning) for each in raised)
        rows.append({"world": name, "analysis": analysis, "truth": truth, "estimate": found, "warned": warned})
    return rows


def design_grid(given):
    tasks = [(name, seed) for name in unkind_designs.WORLDS for seed in range(given.cohorts)]
    cells = Parallel(given.jobs)(delayed(design_cell)(*task) for task in tasks)
    table = pd.DataFrame([row for cell in cells for row in cell]).groupby(["world", "analysis"], sort=False).agg(
        truth=("truth", "mean"), mean=("estimate", "mean"), mean_mc=("estimate", "sem"), warned=("warned", "sum")
    )  # fmt: skip
    print(f"\ndesign_grid: {given.cohorts} simulated cohorts in each world")
    print(table.round(3).to_string(), flush=True)


GRIDS = [unkind_grid, design_grid]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--resamples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", choices=[each.__name__ for each in (*GRIDS, *DESIGNS)])
    parser.add_argument("--cohorts", type=int, default=20, help="in each world of the grid")
    parser.add_argument("--people", type=int, default=30_000, help="in each of those cohorts")
    given = parser.parse_args()
    for grid in GRIDS:
        if not given.only or grid.__name__ in given.only:
            grid(given)
    for design in DESIGNS:
        if given.only and design.__name__ not in given.only:
            continue
        effects = [1] if design in (adhd_example, lumpy_trial, strategies) else [0, 1]
        tasks = [(design, 2 * k + effect, effect, given.resamples) for effect in effects for k in range(given.studies)]
        rows = pd.DataFrame(
            [row for rows in Parallel(given.jobs)(delayed(study)(*task) for task in tasks) for row in rows]
        )
        table = rows.groupby(["measure", "interval", "effect"], sort=False).agg(
            truth=("truth", "mean"), bias=("error", "mean"), bias_mc=("error", "sem"), sd=("error", "std"),
            lowest=("error", "min"), coverage=("covered", "mean"), coverage_mc=("covered", "sem"),
        )  # fmt: skip
        print(f"\n{design.__name__}: {given.studies} simulated studies each; a ratio's bias is that of its log")
        print(table.round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
