"""The trial of Li et al. on simulated registers, and its truth. The ADHD example and the validation share it."""

import pandas as pd
from sklearn.pipeline import Pipeline

import skttemu as st
from skttemu.registers import adhd

# The simulator's confounders, and some that are noise. adhd.covariates() alone gives the study's full list.
COVARIATES = ["drug_use", "depression", "antidepressants", "psychiatric_outpatient"]
ADMITTED = adhd.covariates(window=30)["recent_psychiatric_inpatient"]


def make_trial():
    covariates = {name: adhd.covariates()[name] for name in COVARIATES} | {"admitted": ADMITTED}
    dated_rows = adhd.builder().set_params(period_length=None, eligibility__exclude_types="H", covariates=covariates)
    formula = "ns(start, knots=[60, 150, 300]) + age + sex + " + " + ".join(covariates)
    return Pipeline(
        [
            ("cohort", dated_rows),
            ("clone", st.CloneCensorTransformer(grace_period=90, period_length=30)),
            ("weights", st.IPCWeighter(formula, competing_causes=adhd.OUTCOMES)),
            ("outcome", st.PooledLogitHazard(cause=adhd.OUTCOMES)),
        ]
    )


def true_risks(truth, outcome="all"):
    """At two years, without and with medication, if nobody died of other causes."""
    return truth.adhd_net_risk.loc[720].unstack("outcome")[outcome][["never", "sustained"]]


def true_ratio(truth, outcome="all"):
    never, treated = true_risks(truth, outcome)
    return treated / never


def true_incidence_ratio(truth, outcome="all", arms=("never", "sustained"), day=720):
    """With the other causes present."""
    risks = truth.adhd_risk.loc[day].unstack("cause")
    reference, treated = risks[adhd.OUTCOMES[outcome] or list(risks)].sum(axis=1)[list(arms)]
    return treated / reference


def causes_of_death(cohort):
    """The deaths of a fitted CohortBuilder. Each cause is a percent of the one that it lies within."""
    deaths = cohort.causes_
    unnatural = deaths[adhd.OUTCOMES["unnatural"]]
    rows = [("all causes", deaths.sum(), "all causes", deaths.sum())]
    rows += [
        (name, n, "all causes", deaths.sum())
        for name, n in [("natural", deaths["natural"]), ("unnatural", unnatural.sum())]
    ]
    rows += [(name, n, "unnatural", unnatural.sum()) for name, n in unnatural.items()]
    table = pd.DataFrame(rows, columns=["cause", "deaths", "within", "percent"])
    return table.assign(percent=100 * table["deaths"] / table["percent"])
