"""The mortality metrics of Plana-Ripoll et al. for every disorder, on simulated registers."""

import pandas as pd
from simulated_files import OUTPUT, load, options, save, show

import skttemu as st
from skttemu.registers import ICD10_CHAPTERS, follow_population, select_diagnoses

given = options(__doc__, people=100_000, resamples=200)
registers, truth = load("population", given.people)
registers["diagnoses"] = select_diagnoses(registers["diagnoses"])
STUDY = {"between": ("2000-01-01", "2018-12-31"), "causes": {"natural": "A00-R99", "external": "V01-Y98"}}
people, diagnoses = follow_population(registers, **STUDY)

hierarchy = {"chapter": ICD10_CHAPTERS, "block": ["F10-F19", "F20-F29", "F30-F39", "I20-I25", "I60-I69"]}
scan = st.DisorderScan(hierarchy, n_resamples=given.resamples, n_jobs=-1, random_state=0).fit(people, diagnoses)
table = scan.summary()

HEADLINES = ["cases", "deaths", "standardised_mortality_ratio", "mortality_rate_ratio", "excess_life_years_lost"]
wide = table.query("term == 'all'").pivot(index=["level", "disorder"], columns="measure", values="estimate")
show("Every disorder", wide[HEADLINES], index=True)
lost = table.query("level == 'code' and measure == 'excess_life_years_lost'")
lost = lost.join(truth.life_years_lost.stack().rename("truth"), on=["disorder", "term"])
show("Excess life years lost, by cause", lost.drop(columns=["level", "measure"]))
save(st.plot_disorders(scan), "atlas_years_lost")
save(st.plot_disorders(scan, measure="mortality_rate_ratio"), "atlas_rate_ratios")

one = scan.summary("all").query("disorder == 'F20'").drop(columns=["level", "disorder"])
show("F20", one[one["time"].isna()])
show("F20 by years since diagnosis", one.query("measure == 'time_since_diagnosis_rate_ratio'"))
for measure in ("incidence_rate", "mortality_rate", "age_specific_rate_ratio"):
    ax = st.plot_curves(scan, measure=measure, where={"disorder": "F20"}, log=True)
    ax.set_title("F20")
    save(ax, f"atlas_{measure}")
save(st.plot_life_years_by_age(scan, disorder="F20"), "atlas_by_age")

# One disorder alone, on the age scale, for the curves behind its figure.
dates = people.assign(onset=people["id"].map(diagnoses.query("code == 'F20'").groupby("id")["date"].min()))
ages = {name: (dates[name] - dates["birth"]).dt.days / 365.25 for name in ("start", "stop", "onset")}
lives = people.assign(**ages).assign(stop=lambda rows: rows["stop"] + 1 / 365.25)  # the last day counts
model = st.LifeYearsLost(match_on="sex", ages=(0, 94)).fit(lives)
for percent in (25, 50, 75):
    age = int(lives["onset"].quantile(percent / 100))
    save(st.plot_life_years_lost(model, age=age)[0], f"atlas_curves_p{percent}")

report = st.StudyReport({"Every disorder": scan, "F20 alone": model}, title="Mortality by disorder: simulated data")
report.to_html(OUTPUT / "atlas_report.html")
print(f"Saved {OUTPUT / 'atlas_report.html'}")

# Pollution is measured in the year before follow-up, so that begins a year after birth or immigration.
exposed = follow_population(registers, residence="1 year", **STUDY)
ratios = {
    name: st.DisorderScan({}, z_scores=columns, n_resamples=0, n_jobs=-1)
    .fit(*exposed)
    .summary()
    .query("measure == 'mortality_rate_ratio' and term == 'all'")
    .set_index("disorder")["estimate"]
    for name, columns in [("without", None), ("with air pollution", ["no2", "pm25"])]
}
show("Mortality rate ratios. In truth pollution changes nothing", pd.DataFrame(ratios), index=True)
