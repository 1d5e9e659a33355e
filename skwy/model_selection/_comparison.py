"""Compare models by their out-of-fold losses."""

from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import check_consistent_length
from sklearn.utils.validation import check_is_fitted

from skwy._estimators.adjuster import Adjuster
from skwy._estimators.joint import RomanoWolf
from skwy._hypotheses.linear.hypotheses import Mean
from skwy._resampling.streams import resolve_seed
from skwy._utils.checks import as_names, suggestion
from skwy._utils.typing import Array, Data, Seed
from skwy._utils.warnings import warn
from skwy.model_selection._folds import make_splits, named_estimators
from skwy.model_selection._losses import out_of_fold_losses, resolve_loss

_COLUMNS = ["estimate", "stderr", "statistic", "n_obs", "pvalue", "adjusted_pvalue"]


class ModelComparison(BaseEstimator):
    """Test which models have a lower loss, on the same folds and with family-wise control.

    Each test is two-sided, and is of the mean difference in two models' out-of-fold losses. It is
    about the models as fitted on these folds. As a test of the learning algorithms it is too
    liberal where they are unstable, because it does not see how a fit varies with its training set.

    Parameters
    ----------
    estimators : dict
        From name to estimator. One whose fit fails is named in a warning, and is not ranked.
    baseline : str, optional
        The name of the model that every other is compared with. By default, all pairs are compared.
    loss : str or callable, optional
        ``"squared_error"``, ``"absolute_error"``, ``"error_rate"``, ``"log_loss"``,
        ``"brier_score"`` (or ``"brier"``), or a function of ``(y_true, y_pred)`` that returns one
        loss a row. By default, squared error for regressors and error rate for classifiers.
    cv : int, splitter or iterable, default=5
        As in scikit-learn, where a number of folds is not shuffled. With `groups`, a number means
        folds of whole groups.
    adjuster : adjuster, optional
        It is cloned, and its hypotheses are replaced, unless they are a :class:`~skwy.Mean` whose
        options, such as ``cov="hac"``, are to be kept. By default,
        ``RomanoWolf(studentize="bootstrap")``. For a time series, give it a
        :class:`~skwy.BlockBootstrap`.
    n_jobs : int, optional
        The number of workers for the fits, and for the draws if the adjuster sets none.
    random_state : int, RandomState or Generator, optional
        The seed of the draws, if the adjuster sets none.

    Attributes
    ----------
    losses_ : DataFrame of shape (n_samples, n_models)
        The out-of-fold losses. A row that is tested several times has its mean. It is NaN if it is
        never tested, and so is the column of a model that failed.
    adjusted_pvalues_, rejected_, hypothesis_names_ : ndarray of shape (n_comparisons,)
        In the order of :meth:`summary`. Models with identical losses are tied, with a p-value of 1.
    best_set_ : list of str
        The models that no other is shown to beat, in the order given.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.dummy import DummyRegressor
    >>> from sklearn.linear_model import LinearRegression, Ridge
    >>> from skwy.model_selection import ModelComparison
    >>> models = {"mean": DummyRegressor(), "ols": LinearRegression(), "ridge": Ridge(0.01)}
    >>> ModelComparison(models, random_state=0).fit(*load_diabetes(return_X_y=True)).best_set_
    ['ols', 'ridge']
    """

    def __init__(
        self,
        estimators: dict[str, Any],
        *,
        baseline: str | None = None,
        loss: Any = None,
        cv: Any = 5,
        adjuster: Any = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.estimators = estimators
        self.baseline = baseline
        self.loss = loss
        self.cv = cv
        self.adjuster = adjuster
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Data, y: Data, groups: Data = None) -> Self:
        """Cross-validate every model, and test the differences.

        Parameters
        ----------
        X, y : array-like
            The features and the target.
        groups : array-like of shape (n_samples,), optional
            The cluster of each row. It reaches both the splitter and a cluster bootstrap.

        Returns
        -------
        self
        """
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        estimators, adjuster = named_estimators(self.estimators), self._adjuster()
        pairs = self._pairs(list(estimators))
        losses = self._losses(estimators, X, y, groups)
        table = _test(adjuster, losses, pairs, groups)
        beaten = set(table.model.where(table.estimate > 0, table.baseline)[table.rejected])
        self.best_set_ = [name for name in losses.dropna(axis=1, how="all") if name not in beaten]
        self.losses_, self._table = losses, table
        self.adjusted_pvalues_ = np.array(table.adjusted_pvalue)
        self.rejected_ = np.array(table.rejected)
        self.hypothesis_names_ = np.array(table.index, dtype=object)
        return self

    def summary(self) -> pd.DataFrame:
        """The comparisons as a table.

        Returns
        -------
        DataFrame
            With `model` and `baseline`, and the columns of an adjuster's summary. The `estimate` is
            the model's mean loss less the baseline's, so a negative one favours the model.
        """
        check_is_fitted(self)
        return self._table.copy()

    def _pairs(self, names: list[str]) -> list[tuple[str, str]]:
        if len(names) < 2:
            raise ValueError("A comparison needs at least two estimators.")
        if self.baseline is None:
            return [(later, earlier) for earlier, later in combinations(names, 2)]
        baseline = str(self.baseline)
        if baseline not in names:
            raise ValueError(
                f"The baseline {baseline!r} is not one of the estimators. "
                f"{suggestion(baseline, names)}"
            )
        return [(name, baseline) for name in names if name != baseline]

    def _adjuster(self) -> Adjuster:
        adjuster = RomanoWolf(studentize="bootstrap") if self.adjuster is None else self.adjuster
        if not isinstance(adjuster, Adjuster):
            raise TypeError(
                f"adjuster must be an instance such as WestfallYoung(); got {adjuster!r}."
            )
        adjuster = clone(adjuster)
        own = adjuster.hypotheses
        if isinstance(own, Mean) and np.any(own.null):
            raise ValueError(
                "Models are compared at a null of 0. For a margin, test losses_ with Mean."
            )
        adjuster.hypotheses = own.set_params(outcomes=None) if isinstance(own, Mean) else Mean()
        if adjuster.n_jobs is None:
            adjuster.n_jobs = self.n_jobs
        if adjuster.random_state is None:
            adjuster.random_state = resolve_seed(self.random_state)
        return adjuster

    def _losses(self, estimators: dict[str, Any], X: Data, y: Data, groups: Data) -> pd.DataFrame:
        check_consistent_length(X, y, groups)
        loss = resolve_loss(self.loss, estimators)
        splits = make_splits(self.cv, estimators, X, y, groups)
        losses, failed = out_of_fold_losses(estimators, X, y, splits, loss, self.n_jobs)
        described = "; ".join(f"{name!r} ({error})" for name, error in failed.items())
        if len(failed) == len(estimators) or not failed.keys().isdisjoint(as_names(self.baseline)):
            raise ValueError(
                f"There is nothing to compare with, because these models failed: {described}"
            )
        if failed:
            warn(
                "failed-model",
                f"These models failed, and are neither compared nor ranked: {described}",
            )
        return losses


