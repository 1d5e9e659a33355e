"""Each model's predictions for the test rows of each split, from a fit on the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import _safe_indexing, get_tags, indexable  # all three are documented as public
from sklearn.utils.parallel import Parallel, delayed

from skwy._data.table import as_table
from skwy._utils.typing import Array, Data
from skwy.model_selection._folds import Split, fit_router, requests_groups
from skwy.model_selection._metrics import Response, as_array


@dataclass(frozen=True)
class LabelledData:
    """The data in the user's own containers, which is how the models get them."""

    X: Data
    y: Data
    groups: Data

    @classmethod
    def read(cls, X: Data, y: Data, groups: Data) -> Self:
        if y is None:
            raise ValueError("Models are compared on their predictions of y: call fit(X, y).")
        data = cls(*indexable(_by_rows(X, "X"), _by_rows(y, "y"), groups))
        if pd.isna(data.truth).any():
            raise ValueError("y has missing values. Drop those rows.")
        if groups is not None and pd.isna(np.asarray(groups)).any():
            raise ValueError("groups has missing values. Drop those rows, or give them a group.")
        return data

    @cached_property
    def truth(self) -> Array:
        """y as rows, or as rows × outputs if there are several."""
        return as_array(self.y)

    @cached_property
    def classes(self) -> Array:
        return np.unique(self.truth)


def predict_out_of_fold(
    estimators: dict[str, Any],
    data: LabelledData,
    splits: list[Split],
    response: Response,
    n_jobs: int | None,
) -> tuple[dict[str, list[Array]], dict[str, str]]:
    """The predictions for each split, by model, and the first error of each model that failed."""
    scores_each_label = response in ("scores", "probabilities") and data.truth.ndim > 1
    if scores_each_label and not np.isin(data.truth, (0, 1)).all():
        raise ValueError("With several columns, y must hold labels of 0 and 1 for this metric.")
    fit, models = delayed(_fit_and_predict), estimators.values()
    results = iter(Parallel(n_jobs)(fit(m, data, s, response) for m in models for s in splits))
    predictions, failed = {}, {}
    for name in estimators:
        by_split = [next(results) for _ in splits]
        if errors := [result for result in by_split if isinstance(result, str)]:
            failed[name] = errors[0]
        else:
            predictions[name] = by_split
    return predictions, failed


def _by_rows(data: Data, role: str) -> Data:
    """scikit-learn would count a dict's keys as rows, drop a mask, and not read records."""
    has_fields = isinstance(data, np.ndarray) and data.dtype.names is not None
    if isinstance(data, Mapping) or has_fields:
        return as_table(data, role).data
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    return data


def _fit_and_predict(
    estimator: Any, data: LabelledData, split: Split, response: Response
) -> Array | str:
    """The predictions for the test rows, or why the model failed."""
    train, test = split
    X_train, X_test = _safe_indexing(data.X, train), _safe_indexing(data.X, test)
    try:
        if get_tags(estimator).input_tags.pairwise:
            X_train, X_test = _against(X_train, train), _against(X_test, train)
        routed = _routed_groups(estimator, data.groups, train)
        model = clone(estimator).fit(X_train, _safe_indexing(data.y, train), **routed)
        if response in ("labels", "numbers"):
            predicted = as_array(model.predict(X_test))
        else:
            predicted = _scores_by_class(model, X_test, data, response)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    if predicted.dtype.kind == "f" and np.isnan(predicted).any():
        return "some of its predictions are NaN"
    return predicted


def _against(pairwise: Data, train: Array) -> Data:
    """Of a precomputed kernel or distances, the columns of the training rows."""
    return (pairwise if sparse.issparse(pairwise) else np.asarray(pairwise))[:, train]


def _routed_groups(estimator: Any, groups: Data, train: Array) -> dict[str, Any]:
    """With metadata routing on, the arguments by which a model asks for its rows' groups."""
    if not requests_groups(estimator, groups):
        return {}
    metadata = {"groups": _safe_indexing(groups, train)}
    return fit_router(estimator).route_params(caller="fit", params=metadata)["estimator"]["fit"]


def _scores_by_class(model: Any, X: Data, data: LabelledData, response: Response) -> Array:
    """Rows × labels, or rows × the classes of y and then any others that a frozen model knows.

    As scikit-learn's scorers do, this prefers a decision function where any score will serve.
    """
    decides = response == "scores" and hasattr(model, "decision_function")
    scores = model.decision_function(X) if decides else model.predict_proba(X)
    if isinstance(scores, list):  # for each label, rows × the values that it took in training
        pairs = zip(scores, model.classes_, strict=True)
        return np.column_stack([of_label[:, values == 1].sum(axis=1) for of_label, values in pairs])
    scores = np.asarray(scores)
    if data.truth.ndim > 1:
        return scores
    if scores.ndim == 1:
        scores = np.column_stack([-scores if decides else 1 - scores, scores])
    # A class that the training rows lacked gets the lowest score that there can be.
    lowest = np.finfo(float).min if decides else 0.0
    known = np.asarray(model.classes_).tolist()
    classes = dict.fromkeys(data.classes.tolist() + known)
    places = {label: place for place, label in enumerate(classes)}
    by_class = np.full((len(scores), len(classes)), lowest)
    by_class[:, [places[label] for label in known]] = scores
    return by_class
