"""The user's own hypotheses: what they may return, and their names."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import Estimate, HolmAdjuster, Mean, MeanDifference, Regression, StratifiedPermutation
from tests.engine.support import ROWS, fit, mean
from tests.support import OUTCOMES


def t_test(X, y):
    return stats.ttest_ind(y[X.treat == 1], y[X.treat == 0])


@pytest.mark.parametrize(
    "hypotheses",
    [
        t_test,
        lambda X, y: t_test(X, y).pvalue,
        lambda X, y: t_test(X, y).pvalue.tolist(),
        lambda X, y: pd.Series(t_test(X, y).pvalue, index=OUTCOMES),
        lambda X, y: Estimate(t_test(X, y).statistic, 1, df=118),  # 120 rows in two arms
        [
            lambda X, y: t_test(X, y.a).pvalue,
            Regression("treat", "b", cov="classical"),
            lambda X, y: t_test(X, y.c),
        ],
        np.array([Regression("treat", name, cov="classical") for name in OUTCOMES]),
    ],
)
def test_every_return_form_gives_the_same(trial, hypotheses):
    data, resampler = (trial[["treat"]], trial[OUTCOMES]), StratifiedPermutation("treat")
    ours, builtin = (
        fit(own, *data, resampler=resampler)
        for own in (hypotheses, Regression("treat", cov="classical"))
    )
    assert_allclose(ours.pvalues_, builtin.pvalues_)
    assert_array_equal(ours.adjusted_pvalues_, builtin.adjusted_pvalues_)


def test_the_spread_stands_in_for_a_standard_error():
    values = []

    def median(X, y):
        values.append(np.median(X))
        return Estimate(values[-1], null=42)

    test, draws = fit(median, ROWS), np.array(values[1:])
    assert_allclose(test.stderrs_, draws.std(ddof=1))
    # The median of ROWS is 49.5, which is 7.5 from the null.
    assert_allclose(test.adjusted_pvalues_, (1 + np.sum(abs(draws - draws.mean()) >= 7.5)) / 200)
    with pytest.raises(ValueError, match="Give a resampler"):
        HolmAdjuster(median).fit(ROWS)


def test_an_unknown_null_is_centred_on_the_draws_and_the_data(trial):
    values = []

    def agreement(X, y):
        values.append(np.mean(X.treat == (y > 1)))
        return Estimate(values[-1], null=None, alternative="greater")

    test = fit(agreement, trial[["treat"]], trial.a, resampler=StratifiedPermutation())
    assert_allclose(test.statistics_, stats.zscore(values, ddof=1)[0])
    assert_allclose(test.adjusted_pvalues_, np.mean(np.array(values) >= values[0]))


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        ((1.0, 0.3), TypeError, "tuple"),
        (None, TypeError, "NoneType"),
        ("0.3", TypeError, "str"),
        (True, TypeError, "bool"),
        (2.5, ValueError, "between 0 and 1"),
        (Estimate(1, -1), ValueError, "negative"),
        (Estimate([1, 2], [1, 2, 3]), ValueError, "2 values, but 3"),
        (Estimate([1, 2], 1, names=["a"]), ValueError, "1 names"),
        (Estimate(np.eye(2), 1), ValueError, "vector"),
    ],
)
def test_bad_results(result, error, message):
    with pytest.raises(error, match=message) as caught:
        HolmAdjuster({"mine": lambda X, y: result}).fit(ROWS)
    assert "'mine'" in caught.value.__notes__[0]


@pytest.mark.parametrize("hypotheses", [[], "treat", [mean, 3], Regression])
def test_not_hypotheses(hypotheses):
    with pytest.raises((TypeError, ValueError), match="hypothes"):
        fit(hypotheses, ROWS)


@pytest.mark.parametrize(
    ("hypotheses", "names"),
    [
        ([t_test, lambda X, y: 0.5, partial(t_test)], ["t_test", "h1", "t_test (2)"]),
        (lambda X, y: [0.5, 0.1], ["h0[0]", "h0[1]"]),
        ({"one": Mean("a"), 2: Mean(["a", "b"])}, ["one", "2: a", "2: b"]),
        (MeanDifference("arm"), ["a: new vs control", "a: old vs control"]),
        (Regression(["treat", "sex"]), ["treat", "sex[m]"]),
        ([Regression("treat"), Regression("dose"), Mean("b")], ["a: treat", "a: dose", "b"]),
        (lambda X, y: Estimate([1, 2, 3], 1, names=["n", "n", "n (2)"]), ["n", "n (3)", "n (2)"]),
    ],
)
def test_names(trial, hypotheses, names):
    assert list(HolmAdjuster(hypotheses).fit(trial, trial.a).summary().index) == names


@pytest.mark.parametrize(
    "resampler", [None, StratifiedPermutation(), StratifiedPermutation("treat")]
)
def test_a_callable_cannot_change_the_data(trial, resampler):
    def vandal(X, y):
        result = Regression("treat")(X, y)
        X.iloc[:, :] = 0
        y.iloc[:] = 0
        return result

    X, y = trial[["treat", "age"]], trial.c.copy()
    before = X.copy(), y.copy()
    test = fit([vandal, vandal], X, y, resampler=resampler)
    assert X.equals(before[0])
    assert y.equals(before[1])
    assert_array_equal(
        test.adjusted_pvalues_,
        fit(Regression("treat"), X[["treat"]], y, resampler=resampler).adjusted_pvalues_.repeat(2),
    )


@pytest.mark.parametrize(
    "option",
    [
        {"n_resamples": 0},
        {"n_resamples": 9.5},
        {"alpha": 5},
        {"alpha": np.nan},
        {"max_failures": -1},
        {"n_jobs": 0},
        {"stepdown": "no"},
        {"random_state": -1},
        {"random_state": "1"},
    ],
)
def test_bad_parameters(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        fit(mean, ROWS, **option)
