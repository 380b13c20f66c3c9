"""Every column name that has a meaning to this package. Steps speak to each other through these alone.

All hold plain values, so a table keeps its meaning when it is saved as CSV or Parquet and read back. One that says
something of the whole table holds the same list of names on every row, as JSON text.
"""

# The interval table's columns, by the option that gives one another name.
STANDARD = {
    "id_col": "id",
    "start_col": "start",
    "stop_col": "stop",
    "event_col": "event",
    "treatment_col": "treatment",
    "cause_col": "cause",
    "weight_col": "sample_weight",
}

# The list of the columns that tell one person's timelines apart. Without it, each person has one timeline.
TIMELINES_COL = "timelines_by"
TRIAL_COL = "trial"  # the usual one: which of several trials a timeline belongs to

# CohortBuilder: the date of time zero.
INDEX_DATE_COL = "index_date"

# CohortBuilder: the number of the latest episode of treatment, where untreated days may lie within one.
EPISODE_COL = "treatment_episode"
# PeriodSplitter: a period's drugs after its first.
SWITCH_COL = "switched_to"
SWITCH_SEPARATOR = " > "

# EpisodeSplitter: a row's start on the clock that does not restart.
FOLLOW_UP_START_COL = "follow_up_start"
# RiskWindowSplitter: each row's window, and its state and limits as a JSON list.
WINDOW_COL = "window"
WINDOW_LIMITS_COL = "window_limits"

# ExposureWindowSplitter: the label of the days that are in no window.
BASELINE_WINDOW = "baseline"

# CaseCrossoverSampler: each date's set and, with time controls, 1 in the sets of cases and 0 in theirs.
SET_COL = "case_set"
OF_CASE_COL = "set_of_case"

# CloneCensorTransformer. A table that has all three of the first is one of clones.
ARM_COL = "arm"
RULE_COL = "rule"
DEVIATED_COL = "deviated"
ARM_ORDER_COL = "arm_order"  # the list of the arms, reference first
CHECK_ORDER_COL = "check_order"  # what comes first within a period
INCOMING_COL = "incoming_weight"  # the user's weights, which deviating rows need after their own is zeroed
DEADLINE = "deadline"  # the name of a rule that forces a start
TIME_ZERO = "time zero"  # that of a rule which is settled before any follow-up

# Clones censored at exact times.
DATED_COL = "dated_period_length"  # the length of a period; its presence marks such a table
OPENING_COL = "opening_rule"  # the rule that comes into force as the row starts
FOLLOW_UP_END_COL = "ends_follow_up"  # whether the person's own follow-up ends with the row

# Rows on which a clone must start treatment: with exact times, or with uniform timing.
DUE_COL = "start_by"
STATUS_COL = "start_status"
TIMING_COL = "start_timing"
STATUSES = ["", "waiting", "started", "missed"]
WAITING, STARTED, MISSED = 1, 2, 3
TIMINGS = ["", "natural", "uniform"]
NATURAL, UNIFORM = 1, 2

# PropensityWeighter and TreatmentWeighter.
TREATMENT_WEIGHT_COL = "weight_by_propensity"  # its own factor of the weight
POPULATION_COL = "part_in_population"  # each person's part in the population, unless that is everyone

# PropensityMatcher, which also writes the two above.
MATCHED_SET_COL = "matched_set"
# IPCWeighter.
STABILISED_COL = "stabilized_on"  # the list of the covariates of a stabilising numerator
TIME_FACTOR_COL = "person_time_factor"  # on an event's dated row, the weight of its time over that of the event
# With competing causes, each outcome needs weights of its own. This lists sets of the causes that are weighted for, as
# JSON lists: first that of sample_weight, then that of an outcome of any cause. With "_" and a set's position added,
# it names the ratio of that set's weights to sample_weight; TIME_FACTOR_COL likewise.
COMPETING_COL = "competing_weights"

# These describe the table, and are never covariates.
DESCRIPTIVE = (
    TIMELINES_COL,
    EPISODE_COL,
    MATCHED_SET_COL,
    WINDOW_LIMITS_COL,
    ARM_ORDER_COL,
    CHECK_ORDER_COL,
    STABILISED_COL,
    COMPETING_COL,
)
