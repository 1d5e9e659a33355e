"""The multiplier bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skwy import BootstrapInference, MultiplierBootstrap
from tests.resampling.support import MODELS


@pytest.mark.parametrize("cluster", [None, "school"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_multiplier_draws_have_the_models_errors(trial, model, cluster):
    inference = BootstrapInference(
        model, MultiplierBootstrap(cluster=cluster), n_resamples=50_000, random_state=0
    )
    expected = model(trial, None, trial.get(cluster)).stderr
    # 4.5 standard errors of the spread of N draws, each of 1 / √(2N).
    assert_allclose(inference.fit(trial).stderrs_, expected, rtol=4.5 / np.sqrt(100_000))
