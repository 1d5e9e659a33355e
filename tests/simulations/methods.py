"""Each method in the setting that it exists for, beside the plain method that fails there."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

from skwy import (
    BlockBootstrap,
    Bootstrap,
    BootstrapInference,
    Estimate,
    FreedmanLane,
    HolmAdjuster,
    Mean,
    Regression,
    RomanoWolf,
    StratifiedPermutation,
    Subsampling,
    WestfallYoung,
    WildBootstrap,
    adjust_pvalues,
)
from tests.simulations.harness import (
    ALPHA,
    Study,
    cluster_errors,
    correlated_normal,
    covers,
    rejections,
)
from tests.simulations.targets import AtMost, Near

N_OUTCOMES, N_DRAWS = 10, 999
N_REFITS = 199  # callables and HAC errors take each draw in turn


def errors(tests, X, y, n_draws, rng):
    """Whether each test rejects anything, where every null is true."""
    return {name: each.any() for name, each in rejections(tests, X, y, n_draws, rng).items()}


def eight_clusters(rng):
    cluster = np.arange(8).repeat(25)
    X = pd.DataFrame({"x": rng.standard_normal(8)[cluster], "cluster": cluster})
    slope = Regression("x", cluster="cluster")
    tests = {
        "Holm, clustered errors": HolmAdjuster(slope),
        "wild bootstrap": WestfallYoung(slope, WildBootstrap(cluster="cluster")),
        "wild bootstrap, Webb": WestfallYoung(
            slope, WildBootstrap(cluster="cluster", weights="webb")
        ),
    }
    return errors(tests, X, cluster_errors(rng, cluster, N_OUTCOMES), N_DRAWS, rng)


def autoregression(rng):
    shocks = rng.standard_normal((300, N_OUTCOMES))
    series = signal.lfilter([1], [1, -0.5], shocks, axis=0)[100:]  # the start is not stationary
    mean = Mean(cov="hac", lags=5)
    tests = {
        "rows drawn": WestfallYoung(Mean(), Bootstrap()),
        "Holm, HAC errors": HolmAdjuster(mean),
        "blocks, HAC errors": WestfallYoung(mean, BlockBootstrap()),
    }
    return errors(tests, series, None, N_REFITS, rng)


def correlated_control(rng):
    X = pd.DataFrame(correlated_normal(rng, 50, 2, 0.7), columns=["x", "z"])
    y = 3 * X[["z"]].to_numpy() + rng.standard_normal((len(X), N_OUTCOMES))
    slope = Regression("x", controls="z", cov="classical")
    tests = {
        "outcomes shuffled": WestfallYoung(slope, StratifiedPermutation(), check_design=False),
        "Freedman-Lane": WestfallYoung(slope, FreedmanLane()),
    }
    return errors(tests, X, y, N_DRAWS, rng)


def correlated_means(rng):
    """Five of the means are 0, and five are 2.5 standard errors."""
    means = np.repeat([0.25, 0.0], N_OUTCOMES // 2)
    X = means + correlated_normal(rng, 100, N_OUTCOMES, 0.9)
    tests = {"Holm": HolmAdjuster(Mean()), "Romano-Wolf": RomanoWolf(Mean())}
    results = {}
    for name, rejected in rejections(tests, X, None, N_DRAWS, rng).items():
        results[f"{name}, error"] = rejected[means == 0].any()
        results[f"{name}, power"] = rejected[means != 0].mean()
    return results


def infer(hypothesis, resampler, x, n_draws, rng):
    inference = BootstrapInference(hypothesis, resampler, n_resamples=n_draws, random_state=rng)
    return inference.fit(x[:, None])


def uniform_maximum(rng):
    x, results = rng.uniform(size=1000), {}
    for name, resampler in {"bootstrap": Bootstrap(), "subsampling": Subsampling(rate=1)}.items():
        top = infer(lambda X, y: Estimate(X.max()), resampler, x, N_REFITS, rng)
        results[name] = covers(top.conf_int(method="basic"), 1.0)
    return results


def skewed_mean(rng):
    mean = infer(Mean(), Bootstrap(), rng.exponential(size=20), N_DRAWS, rng)
    methods = ["normal", "basic", "percentile", "bca", "t"]
    return {method: covers(mean.conf_int(method=method), 1.0) for method in methods}


def exp_of_mean(rng):
    """The truth is 1, and the plain estimate's expectation is exp(1/20)."""
    x = rng.standard_normal(10)
    fit = infer(lambda X, y: Estimate(np.exp(X.mean())), Bootstrap(), x, N_REFITS, rng)
    return {"plain": fit.estimates_[0] - 1, "corrected": fit.bias_corrected_[0] - 1}


def z_tests(rng, n_false, correlation):
    """100 two-sided p-values, and which of their nulls are false, by three standard errors."""
    is_false = np.arange(100) < n_false
    z = 3 * is_false + correlated_normal(rng, 1, 100, correlation)[0]
    return 2 * stats.norm.sf(np.abs(z)), is_false


def three_errors(rng):
    pvalues, is_false = z_tests(rng, n_false=20, correlation=0.5)
    adjusted = {
        "none": pvalues,
        "Holm": adjust_pvalues(pvalues, "holm"),
        "Holm with k=3": adjust_pvalues(pvalues, "holm", k=3),
    }
    results = {}
    for name, values in adjusted.items():
        results[f"{name}, three errors"] = np.sum(values[~is_false] <= ALPHA) >= 3
        results[f"{name}, power"] = np.mean(values[is_false] <= ALPHA)
    return results


def false_discoveries(n_false, correlation, rng):
    pvalues, is_false = z_tests(rng, n_false, correlation)
    results = {}
    for method in ["none", "bh", "by", "bky", "storey"]:
        rejected = (pvalues if method == "none" else adjust_pvalues(pvalues, method)) <= ALPHA
        results[f"{method}, FDR"] = rejected[~is_false].sum() / max(rejected.sum(), 1)
        if n_false:
            results[f"{method}, power"] = rejected[is_false].mean()
    return results


def fdr_study(name, n_false, correlation, valid):
    # A proportion varies no more than a coin with the same mean, so binomial bounds hold for it.
    targets = {f"{method}, FDR": AtMost(ALPHA) for method in valid}
    return Study(name, partial(false_discoveries, n_false, correlation), targets)


STUDIES = [
    Study(
        "error on eight clusters",
        eight_clusters,
        {"wild bootstrap": AtMost(ALPHA), "wild bootstrap, Webb": AtMost(ALPHA)},
    ),
    Study(
        "error on an autoregression",
        autoregression,
        {"blocks, HAC errors": Near(ALPHA)},
        n_runs=1000,
    ),
    Study("error with a correlated control", correlated_control, {"Freedman-Lane": Near(ALPHA)}),
    Study("correlated means", correlated_means, {"Romano-Wolf, error": AtMost(ALPHA)}),
    Study("coverage of a uniform's maximum", uniform_maximum, {"subsampling": Near(1 - ALPHA)}),
    Study("coverage of a skewed mean", skewed_mean, {"t": Near(1 - ALPHA)}),
    Study("bias of exp(mean)", exp_of_mean),
    Study("k-FWER", three_errors, {"Holm with k=3, three errors": AtMost(ALPHA)}),
    fdr_study("FDR, 20 of 100 nulls false", 20, 0.0, ["bh", "by", "bky", "storey"]),
    fdr_study("FDR, 80 of 100 nulls false", 80, 0.0, ["bh", "by", "bky", "storey"]),
    fdr_study("FDR, no null false, correlated 0.9", 0, 0.9, ["bh", "by", "bky"]),
]
