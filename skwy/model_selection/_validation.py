"""Each model's loss on each row, from fits that did not see the row."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skwy._utils.checks import as_names
from skwy._utils.typing import Array
from skwy._utils.warnings import warn
from skwy.model_selection._criteria import Criterion, Score
from skwy.model_selection._folds import Split
from skwy.model_selection._predictions import LabelledData, predict_out_of_fold


class CrossValidation(NamedTuple):
    """Frames are rows × models, and NaN for a row that is never tested or a model that failed."""

    losses: pd.DataFrame
    #: Equal for two models on the rows where they agree. A score such as F1 spreads one
    #: disagreement over the losses of all rows, so there these are codes of the predicted labels.
    answers: pd.DataFrame
    #: The first error of each model that failed.
    failed: dict[str, str]
    n_splits: int


class Validation(NamedTuple):
    #: On the user's folds, and then on a second shuffle, if there is one on which no model failed.
    runs: list[CrossValidation]
    failed_on_shuffle: dict[str, str]
    pooled: bool

    def warn(self, pairs: pd.DataFrame, scoring: str, *, wants_shuffle: bool) -> None:
        if failed := self.runs[0].failed:
            warn(
                "failed-model",
                f"These models failed, and are neither compared nor ranked: {_errors(failed)}",
                pairs.index[pairs.isin(list(failed)).any(axis=1)],
            )
        if self.pooled:
            warn(
                "pooled-folds",
                f"Some test folds lack a class, or any variation in y, so {scoring!r} is taken on "
                "all the folds' predictions together. That is biased against models whose "
                "predictions shift from fold to fold. Use fewer folds, stratified ones, or loss=.",
            )
        if wants_shuffle and len(self.runs) == 1:
            cause, remedy = "The folds of cv cannot be drawn again", "Give cv a number of folds"
            if failed := self.failed_on_shuffle:
                cause = f"On a second shuffle of the folds, these models failed: {_errors(failed)}"
                remedy = "Mend them"
            warn(
                "fits-only",
                f"{cause}. So the tests are about these fits, and may be too liberal for unstable "
                f"learning algorithms. {remedy}, or pass compare='fits' if the fits are what you "
                "mean to compare.",
            )


def validate(
    estimators: dict[str, Any],
    data: LabelledData,
    shuffles: list[list[Split]],
    criterion: Criterion,
    baseline: str | None,
    n_jobs: int | None,
) -> Validation:
    """Cross-validate on the user's folds, and then on a second shuffle if there is one."""
    pooled = not all(criterion.is_defined_on(data, splits) for splits in shuffles)
    first = _cross_validate(estimators, data, shuffles[0], criterion, pooled=pooled, n_jobs=n_jobs)
    working = {name: model for name, model in estimators.items() if name not in first.failed}
    if not working or not first.failed.keys().isdisjoint(as_names(baseline)):
        raise ValueError(
            "There is nothing to compare with, because these models failed: "
            f"{_errors(first.failed)}"
        )
    if len(shuffles) == 1:
        return Validation([first], {}, pooled)
    second = _cross_validate(working, data, shuffles[1], criterion, pooled=pooled, n_jobs=n_jobs)
    return Validation([first] if second.failed else [first, second], second.failed, pooled)


def _errors(failed: dict[str, str]) -> str:
    return "; ".join(f"{name!r} ({error})" for name, error in failed.items())


def _cross_validate(
    estimators: dict[str, Any],
    data: LabelledData,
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
