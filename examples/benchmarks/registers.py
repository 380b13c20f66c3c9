"""Time the way from raw files to the period table, beside pandas reading those files, on simulated registers.

python examples/benchmarks/registers.py [--people N] [--only double]
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from measure import alone, peak_gb, show, show_machine, timed

from skttemu.datasets import make_registers
from skttemu.registers import adhd, read_register


def write(folder, n_people):
    registers = make_registers(n_people, samples=["adhd"], random_state=0).registers
    del registers["convictions"]
    for name, rows in registers.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return sum(map(len, registers.values()))


def ours(folder):
    reading, registers = timed(lambda: {path.stem: read_register(path) for path in folder.iterdir()})
    building, table = timed(adhd.builder().set_params(eligibility__exclude_types="H").fit_transform, registers)
    return reading, building, peak_gb(), table.shape


def peer(folder):
    def read(path):
        return pd.read_csv(path, dtype={"id": str}, parse_dates=["birth" if path.stem == "people" else "date"])

    return timed(lambda: [read(path) for path in folder.iterdir()])[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=150_000)
    parser.add_argument("--only", nargs="*", default=["double"])
    args = parser.parse_args()
    show_machine()
    for n_people in [args.people, *[2 * args.people] * ("double" in args.only)]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            n_records = alone(write, folder, n_people)
            (reading, building, peak, shape), pandas = alone(ours, folder), alone(peer, folder)
        total = reading + building
        show(f"{n_people:,} people, {n_records:,} records", f"{total:.1f} s, {peak:.1f} GB")
        show(f"  reading, and building {shape[0]:,} x {shape[1]}", f"{reading:.1f} s, {building:.1f} s")
        show("  pandas.read_csv alone", f"{pandas:.1f} s; reading and building take {total / pandas:.1f}x that")


if __name__ == "__main__":
    main()
