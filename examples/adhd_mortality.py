"""The analyses of Li et al., ADHD pharmacotherapy and mortality in individuals with ADHD, on simulated registers."""

from functools import partial

import adhd_trial
import pandas as pd
from simulated_files import OUTPUT, load, options, save, show
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import adhd

LABELS = {
    "never": "No medication",
    "initiate": "Medication",
    "all": "All causes",
    "natural": "Natural causes",
    "unnatural": "Unnatural causes",
    "suicide": "Suicide",
    "accidental injury": "Accidental injury",
    "accidental poisoning": "Accidental poisoning",
    "age": "Age, years",
    "sex": "Sex",
    "drug_use": "Drug use disorder",
    "depression": "Depression",
    "antidepressants": "Antidepressants",
    "psychiatric_outpatient": "Psychiatric outpatient visits",
    "admitted": "Admitted in the last 30 days",
}

# The rarest outcome needs this many people: with a quarter of them, its ratio rests on some 50 deaths an arm.
given = options(__doc__, people=100_000, resamples=100)
registers, truth = load("adhd", given.people)

trial = adhd_trial.make_trial()
st.set_labels(LABELS, time_unit="days")
true_ratio = partial(adhd_trial.true_ratio, truth)
true_incidence_ratio = partial(adhd_trial.true_incidence_ratio, truth)

main = st.Bootstrap(trial, n_resamples=given.resamples, n_jobs=-1, random_state=0).fit(registers)
cohort, _, weights, _ = (step for _, step in main.estimator_.steps)
show("Who enters", cohort.attrition_)
show("The drugs' codes", pd.DataFrame(adhd.DRUGS.items(), columns=["drug", "codes"]))
show("The comorbidities' codes", pd.DataFrame(adhd.COMORBIDITIES.items(), columns=["condition", "codes"]))
show("Causes of death in five years", adhd_trial.causes_of_death(clone(cohort).set_params(horizon=1800).fit(registers)))
paper_table = st.results_table(main, per=10_000)
show("The main analysis, as the paper lays it out, here with a column per outcome", paper_table.T, index=True)
show(
    "Censoring models: log odds of staying, and log rates of deviating or starting",
    weights.coefficients_.query("not term.str.startswith('ns(') and not rule.str.startswith('cause')"),
)
show("Balance at the end of grace", weights.balance_.drop(columns="rarest"))
save(st.plot_balance(main), "adhd_balance")
save(st.plot_flow(main), "adhd_flow")
save(st.plot_forest(main, measure="risk_ratio"), "adhd_outcomes")
ax = st.plot_curves(main, where={"outcome": "all"}, per=10_000, at_risk=True)
true_curves = truth.adhd_risk.loc[:720].T.groupby("strategy").sum().T[["never", "sustained"]]
ax.plot(true_curves.index, 10_000 * true_curves, "k.", label=["truth", "_"])
ax.set(xlabel="Days since diagnosis", ylabel="Deaths per 10,000")
ax.legend(frameon=False)
save(ax, "adhd_curves")

# The same trial on 30-day periods. Risk is higher after stopping, and periods leave some of that time with the treated.
PERIODS = {"cohort__period_length": 30, "clone__period_length": None}
SPECIFICATIONS = {
    "the paper's": {"clone__order": "deviation_first", "weights__risk_set": "pooled", "weights__truncate": 0.995},
    "periods, event first": {"clone__order": "event_first"},
}
results = {"exact dates": main.summary()}
print("\nTwo specifications on periods follow. The paper's pooled weights are not right for these data, and may warn.")
for name, changes in SPECIFICATIONS.items():
    settings = {f"estimator__{option}": value for option, value in (PERIODS | changes).items()}
    results[name] = clone(main).set_params(**settings).fit(registers).summary()
both = pd.concat(results, names=["specification"])
both = both.reset_index("specification").query("measure in ['hazard_ratio', 'risk_difference', 'risk_ratio']")
truths = {"risk_ratio": true_ratio, "risk_difference": lambda name: adhd_trial.true_risks(truth, name).diff().iloc[1]}
both["truth"] = [truths[m](o) if m in truths else None for m, o in zip(both["measure"], both["outcome"], strict=True)]
for measure, rows in both.groupby("measure", sort=False):
    rows = rows[["outcome", "specification", "estimate", "ci_lower", "ci_upper", "truth"]].astype({"truth": float})
    show(f"Six outcomes: {measure.replace('_', ' ')} at two years", rows.sort_values("outcome", kind="stable"))
