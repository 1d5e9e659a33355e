"""What is mistaken for a hypothesis gets a line to write. Each test runs that very line."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import feature_selection, metrics
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import skwy
from skwy import FittedModel, HolmAdjuster, StratifiedPermutation
from tests.engine.support import fit


@pytest.fixture
def data():
    """Only the first column differs between the classes."""
    y = np.arange(100) % 2
    noise = np.random.default_rng(0).normal(size=(50, 2)).repeat(2, axis=0)
    return pd.DataFrame(noise + np.outer(y, [2, 0]), columns=["real", "noise"]), y


def advice(hypothesis, data, pattern, **names):
    """The code that `pattern` finds in the refusal, run with skwy's names and `names`."""
    with pytest.raises((TypeError, ValueError)) as caught:
        fit(hypothesis, *data)
    line = re.search(pattern, str(caught.value))[1]
    return eval(line, vars(skwy) | {"skwy": skwy} | names)


@pytest.mark.parametrize("name", ["f_classif", "mutual_info_classif", "r_regression"])
def test_a_score_function(data, name):
    function = getattr(feature_selection, name)
    function = partial(function, random_state=0) if name.startswith("mutual") else function
    advised = advice(function, data, r"Write (.*)\.$", **{name: function})
    assert_array_equal(fit(advised, *data, n_resamples=39).rejected_, [True, False])


@pytest.mark.parametrize("name", ["roc_auc_score", "mean_squared_error"])
def test_a_metric(data, name):
    X, y = data
    metric = getattr(metrics, name)
    advised = advice(metric, data, r"write (.*), with Strat", **{name: metric})
    tests = [fit(advised, X[c], y, resampler=StratifiedPermutation(), n_resamples=39) for c in X]
    assert [test.rejected_[0] for test in tests] == [True, False]


@pytest.mark.parametrize("wrap", [lambda m: m, FittedModel, lambda m: lambda X, y: m])
def test_an_estimator_of_scikit_learn(data, wrap):
    import skwy.model_selection  # noqa: F401

    model = LogisticRegression().fit(*data)
    coefficients = advice(wrap(model), data, r"write (lambda.*)\.$", model=model, clone=clone)
    assert fit(coefficients, *data, n_resamples=39).rejected_[0]
    score = advice(wrap(model), data, r"write (skwy\S+ model}\))", model=model)
    assert fit(score.set_params(cv=2), *data, n_resamples=19).rejected_[0]


@pytest.mark.parametrize("wrap", [lambda formula: [formula], FittedModel])
def test_a_formula(data, wrap):
    frame = data[0].assign(treat=data[1])
    advised = advice(wrap("real ~ treat"), [frame], r"write (.*), or name", smf=smf)
    expected = stats.linregress(frame.treat, frame.real).pvalue
    assert_allclose(HolmAdjuster(advised).fit(frame).pvalues_, expected)


def test_a_model_that_is_not_fitted(data):
    model = smf.ols("real ~ noise", data[0])
    for hypothesis in model, lambda X, y: model:
        with pytest.raises(TypeError, match=r"OLS has no fitted coefficients.*\.fit\(\)"):
            fit(hypothesis, *data)
    assert_allclose(HolmAdjuster(model.fit()).fit(data[0]).pvalues_, model.fit().pvalues.noise)


@pytest.mark.parametrize(
    ("mistake", "line"),
    [
        (lambda d: 0.5, "lambda d, y: ..."),
        (FittedModel(lambda d: None), "lambda d, y: ..."),
        (lambda d, c="real": 0.5, "lambda d, y, c=c: ..."),
    ],
)
def test_a_function_of_one_argument(data, mistake, line):
    frame = data[0].assign(treat=data[1])
    with pytest.raises(TypeError, match=rf"\(X, y\).*{re.escape(line)}"):
        fit(mistake, frame)
    advised = [lambda d, y, c=c: stats.pearsonr(d[c], d.treat) for c in ("real", "noise")]
    test = fit(advised, frame, resampler=StratifiedPermutation("treat"), n_resamples=39)
    assert_array_equal(test.rejected_, [True, False])


def test_a_bare_statistic_is_not_tested_against_0(data):
    def ranks(X, y):
        return stats.mannwhitneyu(X[y == 1], X[y == 0])

    def u(X, y):
        return ranks(X, y).statistic

    score = advice(u, data, r"return (Estimate\(score.*?\))", score=0.0)
    for advised in (
        ranks,
        lambda X, y: skwy.Estimate(u(X, y), null=score.null, alternative=score.alternative),
    ):
        test = fit(advised, *data, resampler=StratifiedPermutation(), n_resamples=39)
        assert_array_equal(test.rejected_, [True, False])
    with_null = fit(lambda X, y: skwy.Estimate(u(X, y) / 1250, null=1), *data)  # E[U] = 50 × 50 / 2
    assert with_null.rejected_[0]
    assert_allclose(with_null.statistics_[1], 0)


def test_finished_tests_are_sent_to_adjust_pvalues(data):
    with pytest.raises(TypeError, match="adjust_pvalues"):
        fit([0.01, 0.04], *data)
    assert_allclose(skwy.adjust_pvalues([0.01, 0.04], "holm"), [0.02, 0.04])
