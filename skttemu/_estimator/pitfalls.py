"""Warnings about tables that are valid, but probably not what the user means."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import as_list, listing, plain
from skttemu._common.coding import encode, is_all_finite
from skttemu._common.compiling import kernel
from skttemu._common.exceptions import BiasWarning, DataWarning, warn
from skttemu._common.messages import Notice, PeopleCount
from skttemu._common.runs import lies_within
from skttemu._common.types import Array
from skttemu._table.clones import is_cloned, read_arms
from skttemu._table.columns import ARM_COL, STABILISED_COL
from skttemu._table.frames import names_in, take_rows
from skttemu._table.grid import GRID_TOLERANCE
from skttemu._table.table import Table
from skttemu._table.timelines import Timelines
from skttemu._table.treatment import drug_key, read_treatment

from .competing import Causes, cause_texts

_BUILT_FROM_REGISTERS = {"index_date", "calendar_time", "treatment", "start", "stop"}
_ENTRY_NAME = re.compile(r"(^|[_. ])(t?start|entry|enter|begin|t0)([_. ]|time$|age$|$)", re.IGNORECASE)
_ID_NAME = re.compile(
    r"(person|patient|pat|pt|subject|subj|usubj|participant|individual|indiv|member|enrol|bene|child|e?pat)"
    r"[_. ]?(id|key|no|nr|num|number)|[eps]?id|l[oö]p_?nr|pnr|cpr|person|patient|subject|participant",
    re.IGNORECASE,
)
_ENOUGH_ROWS = 20
_HASH_BITS = 13
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_SAMPLE = 4096
# Below this risk, competing events move the outcome's by under a twentieth, unless both vary greatly between people.
_COMMON_COMPETING_RISK = 0.1
_SOUNDS_EVENT_FREE = re.compile(
    r"(0(\.0)?|no|none|na|n/a|nan|-|\.|)$|.*(cens|alive|surviv|lost|emigr|no[ _]|end\b)", re.I
)
_SOUNDS_LIKE_EVENT = re.compile(r"other|death|dead|died|compet", re.I)


def check_id_is_named(table: Table, id_col: str | None, start_col: str | None, stop_col: str | None) -> None:
    """Without ids each row is a person. Look for a column with an id's name, or within which the rows follow on."""
    frame = table.frame
    if id_col is None or table.id_col is not None:
        return
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    has_times = {start_col, stop_col} <= set(frame.columns)
    for name in frame.columns.drop([start_col, stop_col], errors="ignore"):
        is_named_so = bool(_ID_NAME.fullmatch(str(name)))
        if not (is_named_so or has_times):
            continue
        if not pd.api.types.is_hashable(frame[name].iloc[0]):
            continue
        later = frame[name].duplicated().sum()
        if later and (
            is_named_so or (later >= len(frame) / _ENOUGH_ROWS and _follow_on(frame, name, start_col, stop_col))
        ):
            where = " in the index" if name in levels else ""
            warn(
                f"There is no 'id' column, so each row counts as a person, but {name!r}{where} looks like one.",
                BiasWarning,
                remedy=f"Set id_col={name!r}, or id_col=None if rows are people.",
            )
            return


def _follow_on(frame: pd.DataFrame, name: Any, start_col: Any, stop_col: Any) -> bool:
    starts, stops = (pd.MultiIndex.from_frame(frame[[name, time]]) for time in (start_col, stop_col))
    return bool(starts.is_unique and starts.isin(stops).sum() > frame[name].duplicated().sum() / 2 > 1)


