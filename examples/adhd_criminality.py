"""The analyses of Lichtenstein et al., Medication for ADHD and Criminality, on simulated registers."""

import pandas as pd
from simulated_files import OUTPUT, load, options, save, show
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import CohortBuilder, Eligibility, Records, Treatment, adhd

registers, truth = load("adhd", options(__doc__, people=20_000).people)
drugs = list(adhd.DRUGS.values())
WORDS = {
    "treatment": "medication",
    ("treatment", 0): "Unmedicated",
    ("treatment", 1): "Medicated",
    "event": "conviction",
}
st.set_labels(
    WORDS | {"n_prior_events": "earlier convictions", "n_prior_switches": "earlier switches"}, time_unit="days"
)

episodes = make_pipeline(
    CohortBuilder(
        Eligibility("F90", ages=(15, 64), exclude_types="H", washout="18 months"),
        treatment=Treatment(drugs),
        covariates={"drug_use": adhd.covariates()["drug_use"]},
        outcome=Records("convictions"),
        recurrent=True,
        period_length=None,
        horizon=1461,
        study_end="2020-12-31",
    ),
    st.LexisSplitter({"age_band": 5}, offsets={"age_band": "age"}, unit=365.25),
    st.EpisodeSplitter(max_count=5),
)
rows = episodes.fit_transform(registers)
show("Who enters", episodes[0].attrition_)
show("Convictions per 100 person-years", st.rate_table(rows, by="treatment", units_per_year=365.25, per=100))

# The paper's toy example, in months: its follow-up, its sub-periods in two orders, and its curves.
toy = pd.DataFrame({"id": list("AAAABBBB"), "stop": [2, 8, 12, 20, 9, 10, 17, 32], "event": [1, 1, 0, 0, 1, 0, 1, 0]})
toy = toy.assign(start=toy.groupby("id")["stop"].shift(fill_value=0), treatment=[0, 0, 0, 1, 0, 0, 1, 1])
with st.set_labels(WORDS, time_unit="months"):
    sub_periods = st.EpisodeSplitter().fit_transform(toy)
    save(st.plot_follow_up(toy), "criminality_toy_follow_up")
    save(st.plot_follow_up(sub_periods), "criminality_toy_by_person")
    save(st.plot_follow_up(sub_periods, by="treatment"), "criminality_toy_by_treatment")
    save(
        st.plot_curves(st.ExtendedKaplanMeier().fit(sub_periods), measure="survival", bands=False),
        "criminality_toy_curves",
    )

curves = st.ExtendedKaplanMeier(cluster="id").fit(rows)
ax = st.plot_curves(curves, measure="survival", per=100, at_risk=True)
ax.set(xlabel="Days since entry or the last conviction", ylabel="Without a new conviction, %")
save(ax, "criminality_curves")

# The number of switches nearly gives away the treatment, which widens the adjusted interval.
ADJUSTED = "treatment + C(age_band) + C(n_prior_events) + C(n_prior_switches)"
models = {
    "between people (confounded)": st.StratifiedCox("treatment", cluster="id"),
    "within people": st.StratifiedCox("treatment", strata="id"),
    "within people, adjusted as in the paper": st.StratifiedCox(ADJUSTED, strata="id"),
    "within people, with follow-up time": st.StratifiedCox("treatment + follow_up_start", strata="id"),
}
print("\nEveryone begins untreated, so use rises. The models without a term of follow-up time may warn of that.")
tables = {name: model.fit(rows).summary()[:1] for name, model in models.items()}
series = make_pipeline(st.LexisSplitter({"half_year": 183}), st.SelfControlledCaseSeries("treatment + C(half_year)"))
tables["within people, as a case series"] = series.fit(episodes[0].transform(registers))[-1].summary()[:1]
print(f"\n{models['within people'].n_informative_strata_:,} people carry information within themselves.")

analyses = {
    "Within people": make_pipeline(*episodes, models["within people, with follow-up time"]),
    "Between people": models["between people (confounded)"],
    "Crude curves": curves,
}
st.StudyReport(analyses, title="ADHD medication and criminality: simulated data").to_html(
    OUTPUT / "criminality_report.html"
)
print(f"Saved {OUTPUT / 'criminality_report.html'}")

# Registers without days of supply: treated between dispensings at most six months apart. That misreads some days.
episodes.set_params(cohortbuilder__treatment=Treatment(drugs, supply=None, gap=183, gap_exposed="if_refilled"))
tables["within people, six-month rule"] = (
    models["within people, with follow-up time"].fit(episodes.fit_transform(registers)).summary()[:1]
)

table = pd.concat(tables, names=["model"]).reset_index("model").assign(measure="hazard_ratio")
show("Hazard ratio of conviction while medicated", table.assign(truth=truth.conviction_ratio))
save(st.plot_forest(table.assign(term=table.pop("model"))), "criminality_ratios")

# Within a person, or on gap time, past treatment is tied to the order of events and would seem to matter.
running = episodes.set_params(episodesplitter__clock="running", cohortbuilder__treatment=Treatment(drugs))
history = st.StratifiedCox("treatment + prior_treated_share + drug_use", cluster="id")
history.fit(running.fit_transform(registers))
show("Does past medication matter, given the current? In truth it has no effect", history.summary()[:2])
