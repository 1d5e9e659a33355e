"""The simulation tables of Stata's wyoung (Jones, Molitor and Reif 2019), and strong control."""

from functools import partial

import numpy as np
import pandas as pd

from skwy import (
    Bootstrap,
    ClusterBootstrap,
    Mean,
    Regression,
    StratifiedPermutation,
    WestfallYoung,
    adjust_pvalues,
)
from tests.simulations.harness import (
    ALPHA,
    Study,
    advice,
    cluster_errors,
    correlated_normal,
    covers,
)
from tests.simulations.targets import AtLeast, AtMost, Near, Published

N_ROWS, N_OUTCOMES, N_DRAWS = 100, 10, 1000
DISAGREE = "The resampler and the models' p-values disagree"
STRICTER = "The test is far stricter than Bonferroni's"


def noise(rng, correlation=0.0):
    return correlated_normal(rng, N_ROWS, N_OUTCOMES, correlation)


def normal(rng, slopes=0.0, correlation=0.0):
    x = rng.standard_normal(N_ROWS)
    return pd.DataFrame({"x": x}), x[:, None] * slopes + noise(rng, correlation)


def subgroups(rng):
    x, y = rng.standard_normal((2, 10 * N_ROWS))
    return pd.DataFrame({"x": x, "subgroup": np.arange(10).repeat(N_ROWS)}), y


def lognormal(rng):
    return np.exp(noise(rng)) - np.sqrt(np.e), None


def panel(rng):
    unit, period = np.arange(100).repeat(10), np.tile(np.arange(1, 11), 100)
    x = period > rng.poisson(5, 100)[unit]
    return pd.DataFrame({"x": x, "unit": unit}), cluster_errors(rng, unit, N_OUTCOMES)


def two_coins(rng):
    return pd.DataFrame(rng.integers(2, size=(N_ROWS, 2)), columns=["x1", "x2"]), noise(rng)


def two_slopes(rng):
    X = rng.standard_normal((N_ROWS, 2))
    return pd.DataFrame(X, columns=["x1", "x2"]), X @ [[2], [0.5]] + noise(rng)


def treated_rows(rng):
    return pd.DataFrame({"x": rng.integers(2, size=N_ROWS)}), noise(rng)


def treated_in_strata(rng):
    x = rng.permuted(np.tile([0, 1], (10, 5)), axis=1).ravel()
    return pd.DataFrame({"x": x, "stratum": np.arange(10).repeat(10)}), noise(rng)


def treated_clusters(rng):
    unit = np.arange(100).repeat(10)
    X = pd.DataFrame({"x": rng.integers(2, size=100)[unit], "unit": unit})
    return X, cluster_errors(rng, unit, N_OUTCOMES)


def fit(hypothesis, resampler, data, rng):
    test = WestfallYoung(hypothesis, resampler, n_resamples=N_DRAWS, plus_one=False)
    return test.set_params(check_design=False, n_jobs=1, random_state=rng).fit(*data)


def any_rejection(make_data, hypothesis, resamplers, rng):
    """Whether each method rejects anything, and whether the fits warn about their draws."""
    data = make_data(rng)
    with advice() as caught:
        tests = {name: fit(hypothesis, each, data, rng) for name, each in resamplers.items()}
    raw = next(iter(tests.values())).pvalues_
    pvalues = {
        "none": raw,
        "Holm": adjust_pvalues(raw, "holm"),
        "Šidák": adjust_pvalues(raw, "holm-sidak"),
        **{name: test.adjusted_pvalues_ for name, test in tests.items()},
    }
    messages = [str(warning.message) for warning in caught]
    return {name: p.min() < ALPHA for name, p in pvalues.items()} | {
        "warns of disagreement": any(text.startswith(DISAGREE) for text in messages),
        "gives either warning": any(text.startswith((DISAGREE, STRICTER)) for text in messages),
    }


def row(name, make_data, hypothesis, published, *, bootstrap=None, permutation=None, also=()):
    """A row of the tables, with its published figures from left to right."""
    resamplers = {"bootstrap": bootstrap or Bootstrap()}
    if permutation is not None:
        resamplers["permutation"] = permutation
    targets = dict(
        zip(["none", "Holm", "Šidák", *resamplers], map(Published, published), strict=True)
    )
    trial = partial(any_rejection, make_data, hypothesis, resamplers)
    return Study(name, trial, targets | dict(also))