def check_start_is_named(table: Table, start_col: str | None, stop_col: str | None) -> None:
    frame = table.frame
    if start_col != "start" or start_col in frame.columns or stop_col not in frame.columns:
        return
    for name in frame.columns.drop(stop_col):
        numeric = frame[name].dtype.kind in "iuf" and frame[stop_col].dtype.kind in "iuf"
        if (
            _ENTRY_NAME.search(str(name))
            and numeric
            and frame[name].between(0, frame[stop_col]).all()
            and frame[name].any()
        ):
            warn(
                f"There is no 'start' column, so everyone is at risk from zero, but {name!r} looks like one.",
                BiasWarning,
                remedy=f"Set start_col={name!r}, or start_col=None if nobody enters late.",
            )
            return


def check_rows_differ(table: Table, time_col: str | None) -> None:
    """A person's rows may overlap, as they do on gap time, but one that is there twice comes from a bad merge."""
    if table.id_col is None or time_col not in table.frame.columns or len(table.people) == len(table):
        return
    # Few of a person's rows share their time and another number, so only those are compared in full.
    key = table.numbers(time_col)
    key *= np.sqrt(2)  # so that no two pairs of whole numbers have one sum
    key += _most_changeable_numbers(table.frame, [table.id_col, time_col])
    key += 0.0  # minus zero has other bits than zero
    person = table.person
    rows = np.argsort(person, kind="stable") if (person[1:] < person[:-1]).any() else slice(None)
    is_shared = np.empty(len(table), bool)
    is_shared[rows] = _may_share_key(key[rows].view(np.uint64), person[rows])
    suspects = np.flatnonzero(is_shared)
    is_alike = pd.DataFrame({"person": person[suspects], "key": key[suspects]}).duplicated(keep=False)
    alike = take_rows(table.frame, suspects[is_alike.to_numpy()])
    comparable = [name for name in alike.columns if not len(alike) or pd.api.types.is_hashable(alike[name].iloc[0])]
    repeated = alike[comparable].duplicated()
    if repeated.any():
        warn(
            f"{repeated.sum()} rows repeat another row of the same person in every column (first: id "
            f"{plain(alike[table.id_col][repeated.to_numpy()].iloc[0])!r}), and are counted again. If a merge made "
            "them, call drop_duplicates(); if they are real, add a column that tells them apart.",
            DataWarning,
        )


def _most_changeable_numbers(frame: pd.DataFrame, left_out: list[Any]) -> Array | float:
    """The column of finite numbers that changes most often over the first rows, or zero if there is none."""
    head = frame.iloc[:_SAMPLE].drop(columns=left_out)
    changes = {name: np.count_nonzero(np.diff(values)) for name, values in head.items() if is_all_finite(values)}
    name = max(changes, key=changes.__getitem__, default=None)
    return frame[name].to_numpy() if changes and is_all_finite(frame[name]) else 0.0


@kernel
def _may_share_key(key: Array, person: Array) -> Array:
    """The rows whose key another of their person's has, and a few whose keys merely hash alike. They are by person."""
    shared = np.zeros(len(key), np.bool_)
    latest = np.full(2**_HASH_BITS, -1)  # row with each hash
    own_first = 0
    for i in range(len(key)):
        own_first = own_first if person[i] == person[own_first] else i
        place = (key[i] ^ key[i] >> np.uint64(32)) * _SCRAMBLER >> np.uint64(64 - _HASH_BITS)
        if latest[place] >= own_first:
            shared[i] = shared[latest[place]] = True
        latest[place] = i
    return shared


def check_causes_have_events(table: Table, cause_col: str | None, event_col: str) -> None:
    """A cause that only rows without an event have is likely a competing event, which would count as censoring."""
    if cause_col not in table.frame.columns:
        return
    event = table.flags(event_col)
    (codes, causes) = encode(table.column(cause_col))
    with_event, without = (np.bincount(codes[rows] + 1, minlength=len(causes) + 1) for rows in (event, ~event))
    unmarked = [
        k
        for k, cause in enumerate(causes)
        if not with_event[k + 1] and not _SOUNDS_EVENT_FREE.match(str(cause).strip())
    ]
    if len(unmarked) == 1 and without[unmarked[0] + 1] == without.sum():
        # A label on every such row is the table's word for no event, unless it says otherwise.
        unmarked *= bool(_SOUNDS_LIKE_EVENT.search(str(causes[unmarked[0]])))
    if unmarked:
        message = Notice.of(
            PeopleCount(int(sum(without[k + 1] for k in unmarked)), "row has", "rows have"),
            f" the cause {listing(causes[unmarked])} in column {cause_col!r} but no event, so they are "
            "censored and do not compete.",
            remedy=f"Set {event_col!r} to 1 for an event of any cause; or, if those rows are censored, leave their "
            "cause missing.",
        )
        warn(message, BiasWarning)


