"""Data and helpers that the tests of resamplers share."""

import numpy as np
import pandas as pd

from skwy import (
    Estimate,
    IVRegression,
    Mean,
    MeanDifference,
    RatioDifference,
    Regression,
    WestfallYoung,
)
from tests.support import ignoring_advice


def seen_by_a_callable(resampler, *data, n_resamples=50, **design):
    """The (X, y, groups) of each draw."""
    seen = []

    def record(X, y, groups):
        seen.append((X, y, groups))
        return Estimate(float(len(seen) % 7), 1.0)

    with ignoring_advice():
        WestfallYoung(record, resampler, n_resamples=n_resamples, random_state=0).fit(
            *data, **design
        )
    assert len(seen) == 1 + n_resamples  # the data come first
    return seen[1:]


def assert_close_pvalues(ours, theirs, n_draws):
    """Within four standard errors of the difference of two runs."""
    variance = np.maximum(ours * (1 - ours), 0.01)
    assert (np.abs(ours - theirs) <= 4 * np.sqrt(2 * variance / n_draws)).all(), (ours, theirs)


MODELS = [
    Regression("treat", ["c", "gappy"], controls="age"),
    Regression(
        ["treat", "dose"], "a", contrasts=["treat - dose", "exp(treat) - 1.3"], absorb="year"
    ),
    IVRegression("took", "treat", "a", null=0.1),
    Mean(["a", "c"], null=1.1, subgroups="sex"),
    MeanDifference("arm", ["a", "gappy"], covariates="age", relative=True),
    RatioDifference("treat", {"r": ("c", "views")}),
]


def arms(*outcomes):
    """X and y from a (treated, control) pair of lists for each outcome."""
    treated, control = outcomes[0]
    X = pd.DataFrame({"treat": [1] * len(treated) + [0] * len(control)})
    return X, np.transpose([[*treated, *control] for treated, control in outcomes])
