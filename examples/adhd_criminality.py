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

curves = st.ExtendedKaplanMeier(cluster="id").fit(rows)
ax = st.plot_curves(curves, measure="survival", per=100, at_risk=True)
ax.set(xlabel="Days since entry or the last conviction", ylabel="Without a new conviction, %")
save(ax, "criminality_curves")

# The number of switches nearly gives away the treatment, which widens the adjusted interval.
ADJUSTED = "treatment + C(age_band) + C(n_prior_events) + C(n_prior_switches)"
models = {
    "between people (confounded)": st.StratifiedCox("treatment", cluster="id"),
    "within people": st.StratifiedCox("treatment", strata="id"),
    "within people, adjusted": st.StratifiedCox(ADJUSTED, strata="id"),
}
tables = {name: model.fit(rows).summary()[:1] for name, model in models.items()}
print(f"\n{models['within people'].n_informative_strata_:,} people carry information within themselves.")

analyses = {
    "Within people": make_pipeline(*episodes, models["within people"]),
    "Between people": models["between people (confounded)"],
    "Crude curves": curves,
}
st.StudyReport(analyses, title="ADHD medication and criminality: simulated data").to_html(
    OUTPUT / "criminality_report.html"
)
print(f"Saved {OUTPUT / 'criminality_report.html'}")

# Registers without days of supply: treated between dispensings at most six months apart. That misreads some days.
episodes.set_params(cohortbuilder__treatment=Treatment(drugs, supply=None, gap=183, gap_exposed="if_refilled"))
tables["within people, six-month rule"] = models["within people"].fit(episodes.fit_transform(registers)).summary()

table = pd.concat(tables, names=["model"]).reset_index("model")
show("Hazard ratio of conviction while medicated", table.assign(truth=truth.conviction_ratio))
save(st.plot_forest(table.assign(term=table.pop("model"))), "criminality_ratios")

# Within a person, or on gap time, past treatment is tied to the order of events and would seem to matter.
running = episodes.set_params(episodesplitter__clock="running", cohortbuilder__treatment=Treatment(drugs))
history = st.StratifiedCox("treatment + prior_treated_share + drug_use", cluster="id")
history.fit(running.fit_transform(registers))
show("Does past medication matter, given the current? In truth it has no effect", history.summary()[:2])
