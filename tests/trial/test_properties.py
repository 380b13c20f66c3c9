"""Changes to the table that must not change the answer."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skttemu import CloneCensorTransformer, IPCWeighter, PooledLogitHazard
from tests.helpers import FORMULA, close, cohort, trial

DATA = cohort(1500, 1)
NUMBERS = ["estimate", "std_error"]


def answer(data, **options):
    return trial(**options).fit(data)[-1].summary()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.assign(id="p" + d["id"].astype(str)),
        lambda d: d.assign(id=[(i % 7, str(i)) for i in d["id"]]),
        lambda d: d.assign(id=pd.Categorical(-d["id"])),
        lambda d: d.assign(sample_weight=1000.0),
        lambda d: d.assign(sample_weight=1e-6),
        lambda d: d.assign(age=d["age"] * 3e7 + 1.6e9),
        lambda d: d.assign(event=d["event"] == 1, treatment=d["treatment"].map({1: "drug"})),
        lambda d: d.convert_dtypes(),
        lambda d: d.set_index(np.zeros(len(d))),
    ],
)
def test_same_answer(change):
    options = {"weights": {"truncate": 0.99, "formula": f"ns(start, df=3) + {FORMULA}"}}
    changed = change(DATA)
    before = changed.copy()
    close(answer(changed, **options)[NUMBERS], answer(DATA, **options)[NUMBERS])
    pd.testing.assert_frame_equal(changed, before)


def test_time_unit():
    years = DATA.assign(start=DATA["start"] / 365.25, stop=DATA["stop"] / 365.25)
    ours, days = answer(years, clone={"grace_period": 90 / 365.25}), answer(DATA)
    close(ours["estimate"] * np.where(ours["measure"].str.startswith("rmst"), 365.25, 1), days["estimate"])


@pytest.mark.parametrize("first", [0, 1])
def test_own_names_and_a_period_counter(first):
    data = DATA.assign(month=DATA["start"] // 30 + first).drop(columns=["start", "stop"])
    data = data.rename(columns={"id": "pnr", "event": "died", "treatment": "drug"})
    names = {"id_col": "pnr", "event_col": "died", "treatment_col": "drug", "start_col": "month", "stop_col": None}
    close(answer(data, clone={"grace_period": 3, **names})["estimate"][:5], answer(DATA)["estimate"][:5])


def test_an_incoming_weight_is_repeated_people():
    twice = pd.concat([DATA, DATA[DATA["id"] < 500].assign(id=lambda d: -1 - d["id"])])
    options = {"outcome": {"knots": [90, 200], "covariates": "frail"}}
    weighted = answer(DATA.assign(sample_weight=1 + (DATA["id"] < 500)), **options)
    close(weighted["estimate"], answer(twice, **options)["estimate"])


def test_weights_against_a_plain_computation():
    from sklearn.linear_model import LogisticRegression

    clones = CloneCensorTransformer(grace_period=90).fit_transform(DATA)
    stay = np.ones(len(clones))
    for rule in ("start", "deadline", "stop"):
        rows = clones[clones["rule"] == rule]
        X = rows[["age", "sick"]]
        model = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12).fit(X, ~rows["deviated"])
        stay[rows.index] = model.predict_proba(X)[:, 1]
    plain = ~clones["deviated"] / clones.assign(p=stay).groupby(["arm", "id"], observed=True)["p"].cumprod()
    close(IPCWeighter("age + sick").fit_transform(clones)["sample_weight"], plain)


def test_categorical_time_is_the_weighted_kaplan_meier():
    weighted = make_pipeline(*trial()[:2]).fit_transform(DATA)
    cells = weighted.assign(died=weighted["event"] * weighted["sample_weight"]).groupby(["stop", "arm"], observed=True)
    survival = (1 - cells["died"].sum() / cells["sample_weight"].sum()).unstack().cumprod()
    model = PooledLogitHazard(time_basis="categorical").fit(weighted)
    close(model.risk_, 1 - survival)
    new = pd.DataFrame({"arm": ["never", "initiate"], "start": 0})
    close(model.predict_risk(new).T, 1 - survival)
    close(model.predict_hazard(new), 1 - survival.iloc[0])
    mean = model.summary().query("measure == 'rmst'")["estimate"]
    close(mean, 30 * survival.shift(fill_value=1).sum())
    years = weighted.query("arm == 'never'")["sample_weight"].sum() * 30 / 365.25
    close(model.rate_table(365.25).loc["never", "weighted_person_years"], years)


def test_several_outcomes_equal_separate_fits():
    causes = {"all": None, "natural": "natural", "both": ["natural", "external"]}
    together = answer(DATA, outcome={"cause": causes, "competing": "total"})
    for name, cause in causes.items():
        alone = answer(DATA, outcome={"cause": cause, "competing": "total"})
        close(together[together["outcome"] == name][NUMBERS], alone[NUMBERS])
