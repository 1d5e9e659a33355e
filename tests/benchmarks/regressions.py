"""Options of a regression that must not cost much more than the plain case."""

import numpy as np
import pandas as pd

import skwy
from tests.benchmarks.harness import DRAWS, Race, race
from tests.benchmarks.workloads import fitting


def sites(n_rows=5000, n_sites=70):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["a", "b", "c"])
    site = pd.Categorical(rng.integers(n_sites, size=n_rows))
    return frame.assign(treat=rng.integers(2, size=n_rows), site=site)


def panel(n_rows=20_000, n_workers=2500, n_firms=320):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["x", "y"])
    return frame.assign(
        worker=rng.integers(n_workers, size=n_rows), firm=rng.integers(n_firms, size=n_rows)
    )


@race
def categorical_control():
    frame = sites()
    ours, peer = (
        fitting(skwy.Regression("treat", ["a", "b", "c"], **{role: "site"}), None, frame)
        for role in ("controls", "absorb")
    )
    work = "a categorical control of 70 levels, 5,000 rows"
    return Race(work, ours, "the same in absorb", [peer], 1 / 2)


@race
def two_large_effects():
    import pyfixest

    frame, n_fits = panel(), 20
    model = skwy.Regression("x", "y", absorb=["worker", "firm"], cluster="worker")

    def peer():
        for _ in range(n_fits):
            pyfixest.feols("y ~ x | worker + firm", frame, vcov={"CRV1": "worker"})

    return Race(
        "effects of 2,500 and 320 levels, 20,000 rows, cluster bootstrap",
        fitting(model, skwy.ClusterBootstrap(), frame),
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