def _test(
    adjuster: Adjuster, losses: pd.DataFrame, pairs: list[tuple[str, str]], groups: Data
) -> pd.DataFrame:
    index = pd.Index([f"{model} vs {baseline}" for model, baseline in pairs], name="hypothesis")
    table = pd.DataFrame(pairs, index=index, columns=["model", "baseline"])
    rows = losses.notna().any(axis=1).to_numpy()
    first, second = (losses[table[side]].to_numpy()[rows] for side in ("model", "baseline"))
    tied, failed = _are_equal(first, second), np.isnan(first - second).any(axis=0)
    tested = ~tied & ~failed
    results = pd.DataFrame(columns=_COLUMNS, dtype=float)
    if tested.any():
        differences = pd.DataFrame((first - second)[:, tested], columns=index[tested])
        adjuster.fit(differences, groups=None if groups is None else np.asarray(groups)[rows])
        results = adjuster.summary().drop(columns=["outcome", "rejected"])
    table = table.join(results)
    table.loc[tied, list(results)] = [float("pvalue" in column) for column in results]
    table.loc[tied, "n_obs"] = rows.sum()
    rejected = table.adjusted_pvalue <= adjuster.alpha
    table.insert(table.columns.get_loc("adjusted_pvalue") + 1, "rejected", rejected)
    return table


def _are_equal(first: Array, second: Array) -> Array:
    """Whether each pair of columns differs by no more than the rounding of two equivalent fits."""
    return np.abs(first - second).max(axis=0) <= 1e-10 * np.abs(first).max(axis=0)
