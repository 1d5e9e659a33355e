"""`adjust_pvalues`: the procedures that need only each hypothesis's own p-value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from skwy import FDRAdjuster, HolmAdjuster, SidakAdjuster, adjust_pvalues

STATSMODELS = {
    "bonferroni": "bonferroni",
    "holm": "holm",
    "sidak": "sidak",
    "holm-sidak": "holm-sidak",
    "hochberg": "simes-hochberg",
    "hommel": "hommel",
    "bh": "fdr_bh",
    "by": "fdr_by",
    "bky": "fdr_tsbky",
}

METHODS = [*STATSMODELS, "storey"]


def families():
    rng = np.random.default_rng(0)
    for size in (1, 2, 7, 60):
        for power in (1, 4, 30):
            yield rng.random(size) ** power
            yield (rng.random(size) ** power).round(2).clip(max=0.99)  # ties and zeros
    yield np.full(5, 1e-4)


@pytest.mark.parametrize("method", STATSMODELS)
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_agrees_with_statsmodels(method, alpha, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # which its Holm calls, at a second a time
    for p in families():
        expected = multipletests(p, alpha, STATSMODELS[method])[1]
        assert_allclose(adjust_pvalues(p, method, alpha=alpha), expected, rtol=1e-12)


@pytest.mark.parametrize("method", ["bh", "by"])
def test_agrees_with_scipy(method):
    for p in families():
        assert_allclose(adjust_pvalues(p, method), stats.false_discovery_control(p, method=method))


def test_storey_scales_bh_by_the_share_of_nulls():
    p = np.array([0.001, 0.002, 0.01, 0.02, 0.03, 0.04, 0.2, 0.7])
    # With λ = 0.5, there are (1 + #{p > λ}) / (1 - λ) = 4 nulls among 8. For 1 - p, all 8.
    assert_allclose(adjust_pvalues(p, "storey"), stats.false_discovery_control(p) * 4 / 8)
    assert_allclose(adjust_pvalues(1 - p, "storey"), stats.false_discovery_control(1 - p))


def test_k_familywise_error():
    p = [0.01, 0.02, 0.03, 0.04]
    # By hand: p m / k, and the running maximum of p_i (m + k - max(i, k)) / k, with m = 4.
    assert_allclose(adjust_pvalues(p, "bonferroni", k=2), [0.02, 0.04, 0.06, 0.08])
    assert_allclose(adjust_pvalues(p, "holm", k=2), [0.02, 0.04, 0.045, 0.045])


@pytest.mark.parametrize("method", METHODS)
def test_tests_not_given_count_as_ones(method):
    for p in families():
        padded = adjust_pvalues([*p, 1, 1, 1], method)[: len(p)]
        assert_allclose(adjust_pvalues(p, method, n_tests=len(p) + 3), padded)


def test_nan_does_not_count():
    p = [0.01, np.nan, 0.04, 0.03]
    # By hand: the running minimum of p_i m / i from the largest down, with m = 3 and then 4.
    assert_allclose(adjust_pvalues(p, "bh"), [0.03, np.nan, 0.04, 0.04])
    assert_allclose(adjust_pvalues(p, "bh", n_tests=4), [0.04, np.nan, 0.16 / 3, 0.16 / 3])
    assert_allclose(adjust_pvalues(pd.Series(p, dtype="Float64"), "bh"), adjust_pvalues(p, "bh"))


def test_tiny_values_survive():
    # For a tiny p, 1 - (1 - p)^m is m p.
    assert_allclose(adjust_pvalues([1e-25, 2e-18, 0.3], "holm-sidak"), [3e-25, 4e-18, 0.3])


@pytest.mark.parametrize("method", METHODS)
def test_empty_family(method):
    assert adjust_pvalues([], method).shape == (0,)


@pytest.mark.parametrize(
    ("adjuster", "p"),
    [
        (SidakAdjuster(alpha=0.01), [0.01]),
        (HolmAdjuster(), [0.025, 0.05]),
        (FDRAdjuster(), [0.01, 0.02, 0.03, 0.04, 0.05]),
        (FDRAdjuster(), [0.03, 0.03, 0.03, 0.9, 0.9]),
    ],
)
def test_a_value_equal_to_alpha_is_rejected(adjuster, p):
    adjuster.set_params(hypotheses=lambda X, y: p).fit([[0]])
    assert_array_equal(adjuster.rejected_, np.less(p, 0.9))


def test_shape_and_index_are_kept():
    # Holm by hand: the running maximum of p_i (m + 1 - i).
    assert_allclose(adjust_pvalues([[0.01, 0.04], [0.03, 0.2]]), [[0.04, 0.09], [0.09, 0.2]])
    adjusted = adjust_pvalues(pd.Series({"z": 0.04, "a": 0.3, "m": 0.001}))
    pd.testing.assert_series_equal(adjusted, pd.Series({"z": 0.08, "a": 0.3, "m": 0.003}))


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        ([-0.1, 0.5], {}, "between 0 and 1"),
        ([5, 20], {}, "between 0 and 1"),
        (["n/a"], {}, "numbers"),
        ([0.1, 0.2], {"n_tests": 1}, "n_tests"),
        ([], {"method": "fdr_bh"}, "'holm-sidak'.*'storey'"),
        ([0.1], {"method": "bh", "k": 2}, "k applies"),
        ([0.1], {"alpha": np.nan}, "alpha"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(ValueError, match=message):
        adjust_pvalues(p, **options)
