"""Which censoring model the user's `model` and `cv` ask for."""

from typing import Any

import pandas as pd
from sklearn.ensemble import StackingClassifier

from skttemu._numerics.formula.formula import Formula
from skttemu.models.cox import StratifiedCox
from skttemu.trial._learners.mechanisms import CensoringModel, Mechanism

from .classifier import ClassifierStay, innermost
from .cross_fitting import CrossFitted
from .regression import Regression
from .survival_models import CoxStay, SurvivalStay, is_lifelines_regression


def external_model(model: Any, formula: Formula, mechanism: Mechanism, folds: pd.DataFrame | None) -> CensoringModel:
    if isinstance(model, type):
        raise ValueError(f"model is the class {model.__name__}. Pass an instance, {model.__name__}().")
    if model is None or not any(formula.structure):  # with no covariates, every model is a share
        result: CensoringModel = Regression(formula, mechanism)
    elif is_lifelines_regression(model):
        result = SurvivalStay(model, formula, mechanism)
    elif hasattr(model, "predict_proba") or isinstance(innermost(model), StackingClassifier):  # shows it once fitted
        result = ClassifierStay(model, formula)
    elif isinstance(model, StratifiedCox):
        result = CoxStay(model, formula, mechanism)
    elif hasattr(innermost(model), "predict_survival_function"):
        result = SurvivalStay(model, formula, mechanism)
    else:
        raise ValueError(
            f"model={type(model).__name__} gives no probabilities. Use a classifier with predict_proba, a "
            "survival model with predict_survival_function, or StratifiedCox."
        )
    return result if folds is None else CrossFitted(result, formula, folds)
