"""Small designs whose answers can be counted by hand: ties, separation and few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import (
    Association,
    ClusterBootstrap,
    Estimate,
    HolmAdjuster,
    Mean,
    MeanDifference,
    Regression,
    StratifiedPermutation,
    WestfallYoung,
    WildBootstrap,
)
from skwy.exceptions import SkwyWarning
from tests.resampling.support import arms
from tests.support import ignoring_advice, wrapped


def six_clusters():
    cluster = np.arange(6).repeat(3)
    y = np.repeat([4, 6, 9, 1, 3, 5], 3) + np.tile([-0.1, 0, 0.1], 6)
    return pd.DataFrame({"cluster": cluster, "treat": cluster < 3, "y": y})


@pytest.fixture(params=["batched", "refitted", "shuffled y", "features", "features, kept"])
def exact(request):
    """The exact two-sample test, by each path that the library has to it."""

    def fit(*outcomes, **options):
        X, y = arms(*outcomes)
        if request.param.startswith("features"):
            return WestfallYoung(Association(**options), keep_draws="kept" in request.param).fit(
                pd.DataFrame(y).add_prefix("y"), X
            )
        model = Regression("treat", cov="classical", **options)
        resampler = StratifiedPermutation(None if request.param == "shuffled y" else "treat")
        test = WestfallYoung(
            wrapped(model) if request.param == "refitted" else model, resampler, n_resamples=50_000
        )
        return test.fit(X, y)

    return fit


def test_ties_count(exact):
    assert exact(([1, 1, 1], [1, 1, 7])).adjusted_pvalues_ == 1


def test_rounding_does_not_split_a_tie_at_zero(exact):
    test = exact(([0.1, 0.2, 0.3], [0.3, 0.2, 0.1]), alternative="greater")
    # Of the C(6, 3) = 20 assignments, 8 tie with the data and 6 exceed it.
    assert_allclose(test.adjusted_pvalues_, 14 / 20)


def test_a_constant_outcome_is_left_out(exact):
    with pytest.warns(SkwyWarning, match="'y1' .*constant") as caught:
        test = exact(([5, 6, 8], [1, 2, 3]), ([0, 0, 0], [0, 0, 0]))
    assert len(caught) == 1
    # Of the C(6, 3) = 20 assignments, only the data and their mirror image are as extreme.
    assert_allclose(test.adjusted_pvalues_, [0.1, np.nan])
    assert_array_equal(test.rejected_, [False, False])


def test_everything_is_rejected(exact):
    test = exact(([21, 22, 23, 24], [1, 2, 3, 4]), ([6, 7, 8, 10], [1, 2, 3, 5]))
    # Of the C(8, 4) = 70 assignments, only the data and their mirror image are as extreme.
    assert_allclose(test.adjusted_pvalues_, 2 / 70)
    assert test.exact_
    assert (test.summary().mc_error == 0).all()


@pytest.mark.parametrize(("high", "low"), [(1, 0), (0.3, 0.1), (1e9 + 1, 1e9)])
def test_perfect_separation_is_extreme(exact, high, low):
    """Here and below, 2 of the C(8, 4) = 70 or C(6, 3) = 20 assignments separate the arms."""
    test = exact(([high] * 4, [low] * 4))
    assert_allclose(test.adjusted_pvalues_, 2 / 70)
    assert test.statistics_ == np.inf


@pytest.mark.parametrize("gap", [1e3, 1e6, 1e9])
def test_near_separation_ties_with_itself(exact, gap):
    assert_allclose(exact((gap + np.array([1, 2, 4]), [1, 3, 4])).adjusted_pvalues_, 2 / 20)


@pytest.mark.parametrize("gap", [0, 1e3, 1e9])
@pytest.mark.parametrize("model", [Regression("treat"), MeanDifference("treat")])
def test_separation_with_unequal_variances(model, gap):
    data = arms(
        ([0.3] * 4, [0.1] * 4) if gap == 0 else (gap + np.array([1, 2, 4, 5]), [1, 3, 4, 9])
    )
    test = WestfallYoung(model, StratifiedPermutation("treat")).fit(*data)
    assert_allclose(test.adjusted_pvalues_, 2 / 70)


def test_a_pvalue_is_never_zero():
    test = WestfallYoung(
        Regression("treat"), StratifiedPermutation("treat"), n_resamples=99, random_state=0
    )
    data = arms((range(1, 16), range(101, 116)))
    assert test.fit(*data).adjusted_pvalues_ == 0.01  # (0 + 1) / (99 + 1)
    assert test.set_params(plus_one=False).fit(*data).adjusted_pvalues_ == 0


def test_too_few_draws_to_reject():
    data = arms(*[(np.arange(15) + 100 * j, np.arange(15)) for j in range(1, 11)])
    test = HolmAdjuster(
        Regression("treat"), StratifiedPermutation("treat"), n_resamples=99, random_state=0
    )
    # Holm multiplies the least p-value, 1 / (N + 1), by 10: 0.1 for N = 99, and 0.05 for 199.
    with pytest.warns(SkwyWarning, match="at least 199 are needed"):
        assert_allclose(test.fit(*data).adjusted_pvalues_, 0.1)
    assert test.set_params(n_resamples=199).fit(*data).rejected_.all()


def test_clustered_errors_have_the_degrees_of_freedom_of_the_clusters():
    test = HolmAdjuster(Regression("treat", "y", cluster="cluster")).fit(six_clusters())
    # From statsmodels' OLS with cov_type="cluster" and use_t=True.
    assert_allclose(
        [test.estimates_, test.stderrs_, test.pvalues_],
        [[3.333333], [1.711075], [0.108936]],
        atol=5e-7,
    )


@pytest.mark.parametrize(
    "labels",
    [
        lambda c: c,
        lambda c: (5 - c).map("id {}".format),
        lambda c: pd.Categorical(c, categories=range(9, -1, -1)),
        lambda c: pd.Timestamp("2020-01-01") - pd.to_timedelta(c, "D"),
    ],
)
def test_clusters_are_named_once_by_any_label(labels):
    data = six_clusters()
    labelled = data.assign(cluster=labels(data.cluster))
    test = WestfallYoung(Regression("treat", "y"), WildBootstrap(cluster="cluster")).fit(labelled)
    # Refitting with statsmodels on all 2**6 patterns of signs gives 8 that are as extreme.
    assert (test.adjusted_pvalues_, test.exact_, test.n_resamples_) == (8 / 64, True, 64)
    assert_allclose(test.pvalues_, 0.108936, atol=5e-7)  # statsmodels, as above

    test = WestfallYoung(
        Mean("y", null=3), ClusterBootstrap("cluster"), n_resamples=99, random_state=0
    )
    with ignoring_advice():
        assert test.fit(labelled).adjusted_pvalues_ == test.fit(data).adjusted_pvalues_
    with pytest.raises(ValueError, match="'cluster' has 1 missing"):
        test.fit(labelled.assign(cluster=labelled.cluster.where(data.index > 0)))


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_large_offset_costs_no_digits(offset):
    x, y = offset + np.array([1, 2, 3, 4, 5, 7]), [1, 3, 2, 5, 4, 6]
    test = WestfallYoung(Regression("x0", cov="classical"), StratifiedPermutation("x0")).fit(x, y)
    assert_allclose(test.pvalues_, 0.017245, atol=5e-7)  # scipy.stats.pearsonr
    exact = stats.pearsonr(x - offset, y, method=stats.PermutationMethod())
    assert_allclose(test.adjusted_pvalues_, exact.pvalue)


def test_pvalues_that_underflow_keep_their_order():
    def shifted(X, y):  # the draws are as extreme as the first of the data, but not the second
        return Estimate([60.0, 80.0] if X[0] == 0 else [70.0, 0.0], 1, df=[2999, 2998])

    with ignoring_advice():
        test = WestfallYoung(
            shifted, StratifiedPermutation("x0"), n_resamples=9, random_state=0
        ).fit(np.arange(3000))
    assert_array_equal(test.pvalues_, 0)
    assert_array_equal(test.adjusted_pvalues_, [1, 0.1])  # (9 + 1) / 10 and (0 + 1) / 10
