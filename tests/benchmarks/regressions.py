"""Options of a regression that must not cost much more than the plain case."""

import numpy as np
import pandas as pd

import skwy
from tests.benchmarks.harness import DRAWS, Race, growing, race
from tests.benchmarks.workloads import fitting

#: The growth of a slow fit starts from so many draws.
FEW_DRAWS = 499


def outcomes(rng, n_rows, n_outcomes):
    return pd.DataFrame(rng.normal(size=(n_rows, n_outcomes))).add_prefix("y")


@growing("a categorical control of 70 levels")
def sites_fit(rows=5000, hypotheses=3, draws=DRAWS, role="controls"):
    rng = np.random.default_rng(0)
    y = outcomes(rng, rows, hypotheses)
    site = pd.Categorical(rng.integers(70, size=rows))
    X = pd.DataFrame({"treat": rng.integers(2, size=rows), "site": site})
    return fitting(skwy.Regression("treat", **{role: "site"}), None, X, y, n_resamples=draws)


@race
def categorical_control():
    work = "a categorical control of 70 levels, 5,000 rows"
    return Race(work, sites_fit(), "the same in absorb", [sites_fit(role="absorb")], 1 / 2)


def panel(n_rows, n_outcomes):
    """A worker has about eight rows, in any of 320 firms."""
    rng = np.random.default_rng(0)
    X = {"worker": rng.integers(n_rows // 8, size=n_rows), "firm": rng.integers(320, size=n_rows)}
    return pd.DataFrame(X).assign(x=rng.normal(size=n_rows)), outcomes(rng, n_rows, n_outcomes)


@growing("two large effects")
def panel_fit(rows=20_000, hypotheses=1, draws=FEW_DRAWS):
    model = skwy.Regression("x", absorb=["worker", "firm"], cluster="worker")
    return fitting(model, skwy.ClusterBootstrap(), *panel(rows, hypotheses), n_resamples=draws)


@race
def two_large_effects():
    import pyfixest

    frame, n_fits = pd.concat(panel(20_000, 1), axis=1), 20

    def peer():
        for _ in range(n_fits):
            pyfixest.feols("y0 ~ x | worker + firm", frame, vcov={"CRV1": "worker"})

    return Race(
        "effects of 2,500 and 320 levels, 20,000 rows, cluster bootstrap",
        panel_fit(draws=DRAWS),
        "a pyfixest.feols fit for each draw",
        [peer],
        5,
        DRAWS / n_fits,
    )


@race
def time_series():
    series = np.random.default_rng(0).normal(size=(200, 10))
    model = skwy.Mean(cov="hac", lags=5)
    ours = fitting(model, skwy.BlockBootstrap(), series)
    peer = fitting(lambda X, y: model(X, y), skwy.BlockBootstrap(), series, n_resamples=999)
    work = "HAC standard errors, 200 rows × 10 series"
    return Race(work, ours, "the same in a lambda", [peer], 10, DRAWS / 999)
