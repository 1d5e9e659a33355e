"""Feature selection one step away from the plain case."""

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_selection import chi2

from skwy import Association, FreedmanLane, ScoreFunction
from tests.benchmarks.harness import Race, race
from tests.benchmarks.workloads import features, fitting

#: A slow loop makes so many draws.
FEW_DRAWS = 300


def words(n_rows, n_columns, density):
    rng = np.random.default_rng(0)
    X = sparse.random_array((n_rows, n_columns), density=density, format="csr", rng=rng)
    X.data = np.ceil(3 * X.data)
    return X, rng.integers(2, size=n_rows)


@race
def welch():
    X, y = features(40, 3000)
    ours = fitting(Association(equal_var=False), None, X, y)
    return Race("Welch's test, 40 × 3,000", ours, "pooled", [fitting(None, None, X, y)], 1 / 8)


@race
def missing_features():
    X, y = features(800, 1500)
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.03, np.nan, X)
    ours, peer = (fitting(None, None, each, y) for each in (gappy, X))
    return Race("3% missing, 800 × 1,500", ours, "none missing", [peer], 1 / 5)


@race
def features_with_a_control():
    X, y = features(800, 1500)
    frame = pd.DataFrame(X).add_prefix("x").assign(age=np.random.default_rng(1).normal(size=800))
    ours = fitting(Association(controls="age"), FreedmanLane(), frame, y)
    peer = [fitting(None, None, X, y)]
    return Race("one control, FreedmanLane, 800 × 1,500", ours, "no control", peer, 1 / 4)


@race
def tall_features():
    X, y = features(40_000, 40)
    rng = np.random.default_rng(0)

    def shuffle():
        for _ in range(FEW_DRAWS):
            rng.permutation(len(y))

    ours = fitting(None, None, X, y, n_jobs=1)
    return Race("40,000 × 40, one worker", ours, "rng.permutation", [shuffle], 1, 9999 / FEW_DRAWS)


@race
def score_function():
    X, y = words(1000, 12_000, 0.01)
    rng = np.random.default_rng(0)

    def loop():
        for _ in range(FEW_DRAWS):
            chi2(X, rng.permutation(y))

    ours = fitting(ScoreFunction(chi2), None, X, y, n_resamples=FEW_DRAWS, n_jobs=1)
    return Race("chi2, 12,000 sparse columns, one worker", ours, "a bare loop", [loop], 1 / 1.3)
