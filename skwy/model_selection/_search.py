"""Compare the candidates of a grid or randomised search by their scores on each fold.

Folds share training rows, so the variance of a mean over J folds is not s²/J. Nadeau and Bengio
(2003) correct it to s² (1/J + test size / training size).
"""

import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr
from sklearn import model_selection as selection
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skwy._procedures.pvalues import adjust
from skwy._utils.checks import check_share, listing, suggestion
from skwy._utils.typing import Array
from skwy._utils.warnings import warn
from skwy.model_selection._folds import as_row_numbers

#: Splitters that test each row once in each repeat, and train on all the other rows.
_PARTITIONS = (
    selection.KFold,
    selection.StratifiedKFold,
    selection.GroupKFold,
    selection.StratifiedGroupKFold,
    selection.RepeatedKFold,
    selection.RepeatedStratifiedKFold,
    selection.LeaveOneOut,
    selection.LeaveOneGroupOut,
)
_SHUFFLES = (selection.ShuffleSplit, selection.StratifiedShuffleSplit, selection.GroupShuffleSplit)


def compare_search(
    search: Any, *, alpha: float = 0.05, metric: str | None = None, method: str = "holm"
) -> pd.DataFrame:
    """Test which candidates of a fitted search are worse than its best.

    Each is a paired t test over the folds, with Nadeau and Bengio's correction for their overlap.
    The best was itself picked from the scores, so the adjustment is for all pairs of candidates.
    Five folds give little power; repeated folds give more.

    Parameters
    ----------
    search : GridSearchCV or RandomizedSearchCV
        A fitted search. It does not record the sizes of its splits, so where its `cv` does not
        tell them, as with a splitter of your own, set ``search.cv`` to the list of the splits.
    alpha : float, default=0.05
        The error rate.
    metric : str, optional
        Which of several metrics. By default the only one, or the one that `refit` names.
    method : str, default="holm"
        A method of :func:`~skwy.adjust_pvalues`.

    Returns
    -------
    DataFrame
        A row for each candidate, in the order of ``cv_results_``: `params`, `mean_score`, `rank`,
        `estimate` (its score less the best's), `stderr`, `statistic`, `pvalue`, `adjusted_pvalue`,
        `rejected` and `failed`. A candidate that failed on some fold is NaN, and is named in a
        warning.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skwy.model_selection import compare_search
    >>> search = GridSearchCV(Ridge(), {"alpha": [0.01, 0.1, 100]}, cv=10)
    >>> compare_search(search.fit(*load_diabetes(return_X_y=True)))["rejected"].tolist()
    [False, False, True]
    """
    check_share("alpha", alpha)
    check_is_fitted(search, "cv_results_")
    if metric is None and getattr(search, "multimetric_", False):
        metric = (
            search.refit if isinstance(search.refit, str) else getattr(search.refit, "metric", None)
        )
    scores = _fold_scores(search.cv_results_, metric)
    means, n_folds = scores.mean(axis=1), scores.shape[1]
    best = int(np.nanargmax(means))
    differences = scores - scores[best]
    estimate = differences.mean(axis=1)
    stderr = _corrected_stderr(differences, _test_train_ratio(search.cv, n_folds))
    tied = np.abs(differences).max(axis=1) <= 1e-12 * np.abs(scores[best]).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(tied, 0.0, estimate / stderr)
    pvalue = 2 * stdtr(n_folds - 1, -np.abs(statistic))
    n_ranked, others = int((~np.isnan(means)).sum()), np.arange(len(means)) != best
    adjusted = np.ones(len(means))
    adjusted[others] = adjust(
        pvalue[others], method, n_tests=n_ranked * (n_ranked - 1) // 2, alpha=alpha
    )
    columns = {
        "params": search.cv_results_["params"],
        "mean_score": means,
        "rank": pd.Series(means).rank(method="min", ascending=False),
        "estimate": estimate,
        "stderr": stderr,
        "statistic": statistic,
        "pvalue": pvalue,
        "adjusted_pvalue": adjusted,
        "rejected": adjusted <= alpha,
        "failed": np.isnan(means),
    }
    return pd.DataFrame(columns).rename_axis("candidate")


