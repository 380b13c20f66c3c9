"""Treatment episodes from dispensings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skttemu._common.arguments import check_choice, check_positive, listing
from skttemu._common.exceptions import DataWarning, warn
from skttemu._common.indexing import look_up
from skttemu._common.runs import Runs
from skttemu._common.types import Array
from skttemu._table.dates import as_dates, days
from skttemu._table.table import Table
from skttemu.registers.codes import CodeCells, CodeList, Hierarchy, code_lists, first_match

from ._dated import Dated
from ._kernels import supply_ends
from .supply import SupplyRules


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
    supply : str, int, Supply, dict or None
        The column of days supplied; a fixed number of days; a :class:`Supply`; or a dict of those by drug. Fractions
        of a day are rounded up. None gives episodes that run between dispensings at most ``gap`` days apart.
    fallback : int or dict, optional
        The days to give a dispensing whose supply is zero or missing, for all drugs or by drug. A warning counts
        them. Without it they are an error.
    longest_supply : int, optional
        A supply above this, such as 999 for unknown, counts as missing.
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
        supply: Any = "days",
        fallback: int | Mapping[Any, int] | None = None,
        longest_supply: int | None = None,
        gap: int = 0,
        gap_exposed: str | None = None,
        stockpile: bool | int = False,
        same_day: str = "longest",
        table: str = "dispensings",
    ) -> None:
        self.drugs = drugs
        self.supply = supply
        self.fallback = fallback
        self.longest_supply = longest_supply
        self.gap = gap
        self.gap_exposed = gap_exposed
        self.stockpile = stockpile
        self.same_day = same_day
        self.table = table

    def episodes(self, dispensings: Any) -> pd.DataFrame:
        """Show the spells of treatment that these rules give.

        Parameters
        ----------
        dispensings : DataFrame, or the dict of registers
            With ``id``, ``date``, ``code`` and the columns of the supply.

        Returns
        -------
        DataFrame
            A row for each unbroken spell on one drug. Spells joined by a switch or a gap share their ``episode``.
        """
        are_registers = isinstance(dispensings, Mapping)
        table = Table(dispensings[self.table] if are_registers else dispensings)
        codes = CodeCells(table.column("code"), Hierarchy.among(dispensings) if are_registers else None)
        table.column("id")
        records = Dated(table.person, days(table, "date"), np.arange(len(table)))
        everyone = np.ones(len(table.people), bool)
        spells = self._spells(table.frame, records.in_order(), everyone, codes, self._lists())
        episode = Runs(spells.person).sum_before(spells.opens_episode * 1) + spells.opens_episode
        drug = pd.Categorical.from_codes(spells.drug - 1, list(self._lists()))
        columns = {"id": table.people.take(spells.person), "episode": episode, "drug": drug}
        return pd.DataFrame(columns | {"first_day": as_dates(spells.start), "last_day": as_dates(spells.end - 1)})

    def _lists(self, danish_prefix: bool = False) -> dict[Any, CodeList]:
        return code_lists(self.drugs if isinstance(self.drugs, Mapping) else {1: self.drugs}, danish_prefix, "drugs")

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

    def _supply_rules(self) -> SupplyRules:
        drugs = list(self._lists())

        def by_drug(name: str, given: Any, needs_all: bool) -> list[Any]:
            if not isinstance(given, Mapping):
                return [given] * len(drugs)
            if set(given) - set(drugs) or (needs_all and (set(drugs) - set(given) or None in given.values())):
                raise ValueError(
                    f"{name} names {listing(given)}, but the drugs are {listing(drugs)}. Give each its rule."
                )
            return [given.get(drug) for drug in drugs]

        fallback = by_drug("fallback", self.fallback, needs_all=False)
        for name, value in [("longest_supply", self.longest_supply), *(("fallback", each) for each in fallback)]:
            if value is not None:
                check_positive(name, value, whole=True)
        return SupplyRules(by_drug("supply", self.supply, needs_all=True), fallback, self.longest_supply)

    def _spells(
        self, frame: pd.DataFrame, records: Dated, is_wanted: Array, codes: CodeCells, lists: dict[Any, CodeList]
    ) -> Spells:
        """Those of the people who are wanted. `records` are in order of person and day."""
        self._check()
        rules = self._supply_rules()
        drug = look_up((first_match(codes, lists) + 1).astype(np.int16), records.rows)
        chosen = (drug > 0) & look_up(is_wanted, records.person)
        if not chosen.any():
            warn(f"Nobody is treated: no dispensing has any of the codes {self.drugs!r}.", DataWarning)
            return Spells(records.person[:0], drug[:0], records.day[:0], records.day[:0], np.zeros(0, bool))
        _check_drugs_occur(codes, lists)
        person, day, drug, supply = self._by_day(rules, Table(frame), *_in_order_of_drug(records, drug, chosen))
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

    def _by_day(
        self, rules: SupplyRules, table: Table, records: Dated, drug: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The person, day, drug and supply of each day on which someone gets any."""
        dates = Runs(records.keys())
        other = drug != dates.spread(drug[dates.first])
        count = int(np.logical_or.reduceat(other, dates.first).sum())
        if count:
            warn(f"On {count} days a person gets different drugs; the one named first in drugs counts.", DataWarning)
        combine = np.add if self.same_day == "sum" and self.supply is not None else np.maximum
        supply = combine.reduceat(rules.days(table, records, drug) * ~other, dates.first)
        return records.person[dates.first], records.day[dates.first], drug[dates.first], supply


def _in_order_of_drug(records: Dated, drug: Array, chosen: Array) -> tuple[Dated, Array]:
    """The chosen records and their drugs. Of one day's drugs, the first named comes first."""
    rows = np.flatnonzero(chosen)
    records, drug = records[rows], drug[rows]
    keys = records.keys() * (int(drug.max()) + 1) + drug
    if (keys[1:] >= keys[:-1]).all():
        return records, drug
    order = np.argsort(keys, kind="stable")
    return records[order], drug[order]


def _check_drugs_occur(codes: CodeCells, lists: dict[Any, CodeList]) -> None:
    unmatched = {name: own._unmatched(codes) for name, own in lists.items()}
    whole = [name for name, items in unmatched.items() if len(items) == len(lists[name]._items)]
    if whole:
        warn(f"No dispensing has the codes of {listing(whole)}. Check for a typing error.", DataWarning)
    parts = [item for name, items in unmatched.items() if name not in whole for item in items]
    if parts:
        warn(f"No dispensing has the codes {', '.join(parts)}. Check for a typing error.", DataWarning)
