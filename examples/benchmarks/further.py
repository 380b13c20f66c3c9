"""Time matching beside MatchIt; and negative controls, imputations and many arms beside one fit. Data are simulated.

python examples/benchmarks/further.py [--only matching controls imputation arms]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

from measure import alone, median_seconds, peak_gb, show, show_machine
from registers import adhd_trial
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers, make_trial_cohort
from skttemu.registers import Records

sys.path.insert(0, str(Path(__file__).parents[1]))
import further_designs as worlds

warnings.simplefilter("ignore", st.SkttemuWarning)
FORMULA = "age + marker + smoker"
IN_R = f"""
d <- read.csv(commandArgs(TRUE)); library(MatchIt)
seconds <- replicate(3, system.time(m <<- matchit(treatment ~ {FORMULA}, d, link = "linear.logit", caliper = 0.2))[1])
cat(median(seconds), sum(m$weights > 0))
"""


def matching():
    people = worlds.baseline_cohort(200_000, 0)
    matcher = st.PropensityMatcher(FORMULA)
    seconds = median_seconds(matcher.fit, people)
    show("matching 200,000 people", f"{seconds:.2f} s, {matcher.counts_['matched'].sum():,} matched")
    tenfold = median_seconds(matcher.fit, worlds.baseline_cohort(2_000_000, 0))
    show("  ten times the people", f"{tenfold / seconds:.1f}x")
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            people.to_csv(f"{folder}/people.csv", index=False)
            said = subprocess.run(["Rscript", "-e", IN_R, f"{folder}/people.csv"], capture_output=True, check=True)
        theirs, n_matched = map(float, said.stdout.split())
        show("  MatchIt", f"{theirs:.1f} s = {theirs / seconds:.1f}x, {n_matched:,.0f} matched")


def controls():
    registers, codes = worlds.confounded_registers(100_000, 0)
    study = worlds.confounded_study(Records("diagnoses", "I21"))
    compare_controls("one covariate, weights at baseline", study, registers, codes)
    registers = make_registers(50_000, samples=["adhd"], random_state=0).registers
    # Time does not depend on which outcome it is, so long as it has enough events.
    compare_controls("the ADHD trial", adhd_trial(), registers, dict.fromkeys(range(50), "F32"))


def compare_controls(label, study, registers, codes):
    one = median_seconds(lambda: study.fit(registers)[-1].summary())
    for n_jobs in (1, 2):
        fifty = median_seconds(partial(st.negative_controls, n_jobs=n_jobs), study, registers, codes, n_runs=1)
        show(f"50 controls, {label}, {n_jobs} core(s)", f"{fifty:.1f} s = {fifty / one:.1f} single studies")


def imputation():
    people = worlds.baseline_cohort(100_000, 0)
    steps = make_pipeline(st.PropensityWeighter(FORMULA), st.PooledLogitHazard(period_length=30))
    one, peak = median_seconds(lambda: steps.fit(people)[-1].summary()), peak_gb()
    incomplete = worlds.with_missing_values(people, 0)
    for n_jobs in (1, 2):
        imputed = st.MultipleImputation(steps, n_jobs=n_jobs, random_state=0)
        seconds = median_seconds(lambda imputed=imputed: imputed.fit(incomplete).summary(), n_runs=1)
        figures = f"{seconds:.1f} s = {seconds / one:.0f} fits, {peak_gb() / peak:.2f}x the memory of one"
        show(f"20 imputations, 100,000 people, {n_jobs} core(s)", figures)


def memory_of_arms(n_arms):
    data = make_trial_cohort(100_000, random_state=0).data
    arms = {age: st.InitiateWhen(f"sick == 1 and age >= {age}") for age in range(20, 20 + 4 * n_arms, 4)}
    trial = make_pipeline(st.CloneCensorTransformer(arms), st.IPCWeighter("age + frail + sick"), st.PooledLogitHazard())
    trial.fit(data[data["id"] < 2000])
    tracemalloc.start()  # the process's own peak may be that of the simulation
    trial.fit(data)
    return tracemalloc.get_traced_memory()[1] / 1e9


def arms():
    two, ten = (alone(memory_of_arms, n_arms) for n_arms in (2, 10))
    show("memory of the fit with ten thresholds, against two", f"{ten:.2f} GB, {two:.2f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (matching, controls, imputation, arms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    show_machine()
    for name in parser.parse_args().only:
        alone(parts[name])
