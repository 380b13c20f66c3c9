"""Emulate a trial on a simulated cohort, and compare the estimates with its known truth."""

from pathlib import Path

from sklearn.pipeline import make_pipeline

from skttemu import Bootstrap, CloneCensorTransformer, IPCWeighter, PooledLogitHazard, plot_curves
from skttemu.datasets import make_trial_cohort

cohort = make_trial_cohort(30_000, random_state=0)
trial = make_pipeline(
    CloneCensorTransformer(grace_period=90), IPCWeighter("age + frail + sick + treated_before"), PooledLogitHazard()
)
result = Bootstrap(trial, n_resamples=500, n_jobs=-1, random_state=0).fit(cohort.data)

table = result.summary().join(cohort.truth, on=["measure", "term"])
print("Simulated data: 30,000 people. Start treatment within 90 days and stay on it, or never start.")
print(
    table[["measure", "term", "estimate", "ci_lower", "ci_upper", "truth"]].round(3).to_string(index=False, na_rep="")
)

ax = plot_curves(result)
ax.plot(cohort.risk.index, cohort.risk, "k.", label=["truth", "_"])
ax.set(xlabel="Days", title="Simulated cohort: risk of death with 95% bands")
ax.legend(frameon=False)
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/quickstart.png", dpi=150)
print("Saved output/quickstart.png")
