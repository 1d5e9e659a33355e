"""Models' scores as hypotheses."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn import metrics
from sklearn.model_selection import cross_val_score

from skwy._data.table import as_table
from skwy._hypotheses.base import Hypothesis
from skwy._hypotheses.estimate import Estimate, with_info
from skwy._hypotheses.info import HypothesisInfo, Label
from skwy._utils.checks import as_names, listing, suggestion
from skwy._utils.typing import Data, Names
from skwy.model_selection._folds import make_splits, named_estimators


class ScoreDifference(Hypothesis):
    """Tests of the difference in any metric between models' held-out predictions.

    X has a column of predictions for each model, and y the truth. A bootstrap keeps each row's
    predictions together, so the comparison is paired. The estimate is a model's metric less the
    baseline's. Models that always score alike are tied, with a p-value of 1.

    Parameters
    ----------
    metric : callable or str
        ``metric(y_true, y_pred)``, or the name of one in :mod:`sklearn.metrics`, with or without
        ``_score``.
    baseline : str
        The column of X that the others are compared with.
    models : str or list of str, optional
        The columns to compare. By default, all the others.
    null : float, default=0.0
        The difference under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Which differences count against the null.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn.metrics import roc_auc_score
    >>> from skwy.model_selection import ScoreDifference
    >>> scores = pd.DataFrame({"old": [0.1, 0.6, 0.4, 0.8], "new": [0.1, 0.3, 0.7, 0.8]})
    >>> ScoreDifference(roc_auc_score, "old")(scores, [0, 0, 1, 1]).value
    array([0.25])
    """

    def __init__(
        self,
        metric: Callable[[Data, Data], float] | str,
        baseline: str,
        models: Names = None,
        *,
        null: Any = 0.0,
        alternative: Any = "two-sided",
    ) -> None:
        self.metric = metric
        self.baseline = baseline
        self.models = models
        self.null = null
        self.alternative = alternative

    def __call__(self, X: Data, y: Data) -> Estimate:
        """Score the predictions once."""
        if y is None:
            raise ValueError("ScoreDifference needs the true values: call fit(predictions, y).")
        table, metric, baseline = as_table(X, "X"), self._metric(), str(self.baseline)
        models = (
            [n for n in table.names if n != baseline]
            if self.models is None
            else as_names(self.models)
        )
        for name in [baseline, *models]:
            if name not in table:
                raise ValueError(
                    f"X has no column of predictions {name!r}. {suggestion(name, table.names)}"
                )
        if not models:
            raise ValueError(f"There is no model to compare with {baseline!r}.")
        reference, *scores = (
            metric(y, table.series(name).to_numpy()) for name in [baseline, *models]
        )
        estimate = Estimate(
            np.subtract(scores, reference),
            null=self.null,
            alternative=self.alternative,
            names=models,
            n_obs=table.n_rows,
        )
        labels = [Label(name, None, None, (name,)) for name in models]
        info = HypothesisInfo(
            labels=labels,
            can_tie=True,
            needs_bootstrap=True,
            takes_every_column=self.models is None,
        )
        return with_info(estimate, info)

    def _metric(self) -> Callable[[Data, Data], float]:
        if callable(self.metric):
            return self.metric
        for name in (f"{self.metric}_score", str(self.metric)):
            if callable(getattr(metrics, name, None)):
                return getattr(metrics, name)
        raise ValueError(
            f"sklearn.metrics has no {self.metric!r}. "
            f"{suggestion(str(self.metric), metrics.__all__)}"
        )


class CrossValScore(Hypothesis):
    """Tests of whether each of several models predicts better than chance.

    This is :func:`~sklearn.model_selection.permutation_test_score` for many models at once: each
    is cross-validated again on every permutation of y. That is `n_resamples` times the cost of one
    cross-validation, so lower `n_resamples` and raise `n_jobs` on the adjuster.

    Parameters
    ----------
    estimators : dict
        From name to estimator. One whose fit fails is NaN, and is named in a warning.
    scoring : str or callable, optional
        A scikit-learn scorer, for which greater is better. By default, each model's ``score``.
    cv : int, splitter or list of splits, default=5
        As in scikit-learn. With `groups`, a number means folds of whole groups.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.naive_bayes import GaussianNB
    >>> from skwy import WestfallYoung
    >>> from skwy.model_selection import CrossValScore
    >>> test = WestfallYoung(CrossValScore({"bayes": GaussianNB()}), n_resamples=19, random_state=0)
    >>> test.fit(*load_iris(return_X_y=True)).adjusted_pvalues_
    array([0.05])
    """

    _permutes_by_default = True

    def __init__(self, estimators: dict[str, Any], *, scoring: Any = None, cv: Any = 5) -> None:
        self.estimators = estimators
        self.scoring = scoring
        self.cv = cv

    def __call__(self, X: Data, y: Data, groups: Data = None) -> Estimate:
        """Cross-validate each model once."""
        if isinstance(self.cv, Iterator):
            raise TypeError(
                "cv is used again for each draw, so it cannot be a generator. Pass list(cv)."
            )
        estimators = named_estimators(self.estimators)
        splits = make_splits(self.cv, estimators, X, y, groups)
        scores, reasons = np.full(len(estimators), np.nan), {}
        for position, estimator in enumerate(estimators.values()):
            try:
                folds = cross_val_score(
                    estimator, X, y, scoring=self.scoring, cv=splits, error_score="raise"
                )
                scores[position] = folds.mean()
            except Exception as error:
                reasons[position] = f"{type(error).__name__}: {error}"
        if len(reasons) == len(estimators):
            raise ValueError(
                f"Every model failed: {listing(estimators)}. The first error was {reasons[0]}"
            )
        names = list(estimators)
        estimate = Estimate(scores, null=None, alternative="greater", names=names, n_obs=len(y))
        return with_info(
            estimate, HypothesisInfo(labels=list(map(Label, names)), reasons=reasons, can_tie=True)
        )
