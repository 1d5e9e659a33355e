"""The adjusters as scikit-learn feature selectors."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.feature_selection import SelectFwe, chi2, f_classif, f_regression, mutual_info_classif
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.stats.oneway import anova_oneway

from skwy import (
    Association,
    Bootstrap,
    ClusterBootstrap,
    FDRAdjuster,
    FreedmanLane,
    HolmAdjuster,
    Mean,
    Regression,
    RomanoWolf,
    ScoreFunction,
    SidakAdjuster,
    StratifiedPermutation,
    WestfallYoung,
)
from skwy._data.table import SparseTable
from skwy._hypotheses.screening import problem
from skwy.exceptions import DesignError, SkwyWarning
from tests.support import OUTCOMES, ignoring_advice

ADJUSTERS = [WestfallYoung, RomanoWolf, HolmAdjuster, SidakAdjuster, FDRAdjuster]


@pytest.fixture
def cancer():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    return X[:60], y[:60]


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=80)
    X = rng.poisson(0.5 + 0.6 * np.outer(y, np.arange(40) < 5)).astype(float)
    X[:, 7], X[:, 8], X[:, 9] = 0, 3, X[:, 9] + 1e9
    return X, y


@pytest.mark.filterwarnings(
    "ignore:No features were selected", "ignore::skwy.exceptions.SkwyWarning"
)
@parametrize_with_checks([adjuster(n_resamples=99) for adjuster in ADJUSTERS])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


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


@pytest.mark.filterwarnings("ignore")
def test_single_step_agrees_with_nilearn(cancer):
    from nilearn.mass_univariate import permuted_ols

    X, y = (data.to_numpy(float) for data in cancer)
    theirs = (
        10 ** -permuted_ols(y[:, None], X, n_perm=9999, random_state=0, verbose=0)["logp_max_t"][0]
    )
    ours = WestfallYoung(stepdown=False, random_state=0).fit(X, y).adjusted_pvalues_
    assert (
        np.abs(ours - theirs) <= 4 * np.sqrt(2 * np.maximum(ours * (1 - ours), 0.001) / 9999)
    ).all()


def test_keeps_more_than_select_fwe(cancer):
    ours, theirs = (
        WestfallYoung(random_state=0).fit(*cancer).get_support(),
        SelectFwe().fit(*cancer).get_support(),
    )
    assert theirs.sum() == 23
    assert ours.sum() >= 25
    assert ours[theirs].all()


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
    monkeypatch.setattr(problem, "CHUNK", 80 * 16)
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


def test_float32_is_worked_in_double_precision(cancer):
    X, test = cancer[0].to_numpy("float32"), WestfallYoung(random_state=0)
    assert_array_equal(
        test.fit(X, cancer[1]).statistics_, test.fit(X.astype(float), cancer[1]).statistics_
    )
    assert test.transform(X).dtype == "float32"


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


@pytest.mark.parametrize("adjuster", ADJUSTERS)
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_transformer(cancer, adjuster, output):
    X, y = cancer
    selector = pickle.loads(
        pickle.dumps(adjuster(random_state=0).set_output(transform=output).fit(X, y))
    )
    kept = list(X.columns[selector.rejected_])
    assert list(selector.get_feature_names_out()) == list(selector.transform(X).columns) == kept
    assert adjuster.__name__ in estimator_html_repr(selector)


def test_which_columns_a_hypothesis_is_about(trial):
    def selected(hypotheses):
        return list(
            HolmAdjuster(hypotheses)
            .fit(trial[["treat", "age", "sex"]], trial.took)
            .get_feature_names_out()
        )

    assert selected(Regression(["treat", "sex"], controls="age")) == ["treat"]
    assert selected({"age": lambda X, y: 0.001, "sex": lambda X, y: 0.5}) == ["age"]
    with pytest.raises(ValueError, match="No hypothesis is about a column"):
        selected(Mean())


def test_nested_parameters(trial):
    test = WestfallYoung(Association(), StratifiedPermutation(), n_resamples=99, random_state=0)
    test = clone(test.set_params(resampler__strata="arm", hypotheses__equal_var=False))
    by_name = test.fit(trial[["arm", *OUTCOMES]], trial.treat).adjusted_pvalues_
    assert len(test.get_support()) == 4
    test.set_params(resampler__strata=None).fit(trial[OUTCOMES], trial.treat, strata=trial.arm)
    assert_array_equal(test.adjusted_pvalues_, by_name)


def test_groups_and_strata_are_routed(trial):
    X, y = trial[OUTCOMES].assign(signal=trial.policy + trial.w / 2), trial.policy
    labels = {"groups": trial.school, "strata": trial.site * 0}
    selector = WestfallYoung(resampler=ClusterBootstrap(), n_resamples=99, random_state=0)
    pipeline, folds = make_pipeline(selector, LogisticRegression()), GroupKFold(6)
    search = GridSearchCV(pipeline, {"westfallyoung__alpha": [0.05]}, cv=folds, error_score="raise")
    with pytest.raises(DesignError, match="enable_metadata_routing"):
        search.fit(X, y, groups=trial.school)

    with sklearn.config_context(enable_metadata_routing=True), ignoring_advice():
        selector.set_fit_request(groups=True, strata=True)
        refitted = search.fit(X, y, **labels).best_estimator_[0]
        result = cross_validate(
            pipeline, X, y, cv=folds, params=labels, return_estimator=True, return_indices=True
        )
        train = result["indices"]["train"][0]
        in_fold = clone(selector).fit(
            X.iloc[train], y[train], **{key: own[train] for key, own in labels.items()}
        )
        assert_array_equal(
            refitted.adjusted_pvalues_, selector.fit(X, y, **labels).adjusted_pvalues_
        )
    assert_array_equal(result["estimator"][0][0].adjusted_pvalues_, in_fold.adjusted_pvalues_)
