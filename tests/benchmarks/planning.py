"""A plan for 20 metrics, beside the same search by simulated experiments."""

import numpy as np
import pandas as pd

import skwy
from tests.benchmarks.harness import Race, race


@race
def plan():
    n_users, n_metrics, n_looped = 20_000, 20, 3
    n_fits = 8 * 1000  # a search of eight sizes, with a power to 0.013 at each
    past = skwy.datasets.make_experiment(n_users, n_metrics=n_metrics, random_state=0)
    means = skwy.MeanDifference("variant", past.metrics, relative=True)
    test = skwy.WestfallYoung(means, skwy.MultiplierBootstrap(), n_resamples=999, random_state=0)
    rng = np.random.default_rng(0)

    def loop():
        for _ in range(n_looped):
            is_treated = rng.random(n_users) < 0.5
            values = past.frame[past.metrics].to_numpy() * (1 + 0.05 * is_treated[:, None])
            test.fit(pd.DataFrame(values, columns=past.metrics).assign(variant=is_treated))

    return Race(
        "the sample size for 20 metrics",
        lambda: skwy.PowerAnalysis(test, random_state=0).fit(past.frame).sample_size(0.05),
        "a loop of simulated experiments",
        [loop],
        100,
        scale=n_fits / n_looped,
    )
