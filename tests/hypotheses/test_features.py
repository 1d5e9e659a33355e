"""Tests of each feature against a target: Association and ScoreFunction."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.feature_selection import chi2, f_classif, f_regression, mutual_info_classif
from statsmodels.stats.oneway import anova_oneway

from skwy import Association, Bootstrap, FreedmanLane, HolmAdjuster, ScoreFunction, WestfallYoung
from skwy._data.table import SparseTable
from skwy._hypotheses.features import bound
from skwy.exceptions import SkwyWarning
from tests.support import OUTCOMES, ignoring_advice


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=80)
    X = rng.poisson(0.5 + 0.6 * np.outer(y, np.arange(40) < 5)).astype(float)
    X[:, 7], X[:, 8], X[:, 9] = 0, 3, X[:, 9] + 1e9
    return X, y


@pytest.mark.parametrize(
    ("load", "peer"),
    [(load_breast_cancer, f_classif), (load_wine, f_classif), (load_diabetes, f_regression)],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pl.DataFrame])
def test_pvalues_are_scikit_learns(load, peer, form):
    X, y = load(return_X_y=True)
    assert_allclose(HolmAdjuster().fit(form(X), y).pvalues_, peer(X, y)[1], rtol=1e-8)


@pytest.mark.parametrize(
    ("write", "target", "peer"),
    [
        (lambda y: y, "auto", f_classif),
        (lambda y: y.astype(str), "auto", f_classif),
        (lambda y: pd.Categorical(y), "auto", f_classif),
        (lambda y: y.astype(float), "auto", f_classif),
        (lambda y: y / 2, "auto", f_regression),
        (lambda y: y, "continuous", f_regression),
        (lambda y: y / 2, "classes", f_classif),
    ],
)
def test_kinds_of_target(write, target, peer):
    X, y = load_wine(return_X_y=True)
    assert_allclose(
        HolmAdjuster(Association(target=target)).fit(X, write(y)).pvalues_, peer(X, y)[1]
    )


def test_many_integers_are_continuous_and_each_target_has_its_tests(trial):
    y = trial[["school", "sex"]]
    test = HolmAdjuster().fit(trial[OUTCOMES], y)
    assert_allclose(
        test.pvalues_,
        [*f_regression(trial[OUTCOMES], y.school)[1], *f_classif(trial[OUTCOMES], y.sex)[1]],
    )
    assert test.hypothesis_names_[3] == "a: sex"


@pytest.mark.parametrize("target", ["sex", "arm"])
def test_controls_missing_values_and_welch(trial, target):
    features = ["b", "gappy"]
    fits = [smf.ols(f"{name} ~ {target} + age + C(year)", trial).fit() for name in features]
    X = trial[[*features, "age", "year"]].astype({"year": "category"})
    adjusted = HolmAdjuster(Association(controls=["age", "year"])).fit(X, trial[target])
    assert_allclose(
        adjusted.pvalues_, [sm.stats.anova_lm(fit, typ=2)["PR(>F)"][target] for fit in fits]
    )

    welch = HolmAdjuster(Association(equal_var=False)).fit(trial[features], trial[target])
    groups = [[own.dropna() for _, own in trial.groupby(target)[name]] for name in features]
    assert_allclose(welch.pvalues_, [anova_oneway(own, use_var="unequal").pvalue for own in groups])


@pytest.mark.parametrize(
    "form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, pd.DataFrame, pl.DataFrame]
)
@pytest.mark.parametrize(
    ("hypothesis", "resampler"),
    [
        (None, None),
        (Association(equal_var=False), None),
        (None, Bootstrap()),
        (None, FreedmanLane()),
    ],
)
def test_any_container_and_one_warning_for_constant_columns(
    counts, form, hypothesis, resampler, monkeypatch
):
    X, y = counts
    test = WestfallYoung(hypothesis, resampler, n_resamples=99, random_state=0)
    expected = test.fit(np.delete(X, [7, 8], axis=1), y).adjusted_pvalues_
    monkeypatch.setattr(bound, "CHUNK", 80 * 16)
    densify, widths = SparseTable._numbers, [0]
    monkeypatch.setattr(
        SparseTable,
        "_numbers",
        lambda *args: widths.append(densify(*args).shape[1]) or densify(*args),
    )
    with pytest.warns(SkwyWarning, match="7', '.*8'.*constant") as caught:
        test.fit(form(X), y)
    assert len(caught) == 1
    assert max(widths) <= 16
    assert_array_equal(test.adjusted_pvalues_, np.insert(expected, 7, [np.nan] * 2))


def test_sparse_with_controls_and_missing_values(counts):
    X, y = counts
    X[3, 2] = np.nan
    test = WestfallYoung(Association(controls="x1"), n_resamples=99, random_state=0)
    with ignoring_advice():
        pd.testing.assert_frame_equal(
            test.fit(sparse.csr_array(X), y).summary(), test.fit(X, y).summary()
        )
        assert sparse.issparse(test.fit_transform(sparse.csr_array(X), y))


def test_score_functions(counts):
    X, y = counts[0][:, :7], counts[1]
    options = {"n_resamples": 99, "random_state": 0}
    ours, builtin = (
        WestfallYoung(own, **options).fit(X, y) for own in (ScoreFunction(f_classif), None)
    )
    assert_array_equal(ours.adjusted_pvalues_, builtin.adjusted_pvalues_)
    assert_array_equal(
        WestfallYoung(ScoreFunction(chi2), **options).fit(sparse.csr_array(X), y).pvalues_,
        chi2(X, y)[1],
    )

    X = np.column_stack([y, X[:, 5:]])
    information = ScoreFunction(partial(mutual_info_classif, discrete_features=True))
    test = WestfallYoung(information, **options).fit(X, y)
    assert_allclose(test.estimates_[0], stats.entropy(np.bincount(y)))
    assert_array_equal(test.get_support(), [True, False, False])


@pytest.mark.parametrize("score", [f_classif, chi2])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_score_functions_warn_once_of_constant_columns(counts, score, form):
    X, y = counts
    with pytest.warns(SkwyWarning, match=r"'x7', 'x8' \(constant") as caught:
        test = WestfallYoung(ScoreFunction(score), n_resamples=19).fit(form(X[:, :9]), y)
    assert len(caught) == 1
    assert_array_equal(np.flatnonzero(np.isnan(test.adjusted_pvalues_)), [7, 8])
