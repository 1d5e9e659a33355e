"""The user's own hypotheses: what they may return, their names, and their faults."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError

from skwy import (
    Estimate,
    HolmAdjuster,
    Mean,
    MeanDifference,
    Regression,
    StratifiedPermutation,
    WestfallYoung,
)
from skwy.exceptions import ResamplingError, SkwyWarning
from tests.support import OUTCOMES

ROWS = np.arange(100.0)


def fit(hypotheses, *data, resampler=None, **options):
    return WestfallYoung(
        hypotheses, resampler, **{"n_resamples": 199, "random_state": 0} | options
    ).fit(*data)


def mean(X, y):
    return Estimate(X.mean(), stats.sem(X), null=45)


def failing_when(condition, fault=None):
    """A mean, but for the draws in which `condition` holds. It never does for ROWS."""

    def fragile(X, y):
        if not condition(X):
            return Estimate(X.mean(), stats.sem(X), null=48)
        if fault is None:
            raise ZeroDivisionError("no luck")
        return fault

    return fragile


def t_test(X, y):
    return stats.ttest_ind(y[X.treat == 1], y[X.treat == 0])


@pytest.mark.parametrize(
    "hypotheses",
    [
        t_test,
        lambda X, y: t_test(X, y).pvalue,
        lambda X, y: t_test(X, y).pvalue.tolist(),
        lambda X, y: pd.Series(t_test(X, y).pvalue, index=OUTCOMES),
        lambda X, y: Estimate(t_test(X, y).statistic, 1, df=118),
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
    "fault", [None, Estimate(np.nan, 1), Estimate(1, 0), Estimate([1, 2], 1), 0.5]
)
def test_a_failed_draw_is_dropped_for_all(fault):
    seen = []

    def condition(X):
        seen.append(X[0] > 95)
        return seen[-1]

    with pytest.warns(SkwyWarning, match="dropped for all.*'fragile'") as caught:
        test = fit([mean, failing_when(condition, fault)], ROWS, keep_draws=True)
    assert len(caught) == 1
    assert test.null_statistics_.shape == (test.n_resamples_, 2) == (199 - sum(seen), 2)
    assert_array_equal(test.diagnostics().failed_draws, [0, sum(seen)])


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(None, "ZeroDivisionError: no luck"), (Estimate([1, 2], 1), "different number of estimates")],
)
def test_a_hypothesis_that_often_fails_is_left_out(fault, cause, n_jobs):
    with pytest.warns(SkwyWarning, match=f"'fragile'.*{cause}") as caught:
        test = fit([failing_when(lambda X: X[0] > 50, fault), mean], ROWS, n_jobs=n_jobs)
    assert len(caught) == 1
    assert_array_equal(test.adjusted_pvalues_, [np.nan, *fit(mean, ROWS).adjusted_pvalues_])


def test_too_many_failures_are_an_error():
    with pytest.raises(ResamplingError, match=r"Every hypothesis.*'fragile'.*no luck"):
        fit(failing_when(lambda X: X[0] > 50), ROWS)
    several = {f"m{j}": failing_when(lambda X, j=j: X[j] > 95) for j in range(6)}
    with pytest.raises(ResamplingError, match=r"Together.*'m3'"):
        fit(several, ROWS)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_warnings_come_once(n_jobs):
    def noisy(X, y):
        if X[0]:
            warnings.warn(f"the first is {X[0]}", RuntimeWarning, stacklevel=1)
        return mean(X, y)

    with pytest.warns(RuntimeWarning, match="the first is") as caught:
        test = fit(noisy, ROWS, n_jobs=n_jobs)
    assert len(caught) == 1
    assert test.n_resamples_ == 199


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


def test_a_failed_fit_leaves_nothing_behind(trial):
    test = fit(Regression("treat", "a"), trial, keep_draws=True)
    with pytest.raises(ValueError, match="no column"):
        test.fit(trial[["age"]])
    assert vars(test).keys() == test.get_params(deep=False).keys()
    with pytest.raises(NotFittedError):
        test.summary()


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
