"""Treatment episodes from dispensings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.arguments import check_choice, check_positive, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.dates import as_dates, days, time_keys
from skttemu._table.table import Table
from skttemu.registers.codes import CodeList, code_lists, first_match, tidy_codes

from ._kernels import supply_ends
from ._linkage import Dated


@dataclass
class Spells:
    """Days `start` to `end` - 1 on one drug, in order of person and time. Drugs count from 1."""

    person: Array
    drug: Array
    start: Array
    end: Array
    opens_episode: Array


class Treatment(BaseEstimator):
    """The rules that turn dispensings into days on treatment.

    A dispensing covers its own day and those that follow. A switch ends the earlier drug on the day before,
    and what is left of it is discarded.

    Parameters
    ----------
    drugs : dict or code list
        Code lists by drug name; or one list, which makes treatment 0/1. Of different drugs dispensed on one
        day, the first named counts, with a warning.
    supply : str, int or None
        The column of days supplied, in which fractions are rounded up; or a fixed number of days; or None, for
        episodes that run between dispensings at most ``gap`` days apart.
    gap : int
        The most days without supply that do not end an episode.
    gap_exposed : {"if_refilled", "always", "never"}
        Required with a gap. Its days are treated if a dispensing ends it, **which looks at the future**; or after
        every supply, refilled or not; or not at all.
    stockpile : bool or int
        Whether an early refill of the same drug adds to what is left; or the most days that may be carried.
    same_day : {"longest", "sum"}
        The supply of several dispensings of one drug on one day: taken together, or one after another.
    table : str
        The register's name.

    Examples
    --------
    >>> import pandas as pd
    >>> from skttemu.registers import Treatment
    >>> rows = pd.DataFrame({"id": 1, "code": "N06BA04", "date": ["2010-01-01", "2010-01-21"], "days": 30})
    >>> Treatment({"methylphenidate": "N06BA04"}, stockpile=True).episodes(rows)
       id  episode             drug  first_day   last_day
    0   1        1  methylphenidate 2010-01-01 2010-03-01
    """

    def __init__(
        self,
        drugs: Any,
        *,
        supply: str | int | None = "days",
        gap: int = 0,
        gap_exposed: str | None = None,
        stockpile: bool | int = False,
        same_day: str = "longest",
        table: str = "dispensings",
    ) -> None:
        self.drugs = drugs
        self.supply = supply
        self.gap = gap
        self.gap_exposed = gap_exposed
        self.stockpile = stockpile
        self.same_day = same_day
        self.table = table

    def episodes(self, dispensings: Any) -> pd.DataFrame:
        """Show the spells of treatment that these rules give.

        Parameters
        ----------
        dispensings : DataFrame
            With ``id``, ``date``, ``code`` and the columns of the supply.

        Returns
        -------
        DataFrame
            A row for each unbroken spell on one drug. Spells joined by a switch or a gap share their ``episode``.
        """
        table = Table(dispensings)
        table.column("id")
        records = Dated(table.person, days(table, "date"), np.arange(len(table)))
        spells = self._spells(table.frame, records, tidy_codes(table.column("code")))
        episode = Runs(spells.person).sum_before(spells.opens_episode * 1) + spells.opens_episode
        drug = pd.Categorical.from_codes(spells.drug - 1, list(self._lists()))
        columns = {"id": table.people.take(spells.person), "episode": episode, "drug": drug}
        return pd.DataFrame(columns | {"first_day": as_dates(spells.start), "last_day": as_dates(spells.end - 1)})

    def _lists(self) -> dict[Any, CodeList]:
        return code_lists(self.drugs if isinstance(self.drugs, Mapping) else {1: self.drugs}, False, "drugs")

    def _check(self) -> None:
        check_positive("gap", self.gap, whole=True, zero=True)
        check_choice("same_day", self.same_day, ["longest", "sum"])
        if not isinstance(self.stockpile, bool):
            check_positive("stockpile", self.stockpile, whole=True, zero=True)
        if self.gap and self.gap_exposed is None:
            raise ValueError(
                "Say whether a gap counts as treated: set gap_exposed to 'if_refilled', 'always' or 'never'."
            )
        if self.gap_exposed is not None:
            check_choice("gap_exposed", self.gap_exposed, ["if_refilled", "always", "never"])
        if self.supply is None and not self.gap:
            raise ValueError("With supply=None, set gap: the most days between the dispensings of one episode.")

    def _supply(self, table: Table, rows: Array) -> Array:
        if not isinstance(self.supply, str):
            check_positive("supply", 1 if self.supply is None else self.supply, whole=True)
            return np.full(len(rows), float(self.supply or 1))
        supply = table.numbers(self.supply, missing=True)[rows]
        remedy = "Fill it in, net out returned packs, or give supply= a fixed number of days."
        table.reject(~(supply > 0), self.supply, "a supply that is missing, zero or negative", remedy, rows)
        return np.ceil(supply)

    def _spells(self, frame: pd.DataFrame, records: Dated, codes: pd.Categorical) -> Spells:
        self._check()
        drug = first_match(codes, self._lists())[records.rows] + 1
        records = records[drug > 0]
        drug = drug[drug > 0]
        if not len(drug):
            warn(f"Nobody is treated: no dispensing has any of the codes {self.drugs!r}.", DataWarning)
            return Spells(records.person, drug, records.day, records.day, drug > 0)
        if unused := [name for name, own in self._lists().items() if not own._covers(codes.categories).any()]:
            warn(f"No dispensing has the codes of {listing(unused)}. Check for a typing error.", DataWarning)
        order = np.lexsort((drug, records.day, records.person))
        records = records[order]
        drug = drug[order]
        dates = Runs(time_keys(records.person, records.day))
        other = drug != dates.spread(drug[dates.first])
        if count := int(np.logical_or.reduceat(other, dates.first).sum()):
            warn(f"On {count} days a person gets different drugs; the one named first in drugs counts.", DataWarning)
        combine = np.add if self.same_day == "sum" and self.supply is not None else np.maximum
        supply = combine.reduceat(self._supply(Table(frame), records.rows) * ~other, dates.first)
        person = records.person[dates.first]
        day = records.day[dates.first]
        drug = drug[dates.first]

        end = supply_ends(person, drug, day, supply, np.inf if self.stockpile is True else float(self.stockpile))
        runs = Runs(person)
        gap = self.gap - (self.supply is None)
        following = np.where(runs.is_last, np.inf, np.roll(day, -1))
        refilled = following - end <= gap
        if self.gap_exposed == "always":
            end += gap
        end = np.where(refilled & (self.gap_exposed == "if_refilled"), following, np.minimum(end, following))
        first = np.flatnonzero(runs.is_first | (np.roll(end, 1) < day) | (np.roll(drug, 1) != drug))
        last = np.append(first[1:], len(day)) - 1
        return Spells(person[first], drug[first], day[first], end[last], ~np.roll(refilled, 1)[first])
