"""The columns through which the trial's steps speak to each other.

All are plain values, so a table keeps its meaning when it is saved as CSV or Parquet and read back.
"""

# The weights that the user gave before cloning. Deviating rows need them after their own weight is zeroed.
INCOMING_COL = "incoming_weight"
# Lists of names, as JSON text on every row: the arms, reference first; and the covariates of a stabilising numerator.
ARM_ORDER_COL = "arm_order"
STABILISED_COL = "stabilized_on"

# Clones censored at exact times.
DATED_COL = "dated_period_length"  # the length of a period; its presence marks such a table
OPENING_COL = "opening_rule"  # the rule that comes into force as the row starts
FOLLOW_UP_END_COL = "ends_follow_up"  # whether the person's own follow-up ends with the row
TIME_FACTOR_COL = "person_time_factor"  # on an event's row, the weight of its time over that of the event

# Rows on which a clone must start treatment: with exact times, or with uniform timing.
DUE_COL = "start_by"
STATUS_COL = "start_status"
TIMING_COL = "start_timing"
STATUSES = ["", "waiting", "started", "missed"]
WAITING, STARTED, MISSED = 1, 2, 3
TIMINGS = ["", "natural", "uniform"]
NATURAL, UNIFORM = 1, 2

DEADLINE = "deadline"  # the name of a rule that forces a start


STANDARD = {
    "id_col": "id",
    "start_col": "start",
    "stop_col": "stop",
    "event_col": "event",
    "treatment_col": "treatment",
    "cause_col": "cause",
    "weight_col": "sample_weight",
}


SWITCH_COL = "switched_to"


SWITCH_SEPARATOR = " > "
