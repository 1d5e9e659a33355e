"""Each model's loss on each row, from a fit that did not see the row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.parallel import Parallel, delayed

from skwy._data.table import as_table
from skwy._utils.checks import check_option
from skwy._utils.typing import Array, Data
from skwy.model_selection._folds import Split


class Loss(NamedTuple):
    function: Callable[[Array, Array], Any]  # (truth, predictions) -> one loss a row
    needs_probabilities: bool = False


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


def out_of_fold_losses(
    estimators: dict[str, Any],
    X: Data,
    y: Data,
    splits: list[Split],
    loss: Loss,
    n_jobs: int | None,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Rows × models, and the first error of each model that failed."""
    fit, models = delayed(_held_out_losses), estimators.values()
    results = iter(Parallel(n_jobs)(fit(m, X, y, split, loss) for m in models for split in splits))
    tested = np.concatenate([test for _, test in splits])
    times = np.bincount(tested, minlength=len(y))
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else range(len(y))
    losses, failed = pd.DataFrame(np.nan, index=index, columns=list(estimators)), {}
    for name in estimators:
        own = [next(results) for _ in splits]
        if errors := [result for result in own if isinstance(result, str)]:
            failed[name] = errors[0]
        else:
            totals = np.bincount(tested, np.concatenate(own), len(y))
            losses[name] = totals / np.where(times, times, np.nan)
    return losses, failed


def _held_out_losses(estimator: Any, X: Data, y: Data, split: Split, loss: Loss) -> Array | str:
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
