"""Comparisons of ten models on 200 rows, each of which sees a different feature."""

from functools import partial
from itertools import combinations

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GridSearchCV

from skwy import RomanoWolf
from skwy.model_selection import ModelComparison, compare_search
from tests.simulations.harness import ALPHA, Study
from tests.simulations.targets import AtLeast, AtMost

N_ROWS, N_MODELS, N_DRAWS = 200, 10, 999


class OnOneFeature(RegressorMixin, BaseEstimator):
    """A learner in plain NumPy, since input checks would take most of the time."""

    def __init__(self, feature=0):
        self.feature = feature

    def fit(self, X, y):
        self.x_, self.y_ = X[:, self.feature], y
        return self


class Line(OnOneFeature):
    """Least squares, which is stable."""

    def predict(self, X):
        return np.polyval(np.polyfit(self.x_, self.y_, 1), X[:, self.feature])


class NearestNeighbour(OnOneFeature):
    """Unstable. On one feature, a fully grown tree makes the same predictions."""

    def predict(self, X):
        return self.y_[np.abs(X[:, [self.feature]] - self.x_).argmin(axis=1)]


def make_data(rng, slopes):
    """Models with equal slopes are equally good, by symmetry."""
    X = rng.standard_normal((N_ROWS, N_MODELS))
    return X, (X * slopes).sum(axis=1) + rng.standard_normal(N_ROWS)


def compare(learner, slopes, rng):
    models = {f"model {j}": learner(j) for j in range(N_MODELS)}
    adjuster = RomanoWolf(studentize="bootstrap", n_resamples=N_DRAWS)
    comparison = ModelComparison(models, adjuster=adjuster, n_jobs=1, random_state=rng)
    return comparison.fit(*make_data(rng, slopes))


def equally_good(learner, slope, rng):
    comparison = compare(learner, slope, rng)
    first, second = np.transpose(list(combinations(range(N_MODELS), 2)))
    losses = comparison.losses_.to_numpy()
    paired = stats.ttest_rel(losses[:, first], losses[:, second])
    return {
        "any difference, paired t-tests": paired.pvalue.min() <= ALPHA,
        "any difference, ModelComparison": comparison.rejected_.any(),
        "a given model is kept": "model 0" in comparison.best_set_,
    }


def one_better(learner, rng):
    best_set = compare(learner, [1.5] + [1.0] * (N_MODELS - 1), rng).best_set_
    return {"the best is kept": "model 0" in best_set, "models kept": len(best_set)}


def equal_candidates(learner, rng):
    search = GridSearchCV(learner(), {"feature": range(N_MODELS)}, scoring=negative_squared_error)
    table = compare_search(search.fit(*make_data(rng, 1.0)))
    return {"any difference, compare_search": table.rejected.any()}


def negative_squared_error(model, X, y):
    return -np.mean((model.predict(X) - y) ** 2)


def studies(name, learner):
    level = {"any difference, ModelComparison": AtMost(ALPHA)}
    search_level = {"any difference, compare_search": AtMost(ALPHA)}
    plan = {
        "equally good": (partial(equally_good, learner, 1.0), level),
        "equally useless": (partial(equally_good, learner, 0.0), level),
        "one better": (partial(one_better, learner), {"the best is kept": AtLeast(1 - ALPHA)}),
        "search among equals": (partial(equal_candidates, learner), search_level),
    }
    return [
        Study(f"{name}, {setting}", trial, targets, n_runs=1000)
        for setting, (trial, targets) in plan.items()
    ]


STUDIES = [*studies("least squares", Line), *studies("nearest neighbour", NearestNeighbour)]
