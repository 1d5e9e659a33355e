"""scikit-learn's univariate score functions as hypotheses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skwy._data.table import as_table
from skwy._hypotheses.base import Hypothesis
from skwy._hypotheses.estimate import Estimate, TestResult, with_info
from skwy._hypotheses.info import HypothesisInfo, Label
from skwy._parallel.capture import Caught, capturing, replay
from skwy._utils.typing import Data


class ScoreFunction(Hypothesis):
    """Tests of each column of X by one of scikit-learn's score functions.

    The function is called on each draw. If it gives p-values, as ``chi2`` does, they are adjusted.
    If it gives only scores, as ``mutual_info_classif`` does, each is compared with the mean and
    spread of its own permutations, and large scores count against the null.

    Parameters
    ----------
    score_func : callable
        ``score_func(X, y)`` returns scores, or ``(scores, pvalues)``, with one for each feature.
        If it is random, fix its seed with :func:`functools.partial`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.feature_selection import chi2
    >>> from skwy import ScoreFunction
    >>> ScoreFunction(chi2)(*load_iris(return_X_y=True)).pvalue.round(3)
    array([0.004, 0.156, 0.   , 0.   ])
    """

    _permutes_by_default = True

    def __init__(self, score_func: Callable[[Data, Data], Any]) -> None:
        self.score_func = score_func

    def __call__(self, X: Data, y: Data) -> Estimate | TestResult:
        """Score the features once."""
        if y is None:
            raise ValueError("ScoreFunction requires y to be passed, but the target y is None.")
        table = as_table(X, "X")
        labels = [Label(name, None, None, (name,)) for name in table.names]
        scores, pvalues = self._score(X, y)
        if np.shape(scores) != (len(labels),):
            raise ValueError(
                f"score_func must give one score for each of the {len(labels)} features; got shape "
                f"{np.shape(scores)}."
            )
        constant = table.constant_columns()
        reasons = dict.fromkeys(np.flatnonzero(constant).tolist(), "constant")
        info = HypothesisInfo(
            labels=labels, reasons=reasons, screens_features=True, takes_every_column=True
        )
        scores = np.where(constant, np.nan, scores)
        if pvalues is not None:
            return TestResult(scores, np.where(constant, np.nan, pvalues), info)
        estimate = Estimate(
            scores, null=None, alternative="greater", names=table.names, n_obs=table.n_rows
        )
        return with_info(estimate, info)

    def _score(self, X: Data, y: Data) -> tuple[Any, Any]:
        """Constant features are reported once by the adjuster, so not by the function too."""
        caught: Caught = {}
        with capturing(caught), np.errstate(all="ignore"):
            result = self.score_func(X, y)
        replay(caught, ignore="are constant")
        return result if isinstance(result, tuple) else (result, None)
