"""Losses that have a value on each row.

`truth` and `predicted` are rows, or rows × outputs. `is_class` and `probabilities` are rows ×
classes. Every loss returns one value a row.
"""

import numpy as np

from skwy._utils.typing import Array


def squared_error(truth: Array, predicted: Array) -> Array:
    return _mean_over_outputs((truth.astype(float) - predicted) ** 2)


def absolute_error(truth: Array, predicted: Array) -> Array:
    return _mean_over_outputs(np.abs(truth.astype(float) - predicted))


def error_rate(truth: Array, predicted: Array) -> Array:
    return _mean_over_outputs(truth != predicted)


def log_loss(is_class: Array, probabilities: Array) -> Array:
    """As in scikit-learn, a probability is kept one rounding error away from 0 and 1."""
    eps = np.finfo(probabilities.dtype if probabilities.dtype.kind == "f" else float).eps
    of_truth = (is_class * probabilities).sum(axis=1, dtype=float)
    return -np.log(np.clip(of_truth, eps, 1 - eps))


def brier_score(is_class: Array, probabilities: Array) -> Array:
    """As in scikit-learn, it is halved for two classes."""
    total = ((is_class - probabilities.astype(float)) ** 2).sum(axis=1)
    return total / 2 if is_class.shape[1] == 2 else total


def _mean_over_outputs(values: Array) -> Array:
    return values.reshape(len(values), -1).mean(axis=1)
