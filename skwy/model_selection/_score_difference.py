"""Differences in a metric between models' predictions for one test set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import metrics

from skwy._data.sample import Sample
from skwy._data.table import Table, as_table
from skwy._hypotheses.base import Builtin, by_outcome, nulls, sides
from skwy._hypotheses.estimate import Estimate, with_info
from skwy._hypotheses.info import HypothesisInfo, Label
from skwy._utils.checks import as_names, suggestion
from skwy._utils.typing import Array, Data, Names
from skwy.model_selection._bound_scores import BoundScores
from skwy.model_selection._metrics import METRICS, SCORERS, Metric

_NEEDS_Y = "ScoreDifference needs the true values: call fit(predictions, y)."


class ScoreDifference(Builtin):
    """Tests of the difference in any metric between models' held-out predictions.

    X has a column of predictions for each model, and y the truth. Where a model predicts several
    numbers a row, such as the probabilities of the classes in their sorted order, each entry of its
    column is a list or array of them: ``{"forest": list(forest.predict_proba(X_test)), ...}``.

    The estimate is a model's metric less the baseline's. A bootstrap keeps each row's predictions
    together, so the comparison is paired, and its standard error is the spread of the draws. Models
    that always score alike are tied, with a p-value of 1.

    Parameters
    ----------
    metric : str or callable
        ``"roc_auc"`` (or ``"auc"``), ``"roc_auc_ovr"``, ``"average_precision"``, ``"accuracy"``,
        ``"balanced_accuracy"``, ``"precision"``, ``"recall"``, ``"f1"``, ``"f1_macro"``, ``"r2"``,
        ``"log_loss"``, ``"brier_score_loss"``, ``"mean_squared_error"`` or
        ``"mean_absolute_error"``; scikit-learn's function for one of these; or a scorer's name for
        minus a loss, such as ``"neg_log_loss"``. These are fast, and have standard errors of their
        own, for :class:`~skwy.MultiplierBootstrap` or an adjuster without draws. Those of the AUC
        are DeLong's. Any other ``metric(y_true, y_pred)``, or name in :mod:`sklearn.metrics` with
        or without ``_score``, is called again on each draw.
    baseline : str
        The column of X that the others are compared with.
    models : str or list of str, optional
        The columns to compare. By default, all the others.
    null : float, default=0.0
        The difference under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Which differences count against the null.

    References
    ----------
    DeLong, E. R., DeLong, D. M. and Clarke-Pearson, D. L. (1988). Comparing the areas under two or
    more correlated receiver operating characteristic curves: a nonparametric approach.
    *Biometrics* 44(3).

    Examples
    --------
    >>> import pandas as pd
    >>> from skwy.model_selection import ScoreDifference
    >>> scores = pd.DataFrame({"old": [0.1, 0.6, 0.4, 0.8], "new": [0.1, 0.3, 0.7, 0.8]})
    >>> ScoreDifference("roc_auc", "old")(scores, [0, 0, 1, 1]).value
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

    def __call__(self, X: Data, y: Data) -> Estimate:  # type: ignore[override]
        """Score the predictions once."""
        if y is None:
            raise ValueError(_NEEDS_Y)
        table, score = as_table(X, "X"), self._function()
        models = self._models(table, reserved=[])
        reference, *scores = (
            score(y, _predictions(table, name)) for name in [str(self.baseline), *models]
        )
        info = self._info(models)
        estimate = Estimate(
            np.subtract(scores, reference),
            null=by_outcome("null", self.null, info.labels, 0.0),
            alternative=by_outcome("alternative", self.alternative, info.labels, "two-sided"),
            names=models,
            n_obs=table.n_rows,
        )
        return with_info(estimate, info)

    @property
    def _has_kernels(self) -> bool:
        is_own = type(self).__call__ is ScoreDifference.__call__
        return is_own and _known_metric(self.metric) is not None

    def _bind(self, sample: Sample) -> BoundScores:
        if sample.y is None:
            raise ValueError(_NEEDS_Y)
        metric, models = _known_metric(self.metric), self._models(sample.X, sample.reserved)
        assert metric is not None  # or it would have no kernels
        info = self._info(models)
        return BoundScores(
            metric,
            sample,
            [(name, _predictions(sample.X, name)) for name in [str(self.baseline), *models]],
            info,
            null=nulls(self.null, info.labels or []),
            side=sides(self.alternative, len(models), info.labels),
        )

    def _models(self, table: Table, reserved: list[str]) -> list[str]:
        baseline, models = str(self.baseline), as_names(self.models)
        if self.models is None:
            models = [name for name in table.names if name not in [baseline, *reserved]]
        for name in [baseline, *models]:
            if name not in table:
                raise ValueError(
                    f"X has no column of predictions {name!r}. {suggestion(name, table.names)}"
                )
        if not models:
            raise ValueError(f"There is no model to compare with {baseline!r}.")
        return models

    def _info(self, models: list[str]) -> HypothesisInfo:
        return HypothesisInfo(
            labels=[Label(name, columns=(name,)) for name in models],
            names=models,
            can_tie=True,
            needs_bootstrap=True,
            takes_every_column=self.models is None,
        )

    def _function(self) -> Callable[[Data, Data], float]:
        if (known := _known_metric(self.metric)) is not None:
            return known.score
        if callable(self.metric):
            return self.metric
        if (function := _in_scikit_learn(self.metric)) is None:
            names = sorted({*METRICS, *SCORERS, *metrics.__all__})
            raise ValueError(
                f"sklearn.metrics has no {self.metric!r}. {suggestion(str(self.metric), names)}"
            )
        return function


def _known_metric(metric: Any) -> Metric | None:
    """The metric with kernels that a name or a function of scikit-learn stands for, if any."""
    by_name = METRICS | SCORERS
    if isinstance(metric, str) and metric in by_name:
        return by_name[metric]
    function = metric if callable(metric) else _in_scikit_learn(metric)
    if function is None:
        return None
    if function is metrics.auc:  # the trapezoid rule for any curve, which scores no predictions
        return METRICS["roc_auc"]
    return next((METRICS[name] for name in METRICS if _in_scikit_learn(name) is function), None)


def _in_scikit_learn(name: Any) -> Callable[[Data, Data], float] | None:
    found = getattr(metrics, f"{name}_score", None) or getattr(metrics, str(name), None)
    return found if callable(found) else None


def _predictions(table: Table, name: str) -> Array:
    """A model's column. If its entries are vectors of one length, they become rows × that."""
    column = table.series(name).to_numpy()
    if column.dtype != object or not all(isinstance(v, list | tuple | np.ndarray) for v in column):
        return column
    return np.array(column.tolist()) if len(set(map(len, column))) == 1 else column
