"""Drawing stops once every decision is settled."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skwy import (
    Bootstrap,
    Estimate,
    FDRAdjuster,
    HolmAdjuster,
    Mean,
    RomanoWolf,
    SidakAdjuster,
    SignFlip,
    WestfallYoung,
)
from skwy._procedures.early_stopping import RISK, bounds, looks
from skwy.exceptions import SkwyWarning

NOISE = np.random.default_rng(0).normal(size=(60, 10))
#: Three means lie eight standard errors from 0, and the rest a third of one.
FAR = NOISE - NOISE.mean(axis=0) + np.r_[[8] * 3, [1 / 3] * 7] / np.sqrt(60)
OPTIONS = {"early_stopping": True, "random_state": 0}


def mean_of(j, with_stderr=True):
    return lambda X, y: Estimate(X[:, j].mean(), X[:, j].std() / 60**0.5 if with_stderr else None)


def test_the_looks_are_fixed():
    assert looks(999) == [63, 127, 255, 511, 999]
    assert looks(127) == [63, 127]
    assert looks(20) == [20]


def test_the_bounds_are_where_robbins_inequality_binds():
    r, n = np.array([0, 7, 300, 511]), 511
    lower, upper = bounds(r, n)
    assert_allclose([lower[0], upper[-1]], [0, 1])
    for count, p in [(r[1:], lower[1:]), (r[:-1], upper[:-1])]:
        assert_allclose((n + 1) * stats.binom.pmf(count, n, p), RISK / 4, rtol=1e-6)


@pytest.mark.parametrize("with_stderr", [True, False])
def test_ten_callables_stop_early_at_the_same_draw_for_any_workers(with_stderr):
    test = WestfallYoung([mean_of(j, with_stderr) for j in range(10)], **OPTIONS)
    alone = clone(test).fit(FAR)
    with joblib.parallel_config(backend="threading"):
        shared = test.set_params(n_jobs=2).fit(FAR)
    assert alone.n_resamples_ == shared.n_resamples_ <= 1023
    assert_array_equal(alone.adjusted_pvalues_, shared.adjusted_pvalues_)
    assert alone.rejected_.tolist() == [True] * 3 + [False] * 7


@pytest.mark.parametrize(
    "adjuster", [WestfallYoung, RomanoWolf, HolmAdjuster, SidakAdjuster, FDRAdjuster]
)
@pytest.mark.parametrize("resampler", [Bootstrap(), SignFlip()], ids=repr)
def test_the_result_is_that_of_so_many_draws(adjuster, resampler):
    early = adjuster(Mean(), resampler, keep_draws=True, **OPTIONS).fit(FAR)
    assert early.n_resamples_ == len(early.null_statistics_) < 9999
    plain = adjuster(Mean(), resampler, n_resamples=early.n_resamples_, random_state=0).fit(FAR)
    assert early.summary().equals(plain.summary())
    assert early.rejected_.sum() == 3


def test_a_pvalue_at_alpha_takes_all_the_draws():
    at_alpha = (
        WestfallYoung(Mean(), n_resamples=1999, random_state=0).fit(NOISE).adjusted_pvalues_.min()
    )
    test = WestfallYoung(Mean(), n_resamples=1999, alpha=at_alpha, **OPTIONS).fit(NOISE)
    assert test.n_resamples_ == 1999


def test_an_enumeration_is_finished():
    test = WestfallYoung(Mean(), SignFlip(), **OPTIONS).fit(NOISE[:12])
    assert (test.exact_, test.n_resamples_) == (True, 2**12)


def test_a_hypothesis_that_always_fails_does_not_use_up_the_draws():
    calls = []

    def only_on_the_data(X, y):
        calls.append(None)
        return Estimate(1.0 if np.array_equal(X, FAR) else np.nan, 1.0)

    with pytest.warns(SkwyWarning, match="fail in more than"):
        test = WestfallYoung([mean_of(0), only_on_the_data], **OPTIONS).fit(FAR)
    assert test.rejected_.tolist() == [True, False]
    assert len(calls) < 1000
