"""Early stopping decides as a very long run does, and keeps the error rate."""

from functools import partial

import numpy as np

from skwy import Bootstrap, HolmAdjuster, Mean, RomanoWolf, SignFlip, WestfallYoung
from tests.simulations.harness import ALPHA, Study, correlated_normal
from tests.simulations.targets import AtLeast, AtMost

N_ROWS, LONG_RUN = 50, 49_999
#: Five of the ten means lie from one to five standard errors from 0.
EFFECTS = np.r_[1:6, [0] * 5] / np.sqrt(N_ROWS)


def early_and_long(adjuster, rng):
    """The long run has draws of its own."""
    X = correlated_normal(rng, N_ROWS, 10, 0.5) + EFFECTS
    early = adjuster(early_stopping=True, random_state=rng).fit(X)
    stopped = early.n_resamples_ < early.n_resamples
    differs = stopped and not np.array_equal(
        early.rejected_, adjuster(n_resamples=LONG_RUN, random_state=rng).fit(X).rejected_
    )
    return {
        "error": early.rejected_[EFFECTS == 0].any(),
        "stops early": stopped,
        "decides alike": not differs,
        "share of the draws": early.n_resamples_ / early.n_resamples,
    }


STUDIES = [
    Study(
        name,
        partial(early_and_long, adjuster),
        {"error": AtMost(ALPHA), "decides alike": AtLeast(0.997)},
        1000,
    )
    for name, adjuster in {
        "Westfall-Young, sign flips": partial(WestfallYoung, Mean(), SignFlip()),
        "Romano-Wolf, the draws' spread": partial(
            RomanoWolf, Mean(), Bootstrap(), studentize="bootstrap"
        ),
        "Holm, sign flips": partial(HolmAdjuster, Mean(), SignFlip()),
    }.items()
]
