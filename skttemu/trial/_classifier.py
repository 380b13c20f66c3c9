"""A scikit-learn classifier as the model of staying uncensored."""

import re
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._core.formula import Formula
from .._core.types import Array
from ._clones import RiskRows


def _layers(model: Any, prefix: str = "") -> list[tuple[Any, str]]:
    """The model and those inside any pipelines and searches, each with the prefix of its fit arguments."""
    if isinstance(model, Pipeline):
        return [(model, prefix), *_layers(model.steps[-1][1], f"{prefix}{model.steps[-1][0]}__")]
    return [(model, prefix), *(_layers(model.estimator, prefix) if hasattr(model, "refit") else [])]


def innermost(model: Any) -> Any:
    return _layers(model)[-1][0]


def fit_arguments(model: Any, weight: Array, person: Array) -> dict[str, Array]:
    arguments, routed = {}, get_config()["enable_metadata_routing"]
    for layer, prefix in _layers(model):
        if "Group" in type(getattr(layer, "cv", None)).__name__:
            arguments["groups" if routed else f"{prefix}groups"] = person
    if np.ptp(weight) > 0:
        final, prefix = _layers(model)[-1]
        if not has_fit_parameter(final, "sample_weight"):
            raise ValueError(f"The rows are weighted, but {type(final).__name__}.fit takes no sample_weight.")
        arguments["sample_weight" if routed else f"{prefix}sample_weight"] = weight / weight.mean()
    return arguments


class ClassifierStay:
    """The classes are 1 for staying and 0 for being censored."""

    def __init__(self, model: Any, formula: Formula) -> None:
        self.model, self.formula = model, formula

    def fit_predict(self, risk: RiskRows) -> Array:
        arguments = fit_arguments(self.model, risk.weight, risk.person)
        # Constant columns stay, since the user's model may pick columns by name.
        features = self._features(risk)
        self.fitted = clone(self.model).fit(features, risk.stay.astype(int), **arguments)
        return self.fitted.predict_proba(features)[:, 1]

    def predict(self, risk: RiskRows) -> Array:
        return self.fitted.predict_proba(self._features(risk))[:, 1]

    def _features(self, risk: RiskRows) -> pd.DataFrame:
        matrix, names = self.formula.matrix(risk.table, risk.rows)
        # Boosting libraries refuse brackets and colons in names.
        names = [name if name in risk.table.frame.columns else re.sub(r"\W+", "_", name).strip("_") for name in names]
        return pd.DataFrame(
            matrix, columns=[name if names.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(names)]
        )
