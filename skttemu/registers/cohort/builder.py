"""From raw registers to a period or interval table."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from skttemu._common.arguments import check_positive, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.limits import MOST_YEARS, check_rows
from skttemu._common.types import Array
from skttemu._table.columns import SWITCH_COL
from skttemu._table.dates import YEAR, as_dates, day_of, decimal_year, time_keys
from skttemu._table.frames import take_rows

from ._follow_up import Exposure, Rows
from ._linkage import Linkage, naming
from .covariates import Cohort, Count, Flag, Latest, Recent, varies
from .eligibility import Eligibility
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
_ENDS = ["outcome", "death", "emigration", "horizon", "study end"]


class CohortBuilder(TransformerMixin, BaseEstimator):
    r"""Turn a dict of registers into a period table, or an interval table, in days.

    The index date is day 1, the interval (0, 1], so a dispensing or death on it is kept. Follow-up ends with
    the day of death or emigration, the horizon or the study's last day. ``lost`` marks an emigration. Each row
    has the people file's columns, the ``index_date``, and at that date ``age``, ``year`` and ``calendar_time``.

    The registers are ``people`` (``id``, ``birth``), ``deaths`` (``id``, ``date``, ``code``), optionally
    ``migrations`` (``id``, ``date``, and ``direction``: "in" or "out"), and any others with ``id``, ``date`` and
    perhaps ``code``. Columns ``death``, ``cause``, ``immigration`` and ``emigration`` of ``people`` may replace
    the two tables.

    With index date :math:`d_0`, a calendar day :math:`d` is the interval

    .. math:: (d - d_0,\ d - d_0 + 1] .

    Parameters
    ----------
    eligibility : Eligibility
        Who enters, and when.
    treatment : Treatment, optional
        The drugs and the rules for their episodes.
    covariates : dict, optional
        By column name, a :class:`Flag`, :class:`Count`, :class:`Recent` or :class:`Latest`.
    causes : dict, optional
        Code lists by cause of death; the first that matches counts. The rest are "unmatched", with a warning.
    outcome : Records, optional
        The event, in place of death, which then censors. Records on one day are one event.
    recurrent : bool
        Follow people beyond their first outcome. It needs ``period_length=None``.
    period_length : int or None
        The days in a period. None gives a new row wherever treatment or a covariate changes.
    horizon : int, optional
        The longest follow-up, in days.
    study_end : date
        The last day that the registers cover. It must be given.
    contradictions : {"raise", "drop_records", "drop_people"} or dict
        What to do about them. A dict chooses for each of ``repeated``, ``unknown_id``, ``before_birth``,
        ``after_death`` and ``death_before_index``.
    danish_prefix : bool
        Read ``DF90`` as ``F90``.

    Attributes
    ----------
    attrition_ : DataFrame
        For each ``criterion``, the people ``excluded`` and ``remaining``.
    contradictions_ : DataFrame
        By ``kind`` and ``table``: counts, example ids and the action taken.
    follow_up_ : Series
        How many people's follow-up ended in each way.
    causes_ : Series
        The deaths by cause, the unmatched included.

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

    def __init__(
        self,
        eligibility: Eligibility,
        *,
        treatment: Treatment | None = None,
        covariates: Mapping[str, Flag | Count | Recent | Latest] | None = None,
        causes: Mapping[Any, Any] | None = None,
        outcome: Records | None = None,
        recurrent: bool = False,
        period_length: int | None = 30,
        horizon: int | None = None,
        study_end: Any = None,
        contradictions: str | Mapping[str, str] = "raise",
        danish_prefix: bool = False,
    ) -> None:
        self.eligibility = eligibility
        self.treatment = treatment
        self.covariates = covariates
        self.causes = causes
        self.outcome = outcome
        self.recurrent = recurrent
        self.period_length = period_length
        self.horizon = horizon
        self.study_end = study_end
        self.contradictions = contradictions
        self.danish_prefix = danish_prefix

    def fit(self, X: Mapping[str, Any], y: Any = None) -> Self:
        """Build the table, and keep the reports.

        Parameters
        ----------
        X : dict of DataFrame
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
        X : dict of DataFrame
            The registers, by name.
        y : None
            Ignored.

        Returns
        -------
        DataFrame
            The interval table.
        """
        table, (self.attrition_, self.contradictions_, self.follow_up_) = self._build(X)
        self.causes_ = table["cause"].value_counts(sort=False) if self.causes is not None else pd.Series(dtype=int)
        self._columns_out = list(table.columns)
        return table

    def transform(self, X: Mapping[str, Any]) -> pd.DataFrame:
        """Build the table. Nothing is learnt in :meth:`fit`.

        Parameters
        ----------
        X : dict of DataFrame
            The registers, by name.

        Returns
        -------
        DataFrame
            The interval table.
        """
        return self._build(X)[0]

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

    def _check(self) -> None:
        kinds = {"eligibility": Eligibility, "treatment": Treatment, "outcome": Records, "covariates": Mapping}
        for name, kind in kinds.items():
            if not isinstance(given := getattr(self, name), kind) and (given is not None or name == "eligibility"):
                raise ValueError(f"{name} must be of the class {kind.__name__}; got {given!r}.")
        if not all(isinstance(each, (Flag, Count, Recent, Latest)) for each in (self.covariates or {}).values()):
            raise ValueError("Each of covariates must be a Flag, Count, Recent or Latest.")
        for name in ("period_length", "horizon"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), whole=True)
        if self.study_end is None:
            raise ValueError(
                "Follow-up needs an end. Set study_end, the last day that the registers cover; after it, people "
                "would seem to live on untreated."
            )
        if self.recurrent and (self.outcome is None or self.period_length is not None):
            raise ValueError("recurrent=True needs an outcome, and period_length=None.")
        if self.outcome is not None and self.causes is not None:
            raise ValueError("causes describe deaths, but outcome is set. Remove one of them.")

    def _build(self, registers: Mapping[str, Any]) -> tuple[pd.DataFrame, tuple[Any, Any, Any]]:
        self._check()
        covariates = dict(self.covariates or {})
        entry = self.eligibility
        needed = [part.table for part in (entry._records(), self.treatment, self.outcome, *covariates.values()) if part]
        linkage = Linkage(registers, needed + ["diagnoses"] * (entry.exclude_types is not None), self.danish_prefix)
        names = pd.Index([*_OWN, *linkage.people.columns, *covariates])
        if names.has_duplicates:
            raise ValueError(
                f"Name clash: {listing(names[names.duplicated()])} would come from two of the people file, the "
                "covariates and the builder itself. Rename or drop yours."
            )
        linkage.leave_out_types(entry.exclude_types)
        report = linkage.settle(self.contradictions, entry._records())
        study_end = day_of("study_end", self.study_end)
        drugs = (
            None if self.treatment is None else Records(self.treatment.table, list(self.treatment._lists().values()))
        )
        flow, index, leaves = entry._apply(linkage, drugs, study_end)
        baseline = entry._apply_own(flow, _baseline(Cohort(linkage, flow.people, index[flow.people]), covariates))
        cohort = Cohort(linkage, flow.people, index[flow.people])

        end, reason, events = self._ends(cohort, leaves[cohort.people], study_end)
        if end.max() > MOST_YEARS * YEAR:
            raise ValueError(
                f"study_end={self.study_end!r} follows people for up to {end.max() / YEAR:,.0f} years, and "
                f"the limit is {MOST_YEARS}. It must be the last day that the registers cover."
            )
        varying = {name: covariate for name, covariate in covariates.items() if varies(covariate)}
        exposure, rows = self._rows(cohort, end, events, varying)
        columns: dict[str, Any] = {"start": rows.start, "stop": rows.stop}
        columns["event"] = np.isin(time_keys(rows.member, rows.stop), events).astype(np.int8)
        if self.causes is not None:
            columns["cause"] = linkage.causes_of_death(cohort.people[rows.member], columns["event"] == 1, self.causes)
        columns["lost"] = (rows.is_last & (reason == _ENDS.index("emigration"))[rows.member]).astype(np.int8)
        if self.treatment is not None and exposure is not None:
            labels = list(self.treatment.drugs) if isinstance(self.treatment.drugs, Mapping) else None
            columns |= exposure.columns(rows, labels, self.period_length is not None)
        columns |= {name: baseline[name].array.take(rows.member) for name in baseline}
        columns |= {name: covariate._at(cohort, rows.keys, self.period_length) for name, covariate in varying.items()}
        if linkage.unmatched:
            warn(f"No record has the codes {'; '.join(linkage.unmatched)}. Check for a typing error.", DataWarning)
        ended = pd.Series(np.bincount(reason, minlength=len(_ENDS)), _ENDS, name="people")[int(self.outcome is None) :]
        return pd.DataFrame({"id": columns.pop("id"), **columns}), (flow.table(), report, ended)

    def _ends(self, cohort: Cohort, leaves: Array, study_end: float) -> tuple[Array, Array, Array]:
        """Each member's days of follow-up and why they end, and the time keys of the events."""
        size = len(cohort.people)
        last = [
            np.inf,
            cohort.linkage.death[cohort.people],
            leaves,
            cohort.index + (self.horizon or np.inf) - 1,
            study_end,
        ]
        ends = np.array([day - cohort.index + 1 for day in last])
        if self.outcome is not None:
            found = cohort.records(self.outcome)
            found = found[(found.day >= 0) & (found.day < ends.min(axis=0)[found.person])]
            events = np.unique(time_keys(found.person, found.day + 1))
            if not self.recurrent:
                ends[0] = found.first_days(size) + 1
            elif len(events) < len(found.day):
                warn(
                    f"{len(found.day) - len(events)} outcome records share their day with another, "
                    "and are one event with it.",
                    DataWarning,
                )
        end = ends.min(axis=0).astype(np.int64)
        reason = ends.argmin(axis=0)
        if not self.recurrent:
            events = time_keys(np.arange(size), end)[
                reason == _ENDS.index("death" if self.outcome is None else "outcome")
            ]
        return end, reason, events

    def _rows(self, cohort: Cohort, end: Array, events: Array, varying: dict[str, Any]) -> tuple[Exposure | None, Rows]:
        exposure = None
        linkage = cohort.linkage
        if (treatment := self.treatment) is not None:
            name = treatment.table
            # Only the members' records are checked, so a fault in anyone else's stops nothing.
            records = linkage.records[name][cohort.member[linkage.records[name].person] >= 0]
            codes = linkage.codes(name)
            spells = naming(name, lambda: treatment._spells(linkage.frames[name], records, codes))
            exposure = Exposure(spells, cohort, end)
        if self.period_length is not None:
            check_rows(
                f"period_length={self.period_length}, up to study_end={self.study_end!r},", end / self.period_length
            )
            return exposure, Rows.periods(end, self.period_length)
        changes = [keys for covariate in varying.values() for keys in covariate._changes(cohort, None)]
        return exposure, Rows.cut_at(end, [events, *changes, *(exposure.cuts if exposure else [])])


def _baseline(cohort: Cohort, covariates: Mapping[str, Any]) -> pd.DataFrame:
    people = take_rows(cohort.linkage.people, cohort.people)
    dates = pd.DatetimeIndex(as_dates(cohort.index))
    columns = {name: people[name].array for name in people if name != "birth"}
    columns |= {"index_date": dates, "age": (cohort.index - cohort.linkage.birth[cohort.people]) / YEAR}
    columns |= {"year": dates.year.astype(np.int16), "calendar_time": decimal_year(cohort.index)}
    return pd.DataFrame(
        columns | {name: each._at_baseline(cohort) for name, each in covariates.items() if not varies(each)}
    )
