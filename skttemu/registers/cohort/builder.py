"""From raw registers to a period or interval table."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.arguments import as_list, check_choice, check_positive, listing
from skttemu._common.limits import MOST_YEARS, check_rows
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._estimator.description import facts
from skttemu._estimator.fitting import all_or_nothing, record
from skttemu._estimator.output import OrderedOutputMixin
from skttemu._table import per_member
from skttemu._table.columns import EPISODE_COL, SWITCH_COL, TIMELINES_COL, TRIAL_COL
from skttemu._table.dates import YEAR, as_dates, day_of, decimal_year
from skttemu._table.frames import constant_column, take_rows
from skttemu.registers.cohort._linkage.linkage import Linkage

from ._dated import naming
from ._endings import DEATH, EMIGRATION, Endings, named_outcomes
from ._follow_up import Exposure, Rows
from ._members import Cohort, Coverage
from .covariates import Count, Flag, FromParents, Latest, Recent, varies
from .eligibility import Attrition, Eligibility
from .records import Records
from .treatment import Treatment

_OWN = [
    "start",
    "stop",
    "event",
    "cause",
    "lost",
    "treatment",
    SWITCH_COL,
    "index_date",
    "age",
    "year",
    "calendar_time",
]
_COVARIATES = (Flag, Count, Recent, Latest, FromParents)


class CohortBuilder(OrderedOutputMixin, BaseEstimator):
    r"""Turn a dict of registers into a period table, or an interval table, in days.

    The index date is day 1, the interval (0, 1], so a dispensing or death on it is kept. Follow-up ends with
    the day of death or emigration, the horizon or the study's last day. ``lost`` marks an emigration, or the end of
    enrolment, before those last two. Each row has the people file's columns, the ``index_date``, and at that date
    ``age``, ``year`` and ``calendar_time``.

    The registers are ``people`` (``id``, ``birth``), ``deaths`` (``id``, ``date``, ``code``), optionally
    ``migrations`` (``id``, ``date``, and ``direction``: "in" or "out") or ``enrolment`` (``id``, ``start``, ``end``),
    and any others with ``id``, ``date`` and perhaps ``code``. Columns ``death``, ``cause``, ``immigration`` and
    ``emigration`` of ``people`` may replace the two tables. A register is a DataFrame, or a path that
    :func:`read_register` can read with its defaults; its records then take no memory once the table is built.

    With index date :math:`d_0`, a calendar day :math:`d` is the interval

    .. math:: (d - d_0,\ d - d_0 + 1] .

    Parameters
    ----------
    eligibility : Eligibility
        Who enters, and when.
    treatment : Treatment, optional
        The drugs and the rules for their episodes.
    covariates : dict, optional
        By column name, a :class:`Flag`, :class:`Count`, :class:`Recent`, :class:`Latest` or :class:`FromParents`.
    causes : dict, optional
        Code lists by cause of death; the first that matches counts. The rest are "unmatched", with a warning.
    outcome : Records, list or dict, optional
        The event, in place of death: some records; any of a list, which may come from several registers; or a dict of
        those by cause. Records on one day are one event. A column ``cause`` then tells ``"outcome"``, or your own
        names, from ``"death"``.
    death : {"censors", "competes"}
        With an ``outcome``, whether a death without it has ``event`` 0 or 1. A cumulative incidence needs the second.
    recurrent : bool
        Follow people beyond their first outcome. It needs ``period_length=None``.
    period_length : int or None
        The days in a period. None gives a new row wherever treatment or a covariate changes.
    horizon : int, optional
        The longest follow-up, in days.
    study_end : date
        The last day that the registers cover. It must be given.
    register_starts : dict, optional
        The first day that each register covers. Those whose washout begins earlier are left out, and a covariate's
        look-back that does is warned of.
    enrolment_gap : int
        The most days between two spells of enrolment that do not end it.
    index_day : {"follow_up", "baseline"}
        Where the index date belongs. Under ``"baseline"`` its records count as covariates, follow-up begins on the
        next day, and those who are not there on that day are left out.
    contradictions : {"raise", "drop_records", "drop_people"} or dict
        What to do about them. A dict chooses for each of ``repeated``, ``unknown_id``, ``before_birth``,
        ``after_death`` and ``death_before_index``.
    danish_prefix : bool
        Read ``DF90`` as ``F90``.

    Attributes
    ----------
    attrition_ : DataFrame
        For each ``criterion``, the people ``excluded`` and ``remaining``; and the ``dates``, if one person may have
        several.
    contradictions_ : DataFrame
        By ``kind`` and ``table``: counts, example ids and the action taken.
    follow_up_ : Series
        How many people's follow-up ended in each way.
    causes_ : Series
        The events and deaths by cause, the unmatched included.

    References
    ----------
    Suissa S. Immortal time bias in pharmacoepidemiology. Am J Epidemiol 2008;167:492-499.

    Ray WA. Evaluating medication effects outside of clinical trials: new-user designs. Am J Epidemiol 2003;158:915-920.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu.registers import CohortBuilder, Eligibility, Treatment
    >>> registers = {
    ...     "people": pd.DataFrame({"id": [1], "birth": "1990-05-01", "death": "2010-02-14"}),
    ...     "diagnoses": pd.DataFrame({"id": [1], "date": "2010-01-01", "code": "F90.0"}),
    ...     "dispensings": pd.DataFrame({"id": [1], "date": "2010-01-31", "code": "N06BA04"}),
    ... }
    >>> builder = CohortBuilder(Eligibility("F90"), treatment=Treatment("N06BA", supply=30), study_end="2020-12-31")
    >>> builder.fit_transform(registers)[["id", "start", "stop", "event", "treatment"]]
       id  start  stop  event  treatment
    0   1      0    30      0          0
    1   1     30    45      1          1
    """

    per_person = True
    _reads_registers = True

    def __init__(
        self,
        eligibility: Eligibility,
        *,
        treatment: Treatment | None = None,
        covariates: Mapping[str, Flag | Count | Recent | Latest | FromParents] | None = None,
        causes: Mapping[Any, Any] | None = None,
        outcome: Any = None,
        death: str = "censors",
        recurrent: bool = False,
        period_length: int | None = 30,
        horizon: int | None = None,
        study_end: Any = None,
        register_starts: Mapping[str, Any] | None = None,
        enrolment_gap: int = 0,
        index_day: str = "follow_up",
        contradictions: str | Mapping[str, str] = "raise",
        danish_prefix: bool = False,
    ) -> None:
        self.eligibility = eligibility
        self.treatment = treatment
        self.covariates = covariates
        self.causes = causes
        self.outcome = outcome
        self.death = death
        self.recurrent = recurrent
        self.period_length = period_length
        self.horizon = horizon
        self.study_end = study_end
        self.register_starts = register_starts
        self.enrolment_gap = enrolment_gap
        self.index_day = index_day
        self.contradictions = contradictions
        self.danish_prefix = danish_prefix

    def fit(self, X: Mapping[str, Any], y: Any = None) -> Self:
        """Build the table, and keep the reports.

        Parameters
        ----------
        X : dict of DataFrame or path
            The registers, by name.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted builder.
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Mapping[str, Any], y: Any = None) -> pd.DataFrame:
        """Build the table, keep the reports, and return the table.

        Parameters
        ----------
        X : dict of DataFrame or path
            The registers, by name.
        y : None
            Ignored.

        Returns
        -------
        DataFrame
            The interval table.
        """
        with all_or_nothing(self) as raised:
            table, (self.attrition_, self.contradictions_, self.follow_up_) = self._build(X)
            has_causes = "cause" in table.columns
            self.causes_ = table["cause"].value_counts(sort=False) if has_causes else pd.Series(dtype=int)
            self._columns_out = list(table.columns)
            record(self, (self._facts(table, list(X)),), raised)
        return self._as_output(table)

    def transform(self, X: Mapping[str, Any]) -> pd.DataFrame:
        """Build the table. Nothing is learnt in :meth:`fit`.

        Parameters
        ----------
        X : dict of DataFrame or path
            The registers, by name.

        Returns
        -------
        DataFrame
            The interval table.
        """
        return self._as_output(self._build(X)[0])

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Give the columns of the table.

        Parameters
        ----------
        input_features : None
            Ignored.

        Returns
        -------
        ndarray of str
            The names, in order.
        """
        return np.asarray(self._columns_out, dtype=object)

    def _facts(self, table: pd.DataFrame, registers: list[str]) -> facts.Cohort:
        outcomes = named_outcomes(self.outcome)
        values = {name: getattr(each, "value", each) for name, each in (self.covariates or {}).items()}
        defaults = {name: each.default for name, each in values.items() if isinstance(each, Latest)}
        first = take_rows(table, np.flatnonzero(table["start"] == 0))
        n_with_default = {
            name: int((first[name].isna() if default is None else first[name] == default).sum())
            for name, default in defaults.items()
        }
        return facts.Cohort(
            index=self.eligibility.index, outcomes=outcomes, death_is_event=not outcomes or self.death == "competes",
            treatment=self.treatment, covariates=dict(self.covariates or {}), registers=registers,
            begins_next_day=self.index_day == "baseline", horizon=self.horizon, study_end=self.study_end,
            index_years=(int(first["year"].min()), int(first["year"].max())), attrition=self.attrition_,
            follow_up=self.follow_up_, contradictions=self.contradictions_, n_with_default=n_with_default,
        )  # fmt: skip

    def _records_of(self, registers: Mapping[str, Any], wanted: Mapping[Any, Any]) -> dict[Any, tuple[Array, Array]]:
        """For each of some further outcomes, the ids and days of its records. Bare codes are those of diagnoses."""
        named = {}
        for name, given in wanted.items():
            are_records = all(isinstance(each, Records) for each in as_list(given))
            named[name] = as_list(given) if are_records else [Records("diagnoses", given)]
        linkage = self._link(registers, {}, named)
        linkage.settle(self.contradictions)
        found = {name: [linkage.select(part) for part in parts] for name, parts in named.items()}
        ids = np.asarray(linkage.ids)
        return {
            name: (np.concatenate([ids[part.person] for part in parts]), np.concatenate([part.day for part in parts]))
            for name, parts in found.items()
        }

    def _check(self) -> None:
        kinds = {"eligibility": Eligibility, "treatment": Treatment, "covariates": Mapping}
        for name, kind in kinds.items():
            given = getattr(self, name)
            if not isinstance(given, kind) and (given is not None or name == "eligibility"):
                raise ValueError(f"{name} must be of the class {kind.__name__}; got {given!r}.")
        if not all(isinstance(each, _COVARIATES) for each in (self.covariates or {}).values()):
            raise ValueError("Each of covariates must be a Flag, Count, Recent, Latest or FromParents.")
        for name in ("period_length", "horizon"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), whole=True)
        check_positive("enrolment_gap", self.enrolment_gap, whole=True, zero=True)
        check_choice("death", self.death, ["censors", "competes"])
        check_choice("index_day", self.index_day, ["follow_up", "baseline"])
        if self.study_end is None:
            raise ValueError(
                "Follow-up needs an end. Set study_end, the last day that the registers cover; after it, people "
                "would seem to live on untreated."
            )
        if self.recurrent and (self.outcome is None or self.period_length is not None):
            raise ValueError("recurrent=True needs an outcome, and period_length=None.")
        if self.outcome is not None and self.causes is not None and self.death == "censors":
            raise ValueError("causes describe deaths, but outcome is set. Remove one of them, or set death='competes'.")

    def _build(self, registers: Mapping[str, Any]) -> tuple[pd.DataFrame, tuple[Any, Any, Any]]:
        """The table; and the attrition, the contradictions and how follow-up ended."""
        self._check()
        covariates = dict(self.covariates or {})
        outcomes = named_outcomes(self.outcome)
        study_end = day_of("study_end", self.study_end)
        linkage = self._link(registers, covariates, outcomes)
        contradictions = linkage.settle(self.contradictions, self.eligibility._records())
        flow, cohort, baseline = self._choose(linkage, covariates, Coverage(self.register_starts, registers), study_end)
        endings = Endings.of(cohort, outcomes, self.recurrent, self.horizon, study_end)
        if endings.end.max() > MOST_YEARS * YEAR:
            raise ValueError(
                f"study_end={self.study_end!r} follows people for up to {endings.end.max() / YEAR:,.0f} years, and "
                f"the limit is {MOST_YEARS}. It must be the last day that the registers cover."
            )
        varying = {name: covariate for name, covariate in covariates.items() if varies(covariate)}
        exposure = self._exposure(cohort, endings.end)
        rows = self._rows(cohort, endings, exposure, varying)

        compact = per_member.is_allowed() and self.eligibility.entry != "every"
        # A user's strategy sees the times of a period table, so those keep their type.
        is_narrow = compact and self.period_length is None
        start, stop = (times.astype(np.int32) if is_narrow else times for times in (rows.start, rows.stop))
        columns = {"id": rows.spread(baseline.pop("id"), compact), "start": start, "stop": stop}
        columns |= self._event_columns(cohort, endings, rows, list(outcomes))
        if self.treatment is not None and exposure is not None:
            labels = list(self.treatment.drugs) if isinstance(self.treatment.drugs, Mapping) else None
            columns |= exposure.columns(rows, labels, self.period_length is not None)
            if self._has_gaps_in_episodes:
                columns[EPISODE_COL] = exposure.episodes(rows)
        columns |= {name: rows.spread(values, compact) for name, values in baseline.items()}
        columns |= {name: covariate._at(cohort, rows.keys, self.period_length) for name, covariate in varying.items()}
        linkage.warn_of_unmatched_codes()
        return pd.DataFrame(columns, copy=False), (flow.table(), contradictions, endings.counts(bool(outcomes)))

    @property
    def _has_gaps_in_episodes(self) -> bool:
        rules = self.treatment
        return rules is not None and bool(rules.gap) and rules.gap_exposed == "never" and self.period_length is None

    def _link(self, registers: Any, covariates: dict[str, Any], outcomes: dict[Any, list[Records]]) -> Linkage:
        entry = self.eligibility
        parts = [entry._records(), *as_list(self.treatment), *chain(*outcomes.values()), *covariates.values()]
        needed = [part.table for part in parts] + ([] if entry.exclude_types is None else ["diagnoses"])
        relatives = {each.table: as_list(each.parents) for each in covariates.values() if isinstance(each, FromParents)}
        linkage = Linkage(registers, needed, self.danish_prefix, self.enrolment_gap, relatives)
        own = [*_OWN, TRIAL_COL, TIMELINES_COL] if entry.entry == "every" else _OWN
        names = pd.Index([*own, *[EPISODE_COL] * self._has_gaps_in_episodes, *linkage.people.columns, *covariates])
        if names.has_duplicates:
            raise ValueError(
                f"Name clash: {listing(names[names.duplicated()])} would come from two of the people file, the "
                "covariates and the builder itself. Rename or drop yours."
            )
        linkage.leave_out_types(entry.exclude_types)
        return linkage

    def _choose(
        self, linkage: Linkage, covariates: dict[str, Any], coverage: Coverage, study_end: float
    ) -> tuple[Attrition, Cohort, pd.DataFrame]:
        """The attrition, the members, and a row of baseline values for each."""
        entry = self.eligibility
        drugs = (
            None if self.treatment is None else Records(self.treatment.table, list(self.treatment._lists().values()))
        )
        flow, cohort = entry._apply(linkage, drugs, coverage, study_end)
        delay = int(self.index_day == "baseline")
        if delay:
            last_day = np.minimum(linkage.stays.at(cohort.people, cohort.index)[1], linkage.death[cohort.people])
            cohort = flow.keep("Followed on the next day", cohort, np.minimum(last_day, study_end) > cohort.index)
        index_day = cohort.index
        cohort = replace(cohort, index=index_day + delay)
        cohort, baseline = entry._apply_own(flow, cohort, _baseline(cohort, index_day, covariates))
        coverage.check_look_backs(cohort, covariates)
        if entry.entry == "every":
            baseline[TRIAL_COL] = Runs(cohort.people).position().astype(np.int32)
            baseline[TIMELINES_COL] = constant_column([TRIAL_COL], len(baseline))
        return flow, cohort, baseline

    def _exposure(self, cohort: Cohort, end: Array) -> Exposure | None:
        treatment = self.treatment
        if treatment is None:
            return None
        linkage = cohort.linkage
        name = treatment.table
        records = linkage.records[name]
        is_member = np.zeros(len(linkage.ids), bool)
        is_member[cohort.people] = True
        with naming(name):
            lists = treatment._lists(self.danish_prefix)
            # Only the members' records are checked, so a fault in anyone else's stops nothing.
            spells = treatment._spells(linkage.frames[name], records, is_member, linkage.codes(name), lists)
        # The treatment has reported its own.
        for codes in lists.values():
            for item in codes._items:
                linkage.unmatched.pop((name, str(item)), None)
        return Exposure(spells, cohort, end)

    def _rows(self, cohort: Cohort, endings: Endings, exposure: Exposure | None, varying: dict[str, Any]) -> Rows:
        if self.period_length is not None:
            setting = f"period_length={self.period_length}, up to study_end={self.study_end!r},"
            check_rows(setting, endings.end / self.period_length)
            return Rows.periods(endings.end, self.period_length)
        changes = [keys for covariate in varying.values() for keys in covariate._changes(cohort)]
        return Rows.cut_at(endings.end, [endings.events, *changes, *(exposure.cuts if exposure else [])])

    def _event_columns(self, cohort: Cohort, endings: Endings, rows: Rows, outcomes: list[Any]) -> dict[str, Any]:
        """``event``, ``cause`` if there are causes, and ``lost``."""
        last_row = np.flatnonzero(rows.is_last)
        cause = np.full(len(rows.member), -1, np.int16)
        cause[np.searchsorted(rows.keys, endings.events) - 1] = endings.cause
        has_outcome = cause >= 0
        died = np.zeros(len(cause), bool)
        died[last_row[endings.ended_by(DEATH)]] = True
        died &= ~has_outcome
        lost = np.zeros(len(cause), np.int8)
        lost[last_row[endings.ended_by(EMIGRATION)]] = 1
        death_is_event = not outcomes or self.death == "competes"
        event = (has_outcome | (died & death_is_event)).astype(np.int8)
        if not outcomes and self.causes is None:
            return {"event": event, "lost": lost}

        of_death = pd.Categorical([DEATH] * int(died.sum()), [DEATH])
        if self.causes is not None:
            of_death = cohort.linkage.causes_of_death(cohort.people[rows.member[died]], died[died], self.causes)
        shared = set(outcomes) & set(of_death.categories)
        if shared:
            raise ValueError(f"{listing(shared)} names both an outcome and a cause of death. Rename one.")
        cause[died] = len(outcomes) + of_death.codes
        return {
            "event": event,
            "cause": pd.Categorical.from_codes(cause, [*outcomes, *of_death.categories]),
            "lost": lost,
        }


def _baseline(cohort: Cohort, index_day: Array, covariates: Mapping[str, Any]) -> pd.DataFrame:
    people = take_rows(cohort.linkage.people, cohort.people)
    dates = pd.DatetimeIndex(as_dates(index_day))
    columns = {name: people[name].array for name in people if name != "birth"}
    columns["index_date"] = dates
    columns["age"] = (index_day - cohort.linkage.birth[cohort.people]) / YEAR
    columns["year"] = dates.year.astype(np.int16)
    columns["calendar_time"] = decimal_year(index_day)
    return pd.DataFrame(
        columns | {name: each._at_baseline(cohort) for name, each in covariates.items() if not varies(each)}
    )
