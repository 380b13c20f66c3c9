"""A scikit-learn classifier as the model of staying uncensored."""

import inspect
import re
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skttemu._common.exceptions import BiasWarning, warn
from skttemu._common.messages import Code, Notice
from skttemu._common.runs import expand
from skttemu._common.types import Array
from skttemu._numerics.formula.formula import Formula
from skttemu._table.table import Table
from skttemu.trial._learners.mechanisms import RiskRows

# A classifier that takes no weights learns a rate from the people at risk at this many moments of each period.
_MOMENTS = 5
# Settings of scikit-learn, imbalanced-learn and the boosting libraries that make rare classes seem commoner.
_REBALANCING = {
    "class_weight": None, "class_weights": None, "auto_class_weights": None, "scale_pos_weight": 1,
    "is_unbalance": False, "sampling_strategy": None,
}  # fmt: skip
_UNCHOSEN = (None, "warn")  # a search's default score, which for a classifier is accuracy
_SCORES_OF_PROBABILITIES = re.compile("log_loss|brier")
_SCORES_OF_CLASSES = re.compile("accuracy|f1|precision|recall|roc_auc|jaccard|matthews|likelihood_ratio")


def _is_search(model: Any) -> bool:
    return hasattr(model, "refit") and hasattr(model, "estimator")


def _layers(model: Any, prefix: str = "") -> list[tuple[Any, str]]:
    """The model and those inside any pipelines and searches, each with the prefix of its fit arguments."""
    if isinstance(model, Pipeline):
        return [(model, prefix), *_layers(model.steps[-1][1], f"{prefix}{model.steps[-1][0]}__")]
    return [(model, prefix), *(_layers(model.estimator, prefix) if _is_search(model) else [])]


def innermost(model: Any) -> Any:
    return _layers(model)[-1][0]


def _refuser_of_weights(model: Any) -> Any:
    """The model, or the member of an ensemble, whose fit takes no `sample_weight`; None if all take it."""
    members = [member for _, member in getattr(model, "estimators", []) if not isinstance(member, str)]
    wrapped = [getattr(model, name, None) for name in ("final_estimator", "estimator")]
    members += [member for member in wrapped if member is not None]
    passes_on = any(each.kind is each.VAR_KEYWORD for each in inspect.signature(model.fit).parameters.values())
    if not has_fit_parameter(model, "sample_weight") and not (members and passes_on):
        return model
    if not hasattr(model, "estimators") and has_fit_parameter(model, "sample_weight"):
        return None
    refusers = map(_refuser_of_weights, members)
    return next((refuser for refuser in refusers if refuser is not None), None)


def takes_weights(model: Any) -> bool:
    """Whether weights can be passed without the user's having asked for them."""
    if not hasattr(model, "predict_proba") and not (isinstance(model, BaseEstimator) and is_classifier(model)):
        return True  # what a survival model cannot describe gets the built-in regression
    return _refuser_of_weights(innermost(model)) is None


def _parts(model: Any) -> list[Any]:
    """The model, and every estimator anywhere within it."""
    if not isinstance(model, BaseEstimator):
        return []
    return [model, *(part for part in model.get_params().values() if isinstance(part, BaseEstimator))]


def check_gives_probabilities(model: Any) -> None:
    """A weight needs the true probability, and not the best guess of the class."""
    for part in _parts(model):
        given = part.get_params(deep=False)
        name = type(part).__name__
        for option in (option for option, plain in _REBALANCING.items() if given.get(option) not in (None, plain)):
            message = Notice.of(
                Code(f"{name}({option}={given[option]!r})", "A model with class weights"),
                " makes a rare class seem commoner than it is, so its probabilities are wrong, and the estimate with "
                "them.",
                remedy=f"Leave out {option}.",
            )
            warn(message, BiasWarning)
        scoring = given.get("scoring")
        if isinstance(scoring, dict) and isinstance(given.get("refit"), str):
            scoring = scoring[given["refit"]]
        elif isinstance(scoring, (list, tuple)):
            scoring = given.get("refit")
        if _SCORES_OF_CLASSES.search(str(scoring)) and not _SCORES_OF_PROBABILITIES.search(str(scoring)):
            message = Notice.of(
                Code(f"{name}(scoring={scoring!r})", "The score by which a model was tuned"),
                " rewards the right class or order, and not the right probability, so it may choose a model that "
                "leaves confounding.",
                remedy="Use scoring='neg_log_loss'.",
            )
            warn(message, BiasWarning)


