"""The examples run as a user runs them: in a process of their own, with pandas' default options."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

# The arguments, words that the output must hold, and a file that must be written.
EXAMPLES = {
    "adhd_mortality": ("--people 5000 --resamples 10", "stimulants against others", "adhd_report.html"),
    "mortality_atlas": ("--people 20000 --resamples 10", "Excess life years lost", "atlas_report.html"),
    "adhd_criminality": ("--people 3000", "within people, adjusted", "criminality_report.html"),
    "opioid_substitution": ("--people 4000", "breaks even", "opioid_report.html"),
    "quickstart": ("", "truth", "quickstart.png"),
    "stanford_heart": ("", "their weights pass 100", "stanford_weights.png"),
    "dated_records": ("--people 3000 --cohorts 1 --jobs 1", "periods, event first", None),
    "boosted_weights": ("--people 4000", "held-out log likelihood", None),
    "validation": (
        "--studies 1 --resamples 5 --jobs 1 --cohorts 1 --people 1000",
        "life_years_lost: 1 simulated studies",
        None,
    ),
    "benchmarks/registers": ("--people 500 --only build", "records", None),
}
HELPERS = {"simulated_files", "adhd_trial", "unkind_trials", "unkind_designs", "further_designs"}


def test_every_example_is_listed():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} - set(EXAMPLES) == HELPERS


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_example(name, tmp_path):
    arguments, words, file = EXAMPLES[name]
    command = [sys.executable, "-W", "error::FutureWarning", ROOT / "examples" / f"{name}.py", *arguments.split()]
    environment = os.environ | {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert words in " ".join(done.stdout.split())
    assert file is None or (tmp_path / "output" / file).stat().st_size > 1000
