"""Signs that the weights cannot do their job."""

from typing import Any

import numpy as np

from skttemu._common.arguments import plain
from skttemu._common.exceptions import BiasWarning, PositivityWarning, warn
from skttemu._common.messages import Notice, PeopleCount, Revealing
from skttemu._common.types import Array
from skttemu._table.columns import DEADLINE, UNIFORM, WAITING
from skttemu.trial._learners.mechanisms import POOLED, Mechanism

from .clones.arrays import Clones

_LARGE_WEIGHT = 100
_FEW_LATE_INITIATORS = 20
# A sum of weights is off when it is this many standard errors, and this share, from the number of people.
_SUM_ERRORS = 4.0
_SUM_SHARE = 0.1


def check_positivity(clones: Clones, inverse: Array) -> None:
    at_risk = clones.weight > 0
    if inverse.max() <= _LARGE_WEIGHT:  # false also for NaN
        return
    clones.table.reject(
        at_risk & ~np.isfinite(inverse), "sample_weight", "probability zero of staying uncensored, yet stayed",
        "Use a smoother censoring model, or fit it on more people.", clones.periods.rows,
    )  # fmt: skip
    large = np.flatnonzero(at_risk & (inverse > _LARGE_WEIGHT))
    for code in np.unique(clones.arm[large]):
        rows = large[clones.arm[large] == code]
        time = (clones.period[rows].min() + 1) * clones.periods.grid.length
        message = Notice.of(
            f"In arm {plain(clones.arms[code])!r} the probability of staying uncensored is near zero for ",
            PeopleCount(len(np.unique(clones.table.person_of(clones.periods.timeline[rows])))),
            f" of its people, from time {time:g}: their weights pass {_LARGE_WEIGHT} before any truncation",
            Revealing(f" and reach {inverse[rows].max():.0f}"),
            ". A few people then stand in for many, and bend a fitted curve at earlier times too.",
            remedy="Look at weight_summary_; shorten the horizon, restrict the cohort to people who could follow "
            "either strategy, or set truncate= and report both results.",
        )
        warn(message, PositivityWarning)


def check_arm(clones: Clones, arm: Any, counts: dict[Mechanism, tuple[int, int]]) -> bool:
    """Returns whether someone stands in for all who are censored. `counts` has each model's rows and censored."""
    own = {mechanism: pair for mechanism, pair in counts.items() if mechanism.arm == arm}
    if any(mechanism.rule == POOLED for mechanism in own):
        return True
    hopeless = [each for each, (rows, censored) in own.items() if each.rule != DEADLINE and 0 < rows == censored]
    hopeless = [each for each in hopeless if not each.causes]  # a cause that everyone has is somebody's outcome
    for mechanism in hopeless:
        warn(Notice.of(f"Nobody stays uncensored in {mechanism}, so weights cannot replace them."), PositivityWarning)
    return _check_late_initiators(clones, arm) and not hopeless


def _check_late_initiators(clones: Clones, arm: Any) -> bool:
    started, missed = clones.deadline_counts(arm)
    if not missed or started >= _FEW_LATE_INITIATORS:
        return True
    if (clones.timing[clones.in_arm(arm)] == UNIFORM).any():
        when = "within grace"
        remedy = "Use longer periods, another grace period or fewer covariates."
    else:
        when = "in the last period of grace"
        remedy = (
            "Initiate(timing='uniform') lets everyone who starts stand in; so does IPCWeighter(risk_set='pooled'), "
            "for a less clear strategy. Or use longer periods, or another grace period."
        )
    # A deadline is one to stop if those who have not met it are treated.
    unmet = (
        clones.in_arm(arm)
        & clones.under(DEADLINE)
        & (clones.status == WAITING if clones.has_spans else clones.deviated)
    )
    verb, who = "start", "initiators"
    if unmet.any() and clones.treated[unmet].all():
        verb, who, remedy = "stop", "stoppers", "Use longer periods, or another grace period."
    problem: list[str | PeopleCount]
    if started:
        problem = [PeopleCount(started, f"person {verb}s", f"people {verb}"), f" {when}, and must stand in for the "]
        problem += [PeopleCount(missed), " censored then."]
    else:
        problem = [f"nobody {verb}s {when}, so nobody stands in for the ", PeopleCount(missed), " censored then, "]
        problem += [f"and the arm is unadjusted: it holds only those who chose to {verb}, whatever the formula."]
    warn(Notice.of(f"Few late {who} in arm {arm!r}: ", *problem, remedy=remedy), PositivityWarning)
    return started > 0


