"""The simulated experiment."""

import numpy as np
from numpy.testing import assert_allclose

from skwy import HolmAdjuster, MeanDifference, RatioDifference
from skwy.datasets import make_experiment


def test_make_experiment_has_the_effects_that_it_states():
    data = make_experiment(
        200_000,
        n_metrics=2,
        n_arms=3,
        lift=[[0.1, 0], [0, -0.2]],
        ratio_lift=[0, 0.3],
        random_state=0,
    )
    models = [
        MeanDifference("variant", data.metrics, covariates=data.covariates),
        RatioDifference("variant", data.ratios),
    ]
    table = HolmAdjuster(models).fit(data.frame).summary()
    truth = [data.effects.loc[row.term.split()[0], row.outcome] for row in table.itertuples()]
    assert (np.abs(table.estimate - truth) < 4 * table.stderr).all()
    logs = np.log(data.frame[["metric_0", "metric_1", "pre_metric_0"]])
    # The defaults of correlation and pre_correlation.
    assert_allclose(logs.corr().iloc[0], [1, 0.5, 0.7], atol=0.02)
