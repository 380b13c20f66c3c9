import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline

import skttemu as st
from tests.helpers import FORMULA, close, cohort, quiet, trial

DATA = cohort(1500)
SPLINES = {"formula": f"ns(start, df=3) + ns(age, df=2) + {FORMULA}"}


def estimates(fitted):
    return fitted[-1].summary()["estimate"]


@pytest.fixture(scope="module")
def fitted():
    return trial(weights=SPLINES).fit(DATA)


def test_clone_and_set_params(fitted):
    changed = clone(fitted).set_params(clonecensortransformer__sustained=False)
    close(estimates(changed.fit(DATA)), estimates(trial({"sustained": False}, SPLINES).fit(DATA)))


def test_pickle_and_joblib_keep_the_knots(fitted, tmp_path):
    young = DATA[DATA["age"] < 50]
    joblib.dump(fitted, tmp_path / "trial")
    for copy in (pickle.loads(pickle.dumps(fitted)), joblib.load(tmp_path / "trial")):
        assert copy.score(young) == fitted.score(young)
        pd.testing.assert_frame_equal(copy[-1].summary("all"), fitted[-1].summary("all"))
    weighted = fitted[:-1].transform(DATA)
    close(fitted[:-1].transform(young)["sample_weight"], weighted.loc[weighted["age"] < 50, "sample_weight"])


def test_a_fitted_bootstrap_pickles():
    boot = st.Bootstrap(trial(weights=SPLINES), n_resamples=3, random_state=0).fit(DATA)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(boot)).summary(), boot.summary())


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_set_output(fitted, output):
    steps = make_pipeline(st.PeriodSplitter(30), *clone(fitted)).set_output(transform=output)
    close(estimates(steps.fit(DATA)), estimates(fitted))
    with sklearn.config_context(transform_output=output):
        close(estimates(clone(fitted).fit(DATA)), estimates(fitted))


def test_memory(fitted, tmp_path):
    cached = Pipeline(clone(fitted).steps, memory=str(tmp_path))
    stored = []
    for _ in range(3):
        close(estimates(cached.fit(DATA)), estimates(fitted))
        stored.append(len(list(tmp_path.rglob("output.pkl"))))
    assert stored[0] == 2 and stored[2] == stored[1]
    assert st.Bootstrap(cached, n_resamples=2).fit(DATA).path_ == "fast"


@pytest.mark.parametrize("routing", [False, True])
def test_grid_search(routing):
    with sklearn.config_context(enable_metadata_routing=routing), quiet():
        grid = {"pooledlogithazard__df": [1, 4]}
        search = GridSearchCV(trial(), grid, cv=GroupKFold(2), error_score="raise").fit(DATA, groups=DATA["id"])
        train, test = next(GroupKFold(2).split(DATA, groups=DATA["id"]))
        model = trial(outcome={"df": 1}).fit(DATA.iloc[train])
        rows = model[:-1].transform(DATA.iloc[test])
    hazard = model[-1].predict_hazard(rows)
    by_hand = np.average(np.log(np.where(rows["event"], hazard, 1 - hazard)), weights=rows["sample_weight"])
    close(search.cv_results_["split0_test_score"][0], by_hand)


def test_an_imputer_comes_first():
    holes = DATA.assign(age=DATA["age"].where(DATA["id"] % 7 > 0))
    impute = ColumnTransformer(
        [("age", SimpleImputer(), ["age"])], remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    steps = make_pipeline(impute, *trial())
    close(estimates(steps.fit(holes)), estimates(trial().fit(holes.fillna({"age": holes["age"].mean()}))))
    assert st.Bootstrap(steps, n_resamples=2).fit(holes).path_ == "general"


@pytest.mark.slow
def test_a_trial_needs_neither_scikit_survival_nor_lifelines():
    code = (
        "import sys; from tests.helpers import cohort, trial; trial().fit(cohort()).score(cohort());"
        "print([name for name in ('sksurv', 'lifelines', 'matplotlib.pyplot') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
