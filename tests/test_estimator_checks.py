"""scikit-learn's own checks. They pass plain matrices, so an adapter turns each row into a person."""

import inspect

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted, validate_data

import skttemu as st
from tests.helpers import quiet

TRANSFORMERS = [
    st.PeriodSplitter(2),
    st.EpisodeSplitter(),
    st.TreatmentLagger(1),
    st.RiskWindowSplitter(on=[1], off=[2]),
    st.LexisSplitter({"band": 2}),
    st.CaseCrossoverSampler(2, spacing=1),
]
TRIAL = [st.PeriodSplitter(2), st.CloneCensorTransformer(grace_period=2), st.IPCWeighter("x0")]
MODELS = [
    st.StratifiedCox("x0", ties="breslow"),
    st.ExtendedKaplanMeier(),
    st.PoissonRateRatio("x0"),
    st.CaseCrossoverCLR("treatment"),
    st.PooledLogitHazard(arm_col=None, df=1),
]
PUBLIC = [kind for kind in vars(st).values() if isinstance(kind, type) and issubclass(kind, BaseEstimator)]
REQUIRED = {
    "estimator": st.PooledLogitHazard(),
    "param_grid": {},
    "formula": "age",
    "length": 30,
    "lag": 30,
    "breaks": {},
    "by": "sex",
    "windows": {},
}


def people(X):
    """Two rows a person. The history depends on the person's own features alone."""
    digits = (np.abs(X[:, 0].astype(float)) * 1e4 % 1e6).astype(int)
    common = {"id": np.arange(len(X)), "x0": X[:, 0].astype(float), "onset": np.where(digits % 3, 1.0, np.nan)}
    first = pd.DataFrame({**common, "start": 0, "stop": 2, "event": 0, "treatment": digits % 2})
    last = first.assign(start=2, stop=3 + digits % 4 // 2, event=(digits % 5 < 4) * 1, treatment=digits % 7 % 2)
    return pd.concat([first, last], ignore_index=True)


def fitted(template, rows, **options):
    """A fitted copy. scikit-learn sees only the adapter's parameters, so the copy's own are checked here."""
    estimator = clone(template)
    before = parameters(estimator)
    estimator.fit(rows, **options)
    assert parameters(estimator) == before
    return estimator


def parameters(estimator):
    """What each is and holds. A Pipeline fits its steps in place, so theirs are taken."""
    steps = [step for _, step in getattr(estimator, "steps", [("", estimator)])]
    return [
        {name: (id(each), joblib.hash(each)) for name, each in step.get_params(deep=False).items()} for step in steps
    ]


def test_the_adapters_notice_an_overwritten_parameter():
    class Careless(st.PeriodSplitter):
        def _fit_transform(self, table):
            self.length = float(self.length)
            return super()._fit_transform(table)

    with pytest.raises(AssertionError):
        AsTransformer(Careless(2)).fit(np.arange(1, 9).reshape(4, 2) / 7)


class AsTransformer(TransformerMixin, BaseEstimator):
    def __init__(self, step):
        self.step = step

    def fit(self, X, y=None):
        self.step_ = fitted(self.step, people(validate_data(self, X, ensure_min_samples=2)))
        return self

    def transform(self, X):
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        # One known case keeps a sampler from refusing a subset with none.
        rows = self.step_.transform(people(np.vstack([X, np.zeros_like(X[:1])])))
        return np.bincount(rows["id"], rows["stop"] * rows.get("sample_weight", 1), len(X))[: len(X), None]


class AsPredictor(BaseEstimator):
    def __init__(self, model):
        self.model = model

    def fit(self, X, y=None, sample_weight=None):
        rows = people(validate_data(self, X, ensure_min_samples=2))
        weights = None if sample_weight is None else np.concatenate([np.asarray(sample_weight)] * 2)
        self.model_ = fitted(self.model, rows, sample_weight=weights)
        return self

    def predict(self, X):
        check_is_fitted(self)
        rows = people(validate_data(self, X, reset=False)).query("start == 0")
        if hasattr(self.model_, "predict"):
            return self.model_.predict(rows)
        return np.full(len(rows), np.nansum(np.arctan(self.model_.summary()["estimate"])))


@estimator_checks.parametrize_with_checks(
    [*map(AsTransformer, [*TRANSFORMERS, make_pipeline(*TRIAL)]), *map(AsPredictor, MODELS)]
)
@pytest.mark.slow
def test_through_the_adapter(estimator, check):
    with quiet():
        check(estimator)


@pytest.mark.parametrize("kind", PUBLIC)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
        estimator_checks.check_estimator_repr,
        estimator_checks.check_do_not_raise_errors_in_init_or_set_params,
    ],
)
def test_parameters(kind, check):
    parameters = inspect.signature(kind).parameters.values()
    check(kind.__name__, kind(**{p.name: REQUIRED[p.name] for p in parameters if p.default is p.empty}))