class OneStandardErrorRule(BaseEstimator):
    """Pick the simplest candidate within one standard error of the best, as a search's `refit`.

    The standard error is that of the best candidate's mean score, with Nadeau and Bengio's
    correction for overlapping folds. This is a rule of thumb, not a test.

    Parameters
    ----------
    complexity : callable
        ``complexity(params)`` gives a value to sort by. The lowest wins, and then the best score.
    metric : str, optional
        Which of several metrics.
    test_train_ratio : float, optional
        The size of a test set over that of its training set. By default 1 / (folds - 1), which is
        right for plain k-fold only: for repeated folds or shuffled splits, give it.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skwy.model_selection import OneStandardErrorRule
    >>> rule = OneStandardErrorRule(lambda params: -params["alpha"])
    >>> search = GridSearchCV(Ridge(), {"alpha": [0.001, 0.1, 10]}, refit=rule)
    >>> search.fit(*load_diabetes(return_X_y=True)).best_params_
    {'alpha': 0.1}
    """

    def __init__(
        self,
        complexity: Callable[[dict[str, Any]], Any],
        *,
        metric: str | None = None,
        test_train_ratio: float | None = None,
    ) -> None:
        self.complexity = complexity
        self.metric = metric
        self.test_train_ratio = test_train_ratio

    def __call__(self, cv_results: Mapping[str, Any]) -> int:
        """The index of the chosen candidate in a search's ``cv_results_``."""
        scores, ratio = _fold_scores(cv_results, self.metric), self.test_train_ratio
        if ratio is None:
            ratio = 1 / (scores.shape[1] - 1)
        elif not isinstance(ratio, Real) or not 0 <= ratio < np.inf:
            raise ValueError(f"test_train_ratio must be a number of at least 0; got {ratio!r}.")
        means = scores.mean(axis=1)
        best = np.nanargmax(means)
        close = np.flatnonzero(means >= means[best] - _corrected_stderr(scores[best], ratio))
        return int(min(close, key=lambda i: (self.complexity(cv_results["params"][i]), -means[i])))


def _corrected_stderr(scores: Array, test_train_ratio: float) -> Array:
    return np.sqrt(scores.var(axis=-1, ddof=1) * (1 / scores.shape[-1] + test_train_ratio))


def _fold_scores(results: Mapping[str, Any], metric: str | None) -> Array:
    """Candidates × folds, with NaN throughout for a candidate that failed on any."""
    if "n_resources" in results:
        raise ValueError(
            "A halving search scores its candidates on different data, so they cannot be paired."
        )
    known = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    if metric is None and len(known) > 1:
        raise ValueError(
            f"The search has several metrics, {listing(known)}. Choose one with metric=."
        )
    metric = known[0] if metric is None else metric
    if metric not in known:
        raise ValueError(f"The search has no metric {metric!r}. {suggestion(metric, known)}")
    folds = [
        results[key] for key in results if re.fullmatch(rf"split\d+_test_{re.escape(metric)}", key)
    ]
    if len(folds) < 2:
        raise ValueError("A standard error needs at least two folds.")
    scores = np.array(folds, dtype=float).T
    failed = ~np.isfinite(scores).all(axis=1)
    if failed.all():
        raise ValueError("Every candidate failed on some fold.")
    if failed.any():
        names = [results["params"][i] for i in np.flatnonzero(failed)]
        warn(
            "failed-model",
            "These candidates failed on some fold, and are neither ranked nor picked: "
            f"{listing(names)}.",
        )
    return np.where(failed[:, None], np.nan, scores)


def _test_train_ratio(cv: Any, n_folds: int) -> float:
    """The mean size of a test set over that of a training set, as far as `cv` tells it.

    Types must match exactly, since a subclass may purge or drop rows.
    """
    if cv is None or isinstance(cv, Integral) or type(cv) in _PARTITIONS:
        return 1 / (n_folds // getattr(cv, "n_repeats", 1) - 1)
    if type(cv) in _SHUFFLES:
        return _shuffled_ratio(cv)
    if type(cv) is selection.TimeSeriesSplit:
        if cv.gap or cv.test_size is not None or cv.max_train_size is not None:
            raise _unknown_sizes(cv)
        return 2 / (n_folds + 1)  # the training sets are 1, 2, ..., J times a test set
    if type(cv) is selection.PredefinedSplit:
        cv = list(cv.split())
    if not isinstance(cv, list | tuple | np.ndarray):
        raise _unknown_sizes(cv)
    if len(cv) != n_folds:
        raise ValueError(f"search.cv lists {len(cv)} splits, but the search scored {n_folds}.")
    train, test = np.sum([list(map(len, split)) for split in as_row_numbers(cv)], axis=0)
    return test / train


def _shuffled_ratio(cv: Any) -> float:
    test, train = cv.test_size, cv.train_size
    if test is train is None:
        test = 0.2 if isinstance(cv, selection.GroupShuffleSplit) else 0.1
    if isinstance(test, float) and train is None:
        train = 1 - test
    if isinstance(train, float) and test is None:
        test = 1 - train
    if isinstance(test, float) != isinstance(train, float) or None in (test, train):
        raise _unknown_sizes(cv)
    return test / train


def _unknown_sizes(cv: Any) -> ValueError:
    return ValueError(
        f"A fitted search does not record the sizes of the splits of {cv!r}, which the correction "
        "needs. Set search.cv to the list of its splits, such as list(cv.split(X, y)), and call "
        "this again."
    )
