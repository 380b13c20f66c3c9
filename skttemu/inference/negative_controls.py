"""One analysis over many control outcomes, on one cohort and one set of weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skttemu._common.arguments import listing
from skttemu._common.exceptions import FailedFitWarning, collect_warnings, error_text, warn
from skttemu._common.runs import latest_before
from skttemu._common.types import Array, Times
from skttemu._estimator.composition.parallel import run_tasks
from skttemu._estimator.composition.steps import fit_transform, fresh_copy, steps_of, summary_of
from skttemu._estimator.description.analysis import describe
from skttemu._estimator.results.summary import VALUES, label_column
from skttemu._table import columns
from skttemu._table.dates import days
from skttemu._table.frames import stack, take_rows
from skttemu._table.table import Table


def negative_controls(
    estimator: Any, registers: Mapping[str, Any], outcomes: Any, *, times: Times = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """Run an analysis once for each control outcome, for :func:`calibrate`.

    The cohort, the clones and the weights are made once, since none of them depends on the outcome. For each control,
    follow-up is then cut at its first record from time zero on, and only the last step is fitted again. Whatever ends
    follow-up in the main analysis, death included, censors. The errors are the model's own, which take the weights as
    known. People with an earlier record of a control stay in, so that every outcome has the same cohort.

    Parameters
    ----------
    estimator : Pipeline
        From a ``CohortBuilder`` to a model. It is left unchanged.
    registers : dict of DataFrame
        As for the builder.
    outcomes : dict or list
        By name, each control's ``Records``, or its codes in the diagnoses. A list of codes names them by themselves.
    times : list of float, optional
        As in ``summary()``.
    n_jobs : int, optional
        The outcomes to fit at once.

    Returns
    -------
    DataFrame
        The ``summary()`` of each, with its name in ``outcome``. One that cannot be fitted has missing estimates, as
        has one whose events are those of fewer than five people in any arm.

    References
    ----------
    Lipsitch M, Tchetgen Tchetgen E, Cohen T. Negative controls: a tool for detecting confounding and bias in
    observational studies. Epidemiology 2010;21:383-388.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skttemu import StratifiedCox, negative_controls
    >>> from skttemu.datasets import make_registers
    >>> from skttemu.registers import adhd
    >>> registers = make_registers(3000, samples=["adhd"], random_state=0).registers
    >>> study = make_pipeline(adhd.builder().set_params(covariates=None, period_length=None), StratifiedCox("age"))
    >>> negative_controls(study, registers, ["F32", "F10-F19"])["outcome"].tolist()
    ['F32', 'F10-F19']
    """
    *earlier, final = steps_of(fresh_copy(estimator))
    if not earlier or not getattr(earlier[0], "_reads_registers", False):
        raise ValueError(
            "negative_controls needs a Pipeline that begins with a CohortBuilder, and no wrapper around it."
        )
    named = dict(outcomes) if isinstance(outcomes, Mapping) else {str(codes): codes for codes in outcomes}
    if not named or isinstance(outcomes, str):
        raise ValueError("outcomes must be a dict or list of the control outcomes.")
    table = registers
    for step in earlier:
        table = fit_transform(step, table, None)
    is_sequential = any(describe(step).trials for step in earlier)
    with collect_warnings():  # the builder has given them
        records = earlier[0]._records_of(registers, named)
    if "cause" in final.get_params():
        final.set_params(cause=None)
    job = _Controls(Table(table), final, is_sequential, earlier[0].index_day == "baseline", times)
    # pandas builds an index's hash table on first use, which is not safe in threads. So the first outcome runs alone.
    first, *others = named
    found = {first: job(*records[first])}
    options: dict[str, Any] = {"n_jobs": n_jobs, "threads": True, "progress": None, "task_name": "outcome"}
    found.update(run_tasks(lambda name: job(*records[name]), others, **options))
    return _stacked(found, list(named))


# With fewer, a standard error can be far too small, and that control would outweigh all the others.
_FEWEST_WITH_EVENT = 5


class _Controls:
    """Maps one outcome's records to its summary, or to the error that stopped it."""

    def __init__(self, table: Table, final: Any, is_sequential: bool, begins_next_day: bool, times: Times) -> None:
        frame = table.frame
        if columns.FOLLOW_UP_START_COL in frame.columns or columns.SET_COL in frame.columns:
            raise ValueError(
                "These steps choose rows by the outcome, so they cannot be reused. Vary it with SensitivityAnalysis."
            )
        self.final = final
        self.times = times
        self.people = pd.Index(table.people)
        first = np.unique(table.timeline, return_index=True)[1]
        self.person = table.person[first]
        self.time_zero = days(table, columns.INDEX_DATE_COL)[first] + begins_next_day
        self.time_zero += table.numbers(columns.TRIAL_COL)[first] if is_sequential else 0
        # Sort the rows as the models do, and number the people, once for all the outcomes.
        self.arm, arms = (
            table.labels(columns.ARM_COL) if columns.ARM_COL in frame.columns else (0 * table.timeline, [0])
        )
        order = np.lexsort((table.numbers("start"), table.timeline, self.arm))
        self.n_arms = len(arms)
        self.arm = self.arm[order]
        self.timeline = table.timeline[order]
        self.start, self.stop = table.numbers("start")[order], table.numbers("stop")[order]
        self.has_weight = table.weights("sample_weight")[order] > 0
        self.frame = take_rows(_without_outcome(frame, final), order)
        self.frame["id"] = pd.factorize(table.person[order])[0]

    def __call__(self, ids: Array, day: Array) -> pd.DataFrame | str:
        person = self.people.get_indexer(ids)
        day, person = day[person >= 0], person[person >= 0]
        order = np.lexsort((-day, person))
        asked = np.flatnonzero(np.bincount(person, minlength=len(self.people))[self.person])
        # Counted backwards, the latest record before a day is the first one after it.
        found = latest_before(person[order], -day[order], self.person[asked], 0.5 - self.time_zero[asked])
        asked, found = asked[found >= 0], found[found >= 0]
        time = np.full(len(self.person), np.inf)
        time[asked] = day[order][found] - self.time_zero[asked] + 1
        time = time[self.timeline]
        rows = np.flatnonzero(self.start < time)
        time, stop = time[rows], self.stop[rows]
        frame = take_rows(self.frame, rows)
        frame["stop"] = np.minimum(stop, time)
        has_event = time <= stop
        frame["event"] = has_event.astype(np.int8)
        if columns.FOLLOW_UP_END_COL in frame.columns:
            frame[columns.FOLLOW_UP_END_COL] |= has_event
        if "lost" in frame.columns:
            frame["lost"] *= ~has_event
        if self._fewest_with_event(rows[has_event]) < _FEWEST_WITH_EVENT:
            return f"too few events: it needs {_FEWEST_WITH_EVENT} people with one, in each arm"
        with collect_warnings():  # the main analysis has given those that concern the model
            try:
                return summary_of(fresh_copy(self.final).fit(frame), self.times)
            except Exception as error:
                return error_text(error)

    def _fewest_with_event(self, rows: Array) -> int:
        rows = rows[self.has_weight[rows]]
        person = self.person[self.timeline[rows]]
        return min(len(np.unique(person[self.arm[rows] == arm])) for arm in range(self.n_arms))


