"""Emulate a trial on a simulated cohort, and compare the estimates with its known truth."""

from pathlib import Path

from sklearn.pipeline import make_pipeline

from skttemu import Bootstrap, CloneCensorTransformer, IPCWeighter, PooledLogitHazard, plot_curves, set_labels
from skttemu.datasets import make_dated_cohort

cohort = make_dated_cohort(20_000, random_state=0)
trial = make_pipeline(
    CloneCensorTransformer(grace_period=90, period_length=30), IPCWeighter("frail * sick"), PooledLogitHazard()
)
result = Bootstrap(trial, n_resamples=500, n_jobs=-1, random_state=0).fit(cohort.data)

risk = cohort.risk[["never", "initiate"]]
never, initiate = risk.iloc[-1]
table = result.summary().query("measure in ['risk', 'risk_difference', 'risk_ratio']")
table = table.assign(truth=[never, initiate, initiate - never, initiate / never])
print("Simulated data: 20,000 people. Start treatment within 90 days and stay on it, or never start.")
print(table[["measure", "term", "estimate", "ci_lower", "ci_upper", "truth"]].round(3).to_string(index=False))

set_labels({"never": "Never treat", "initiate": "Start within 90 days"}, time_unit="days")
ax = plot_curves(result, per=100, at_risk=True)
ax.plot(risk.index, 100 * risk, "k.", label=["Simulated truth", "_"])
ax.set(ylabel="Risk of death, %", title="A simulated cohort of 20,000 people, with 95% bands")
ax.legend(frameon=False)
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/quickstart.png", dpi=150)
print("Saved output/quickstart.png")
