"""Named estimators, and the folds that they share."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, StratifiedKFold, check_cv

from skwy._utils.typing import Array, Data

Split = tuple[Array, Array]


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
    return as_row_numbers(splitter.split(X, y, groups if takes_groups else None))


def as_row_numbers(splits: Iterable[Split]) -> list[Split]:
    """Splits may also be given as masks."""

    def numbers(rows: Array) -> Array:
        return np.flatnonzero(rows) if rows.dtype == bool else rows

    return [(numbers(np.asarray(train)), numbers(np.asarray(test))) for train, test in splits]
