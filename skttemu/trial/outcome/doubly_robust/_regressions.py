"""Regressions of a later risk, which lies between 0 and 1, on the covariates at one censoring step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.base import is_classifier

from skttemu._common.types import Array
from skttemu._numerics.design import BlockDesign
from skttemu._numerics.glm import fit_logistic, mean_positive_weight
from skttemu.trial._learners.classifier import fit_copy, takes_weights

# Newton's method stops within 0.001 standard errors and then takes one more step. The usual tolerance would spend
# dozens of steps on each rare category that has no event.
_LOOSENESS = 1e5
# A fitted risk is kept above this share of the mean, so that its logit can be moved.
_FLOOR = 1e-6
_LEARNERS_FLOOR = 0.02

# Takes the later risks and the weights of the fit, and returns a fitted risk for every row.
Fit = Callable[[Array, Array], Array]


@dataclass
class Regressions:
    """`design` has the rows of one arm. `model` is None for logistic regression."""

    design: BlockDesign
    model: Any
    feature_names: list[str]
    fold: Array | None  # by clone
    group: Array  # by clone: what an inner cross-validation keeps together

    def predict(self, rows: Array, clones: Array, later: Array, weight: Array) -> Array:
        """For each of the design's `rows`, from a fit to those with weight that never saw its person if
        cross-fitted.
        """
        fit = self._logistic(rows, clones) if self.model is None else self._learner(rows, clones)
        if self.fold is None:
            return self._bounded(fit, later, weight)
        fitted = np.empty(len(rows))
        fold = self.fold[clones]
        for number in np.unique(fold):
            held_out = fold == number
            # Where one fold holds all who pass, there is nobody else to learn from.
            training = weight * ~held_out if weight[~held_out].any() else weight
            fitted[held_out] = self._bounded(fit, later, training)[held_out]
        return fitted

    def _bounded(self, fit: Fit, later: Array, weight: Array) -> Array:
        mean = weight @ later / weight.sum()
        floor = _FLOOR if self.model is None else _LEARNERS_FLOOR
        is_flat = np.ptp(later[weight > 0]) == 0 or len(self.design.names) == 1
        fitted = np.full(len(later), mean) if is_flat else fit(later, weight)
        return np.clip(fitted, max(floor * mean, 1e-12), 1 - max(floor * (1 - mean), 1e-12))

    def _logistic(self, rows: Array, clones: Array) -> Fit:
        whole = self.design
        design = replace(
            whole,
            bounds=np.arange(len(rows) + 1),
            person_block=whole.person_block[clones],
            cell=whole.cell[rows],
            dense_block=whole.dense_block[rows],
        )

        def fit(later: Array, weight: Array) -> Array:
            start = np.zeros(len(design.names))
            start[0] = logit(weight @ later / weight.sum())
            solution = fit_logistic(
                design, later, weight, start=start, typical_weight=_LOOSENESS * mean_positive_weight(weight)
            )
            return expit(design.dot(solution.coef))

        return fit

    def _learner(self, rows: Array, clones: Array) -> Fit:
        matrix = self.design.rows(rows).toarray() + self.design.shift
        features = pd.DataFrame(matrix[:, 1:], columns=self.feature_names)
        group = self.group[clones]

        def fit(later: Array, weight: Array) -> Array:
            used = np.flatnonzero(weight > 0)
            if not is_classifier(self.model):
                model = fit_copy(self.model, features.take(used), later[used], weight[used], group[used])
                return np.asarray(model.predict(features), dtype=float)
            # A risk of 0.3 is a row with the event and weight 0.3, and one without it and weight 0.7.
            share = np.append(later[used], 1 - later[used])
            both = np.tile(used, 2)[share > 0]
            label = np.repeat([1, 0], len(used))[share > 0]
            model = fit_copy(self.model, features.take(both), label, weight[both] * share[share > 0], group[both])
            return np.asarray(model.predict_proba(features)[:, 1], dtype=float)

        return fit


def check_model(model: Any) -> None:
    if model is None:
        return
    if isinstance(model, type):
        raise ValueError(f"model is the class {model.__name__}. Pass an instance, {model.__name__}().")
    if not hasattr(model, "predict"):
        raise ValueError(f"model={type(model).__name__} predicts nothing. Use a regressor or a classifier.")
    if is_classifier(model) and not (hasattr(model, "predict_proba") and takes_weights(model)):
        raise ValueError(
            f"A later risk is a fraction, so the classifier {type(model).__name__} needs predict_proba and must take "
            "sample_weight. Use a regressor in its place."
        )