show("E-values", st.e_values(main, rare=True).query("measure == 'risk_ratio'").drop(columns=["measure", "term"]))

# The intervals below treat the weights as known; give SensitivityAnalysis a Bootstrap to refit them.
COMPARATORS = {"non-stimulants": st.Initiate(adhd.NON_STIMULANTS), "stimulants": st.Initiate(adhd.STIMULANTS)}
# The truth is that of the main analysis for two settings that move the starts by some days: fortnights and UNIFORM.
FORTNIGHTS = {"clone__period_length": 14, "cohort__horizon": 728}
GRACE_ONLY = {"clone__strategies": {"defer": st.Defer(), "initiate": st.Initiate()}, "clone__sustained": False}
UNIFORM = {"never": st.Never(), "initiate": st.Initiate(timing="uniform")}
CHANGES = {
    "main analysis": ({}, true_ratio()),
    "five years": ({"cohort__horizon": 1800}, true_incidence_ratio(day=1800)),
    "two-week periods": (FORTNIGHTS, true_ratio()),
    "initiation only": (GRACE_ONLY, true_incidence_ratio(arms=["deferred", "initiation only"])),
    "starts spread over grace": ({"clone__strategies": UNIFORM}, true_ratio()),
    "unnatural, subdistribution": (
        {"outcome__cause": adhd.OUTCOMES["unnatural"], "outcome__competing": "total"},
        true_incidence_ratio("unnatural"),
    ),
    "stimulants against others": ({"clone__strategies": COMPARATORS}, 1.0),
}
one_outcome = clone(trial).set_params(outcome__cause=None, weights__competing_causes=None)
one_at_a_time = [{name: [value] for name, value in change.items()} for change, _ in CHANGES.values()]
changed = st.SensitivityAnalysis(one_outcome, one_at_a_time).fit(registers).summary()
for measure in ("hazard_ratio", "risk_ratio"):
    rows = changed.loc[changed["measure"] == measure, ["time", "estimate", "ci_lower", "ci_upper"]]
    rows = rows.assign(truth=[ratio if measure == "risk_ratio" else None for _, ratio in CHANGES.values()])
    show(f"One change at a time: {measure.replace('_', ' ')}", rows.astype(float).set_axis(list(CHANGES)), index=True)

GRID = {
    "clone__grace_period": [60, 90],
    "clone__period_length": [10, 30],
    "weights__truncate": [None, 0.995],
    "outcome__cause": [None, "natural"],
}
grid = st.SensitivityAnalysis(clone(trial).set_params(weights__competing_causes={"natural": "natural"}), GRID).fit(
    registers
)
save(st.plot_specifications(grid), "adhd_specifications")

# Each person who died is their own control: medication on the day of death against twelve earlier months.
# Everyone begins untreated, and that rise in use would bias the odds ratios up, so time controls divide it out.
spells = (
    clone(trial["cohort"])
    .set_params(horizon=1800, covariates={"admitted": adhd_trial.ADMITTED})
    .fit_transform(registers)
)
spells["treatment"] = spells["treatment"].notna().astype(int)
# From the first dispensing on, the comparison is that of being on treatment with having stopped.
spells = spells[spells.groupby("id")["treatment"].cummax() == 1]
sampler = st.CaseCrossoverSampler(time_controls=10, match_on="sex", random_state=0)
# Spells last for months, which would push the odds ratios away from 1 without Kubota's weights.
crossover = make_pipeline(sampler, st.CaseCrossoverCLR("treatment + admitted", cluster="id", kubota=True))
RATE_RATIOS = {"natural": 1.0, "suicide": 0.7 / 4, "accidental poisoning": 0.4 / 4}
odds = st.SensitivityAnalysis(crossover, {"casecrossoversampler__cause": list(RATE_RATIOS)}).fit(spells).summary()
odds = odds.rename(columns={"casecrossoversampler__cause": "cause"}).query("term == 'treatment'")
odds["truth"] = odds["cause"].map(RATE_RATIOS).where(odds["measure"] == "odds_ratio")
show("Case-time-control, adjusted and crude", odds)

report = st.TrialReport(
    main,
    sensitivity=grid,
    title="ADHD medication and mortality: simulated data",
    min_count=5,
    protocol={"Data source": "Simulated registers, from skttemu.datasets.make_registers."},
)
report.to_html(OUTPUT / "adhd_report.html")
report.to_csv(OUTPUT / "adhd_tables")
print(f"\nSaved {OUTPUT / 'adhd_report.html'} and the tables in {OUTPUT / 'adhd_tables'}")