def half_false(correlation, rng):
    """Effects of five standard errors are nearly always rejected, which leaves no slack."""
    slopes = np.repeat([0.5, 0.0], N_OUTCOMES // 2)
    data = normal(rng, slopes, correlation)
    results = {}
    for name, resampler in {"bootstrap": Bootstrap(), "permutation": SHUFFLE}.items():
        test = fit(SLOPE, resampler, data, rng)
        results[f"{name}, error"] = test.adjusted_pvalues_[slopes == 0].min() < ALPHA
        results[f"{name}, coverage"] = covers(test.conf_int(), slopes)
    return results


SLOPE = Regression("x", cov="classical")
CLUSTERED_SLOPE = Regression("x", cluster="unit")
SHUFFLE = StratifiedPermutation("x")
STRONG_CONTROL = {
    "bootstrap, error": Near(ALPHA),
    "bootstrap, coverage": Near(1 - ALPHA),
    "permutation, error": Near(ALPHA),
    "permutation, coverage": AtLeast(1 - ALPHA),  # these intervals are Bonferroni's
}

STUDIES = [
    row(
        "normal errors",
        normal,
        SLOPE,
        [0.398, 0.040, 0.040, 0.041],
        also={"gives either warning": AtMost(0.01)},
    ),
    row(
        "ten subgroups",
        subgroups,
        Regression("x", subgroups="subgroup", cov="classical"),
        [0.387, 0.047, 0.051, 0.045],
    ),
    row(
        "correlated errors (power)",
        partial(normal, slopes=0.2, correlation=0.9),
        SLOPE,
        [0.685, 0.344, 0.347, 0.513],
    ),
    row("lognormal means", lognormal, Mean(cov="classical"), [0.577, 0.234, 0.237, 0.058]),
    row("panel, classical errors, rows drawn", panel, SLOPE, [0.652, 0.187, 0.188, 0.191]),
    row(
        "panel, clustered errors, rows drawn",
        panel,
        CLUSTERED_SLOPE,
        [0.401, 0.049, 0.049, 0.498],
        also={"warns of disagreement": AtLeast(0.9)},
    ),
    row(
        "panel, clustered errors, clusters drawn",
        panel,
        CLUSTERED_SLOPE,
        [0.401, 0.049, 0.049, 0.046],
        bootstrap=ClusterBootstrap("unit"),
    ),
    row(
        "two regressors",
        two_coins,
        Regression(["x1", "x2"], cov="classical"),
        [0.634, 0.043, 0.045, 0.041],
    ),
    row(
        "linear contrast",
        two_slopes,
        Regression(["x1", "x2"], contrasts="x1 - 4*x2", cov="classical"),
        [0.440, 0.052, 0.052, 0.051],
    ),
    row(
        "nonlinear contrast",
        two_slopes,
        Regression(["x1", "x2"], contrasts="x1*x2 - 1", cov="classical"),
        [0.435, 0.064, 0.066, 0.052],
    ),
    row(
        "treated rows",
        treated_rows,
        SLOPE,
        [0.392, 0.051, 0.054, 0.053, 0.052],
        permutation=SHUFFLE,
    ),
    row(
        "treated within strata",
        treated_in_strata,
        SLOPE,
        [0.403, 0.041, 0.042, 0.064, 0.043],
        bootstrap=Bootstrap(strata="stratum"),
        permutation=StratifiedPermutation("x", strata="stratum"),
    ),
    row(
        "treated clusters",
        treated_clusters,
        CLUSTERED_SLOPE,
        [0.391, 0.045, 0.045, 0.043, 0.043],
        bootstrap=ClusterBootstrap("unit"),
        permutation=StratifiedPermutation("x", cluster="unit"),
    ),
    Study("half the nulls false, independent", partial(half_false, 0.0), STRONG_CONTROL),
    Study("half the nulls false, correlated 0.9", partial(half_false, 0.9), STRONG_CONTROL),
]