def fit_copy(model: Any, features: Any, y: Array, weight: Array, person: Array) -> Any:
    """Fit a clone, with the weights if they vary, and with each person in one fold of a grouped `cv`."""
    model = clone(model)
    for part in _parts(model):
        given = part.get_params(deep=False)
        # Censoring is rare, so by accuracy every candidate ties, and the first would win.
        if "cv" in given and given.get("scoring", "") in _UNCHOSEN and is_classifier(model):
            part.set_params(scoring="neg_log_loss")
    arguments = {}
    sees_all_rows = True
    for layer, prefix in _layers(model):
        if "Group" in type(getattr(layer, "cv", None)).__name__:
            if sees_all_rows and not _is_search(layer):  # *CV classes and stacks have no argument for groups
                layer.set_params(cv=list(layer.cv.split(features, y, person)))
            else:
                arguments[f"{prefix}groups"] = person
        sees_all_rows &= not _is_search(layer)
    if np.ptp(weight) > 0:
        final, prefix = _layers(model)[-1]
        refuser = _refuser_of_weights(final)
        if refuser is not None:
            raise ValueError(f"The rows are weighted, but {type(refuser).__name__}.fit takes no sample_weight.")
        arguments[f"{prefix}sample_weight"] = weight / weight.mean()
    # These weights are part of the method, and no metadata of the user's, so their routing must change no number.
    with config_context(enable_metadata_routing=False):
        return model.fit(features, y, **arguments)


def feature_names(names: list[str], table: Table) -> list[str]:
    """Boosting libraries refuse brackets and colons in names."""
    names = [name if name in table.frame.columns else re.sub(r"\W+", "_", name).strip("_") for name in names]
    return [name if names.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(names)]


def feature_table(formula: Formula, table: Table, rows: Array) -> pd.DataFrame:
    matrix, names = formula.matrix(table, rows)
    return pd.DataFrame(matrix, columns=feature_names(names, table))


class ClassifierStay:
    """The classes are 1 for staying and 0 for being censored.

    For a rate, class 0 holds the events and class 1 the person-time. The odds of class 0 are then events per time.
    """

    def __init__(self, model: Any, formula: Formula) -> None:
        self.model = model
        self.formula = formula

    def fit_predict(self, risk: RiskRows) -> Array:
        # Constant columns stay, since the user's model may pick columns by name.
        features = self._features(risk)
        if risk.exposure is None:
            self.fitted = fit_copy(self.model, features, risk.stay.astype(int), risk.weight, risk.group)
        else:
            rows, stay, weight = self._events_and_time(risk)
            cases = features.take(rows).reset_index(drop=True)
            self.fitted = fit_copy(self.model, cases, stay, weight * risk.weight[rows], risk.group[rows])
        if not hasattr(self.fitted, "predict_proba"):
            raise ValueError(f"model={type(self.model).__name__} gives no probabilities: it has no predict_proba.")
        return self._respond(features, risk)

    def predict(self, risk: RiskRows) -> Array:
        return self._respond(self._features(risk), risk)

    def _features(self, risk: RiskRows) -> pd.DataFrame:
        features = feature_table(self.formula, risk.table, risk.rows)
        if risk.stratum is None:
            return features
        names = feature_names([*features.columns, *risk.stratum_names], risk.table)[features.shape[1] :]
        return features.join(pd.DataFrame(risk.stratum_columns[risk.stratum], columns=names))

    def _events_and_time(self, risk: RiskRows) -> tuple[Array, Array, Array]:
        """The rows, classes and weights of the training set. Sets `time_unit`, the time that a weight of 1 is."""
        assert risk.exposure is not None and risk.start is not None
        self.time_unit = risk.period_length / _MOMENTS
        if takes_weights(self.model):
            lived = np.flatnonzero(risk.exposure > 0)
            weight = risk.exposure[lived] / self.time_unit
        else:
            before, after = (
                np.floor(time / self.time_unit + 0.499) for time in (risk.start, risk.start + risk.exposure)
            )
            lived = expand((after - before).astype(int))[0]
            weight = np.ones(len(lived))
        events = np.flatnonzero(~risk.stay)
        rows = np.append(lived, events)
        order = np.argsort(rows, kind="stable")
        stay = np.arange(len(rows)) < len(lived)
        return rows[order], stay[order].astype(int), np.append(weight, np.ones(len(events)))[order]

    def _respond(self, features: pd.DataFrame, risk: RiskRows) -> Array:
        stay = np.asarray(self.fitted.predict_proba(features)[:, 1], dtype=float)
        if risk.exposure is None:
            return stay
        with np.errstate(divide="ignore"):
            return (1 - stay) / stay / self.time_unit
