"""Sequential trials repeat a person's rows. A model that cannot tell the copies apart is fitted to one of each."""

from dataclasses import dataclass, replace

import numpy as np

from skttemu._common.coding import without_gaps
from skttemu._common.indexing import examples, look_up
from skttemu._common.types import Array
from skttemu._table.columns import TRIAL_COL
from skttemu.trial._learners.mechanisms import Kind, Mechanism, RiskRows

# Beyond this many possible rows for each real one, a table of them all would cost more than it saves.
_SPARSEST = 20


@dataclass
class SharedRows:
    risk: RiskRows  # one row of each kind, with the weight of all its copies; its timelines are people
    of_copy: Array  # for each of the original rows, its place in `risk`

    @classmethod
    def find(cls, risk: RiskRows, mechanism: Mechanism, columns: list[str]) -> "SharedRows | None":
        """None unless the copies agree in all of `columns`."""
        frame = risk.table.frame
        is_plain_check = mechanism.kind in (Kind.CHECK, Kind.NUMERATOR) and not mechanism.reweighted
        is_plain_check &= not mechanism.at_instants and risk.stratum is None
        if not (is_plain_check and risk.table.has_trials and len(risk.rows) and TRIAL_COL in frame.columns):
            return None
        time = risk.period
        if not mechanism.numerator:  # a numerator follows each trial's own clock, and other models the person's
            if frame[TRIAL_COL].dtype.kind not in "iuf":
                return None
            began = frame[TRIAL_COL].to_numpy()[risk.rows[risk.runs.first]]
            time = time + risk.runs.spread(np.round((began - began.min()) / risk.period_length).astype(np.int64))
        width = 2 * (int(time.max()) + 1)
        size = width * (int(risk.person.max()) + 1)
        if size > min(_SPARSEST * len(risk.rows), 2**31):
            return None
        key = risk.person * np.int32(width) + 2 * time.astype(np.int32, copy=False) + risk.stay
        of_copy = without_gaps(key, size)[0]
        distinct = risk.take(examples(of_copy))
        # A numerator reads its covariates at time zero, and one such row must do for all of a person's trials.
        first_row = risk.time_zero_row[distinct.timeline[examples(distinct.person)]]
        if mechanism.numerator:
            first = risk.runs.first
            own, standing_in = risk.time_zero_row[risk.timeline[first]], first_row[risk.person[first]]
        else:
            own, standing_in = risk.rows, look_up(distinct.rows, of_copy)
        for name in columns:
            values = frame[name].to_numpy() if frame[name].dtype.kind in "biuf" else risk.table.labels(name)[0]
            if not np.array_equal(values[own], values[standing_in]):
                return None
        weight = np.bincount(of_copy, risk.weight)
        return cls(replace(distinct, timeline=distinct.person, time_zero_row=first_row, weight=weight), of_copy)
