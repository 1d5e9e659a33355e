"""Each model's loss on each row, from fits that did not see the row."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skwy._utils.typing import Array
from skwy.model_selection._criteria import Criterion, Score
from skwy.model_selection._folds import Split
from skwy.model_selection._predictions import Dataset, predict_out_of_fold


class CrossValidation(NamedTuple):
    """Frames are rows × models, and NaN for a row that is never tested or a model that failed."""

    losses: pd.DataFrame
    #: Equal for two models on the rows where they agree. A score such as F1 spreads one
    #: disagreement over the losses of all rows, so there these are codes of the predicted labels.
    answers: pd.DataFrame
    #: The first error of each model that failed.
    failed: dict[str, str]
    n_splits: int


def cross_validate(
    estimators: dict[str, Any],
    data: Dataset,
    splits: list[Split],
    criterion: Criterion,
    *,
    pooled: bool,
    n_jobs: int | None,
) -> CrossValidation:
    """A score is taken on each test set, or if `pooled`, on all their predictions together."""
    predictions, failed = predict_out_of_fold(estimators, data, splits, criterion.response, n_jobs)
    n_rows = len(data.truth)
    tests = [np.where(test < 0, test + n_rows, test) for _, test in splits]
    tested = np.concatenate(tests)
    times = np.bincount(tested, minlength=n_rows)

    def mean_by_row(values: Array) -> Array:
        return np.bincount(tested, values, n_rows) / np.where(times, times, np.nan)

    losses = {name: np.full(n_rows, np.nan) for name in estimators}
    answers = dict(losses)
    for name, by_split in predictions.items():
        parts = (
            [(tested, np.concatenate(by_split))] if pooled else zip(tests, by_split, strict=True)
        )
        values = np.concatenate([criterion.losses(data, *part) for part in parts])
        if not np.isfinite(values).all():
            failed[name] = "its losses are not all finite"
            continue
        losses[name] = answers[name] = mean_by_row(values)
        if isinstance(criterion, Score) and criterion.response == "labels":
            answers[name] = mean_by_row(_label_codes(np.concatenate(by_split), data.classes))
    return CrossValidation(pd.DataFrame(losses), pd.DataFrame(answers), failed, len(splits))


def _label_codes(predicted: Array, classes: Array) -> Array:
    """A number for each row's label, or for its set of labels, that is the same for all models."""
    if predicted.ndim == 1:
        return np.searchsorted(classes, predicted)
    return np.array([hash(tuple(labels)) % 2**24 for labels in predicted.tolist()])
