"""ScoreDifference's own standard errors, which serve where no rows are drawn."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import (
    Bootstrap,
    BootstrapInference,
    HolmAdjuster,
    Mean,
    MultiplierBootstrap,
    RomanoWolf,
    Subsampling,
)
from skwy.exceptions import SkwyWarning
from skwy.model_selection import ScoreDifference
from tests.model_selection.test_score_difference import two_models


def test_auc_tests_equal_procs(shared):
    known = json.loads((shared / "reference" / "peers.json").read_text())["auc"]
    data, gain = (known["scores"], known["y"]), ScoreDifference("roc_auc", "x0")
    contrasts = np.eye(4)[1:] - np.eye(4)[0]
    covariance = contrasts @ known["covariance"] @ contrasts.T
    joint = RomanoWolf(gain, MultiplierBootstrap(), stepdown=False, random_state=0).fit(*data)
    for test in (HolmAdjuster(gain).fit(*data), joint):
        assert_allclose(test.estimates_, contrasts @ known["auc"], rtol=known["tolerance"])
        assert_allclose(test.stderrs_**2, covariance.diagonal(), rtol=known["tolerance"])
        assert_allclose(test.statistics_, known["z_vs_first"], rtol=known["tolerance"])
        assert_allclose(test.pvalues_, known["p_vs_first"], rtol=known["tolerance"])
    normal = stats.multivariate_normal(cov=covariance, seed=0)
    ends = np.outer(np.abs(joint.statistics_), joint.stderrs_)
    expected = [1 - normal.cdf(end, lower_limit=-end) for end in ends]
    assert_allclose(joint.adjusted_pvalues_, expected, atol=4 * joint.summary().mc_error.max())


@pytest.mark.parametrize("groups", [None, np.arange(150) % 40])
def test_a_mean_loss_gets_the_paired_t_test(groups):
    predictions, truth = two_models("numbers")
    old, new = (np.abs(truth - column) for column in predictions.values())
    ours = HolmAdjuster(ScoreDifference("mean_absolute_error", "old", null=0.1))
    ours.fit(predictions, truth, groups=groups)
    paired = HolmAdjuster(Mean(null=0.1)).fit(new - old, groups=groups)
    assert_allclose([ours.stderrs_, ours.pvalues_], [paired.stderrs_, paired.pvalues_])


def test_copies_of_a_row_in_one_cluster_add_nothing():
    predictions, truth = two_models("scores")
    test = HolmAdjuster(ScoreDifference("roc_auc", "old"))
    once, rows = test.fit(predictions, truth).stderrs_, np.arange(150).repeat(3)
    thrice = test.fit(pd.DataFrame(predictions).iloc[rows], truth[rows], groups=rows).stderrs_
    assert_allclose(thrice, once, rtol=1 / 150)  # the corrections for 150 units differ


@pytest.mark.parametrize("resampler", [None, Bootstrap(), Subsampling(), MultiplierBootstrap()])
@pytest.mark.parametrize("others", [["tied"], ["worse"], ["tied", "worse", "noisy"]])
def test_ties_and_constant_differences(resampler, others):
    truth, residuals, noise = np.random.default_rng(0).normal(size=(3, 49))
    old = truth + np.abs(residuals)
    predictions = {"old": old, "tied": old, "worse": old + 0.3, "noisy": truth + noise}
    loss = ScoreDifference("mean_absolute_error", "old", others, alternative="greater")
    test = HolmAdjuster(loss, resampler, n_resamples=199, random_state=0).fit(predictions, truth)
    table = test.summary()
    assert_array_equal(table.rejected, table.index == "worse")
    assert (table.adjusted_pvalue[table.index == "tied"] == 1).all()
    assert_allclose(table.statistic[table.index == "worse"], np.sqrt(49))


def test_a_tie_has_no_standard_error_for_a_margin():
    predictions, truth = two_models("scores")
    test = HolmAdjuster(ScoreDifference("roc_auc", "old", null=-0.02))
    with pytest.warns(SkwyWarning, match="tied on every row"):
        test.fit(predictions | {"same": predictions["old"]}, truth)
    assert_array_equal(np.isnan(test.pvalues_), [False, True])


def test_draws_have_no_standard_errors_for_a_bootstrap_t():
    inference = BootstrapInference(ScoreDifference("roc_auc", "old"), n_resamples=19)
    with pytest.raises(ValueError, match="have none"):
        inference.fit(*two_models("scores")).conf_int(method="t")
