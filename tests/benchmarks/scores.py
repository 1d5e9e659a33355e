"""Differences in a metric between models, beside a loop of scikit-learn's function."""

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import skwy
from skwy.model_selection import ScoreDifference
from tests.benchmarks.harness import DRAWS, Race, race
from tests.benchmarks.workloads import fitting


@race
def auc_differences():
    n_rows, n_models, n_looped = 8000, 6, 50
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=n_rows)
    scores = truth + rng.normal(size=(n_models, n_rows))

    def loop():
        for _ in range(n_looped):
            rows = rng.integers(n_rows, size=n_rows)
            for model in scores:
                roc_auc_score(truth[rows], model[rows])

    return Race(
        "AUCs of 6 models on 8,000 rows",
        fitting(ScoreDifference("roc_auc", "0"), skwy.Bootstrap(), pd.DataFrame(scores.T), truth),
        "a loop of roc_auc_score",
        [loop],
        50,
        scale=DRAWS / n_looped,
    )
