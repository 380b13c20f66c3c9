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


def innermost(model: Any) -> tuple[Any, str]:
    """The estimator inside any pipelines and searches, and the prefix of its fit arguments."""
    prefix = ""
    while isinstance(model, Pipeline) or hasattr(model, "refit"):
        prefix += f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
        model = model.steps[-1][1] if isinstance(model, Pipeline) else model.estimator
    return model, prefix


def fit_arguments(model: Any, weight: Array, person: Array) -> dict[str, Array]:
    arguments = {"groups": person} if "Group" in type(getattr(model, "cv", None)).__name__ else {}
    if np.ptp(weight) > 0:
        final, prefix = innermost(model)
        if not has_fit_parameter(final, "sample_weight"):
            raise ValueError(f"The rows are weighted, but {type(final).__name__}.fit takes no sample_weight.")
        arguments["sample_weight" if get_config()["enable_metadata_routing"] else f"{prefix}sample_weight"] = (
            weight / weight.mean()
        )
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
