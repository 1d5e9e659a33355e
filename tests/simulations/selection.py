"""How often feature selection keeps features that are pure noise, and finds those that are not."""

from functools import partial

import numpy as np
from sklearn.feature_selection import SelectFwe

from skwy import Association, WestfallYoung
from tests.simulations.harness import ALPHA, Study, correlated_normal
from tests.simulations.targets import AtLeast, AtMost, Near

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


def among_rare_features(make_target, rng, n_rows=500, n_rare=300):
    """Five of twenty normal features have a correlation of 0.2 with the target."""
    y, ordinary = make_target(rng, n_rows), rng.normal(size=(n_rows, 20))
    ordinary[:, :5] += 0.2 * ((y - y.mean()) / y.std())[:, None]
    shares = np.exp(rng.uniform(np.log(1 / n_rows), np.log(0.2), n_rare))
    rare = rng.random((n_rows, n_rare)) < shares
    rare[rng.integers(n_rows, size=n_rare), np.arange(n_rare)] = True
    selector = WestfallYoung(n_resamples=499, n_jobs=1, random_state=rng)
    kept = selector.fit(np.hstack([ordinary, rare]), y).get_support()
    return {"keeps noise": kept[5:].any(), "finds an effect": kept[0]}


def fifteen_cases(rng, n_rows):
    return (np.arange(n_rows) < 15) * 1.0


def lognormal(rng, n_rows):
    return rng.lognormal(size=n_rows)


def variances_differ(n_second, deviations, rng):
    y = np.arange(100) < n_second
    X = rng.normal(size=(100, 50)) * np.take(deviations, y * 1)[:, None]
    tests = {"pooled": Association(), "Welch": Association(equal_var=False)}
    return {
        name: WestfallYoung(test, n_resamples=199, n_jobs=1, random_state=rng)
        .fit(X, y)
        .rejected_.any()
        for name, test in tests.items()
    }


STUDIES = [
    study("normal, correlated 0.5, classes of 30 and 30", np.asarray, 0.5, 30),
    study("normal, correlated 0.9, classes of 30 and 30", np.asarray, 0.9, 30),
    study("lognormal, correlated 0.5, classes of 10 and 50", np.exp, 0.5, 10),
    # A normal target, for which rare features do no harm, gives a power of about 0.77.
    *(
        Study(
            f"300 rare features, {target.__name__.replace('_', ' ')}",
            partial(among_rare_features, target),
            {"keeps noise": AtMost(ALPHA), "finds an effect": AtLeast(0.72)},
        )
        for target in (fifteen_cases, lognormal)
    ),
    *(
        Study(
            f"classes of {100 - n} and {n}, standard deviations {deviations}",
            partial(variances_differ, n, deviations),
            {"Welch": Near(ALPHA)},
        )
        for n, deviations in [(50, (1, 2)), (20, (1, 2)), (20, (2, 1))]
    ),
]