def check_competing_are_weighted(table: Table, names: Mapping[str, Any], outcomes: list[tuple[Any, Causes]]) -> None:
    """In a trial, other causes that censor must share no cause with the outcome, unless they are weighted for.

    `names` holds the model's names of the columns. Each of `outcomes` is its causes, or None if all events count, and
    the causes that it is weighted for.
    """
    if not is_cloned(table) or names["cause_col"] not in table.frame.columns:
        return
    codes, labels = encode(table.column(names["cause_col"]))
    rows = np.flatnonzero(codes >= 0)
    is_event = table.flags(names["event_col"])[rows]
    # A death may also be held as censored, with a cause and no event.
    is_death = np.array([bool(_SOUNDS_LIKE_EVENT.search(str(label))) for label in labels], bool)
    is_death[codes[rows[is_event]]] = False
    is_lost = table.flags("lost")[rows] if "lost" in table.frame.columns else np.zeros(len(rows), bool)
    for cause, weighted in outcomes:
        is_other = np.array([drug_key(label) not in weighted | cause_texts(as_list(cause)) for label in labels], bool)
        censors = (is_event & (cause is not None)) | (is_death[codes[rows]] & ~is_lost)
        competing = rows[is_other[codes[rows]] & censors]
        if len(competing) < _ENOUGH_ROWS:
            continue
        arm, risk = _highest_risk(table, names, competing)
        if risk > _COMMON_COMPETING_RISK:
            causes = [plain(label) for label in labels[np.unique(codes[competing])]]
            warn(
                f"In arm {arm!r}, other causes ({listing(causes)}) would censor about {risk:.0%} of the people by the "
                "end of follow-up. They have no weights, so the risks are biased if those causes share risk factors "
                "with the outcome.",
                BiasWarning,
                remedy=f"Weight for them with IPCWeighter(competing_causes={causes!r}); or keep them present as "
                "competing events, for the cumulative incidence.",
            )
            return


def _highest_risk(table: Table, names: Mapping[str, Any], event_rows: Array) -> tuple[Any, float]:
    """The arm in which these events have the highest rate, and the risk that this rate gives by the horizon."""
    arm, arms = read_arms(table, ARM_COL)
    times = table.intervals(names["start_col"], names["stop_col"], names["event_col"])
    weight = table.weights(names["weight_col"])
    person_time = np.bincount(arm, weight * (times.stop - times.start), len(arms))
    rate = np.bincount(arm[event_rows], weight[event_rows], len(arms)) / np.where(person_time > 0, person_time, np.inf)
    return plain(arms[rate.argmax()]), float(-np.expm1(-rate.max() * times.stop.max()))


