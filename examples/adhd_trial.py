"""The trial of Li et al. on simulated registers, and its truth. The ADHD example and the validation share it."""

from sklearn.pipeline import Pipeline

import skttemu as st
from skttemu.registers import adhd

# The simulator's confounders, and some that are noise. adhd.covariates() alone gives the study's full list.
COVARIATES = ["drug_use", "depression", "antidepressants", "psychiatric_outpatient"]
ADMITTED = adhd.covariates(window=30)["recent_psychiatric_inpatient"]


def make_trial():
    covariates = {name: adhd.covariates()[name] for name in COVARIATES} | {"admitted": ADMITTED}
    dated_rows = adhd.builder().set_params(period_length=None, eligibility__exclude_types="H", covariates=covariates)
    return Pipeline(
        [
            ("cohort", dated_rows),
            ("clone", st.CloneCensorTransformer(grace_period=90, period_length=30)),
            ("weights", st.IPCWeighter("ns(start, knots=[60, 150, 300]) + age + sex + " + " + ".join(covariates))),
            ("outcome", st.PooledLogitHazard(cause=adhd.OUTCOMES)),
        ]
    )


def true_risks(truth, outcome="all", strategy="sustained", day=720, reference="never"):
    """Cumulative incidences. A risk with other causes censored is a few percent higher."""
    risks = truth.adhd_risk.loc[day].unstack("cause")
    causes = adhd.OUTCOMES[outcome] or list(risks)
    return risks[[causes] if isinstance(causes, str) else causes].sum(axis=1)[[reference, strategy]]


def true_ratio(truth, *arguments):
    never, treated = true_risks(truth, *arguments)
    return treated / never