def check_sums(clones: Clones, inverse: Array, is_replaced: Array, arms: list[Any], remedy: str) -> None:
    """Right weights hand on all the weight of the censored, so that it adds up to the number of people.

    Someone whose follow-up has ended in another way keeps their last weight here. Each person's weight then has
    mean 1 at every time, and their spread gives the standard error of the sum. `is_replaced` says of each kind of
    exit, from 0 for none, whether these weights make up for it.
    """
    if not arms:
        return
    runs = clones.runs
    n_periods = int(clones.period.max()) + 1
    given = clones.fit_weight[runs.first]
    given_by_row = runs.spread(given)
    in_sum = clones.closes_period & (clones.weight > 0)
    hands_on = clones.deviated[runs.last] | is_replaced[clones.exit[runs.last]]
    last_weight = np.where(hands_on, 0.0, np.nan_to_num(inverse[runs.last]))
    first_period_gone = clones.period[runs.last] + in_sum[runs.last]
    for arm in arms:
        here = clones.in_arm(arm)
        rows = np.flatnonzero(here & in_sum)
        members = np.flatnonzero(here[runs.first])
        period = clones.period[rows].astype(np.intp)
        own, weight = given_by_row[rows], inverse[rows]
        present = own * (weight - 1)
        gone = given[members] * (last_weight[members] - 1)
        excess, variance = (
            np.bincount(period, present**power, n_periods)
            + np.bincount(first_period_gone[members], gone**power, n_periods + 1).cumsum()[:-1]
            for power in (1, 2)
        )
        # A person's entries into sequential trials are dependent; at worst, they all count as one.
        people = clones.table.person_of(clones.periods.timeline[runs.first[members]])
        variance *= len(people) / np.count_nonzero(np.bincount(people))
        total = np.bincount(period, own * weight, n_periods)
        alive = total - excess
        is_off = (np.abs(excess) > _SUM_ERRORS * np.sqrt(variance)) & (np.abs(excess) > _SUM_SHARE * alive)
        is_off &= (total > 0) & (alive > 0)
        if is_off.any():
            worst = int(np.where(is_off, np.abs(excess), 0).argmax())
            warn(
                f"In arm {arm!r} the weights do not add up to the people alive: at time "
                f"{(worst + 1) * clones.periods.grid.length:g} they sum to {total[worst] / alive[worst]:.0%} of them, "
                f"which is beyond chance. The censoring model is wrong, and the estimate may be biased. {remedy}",
                BiasWarning,
            )


def remedy_for_sums(has_time: bool, is_pooled: bool, has_learner: bool) -> str:
    """The likeliest cause of weights that do not add up, among those that the settings leave open."""
    if is_pooled:
        return "risk_set='pooled' gives rules with different odds one model. Use risk_set='at_risk'."
    if not has_time:
        return "Most often the formula needs a term of time, such as C(start) or ns(start, df=4)."
    if has_learner:
        return "The model's probabilities may be distorted. Wrap it in CalibratedClassifierCV, or leave it out."
    return (
        "Time is in the formula, so let the covariates act more freely: as categories, with C(), as splines, with "
        "ns(), or in interactions with each other and with time. A spline of time may need more degrees of freedom."
    )
