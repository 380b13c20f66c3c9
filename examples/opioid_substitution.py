"""Mortality during and after opioid substitution treatment, by treatment window, on simulated registers."""

from simulated_files import OUTPUT, load, options, save, show
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import CohortBuilder, Eligibility, Flag, Records, Treatment

registers, truth = load("opioid", options(__doc__, people=20_000).people)
REFERENCE = "on 29+"
ADJUSTMENT = "C(age_band) + sex + C(period) + hepatitis"
st.set_labels({"window": "treatment window", "age_band": "age from", "period": "period from"}, time_unit="days")

study = make_pipeline(
    CohortBuilder(
        Eligibility(Records("dispensings", "N07BC")),
        treatment=Treatment("N07BC"),
        covariates={"hepatitis": Flag("diagnoses", "B18")},
        period_length=None,
        horizon=1826,
        study_end="2020-12-31",
    ),
    st.RiskWindowSplitter(),
    st.LexisSplitter(
        {"age_band": 5, "period": [1990, 1995, 2000]},
        offsets={"age_band": "age", "period": "calendar_time"},
        unit=365.25,
    ),
    st.PoissonRateRatio(f"window + {ADJUSTMENT}", reference=REFERENCE),
).fit(registers)
rows = study[:-1].transform(registers)
true_ratios = (truth.window_ratios / truth.window_ratios[REFERENCE]).rename(lambda name: f"window[T.{name}]")


def windows(fitted):
    table = fitted[-1].summary()
    return table[table["term"].isin(true_ratios.index)].join(true_ratios.rename("truth"), on="term")


show("Who enters", study[0].attrition_)
show("Deaths per 100 person-years", st.rate_table(rows, by="window", units_per_year=365.25, per=100))
show(f"Rate ratios against {REFERENCE!r}, adjusted and crude", windows(study))
show("Likelihood ratio tests", study[-1].likelihood_ratio_tests_, index=True)
save(st.plot_forest(study, where={"term": list(true_ratios.index)}), "opioid_windows")

overall = st.PoissonRateRatio(f"treatment + {ADJUSTMENT}", reference=1).fit(rows).summary()
show("Off treatment against on, overall", overall[overall["term"].str.startswith("treatment")])

last = clone(study).set_params(riskwindowsplitter__last_episode=True).fit(registers)
show("The last episode only. Death makes an episode the last, so this is biased", windows(last))
overall = st.PoissonRateRatio(f"treatment + {ADJUSTMENT}", reference=1).fit(last[:-1].transform(registers))
for name, fitted in {"by window": last, "overall": overall}.items():
    table = st.results_table(fitted, p_values=True)[""]
    show(f"The same as the paper lays it out, {name}", table[table.index.str.startswith("treatment")], index=True)

dispensings = registers["dispensings"]
users = dispensings.loc[dispensings["code"] == "N02AA08", "id"]
criteria = {"Never dihydrocodeine": lambda people: ~people["id"].isin(users)}
without = clone(study).set_params(cohortbuilder__eligibility__criteria=criteria).fit(registers)
show("Without those who ever had dihydrocodeine", windows(without).query("measure == 'rate_ratio'"))
save(st.plot_flow(without), "opioid_flow")

course, weeks = st.AverageRateRatio.from_model(study, unit=7), [4, 12, 26, 40, 52, 104]
known = {name: (ratio,) * 3 for name, ratio in truth.window_ratios.items()}
true_course = st.AverageRateRatio.from_published(
    {2: known["on 1-14"], 4: known["on 15-28"], "rest": known["on 29+"]},
    off={2: known["off 1-14"], 4: known["off 15-28"]},
)
table = course.percentiles(weeks).assign(truth=true_course.percentiles(weeks)["median"])
show("Average rate ratio by weeks of treatment", table, index=True)
even = course.summary(weeks)[-1:].assign(truth=true_course.break_even_)
show("Weeks until treatment breaks even", even)
for kind in ("ratio", "probability"):
    save(st.plot_average_rate_ratio(course, show=kind), f"opioid_average_{kind}")

analyses = {"Mortality by window": study, "A course of treatment": course}
st.StudyReport(analyses, title="Opioid substitution and mortality: simulated data").to_html(
    OUTPUT / "opioid_report.html"
)
print(f"Saved {OUTPUT / 'opioid_report.html'}")
