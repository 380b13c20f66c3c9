"""Simulated cohorts that are as lumpy as real registers, their exact risks, and three analyses of them.

Each day, in this order, sickness may come or go, treatment may start, be refilled or end, the person may die, and they
may be lost. The frail and the sick start sooner, give up sooner, die sooner and are lost sooner, and treatment keeps
sickness away. So `frail * sick` holds every confounder. validation.py runs the grid, and the tests run a part of it.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import CohortBuilder, Eligibility, Latest, Treatment

DAYS, GRACE, PERIOD = 360, 90, 30
TRIAL_STARTS, TRIAL_DAYS = range(0, 120, PERIOD), 240  # of the sequential trials
FRAIL_SHARE = 0.35
FIRST_INDEX_DATE = np.datetime64("2014-01-01")
CODES = {"A": "C10AA01", "B": "C10AA05"}
EFFECTS = np.array([1.0, 0.6, 0.85])  # on the outcome: of no drug, A and B
AFTER_STOPPING = 2.5


@dataclass(frozen=True)
class World:
    supplies: tuple[int, ...] = (90,)  # each person has one of these for every fill. With 1, stopping is smooth.
    first_supply: int | None = None  # if the first fill is another length
    gap: int = 0  # the days for which a drug still acts after its supply
    on_day_one: float = 0.25  # the share of the fittest who start then
    visits_every: int | None = None  # if people start at visits alone
    early: float = 1.0  # it multiplies the odds of giving up in the first 90 days of treatment
    smooth_loss: float = 0.0  # a day, among the fittest
    loss_day: int | None = None  # a day of follow-up on which many are lost
    loss_at_new_year: bool = False
    other_deaths: float = 0.0  # a day, among the fittest. Treatment triples them.
    drugs: str = "A"
    timing: str = "natural"
    formula: str = "frail * sick"

    def falls_ill(self, day, frail, sick, drug):
        if day == 0:
            return 0.2 + 0.15 * frail + 0 * sick
        return np.where(sick, 0.99, 0.003 * 1.8**frail * 0.5 ** (drug > 0))

    def starts(self, day, frail, sick):
        """With either drug."""
        unfit = 0.4 * frail + 0.8 * sick
        if self.visits_every:
            return expit(-2.5 + self.visits_every / 90 + unfit) * (day % self.visits_every == 0)
        return expit(unfit + math.log(self.on_day_one / (1 - self.on_day_one))) if day == 0 else 0.0025 * np.exp(unfit)

    def share_of_b(self, frail):
        return (0.3 + 0.3 * frail) * ("B" in self.drugs)

    def gives_up(self, frail, sick, supply, days_treated):
        """At a refill. Over 90 days, 14% of the fittest do and 48% of the least fit, whatever the supply."""
        in_90_days = expit(-1.8 + 0.7 * frail + 1.0 * sick + math.log(self.early) * (days_treated <= 90))
        return 1 - (1 - in_90_days) ** (supply / 90)

    def dies(self, frail, sick, drug, has_stopped=False):
        """Of the outcome, and of other causes."""
        outcome = 0.0003 * 2.5**frail * 3.0**sick * np.where(has_stopped, AFTER_STOPPING, EFFECTS[drug])
        return outcome, self.other_deaths * 4.0**frail * 2.0**sick * 3.0 ** (drug > 0)

    def is_lost(self, day, frail, sick, is_new_years_eve):
        at_once = (day + 1 == self.loss_day) + self.loss_at_new_year * is_new_years_eve
        return self.smooth_loss * 2.5**frail * 2.0**sick + at_once * expit(-2.0 + 1.2 * frail + 0.9 * sick)

    @property
    def stay_on(self):
        """Where nobody can stop within grace, the two are one strategy, and the default is tried."""
        return (
            "after_grace"
            if min([self.first_supply] if self.first_supply else self.supplies) + self.gap >= GRACE
            else "from_start"
        )


WORLDS = {
    "smooth": World(supplies=(1,)),
    "90-day fills": World(),
    "30-day fills": World(supplies=(30,)),
    "30-day fills after one of 90": World(supplies=(30,), first_supply=90),
    "100-day fills and a gap": World(supplies=(100,), gap=15),
    "60-day fills and a gap": World(supplies=(60,), gap=7),
    "fills of 30 to 100 days": World(supplies=(30, 60, 90, 100)),
    "most start on day 1": World(on_day_one=0.5, timing="uniform"),
    "staggered starts": World(on_day_one=0.0025),
    "monthly visits": World(supplies=(30,), visits_every=30),
    "visits every 45 days": World(visits_every=45, timing="uniform"),
    "many give up at a first refill": World(early=4),
    "many give up in the first months": World(supplies=(1,), early=4, formula="frail * sick + C(start)"),
    "smooth loss": World(smooth_loss=0.0004),
    "loss on day 200": World(loss_day=200),
    "loss on 31 December": World(loss_at_new_year=True),
    "competing deaths": World(other_deaths=0.00015),
    "two drugs": World(drugs="AB"),
}
MAIN_WORLDS = ["90-day fills", "monthly visits", "loss on 31 December", "competing deaths"]
DESIGNS = ["cloning", "sequential", "doubly robust"]


def _is_new_years_eve(dates):
    return (dates + 1).astype("datetime64[Y]") != dates.astype("datetime64[Y]")


def simulate(world, n_people, seed):
    """The dated rows, and the same cohort as raw registers."""
    rng = np.random.default_rng(seed)
    frail = (rng.random(n_people) < FRAIL_SHARE).astype(int)
    index_date = FIRST_INDEX_DATE + rng.integers(4 * 365, size=n_people)
    day_of_new_year = np.zeros(n_people, int)
    if world.loss_at_new_year:
        day_of_new_year = ((index_date.astype("datetime64[Y]") + 1).astype("datetime64[D]") - index_date).astype(int)
    supply = rng.choice(world.supplies, n_people)
    sick, drug, fate = np.zeros((3, n_people), int)  # fates 1 and 2 are deaths, and 3 is loss
    began, runs_out = np.full((2, n_people), -1)
    end = np.full(n_people, DAYS)
    every = np.ix_(range(2), range(2), range(3), range(2))  # frail, sick, drug and has stopped
    deaths = np.cumsum(np.broadcast_arrays(*world.dies(*every)), axis=0)
    changes, fills = [], []
    for day in range(DAYS):
        luck = rng.random((4, n_people), np.float32)
        falls_ill = np.broadcast_to(world.falls_ill(day, *every[:3]), (2, 2, 3, 1))
        now_sick = (luck[0] < falls_ill[frail, sick, drug, 0]).astype(int)
        chance = world.starts(day, *every[:2])[frail, now_sick, 0, 0]
        starting = np.flatnonzero((began < 0) & (luck[1] < chance) & (fate == 0))
        due = np.flatnonzero((runs_out == day) & (fate == 0))
        refilling = due[luck[1, due] >= world.gives_up(frail[due], now_sick[due], supply[due], day - began[due])]

        now_drug = drug.copy()
        now_drug[starting] = 1 + (luck[1, starting] < chance[starting] * world.share_of_b(frail[starting]))
        began[starting] = day
        runs_out[starting] = day + (world.first_supply or supply[starting])
        runs_out[refilling] = day + supply[refilling]
        filled = np.append(starting, refilling)
        fills.append(np.column_stack([filled, np.full(len(filled), day), runs_out[filled] - day, now_drug[filled]]))
        now_drug[runs_out + world.gap <= day] = 0

        who = np.flatnonzero(((now_sick != sick) | (now_drug != drug) | (day == 0)) & (fate == 0))
        sick, drug = now_sick, now_drug
        changes.append(np.column_stack([who, np.full(len(who), day), drug[who], sick[who]]))
        few = np.flatnonzero((luck[2] < deaths.max()) & (fate == 0))
        limits = deaths[:, frail[few], sick[few], drug[few], 1 * ((began[few] >= 0) & (drug[few] == 0))]
        fate[few] = (1 + (luck[2, few] >= limits).sum(axis=0)) % 3
        if world.smooth_loss or world.loss_day or world.loss_at_new_year:
            fate[(luck[3] < world.is_lost(day, frail, sick, day + 1 == day_of_new_year)) & (fate == 0)] = 3
        end[(fate > 0) & (end > day)] = day + 1

    changed = np.concatenate(changes)
    ids, start, drug, sick = changed[np.argsort(changed[:, 0], kind="stable")].T
    is_last = ids != np.roll(ids, -1)
    ending = fate[ids] * is_last
    rows = pd.DataFrame({"id": ids, "start": start, "stop": np.where(is_last, end[ids], np.roll(start, -1))}).assign(
        treatment=pd.Categorical.from_codes(drug - 1, list(CODES)),
        event=1 * np.isin(ending, [1, 2]),
        cause=pd.Categorical.from_codes(np.array([-1, 0, 1, -1])[ending], ["outcome", "other"]),
        lost=1 * (ending == 3),
        frail=frail[ids],
        sick=sick,
        index_date=index_date[ids],
    )
    return rows, _registers(rows, np.concatenate(fills))


def _registers(rows, fills):
    first, last = rows.drop_duplicates("id"), rows.drop_duplicates("id", keep="last")
    index_date = first["index_date"].to_numpy().astype("datetime64[D]")

    def records(ids, day, **columns):
        return pd.DataFrame({"id": np.asarray(ids), "date": index_date[ids] + np.asarray(day), **columns})

    dead = last[last["event"] == 1]
    last_day = np.where(last["lost"], index_date + last["stop"].to_numpy() - 1, np.datetime64("2020-12-31"))
    return {
        "people": first[["id", "frail"]].assign(birth="1945-06-01"),
        "diagnoses": records(first["id"], 0, code="I25"),
        "dispensings": records(*fills.T[:2], days=fills[:, 2], code=np.array(list(CODES.values()))[fills[:, 3] - 1]),
        # A result counts from the day after its own.
        "labs": records(rows["id"], rows["start"] - 1, value=rows["sick"].to_numpy()),
        "deaths": records(dead["id"], dead["stop"] - 1, code=np.where(dead["cause"] == "outcome", "I21", "C34")),
        "enrolment": pd.DataFrame({"id": first["id"].to_numpy(), "start": "2010-01-01", "end": last_day}),
    }


def builder(world):
    return CohortBuilder(
        Eligibility("I25"),
        treatment=Treatment({drug: CODES[drug] for drug in world.drugs}, gap=world.gap, gap_exposed="always"),
        covariates={"sick": Latest("labs")},
        causes={"outcome": "I21", "other": "C34"} if world.other_deaths else {"outcome": "I21"},
        period_length=None,
        horizon=DAYS,
        study_end="2020-12-31",
    )


def analysis(world, design, raw=False):
    """The Pipeline of "cloning", "sequential" or "doubly robust", for dated rows or for `raw` registers."""
    stay_on = "from_start" if design == "sequential" else world.stay_on
    named = "B" in world.drugs
    arms = {drug: st.Initiate(drug if named else None, timing=world.timing, stay_on=stay_on) for drug in world.drugs}
    steps = [builder(world)] if raw else []
    if design == "sequential":
        between = TRIAL_STARTS[0], TRIAL_STARTS[-1]
        steps += [
            st.SequentialTrials(None, washout=math.inf, between=between, horizon=TRIAL_DAYS, period_length=PERIOD)
        ]
    steps += [st.CloneCensorTransformer({"never": st.Never(), **arms}, grace_period=GRACE, period_length=PERIOD)]
    has_loss = world.smooth_loss or world.loss_day or world.loss_at_new_year
    competing = "other" if world.other_deaths else None
    weighter = st.IPCWeighter(world.formula, loss_col="lost" if has_loss else None, competing_causes=competing)
    if design == "doubly robust":
        return make_pipeline(*steps, st.DoublyRobustRisk("frail * sick", weighter=weighter, cause="outcome"))
    return make_pipeline(*steps, weighter, st.PooledLogitHazard(cause="outcome"))


def risks(fitted):
    """By arm, the risk at the horizon."""
    return fitted[-1].summary().query("measure == 'risk'").set_index("term")["estimate"].to_dict()


@cache
def true_risks(world, design="cloning", days=DAYS):
    """By arm, the risk at the horizon if nobody were lost or died of other causes. It sums over every history."""
    starts, days = (TRIAL_STARTS, TRIAL_DAYS) if design == "sequential" else ([0], days)
    entering = _never_treated(world)
    total = sum(entering[first].sum() for first in starts)
    return {
        arm: sum(_deaths(world, drug, entering[first], first, days) for first in starts) / total
        for drug, arm in enumerate(["never", *world.drugs])
    }


_FRAIL, _SICK = np.ix_(range(2), range(2))


def _after_sickness(world, day, share, drug):
    ill = (share * world.falls_ill(day, _FRAIL, _SICK, drug)).sum(axis=1)
    return np.column_stack([share.sum(axis=1) - ill, ill])


def _never_treated(world):
    """As each day begins, the share of the cohort who are followed and have never started, by frailty and sickness."""
    share = np.array([[1 - FRAIL_SHARE, 0], [FRAIL_SHARE, 0]])
    index_dates = FIRST_INDEX_DATE + np.arange(4 * 365)
    share = np.repeat(share[None], len(index_dates), axis=0) / len(index_dates)
    found = []
    for day in range(TRIAL_STARTS[-1] + 1):
        found.append(share.sum(axis=0))
        ill = (share * world.falls_ill(day, _FRAIL, _SICK, 0)).sum(axis=2)
        share = np.stack([share.sum(axis=2) - ill, ill], axis=2)
        share = share * (1 - world.starts(day, _FRAIL, _SICK)) * (1 - sum(world.dies(_FRAIL, _SICK, 0)))
        share *= 1 - world.is_lost(day, _FRAIL, _SICK, _is_new_years_eve(index_dates + day)[:, None, None])
    return found


def _deaths(world, drug, waiting, first_day, days):
    """The share who die under the strategy of this drug, or of none, among those `waiting` as its trial begins."""
    treated = 0 * waiting
    entered = waiting.sum()
    for day in range(first_day, first_day + days):
        waiting, treated = _after_sickness(world, day, waiting, 0), _after_sickness(world, day, treated, drug)
        starting = waiting * (_chance_of_starting(world, drug, day, first_day + GRACE - day) if drug else 0)
        waiting = (waiting - starting) * (1 - world.dies(_FRAIL, _SICK, 0)[0])
        treated = (treated + starting) * (1 - world.dies(_FRAIL, _SICK, drug)[0])
    return entered - waiting.sum() - treated.sum()


def _chance_of_starting(world, drug, day, days_left):
    if days_left <= 0:
        return 0.0
    # The strategy spreads starts evenly. A visit takes those of the days until the next one.
    step = world.visits_every or 1
    spread = min(step / days_left, 1) * (day % step == 0)
    if world.timing == "uniform":
        return spread
    either = world.starts(day, _FRAIL, _SICK)
    own = either * (world.share_of_b(_FRAIL) if drug == 2 else 1 - world.share_of_b(_FRAIL))
    anyway = own / (1 - (either - own))  # among those who do not start the other drug
    return 1 - (1 - anyway) * (1 - spread * (days_left <= PERIOD))
