"""Which censoring model the user's `model` and `cv` ask for."""

from typing import Any

import pandas as pd
from sklearn.ensemble import StackingClassifier

from skttemu._estimator.base import TableModel
from skttemu._numerics.formula.formula import Formula

from ._classifier import ClassifierStay, innermost
from ._cross_fitting import CrossFitted
from ._mechanisms import Mechanism
from ._regression import Regression
from ._survival_models import CoxStay, SurvivalStay, is_lifelines_regression


def is_own_cox(model: Any) -> bool:
    return isinstance(model, TableModel) and hasattr(model, "ties")


def external_model(model: Any, formula: Formula, mechanism: Mechanism, folds: pd.DataFrame | None) -> Any:
    if isinstance(model, type):
        raise ValueError(f"model is the class {model.__name__}. Pass an instance, {model.__name__}().")
    if model is None or not any(formula.structure):  # with no covariates, every model is a share
        result: Any = Regression(formula, mechanism)
    elif is_lifelines_regression(model):
        result = SurvivalStay(model, formula, mechanism)
    elif hasattr(model, "predict_proba") or isinstance(innermost(model), StackingClassifier):  # shows it once fitted
        result = ClassifierStay(model, formula)
    elif is_own_cox(model):
        result = CoxStay(model, formula, mechanism)
    elif hasattr(innermost(model), "predict_survival_function"):
        result = SurvivalStay(model, formula, mechanism)
    else:
        raise ValueError(
            f"model={type(model).__name__} gives no probabilities. Use a classifier with predict_proba, a "
            "survival model with predict_survival_function, or StratifiedCox."
        )
    return result if folds is None else CrossFitted(result, formula, folds)
