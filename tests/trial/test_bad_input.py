import numpy as np
import pandas as pd
import pytest

import skttemu as st
from tests.helpers import cohort, histories, quiet, trial


def spoilt(**changes):
    """Person 3's second row, changed."""
    data = cohort(600)
    row = data.index[data["id"] == 3][1]
    for name, new in changes.items():
        data[name] = data[name].astype(object if isinstance(new, str) else float)
        data.loc[row, name] = new
    return data


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stop": np.nan}, r"'stop': 1 row has a missing value \(first: id 3\)\. Fill"),
        ({"stop": np.inf}, r"'stop': 1 row has an infinite value \(first: id 3\)\. Replace"),
        ({"sick": np.nan}, r"'sick': \d rows? ha\w+ a missing value \(first: id 3\)\. Fill"),
        ({"sick": np.inf}, r"'sick': \d rows? ha\w+ an infinite value \(first: id 3\)"),
        ({"stop": 10}, r"'stop': 1 row has stop < start \(first: id 3\)\. Correct"),
        ({"stop": 30, "event": 1}, r"'event': 1 row has an event in an empty interval.*id 3.*day 1"),
        ({"start": 0, "stop": 30}, r"'start': 1 row has a period that repeats or overlaps.*id 3.*Remove"),
        ({"start": 20}, r"'start': 1 row has an interval off the common grid.*id 3.*PeriodSplitter"),
        ({"event": 1}, r"'event': \d+ rows have follow-up after a terminal event \(first: id 3\)\. End"),
        ({"event": 2}, r"'event': 1 row has a code other than 0/1 or boolean \(first: id 3\)\. Recode"),
        ({"event": "yes"}, r"'event': 1 row has a code other than 0/1"),
        ({"treatment": np.nan}, r"'treatment': 1 row has a missing value among 0/1 codes"),
        ({"treatment": "none"}, r"'treatment': 1 row has a label such as 'none'"),
        ({"id": np.nan}, r"'id': 1 row has a missing value \(first: row \d+\)"),
    ],
)
def test_bad_values(changes, message):
    with pytest.raises(ValueError, match=message):
        trial().fit(spoilt(**changes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[(d["id"] != 3) | (d["start"] != 30)], r"'start': 1 row has a gap before it \(first: id 3\)"),
        (lambda d: d.iloc[:0], "The table is empty"),
        (lambda d: d.drop(columns="event"), "Column 'event' is not in the table.*event_col="),
        (lambda d: d.rename(columns={"frail": "frial"}), "Column 'frail' is not in the table.*Did you mean 'frial'"),
        (lambda d: d.assign(arm=1), "Name clash.*'arm'"),
        (lambda d: d.assign(sample_weight=np.where(d["id"] == 3, -1, 1)), r"negative weight \(first: id 3\)"),
        (lambda d: d.to_numpy(), "Expected a DataFrame.*set_output"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(ValueError, match=message):
        trial().fit(change(cohort(600)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clone": {"grace_period": 100}}, "grace_period=100 does not fall on a period boundary.*90 or 120"),
        ({"clone": {"grace_period": None}}, "Set grace_period"),
        ({"clone": {"order": "first"}}, "order='first' is not known"),
        ({"clone": {"strategies": {"a": st.Never(), "b": st.Initiate("x")}}}, "Unknown drug 'x'.*Choose from '1'"),
        ({"weights": {"truncate": 99.5}}, "truncate is a quantile"),
        ({"weights": {"formula": "y ~ age"}}, "only the right-hand side"),
        ({"weights": {"formula": "treatment"}}, "decided in the period being modelled"),
        ({"weights": {"stabilize": "sick"}}, "baseline covariates only"),
        ({"outcome": {"cause": "cancer"}}, "Unknown cause 'cancer'.*'external', 'natural'"),
        ({"outcome": {"covariates": "sick"}}, "baseline covariates only"),
    ],
)
def test_bad_settings(options, message):
    with quiet(), pytest.raises(ValueError, match=message):
        trial(**options).fit(cohort(600))


def test_overlapping_dated_rows():
    rows = pd.DataFrame({"id": "p", "start": [0, 20], "stop": [40, 70], "event": 0, "treatment": 1})
    with pytest.raises(ValueError, match=r"'start': 1 row has an interval that overlaps.*id 'p'.*Merge"):
        st.PeriodSplitter(30).fit(rows)


def test_separation_names_the_term():
    data = cohort(2000)
    data["refuser"] = (data.groupby("id")["treatment"].transform("max") == 0) & (data["id"] < 50)
    with pytest.warns(st.SeparationWarning, match="coefficient of 'refuser' is infinite"):
        trial(weights={"formula": "age + refuser"}).fit(data)


def test_no_convergence(monkeypatch):
    monkeypatch.setattr("skttemu._numerics.newton._MAX_STEPS", 1)
    with pytest.warns(st.ConvergenceWarning, match="No convergence in the"):
        trial().fit(cohort(2000))


def test_emptied_and_empty_arms():
    clone = st.CloneCensorTransformer(grace_period=30).fit_transform
    with pytest.warns(st.EmptyArmWarning, match="Arm 'never' is emptied.*after time 60.*horizon"):
        st.PooledLogitHazard(time_basis="categorical").fit(clone(histories(a="..AA", b="AAAA", c=".+", d="A+")))
    with pytest.raises(st.EmptyArmError, match="Arm 'never' is empty"):
        st.PooledLogitHazard().fit(clone(histories(a="AAAA", b="AA+")))


def test_near_zero_probabilities_and_few_late_initiators():
    table = histories(late="..AA", **{f"p{i}": "...." for i in range(150)})
    steps = trial(weights={"formula": "1"})[:2]
    with pytest.warns(st.PositivityWarning) as caught:
        steps.fit(table)
    text = " ".join(str(warning.message) for warning in caught)
    assert "Few late initiators" in text
    assert "near zero for 1 of its people" in text
    assert "reach 151" in text
