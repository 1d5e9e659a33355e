"""Run a trial on many seeded data sets."""

import warnings
import zlib
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skwy.exceptions import SkwyWarning

ALPHA = 0.05


@dataclass(frozen=True)
class Study:
    """``trial(rng)`` makes one data set and returns named results, whose means are the figures."""

    name: str
    trial: Callable
    targets: dict = field(default_factory=dict)
    n_runs: int = 2000

    def run(self, n_runs=None, n_jobs=1):
        """A table of runs × results. A run depends on the study's name and its own number alone."""
        runs = (delayed(self._run_one)(number) for number in range(n_runs or self.n_runs))
        return pd.DataFrame(Parallel(n_jobs)(runs), dtype=float)

    def missed(self, results):
        """The figures that lie further from their targets than chance allows."""
        means = results.mean(skipna=False)
        return {
            figure: means[figure]
            for figure, target in self.targets.items()
            if not target.is_met(means[figure], len(results))
        }

    def _run_one(self, number):
        # Many studies misuse a method on purpose.
        with advice():
            return self.trial(np.random.default_rng([zlib.crc32(self.name.encode()), number]))


@contextmanager
def advice():
    """Collect warnings in a list. skwy's are always collected, and others may still be errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SkwyWarning)
        yield caught


def correlated_normal(rng, n_rows, n_columns, correlation):
    """Standard normal columns, with the same correlation between every two."""
    own, shared = rng.standard_normal((n_rows, n_columns)), rng.standard_normal((n_rows, 1))
    return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared


def cluster_errors(rng, cluster, n_columns):
    """For each column, a standard normal effect of the cluster plus one of the row."""
    effects = rng.standard_normal((cluster.max() + 1, n_columns))
    return effects[cluster] + rng.standard_normal((len(cluster), n_columns))


def covers(intervals, truth):
    """Whether all the intervals hold their true values."""
    return ((intervals.lower <= truth) & (truth <= intervals.upper)).all()


def rejections(tests, X, y, n_draws, rng):
    """What each of the named adjusters rejects."""
    settings = {"n_resamples": n_draws, "n_jobs": 1, "random_state": rng}
    return {name: test.set_params(**settings).fit(X, y).rejected_ for name, test in tests.items()}
