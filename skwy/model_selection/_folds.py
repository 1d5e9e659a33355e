"""Named estimators, their folds, and their losses on held-out rows."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, StratifiedKFold, check_cv
from sklearn.utils import get_tags

from skwy._checks import check_option
from skwy._data.table import as_table
from skwy._typing import Array, Data

Split = tuple[Array, Array]


class Loss(NamedTuple):
    function: Callable[[Array, Array], Any]  # (truth, predictions) -> one loss a row
    needs_probabilities: bool = False


def named_estimators(estimators: Any) -> dict[str, Any]:
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(f"estimators must be a dict from name to estimator; got {estimators!r}.")
    named = {str(name): estimator for name, estimator in estimators.items()}
    if len(named) < len(estimators):
        raise ValueError("Two estimators have names that are the same as text. Rename one.")
    for name, estimator in named.items():
        if not hasattr(estimator, "fit"):
            raise TypeError(f"{name!r} is not an estimator: {estimator!r} has no fit method.")
    return named


def make_splits(cv: Any, estimators: dict[str, Any], X: Data, y: Data, groups: Data) -> list[Split]:
    """One set of folds for all models."""
    classify = all(map(is_classifier, estimators.values()))
    splitter = check_cv(cv, y, classifier=classify)
    if groups is not None and (cv is None or isinstance(cv, Integral)):
        kind = StratifiedGroupKFold if isinstance(splitter, StratifiedKFold) else GroupKFold
        splitter = kind(splitter.n_splits)
    # Splitters that ignore groups warn of them, though here they still serve the bootstrap.
    is_own = not type(splitter).__module__.startswith("sklearn")
    takes_groups = is_own or splitter.get_metadata_routing().consumes("split", ["groups"])
    return list(splitter.split(X, y, groups if takes_groups else None))


def resolve_loss(loss: Any, estimators: dict[str, Any]) -> Loss:
    if callable(loss):
        return Loss(loss)
    if loss is None:
        kinds = {is_classifier(estimator) for estimator in estimators.values()}
        if len(kinds) > 1:
            raise ValueError(
                "The estimators mix classifiers and regressors. Say which loss= to use."
            )
        loss = "error_rate" if kinds.pop() else "squared_error"
    check_option("loss", loss, _LOSSES)
    return _LOSSES[loss]


def held_out_losses(estimator: Any, X: Data, y: Data, split: Split, loss: Loss) -> Array | str:
    """The loss of each test row, or why the model failed."""
    (train, test), features, target = split, as_table(X, "X"), as_table(y, "y")
    X_train, X_test, truth = (
        features.take(train),
        features.take(test),
        np.asarray(target.take(test)),
    )
    try:
        if get_tags(estimator).input_tags.pairwise:
            X_train, X_test = np.asarray(X_train)[:, train], np.asarray(X_test)[:, train]
        model = clone(estimator).fit(X_train, target.take(train))
        predicted = np.asarray(
            model.predict_proba(X_test) if loss.needs_probabilities else model.predict(X_test)
        )
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    if loss.needs_probabilities:
        truth = truth.reshape(-1, 1) == model.classes_
    elif predicted.size == truth.size == len(test):
        truth, predicted = truth.ravel(), predicted.ravel()
    losses = np.asarray(loss.function(truth, predicted), dtype=float)
    if losses.shape != (len(test),):
        raise ValueError(
            f"loss must return one value for each of the {len(test)} rows; got shape "
            f"{losses.shape}. For a metric of a whole sample, such as AUC, use ScoreDifference."
        )
    return losses if np.isfinite(losses).all() else "its losses are not all finite"


def _by_row(values: Array) -> Array:
    return values.reshape(len(values), -1).mean(axis=1)


def _brier(is_class: Array, probabilities: Array) -> Array:
    """As in scikit-learn, it is halved for two classes. A class unseen in training has p = 0."""
    total = ((is_class - probabilities) ** 2).sum(axis=1) + ~is_class.any(axis=1)
    return total / 2 if is_class.shape[1] == 2 else total


def _log_loss(is_class: Array, probabilities: Array) -> Array:
    return -np.log(np.maximum((is_class * probabilities).sum(axis=1), np.finfo(float).eps))


_LOSSES = {
    "squared_error": Loss(lambda truth, predicted: _by_row((truth.astype(float) - predicted) ** 2)),
    "absolute_error": Loss(
        lambda truth, predicted: _by_row(np.abs(truth.astype(float) - predicted))
    ),
    "error_rate": Loss(lambda truth, predicted: _by_row(truth != predicted)),
    "log_loss": Loss(_log_loss, needs_probabilities=True),
    "brier_score": Loss(_brier, needs_probabilities=True),
    "brier": Loss(_brier, needs_probabilities=True),
}
