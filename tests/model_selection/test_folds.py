"""ModelComparison takes what cross_val_score takes, and compare_search knows its splits."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import (
    hamming_loss,
    log_loss,
    make_scorer,
    pairwise_distances,
)
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skwy import HolmAdjuster
from skwy.model_selection import ModelComparison, compare_search
from tests.support import brier_score, ignoring_advice

X = np.random.default_rng(0).normal(size=(100, 4))
Y = X[:, 0] + np.random.default_rng(1).normal(size=100)
LABELS = 1 * (X[:, :3] + Y[:, None] > 0)
FRAME = pd.DataFrame(X, columns=list("abcd"), index=np.arange(100)[::-1] * 2)


def losses_of(model, X, y, groups=None, other=None, **options):
    models = {"model": model, "other": other or DummyRegressor()}
    with ignoring_advice():
        comparison = ModelComparison(models, adjuster=HolmAdjuster(), random_state=0, **options)
        return comparison.fit(X, y, groups).losses_.model


def after(function):
    return make_pipeline(FunctionTransformer(function), Ridge())


def in_polars():
    return pytest.importorskip("polars").DataFrame(X, schema=list("abcd"))


INPUTS = {
    "three dimensions": lambda: (after(lambda a: a[:, 0]), X.reshape(100, 2, 2), Y),
    "a kernel": lambda: (KernelRidge(kernel="precomputed"), X @ X.T, Y),
    "sparse distances": lambda: (
        KNeighborsRegressor(metric="precomputed"),
        sparse.coo_matrix(pairwise_distances(X) + 1e-9),
        Y,
    ),
    "an index": lambda: (after(lambda rows: FRAME.loc[rows.index]), FRAME[["d"]], Y),
    "polars": lambda: (after(lambda rows: rows.select("a").to_numpy()), in_polars(), Y),
    "lists": lambda: (
        make_pipeline(CountVectorizer(), Ridge()),
        ["high" if x > 0 else "low" for x in X[:, 0]],
        list(Y),
    ),
    "lists of any length": lambda: (
        after(lambda rows: [[len(row)] for row in rows]),
        [[0] * int(abs(5 * x)) for x in X[:, 0]],
        Y,
    ),
    "two outputs": lambda: (Ridge(), X, np.c_[Y, -Y]),
    "a column of y": lambda: (Ridge(), X, pd.DataFrame({"y": Y})),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.EfficiencyWarning")
@pytest.mark.parametrize("kind", INPUTS)
def test_losses_are_those_of_cross_val_score(kind):
    model, features, y = INPUTS[kind]()
    expected = -cross_val_score(model, features, y, scoring="neg_mean_squared_error").mean()
    assert losses_of(model, features, y).mean() == pytest.approx(expected)


@pytest.mark.parametrize("data", [dict(zip("abcd", X.T, strict=True)), FRAME.to_records(False)])
def test_named_columns_are_read_as_a_frame(data):
    model = after(lambda rows: rows[["a", "c"]])
    assert_allclose(losses_of(model, data, Y), losses_of(model, FRAME, Y))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("scoring", [None, "f1_macro", "roc_auc", "average_precision"])
def test_several_labels_a_row(container, scoring):
    model, other = OneVsRestClassifier(LogisticRegression()), OneVsRestClassifier(GaussianNB())
    expected = cross_val_score(
        model, X, LABELS, scoring=scoring or make_scorer(hamming_loss, greater_is_better=False)
    )
    losses = losses_of(model, X, container(LABELS), other=other, scoring=scoring)
    assert losses.mean() == pytest.approx(-expected.mean())


def test_the_log_loss_of_several_labels_is_the_mean_of_theirs():
    model = KNeighborsClassifier(25)  # gives a list of probabilities, and the other model a matrix
    probabilities = cross_val_predict(model, X, LABELS, method="predict_proba")
    expected = np.mean([log_loss(*pair) for pair in zip(LABELS.T, probabilities, strict=True)])
    losses = losses_of(model, X, LABELS, other=OneVsRestClassifier(GaussianNB()), loss="log_loss")
    assert losses.mean() == pytest.approx(expected)


def test_a_class_that_the_training_rows_lack_has_probability_0():
    y = np.r_[0, 1 + LABELS[1:, 0]]
    losses = losses_of(GaussianNB(), X, y, other=DummyClassifier(), loss="brier", cv=KFold(5))
    probabilities = GaussianNB().fit(X[20:], y[20:]).predict_proba(X[:1])
    assert losses[0] == pytest.approx(1 + (probabilities**2).sum())


@pytest.mark.parametrize("loss", ["log_loss", "brier_score"])
def test_a_fitted_model_may_know_a_class_that_the_test_set_lacks(loss):
    y = np.array(["u", "v", "w"])[LABELS[:, :2].sum(axis=1)]
    model, other = (FrozenEstimator(m.fit(X, y)) for m in (GaussianNB(), DummyClassifier()))
    features, y, rows = X[y != "v"], y[y != "v"], np.arange(np.sum(y != "v"))
    losses = losses_of(model, features, y, other=other, loss=loss, cv=[(rows, rows)])
    peer = log_loss if loss == "log_loss" else brier_score
    expected = peer(y, model.predict_proba(features), labels=model.classes_)
    assert losses.mean() == pytest.approx(expected)


def test_groups_are_routed_to_the_models_that_request_them():
    search, groups = GridSearchCV(Ridge(), {"alpha": [1, 9]}, cv=GroupKFold(2)), np.arange(100) // 2
    options = {"cv": GroupKFold(2), "scoring": "neg_mean_squared_error"}
    with sklearn.config_context(enable_metadata_routing=True):
        expected = cross_val_score(search, X, Y, params={"groups": groups}, **options)
        assert losses_of(search, X, Y, groups, **options).mean() == pytest.approx(-expected.mean())


@pytest.mark.parametrize(
    ("y", "groups", "message"),
    [
        (None, None, "fit\\(X, y\\)"),
        (np.ma.masked_less(Y, -2), None, "y has missing"),
        (Y, np.r_[np.nan, np.arange(99)], "groups has missing"),
        (Y[1:], None, "inconsistent"),
    ],
)
def test_unusable_data_are_refused(y, groups, message):
    with pytest.raises(ValueError, match=message):
        losses_of(Ridge(), X, y, groups)


class Purged(KFold):
    def split(self, X, y=None, groups=None):
        return ((train[::2], test) for train, test in super().split(X))


@pytest.mark.parametrize("cv", [Purged(4), TimeSeriesSplit(4, gap=15)], ids=["subclass", "gap"])
def test_compare_search_asks_for_splits_whose_sizes_it_cannot_know(cv):
    search = GridSearchCV(Ridge(), {"alpha": [1, 80]}, cv=cv).fit(X, Y)
    with pytest.raises(ValueError, match="list of its splits"):
        compare_search(search)
    search.cv = list(cv.split(X, Y))
    assert_allclose(compare_search(search).stderr.max(), corrected_stderr(search, search.cv))
    search.cv = search.cv[1:]
    with pytest.raises(ValueError, match="lists 3 splits"):
        compare_search(search)


def test_compare_search_reads_a_predefined_split():
    cv = PredefinedSplit(np.arange(100) % 5 - 2 + (np.arange(100) % 5 == 0))
    search = GridSearchCV(Ridge(), {"alpha": [1, 80]}, cv=cv).fit(X, Y)
    assert_allclose(compare_search(search).stderr.max(), corrected_stderr(search, cv.split()))


def corrected_stderr(search, splits):
    """Nadeau and Bengio's, for a search among two candidates."""
    first, second = pd.DataFrame(search.cv_results_).filter(regex="^split").to_numpy()
    n_train, n_test = np.sum([list(map(len, split)) for split in splits], axis=0)
    return np.sqrt(np.var(first - second, ddof=1) * (1 / len(first) + n_test / n_train))
