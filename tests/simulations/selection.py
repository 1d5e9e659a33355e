"""How often feature selection keeps any of 200 features that are pure noise."""

from functools import partial

import numpy as np
from sklearn.feature_selection import SelectFwe

from skwy import WestfallYoung
from tests.simulations.harness import ALPHA, Study, correlated_normal
from tests.simulations.targets import Near

N_ROWS, N_FEATURES, N_DRAWS = 60, 200, 999


def keeps_any(transform, correlation, n_cases, rng):
    X = transform(correlated_normal(rng, N_ROWS, N_FEATURES, correlation))
    y = np.arange(N_ROWS) < n_cases
    selectors = {
        "SelectFwe": SelectFwe(alpha=ALPHA),
        "WestfallYoung": WestfallYoung(n_resamples=N_DRAWS, n_jobs=1, random_state=rng),
    }
    return {name: each.fit(X, y).get_support().any() for name, each in selectors.items()}


def study(name, *setting):
    return Study(name, partial(keeps_any, *setting), {"WestfallYoung": Near(ALPHA)})


STUDIES = [
    study("normal, correlated 0.5, classes of 30 and 30", np.asarray, 0.5, 30),
    study("normal, correlated 0.9, classes of 30 and 30", np.asarray, 0.9, 30),
    study("lognormal, correlated 0.5, classes of 10 and 50", np.exp, 0.5, 10),
]
