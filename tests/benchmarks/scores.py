"""Differences in a metric between models, beside a loop of scikit-learn's function."""

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import skwy
from skwy.model_selection import ScoreDifference
from tests.benchmarks.harness import DRAWS, Race, growing, race
from tests.benchmarks.workloads import fitting


def predictions(n_rows, n_models):
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=n_rows)
    return truth + rng.normal(size=(n_models, n_rows)), truth


@growing("differences in AUC")
def auc_fit(rows=8000, hypotheses=5, draws=DRAWS):
    scores, truth = predictions(rows, 1 + hypotheses)
    test, X = ScoreDifference("roc_auc", "0"), pd.DataFrame(scores.T)
    return fitting(test, skwy.Bootstrap(), X, truth, n_resamples=draws)


@race
def auc_differences():
    n_rows, n_looped, rng = 8000, 50, np.random.default_rng(1)
    scores, truth = predictions(n_rows, 6)

    def loop():
        for _ in range(n_looped):
            rows = rng.integers(n_rows, size=n_rows)
            for model in scores:
                roc_auc_score(truth[rows], model[rows])

    return Race(
        "AUCs of 6 models on 8,000 rows",
        auc_fit(),
        "a loop of roc_auc_score",
        [loop],
        50,
        scale=DRAWS / n_looped,
    )