def _without_outcome(frame: pd.DataFrame, final: Any) -> pd.DataFrame:
    """The table without what concerns the main outcome alone, or the covariates that the model does not name."""
    frame = frame.copy(deep=False)
    if columns.TIME_FACTOR_COL in frame.columns:  # the row of a main event is now an ordinary one
        frame["sample_weight"] = frame["sample_weight"] * frame[columns.TIME_FACTOR_COL]
    named = repr(final.get_params())
    own = {*columns.STANDARD.values(), "lost", *(name for key, name in vars(columns).items() if key.endswith("_COL"))}
    of_main = ("cause", columns.TIME_FACTOR_COL, columns.COMPETING_COL)
    return frame[[name for name in frame.columns if (name in own or str(name) in named) and name not in of_main]]


def _stacked(found: dict[Any, pd.DataFrame | str], names: list[Any]) -> pd.DataFrame:
    failures = {name: found[name] for name in names if isinstance(found[name], str)}
    template = next((table for table in found.values() if not isinstance(table, str)), None)
    if template is None:
        raise ValueError(f"No control outcome could be fitted. The first gave {failures[names[0]]}")
    if failures:
        warn(
            f"{len(failures)} of {len(names)} control outcomes could not be fitted, and have missing estimates: "
            f"{listing(failures, 5)}. The first gave {next(iter(failures.values()))}",
            FailedFitWarning,
        )
    blank = template.assign(**dict.fromkeys(VALUES, np.nan))
    tables: list[Any] = [blank if name in failures else found[name] for name in names]
    return stack(
        [table.assign(outcome=label_column([name] * len(table))) for name, table in zip(names, tables, strict=True)]
    )
