"""Descriptions of a trial that is weighted at time zero, and signs that its weights cannot do their job."""

import numpy as np
import pandas as pd

from skttemu._common.exceptions import BiasWarning, PositivityWarning, warn
from skttemu._common.messages import Notice, PeopleCount, Revealing
from skttemu._common.types import Array
from skttemu._numerics.formula.factors import Factor
from skttemu._table.columns import TIMELINES_COL
from skttemu._table.frames import names_in, take_rows
from skttemu.trial._balance import WeightedArms

from ._scores import Entries
from ._weights import tilt

_LARGE_WEIGHT = 100
# An arm lacks people like those who would need this weight in it, if they are more than this share.
_UNREACHABLE_WEIGHT = 1000
_UNREACHABLE_SHARE = 0.01
# An arm's size is off when it is this many standard errors, and this share, from the sum of its probabilities.
_SIZE_ERRORS = 4.0
_SIZE_SHARE = 0.1


def check_positivity(entries: Entries, population: str, probability: Array, unstabilised: Array) -> None:
    entries.table.reject(
        ~np.isfinite(unstabilised) & (entries.weight > 0), "treatment", "probability zero of that treatment",
        "Use a smoother model, or merge rare categories.", entries.rows,
    )  # fmt: skip
    target = entries.weight * tilt(population, probability)
    remedy = "Look at plot_overlap; restrict the cohort, use population='overlap', or set truncate= and report both."
    for code, arm in enumerate(entries.arms.tolist()):
        here = (entries.arm == code) & (entries.weight > 0)
        # A rare treatment gives large weights to everyone who has it, which is no fault.
        usual = target.sum() / entries.weight[here].sum()
        large = here & (unstabilised > max(_LARGE_WEIGHT, 20 * usual))
        unreachable = tilt(population, probability) > probability[code] * max(_UNREACHABLE_WEIGHT, 200 * usual)
        if large.any():
            message = Notice.of(
                f"In arm {arm!r} the probability of that treatment is near zero for ",
                PeopleCount(len(np.unique(entries.person[large]))),
                f" of its people: their weights pass {_LARGE_WEIGHT} before any truncation",
                Revealing(f" and reach {unstabilised[large].max():.0f}"),
                ".",
                remedy=remedy,
            )
            warn(message, PositivityWarning)
        elif target[unreachable].sum() > _UNREACHABLE_SHARE * target.sum():
            share = target[unreachable].sum() / target.sum()
            warn(
                f"{share:.0%} of the population have next to no chance of the treatment {arm!r}, so nobody in that "
                "arm can stand in for them. That violates positivity.",
                PositivityWarning,
                remedy=remedy,
            )


def check_calibration(entries: Entries, probability: Array) -> None:
    """True probabilities of a treatment add up to the number who have it, as a logistic regression's always do."""
    observed = np.bincount(entries.arm, entries.weight, len(entries.arms))
    expected = probability @ entries.weight
    error = np.sqrt((probability * (1 - probability)) @ entries.weight**2)
    is_off = np.abs(expected - observed) > np.maximum(_SIZE_ERRORS * error, _SIZE_SHARE * observed)
    if is_off.any():
        worst = int(np.where(is_off, np.abs(np.log(expected / observed)), 0).argmax())
        warn(
            f"The model's probabilities of the treatment {entries.arms.tolist()[worst]!r} add up to "
            f"{expected[worst] / observed[worst]:.0%} of the people who have it, so they are distorted, and the "
            "weights with them.",
            BiasWarning,
            remedy="Wrap the model in CalibratedClassifierCV, or leave it out.",
        )


def by_arm(entries: Entries, factor: Array, names: list[Factor]) -> pd.DataFrame:
    order = np.argsort(entries.arm, kind="stable")
    order = order[entries.weight[order] > 0]
    before = entries.weight[order]
    sample = WeightedArms(entries.rows[order], entries.arm[order], entries.arms, before, before * factor[order])
    return sample.describe(entries.table, names)


def weight_summary(entries: Entries, factor: Array) -> pd.DataFrame:
    records = []
    for code, arm in enumerate(entries.arms):
        weight = (entries.weight * factor)[entries.arm == code]
        size = weight.sum() ** 2 / (weight**2).sum()
        records.append((arm, 0.0, np.count_nonzero(weight), weight.sum(), weight.max(), size))
    return pd.DataFrame(records, columns=["arm", "time", "n_at_risk", "sum", "largest", "effective_size"])


def flow(entries: Entries) -> pd.DataFrame:
    """By arm, how follow-up ended."""
    table = entries.table
    n_arms = len(entries.arms)
    people = np.bincount(entries.arm, minlength=n_arms)
    counts = {"people" if table.n_timelines == len(table.people) else "person-trials": people}
    if "event" in table.frame.columns:
        with_event = np.unique(table.timeline[table.numbers("event") > 0])
        counts["events"] = np.bincount(entries.arm[with_event], minlength=n_arms)
        counts["end of follow-up"] = people - counts["events"]
    return pd.DataFrame(counts, entries.arms.rename("arm"))


def totals(entries: Entries, factor: Array) -> pd.DataFrame | None:
    """Crude and weighted events, of any cause, and person-time by arm."""
    table = entries.table
    if not {"stop", "event"} <= set(table.frame.columns):
        return None
    time = table.numbers("stop") - (table.numbers("start") if "start" in table.frame.columns else 0)
    given = table.weights("sample_weight")
    columns = {}
    for name, values in {"events": table.numbers("event"), "person_time": time}.items():
        columns[name] = np.bincount(entries.arm, np.bincount(table.timeline, values * (given > 0)))
        columns[f"weighted_{name}"] = np.bincount(entries.arm, np.bincount(table.timeline, values * given) * factor)
    return pd.DataFrame(columns, entries.arms.rename("arm"))


def propensities(entries: Entries, probability: Array) -> pd.DataFrame:
    """A column per arm, indexed by the timeline and the arm that it is in."""
    frame = entries.table.frame
    further = names_in(frame[TIMELINES_COL]) if TIMELINES_COL in frame.columns else None
    keys = take_rows(frame, entries.rows, ["id", *(further or [])])
    keys["arm"] = pd.Categorical.from_codes(entries.arm, entries.arms)
    return pd.DataFrame(probability.T, pd.MultiIndex.from_frame(keys), entries.arms)
