"""What the four study examples share: simulated registers saved as raw files, and printing.

It needs the `files` extra: pip install -e '.[files]'.
"""

import argparse
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

from skttemu.datasets import make_registers
from skttemu.registers import read_register

OUTPUT = Path("output")
# For each register: its file, and what the file calls the standard columns.
FILES = {
    "people": ("population.dta", {"id": "LopNr", "birth": "FodDat"}),
    "diagnoses": ("patients.csv", {"id": "LopNr", "date": "INDATUM", "code": "DIA"}),
    "dispensings": ("drugs.csv", {"id": "LopNr", "date": "EDATUM", "code": "ATC"}),
    "visits": ("visits.parquet", {"id": "LopNr", "date": "INDATUM"}),
    "convictions": ("convictions.csv", {"id": "LopNr", "date": "DOMDAT"}),
    "migrations": ("migrations.csv", {"id": "LopNr", "date": "Datum"}),
    "deaths": ("deaths.csv", {"id": "LopNr", "date": "DODSDAT", "code": "ULORSAK"}),
}


def options(description, people, resamples=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--people", type=int, default=people)
    if resamples:
        parser.add_argument("--resamples", type=int, default=resamples)
    warnings.showwarning = lambda message, kind, *_: print(textwrap.fill(f"{kind.__name__}: {message}", 118))
    return parser.parse_args()


def write(registers, folder):
    """Save each register, and return the arguments with which `read_register` reads it back."""
    folder.mkdir(parents=True, exist_ok=True)
    sources = {}
    for name, rows in registers.items():
        path, theirs = folder / FILES[name][0], FILES[name][1]
        sources[name] = path, {column: theirs.get(column, column) for column in rows}
        rows = rows.rename(columns=theirs)
        if path.suffix == ".dta":
            text = dict.fromkeys(rows.select_dtypes("category"), str)
            rows.astype(text).to_stata(path, write_index=False, convert_dates={"FodDat": "td"})
        elif path.suffix == ".parquet":
            rows.to_parquet(path)
        else:
            rows.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig")
    return sources


def load(sample, n_people):
    """Simulate a sample, write its raw files and read them. Returns the registers and the truth."""
    world, folder = make_registers(n_people, samples=[sample], random_state=0), OUTPUT / f"registers_{sample}"
    print(f"These data are simulated: {n_people:,} people, saved in {folder}. The truth is the simulator's.")
    return {name: read_register(*source) for name, source in write(world.registers, folder).items()}, world.truth


def show(title, table, index=False):
    unused = [name for name in ("std_error", "p_value") if name in table and "ci_lower" in table]
    table = table.drop(columns=unused).dropna(axis=1, how="all")
    table = table.loc[:, (table.astype(str) != "").any()]
    text = table.to_string(index=index, na_rep="", float_format=lambda x: f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}")
    print(f"\n{title}\n{text}")


def save(ax, name):
    ax.figure.suptitle("Simulated data", fontsize=9, color="grey")
    ax.figure.savefig(OUTPUT / f"{name}.png", dpi=130)
    plt.close(ax.figure)
    print(f"Saved {OUTPUT / name}.png")