def check_treatment_is_exact(table: Table) -> None:
    """A period counts as treated from its start, which only cloning by periods allows for."""
    frame = table.frame
    if not {"start", "stop", "event", "treatment"} <= set(frame.columns) or is_cloned(table):
        return
    if any(frame[name].dtype.kind not in "iuf" for name in ("start", "stop")):
        return
    if len(table) > _SAMPLE and _spill_over_grid(
        *(frame[name].iloc[:_SAMPLE].to_numpy(float, na_value=0) for name in ("start", "stop"))
    ):
        return  # the usual case, told without reading all rows
    start = table.numbers("start")
    stop = table.numbers("stop")
    length = (stop - start).max()
    if (start > 0).sum() < _ENOUGH_ROWS or _spill_over_grid(start, stop):
        return
    if set(frame.columns) >= _BUILT_FROM_REGISTERS and length > 1:
        unit = " days"
        remedy = "Build the cohort with period_length=None for this design."
    elif _is_off_grid(stop[table.flags("event")], length).any() and _changes_within_people(table, "treatment"):
        unit = ""
        remedy = "Unless treatment truly changes only as periods begin, use the dated rows, with no PeriodSplitter."
    else:
        return
    warn(
        f"Treatment is known here by periods of {length:g}{unit}, but events by their dates. The time before a start "
        "counts as treated, and nobody can have the event in it.",
        BiasWarning,
        remedy=remedy,
    )


def check_arms_are_compared(table: Table) -> None:
    """Called where a model reads the treatment. In a trial's table that is the current one, and not the arm."""
    if is_cloned(table) and ARM_COL in table.frame.columns:
        arm = table.labels(ARM_COL)[0]
        if not lies_within(arm, encode(table.column("treatment"))[0]):
            warn(
                "This table has arms, but the model reads 'treatment', which is what each person takes at the time. "
                "That is not the trial's contrast, and the weights do not adjust it.",
                BiasWarning,
                remedy="Name 'arm' in its place.",
            )


def _spill_over_grid(start: Array, stop: Array) -> bool:
    """Whether the rows cannot be periods as long as the longest of them."""
    length = (stop - start).max()
    return not length > 0 or bool(_is_off_grid(start, length).any())


def _is_off_grid(times: Array, length: float) -> Array:
    position = times / length
    return np.abs(position - np.round(position)) > GRID_TOLERANCE * np.maximum(position, 1)


def _changes_within_people(table: Table, name: str) -> bool:
    return not lies_within(table.timeline, encode(table.column(name))[0])


def check_treatment_is_dated(table: Table, lines: Timelines, treatment_col: str) -> None:
    """With a grace period, a treatment that nobody starts during follow-up is likely a flag for ever treated."""
    treated = read_treatment(table, treatment_col, comparators=True)[0][lines.rows] > 0
    if len(lines.runs) >= _ENOUGH_ROWS and treated.any() and lines.runs.is_constant(treated):
        warn(
            f"Column {treatment_col!r} never changes within a person, so the treated count as treated from time "
            "zero. If it says who was ever treated, that gives them immortal time.",
            BiasWarning,
            remedy="If so, name the column of the time of starting with treatment_start_col=.",
        )


def check_numerator_is_adjusted(table: Table, adjusted: list[str]) -> None:
    if STABILISED_COL in table.frame.columns:
        column = table.frame[STABILISED_COL]
        # Tables from the first release hold the names as the column's categories.
        names = names_in(column) or column.astype("category").cat.categories
        missing = [name for name in names if name not in map(str, adjusted)]
        if missing:
            warn(
                f"The weights are stabilised on {listing(missing)}, and so do not remove their confounding.",
                BiasWarning,
                remedy="Adjust for them in the outcome model, or use stabilize=True.",
            )


def lone_long_follow_up(ends: Array, stop_col: str | None) -> str | None:
    """What to say if a few people are followed far longer than all others, as after a mistyped end date.

    Their weights grow without anyone to share them, and through the splines of time they spoil the early risks too.
    """
    longest = np.sort(ends)[-(len(ends) // 100 + 1) :]
    gaps = np.flatnonzero(longest[1:] > 3 * longest[:-1])
    if not len(gaps):
        return None
    usual = longest[gaps[0]]
    return (
        f"Follow-up ends by time {usual:g} for all but {int((ends > usual).sum())} of the people, whose "
        f"{stop_col!r} reaches {longest[-1]:g}. That would distort the risks at all times. Correct the end date if "
        f"it is mistyped, or set horizon={usual:g}."
    )
