"""What version 0.1.0 promised: a program written against it keeps working.

The tables record the release. Add to them at the next one, and never edit an entry to make a test
pass. A new parameter is allowed if it is keyword-only and has a default, and so are new methods,
attributes and columns.
"""

import inspect
import math
import re
from operator import attrgetter

import pytest
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

import skwy
from skwy import Bootstrap, Regression
from skwy.model_selection import ModelComparison, compare_search

SIGNATURES = """
Association(*, controls=None, target="auto", equal_var=True, null=0.0, alternative="two-sided")
BlockBootstrap(block_size=None, *, kind="moving")
Bootstrap(*, strata=None)
BootstrapInference(hypotheses, resampler=None, *, n_resamples=9999, max_failures=0.1,
    check_design=True, n_jobs=None, random_state=None, verbose=False)
ClusterBootstrap(cluster=None, *, strata=None, relabel=True)
Estimate(value, stderr=None, *, df=inf, null=0.0, alternative="two-sided", names=None, n_obs=None)
FDRAdjuster(hypotheses=None, resampler=None, *, n_resamples=9999, alpha=0.05, method="bh",
    plus_one=True, max_failures=0.1, check_design=True, keep_draws=False, n_jobs=None,
    random_state=None, verbose=False)
FittedModel(fit, terms=None, *, contrasts=None, null=0.0, alternative="two-sided")
FreedmanLane(*, strata=None)
HolmAdjuster(hypotheses=None, resampler=None, *, n_resamples=9999, alpha=0.05, k=1, stepdown=True,
    plus_one=True, max_failures=0.1, check_design=True, keep_draws=False, n_jobs=None,
    random_state=None, verbose=False)
IVRegression(regressors, instruments, outcomes=None, *, controls=None, contrasts=None,
    subgroups=None, absorb=None, weights=None, cov="robust", cluster=None, lags=None,
    fit_intercept=True, null=0.0, alternative="two-sided")
Mean(outcomes=None, *, subgroups=None, weights=None, cov="robust", cluster=None, lags=None,
    null=0.0, alternative="two-sided")
MeanDifference(variant, metrics=None, *, control=None, covariates=None, relative=False,
    subgroups=None, pairs="control", null=0.0, alternative="two-sided")
MultiplierBootstrap(*, cluster=None)
ParametricBootstrap(simulate=None, *, impose_null=True)
QuantileDifference(variant, metrics=None, q=0.5, *, control=None, subgroups=None, pairs="control",
    null=0.0, alternative="two-sided")
RatioDifference(variant, ratios, *, control=None, relative=False, subgroups=None, pairs="control",
    null=0.0, alternative="two-sided")
Regression(regressors, outcomes=None, *, controls=None, contrasts=None, subgroups=None, absorb=None,
    weights=None, cov="robust", cluster=None, lags=None, fit_intercept=True, null=0.0,
    alternative="two-sided")
Rerandomization(assign, columns)
Resampler()
ResidualBootstrap(*, impose_null=True)
RomanoWolf(hypotheses=None, resampler=None, *, n_resamples=9999, alpha=0.05, studentize="model",
    stepdown=True, plus_one=True, max_failures=0.1, check_design=True, keep_draws=False,
    n_jobs=None, random_state=None, verbose=False)
ScoreFunction(score_func)
SidakAdjuster(hypotheses=None, resampler=None, *, n_resamples=9999, alpha=0.05, stepdown=True,
    plus_one=True, max_failures=0.1, check_design=True, keep_draws=False, n_jobs=None,
    random_state=None, verbose=False)
SignFlip(*, cluster=None)
StratifiedPermutation(columns=None, *, strata=None, cluster=None)
Subsampling(size=None, *, replace=False, rate=0.5)
WestfallYoung(hypotheses=None, resampler=None, *, n_resamples=9999, alpha=0.05, stepdown=True,
    plus_one=True, max_failures=0.1, check_design=True, keep_draws=False, n_jobs=None,
    random_state=None, verbose=False)
WildBootstrap(*, weights="rademacher", cluster=None, impose_null=True)
adjust_pvalues(pvalues, method="holm", *, k=1, n_tests=None, alpha=0.05)
romano_wolf(estimates, draws, *, stderrs=None, draw_stderrs=None, null=0.0, alternative="two-sided",
    stepdown=True, plus_one=True)
westfall_young(pvalues, null_pvalues, *, stepdown=True, plus_one=True)
model_selection.CrossValScore(estimators, *, scoring=None, cv=5)
model_selection.ModelComparison(estimators, *, baseline=None, loss=None, cv=5, adjuster=None,
    n_jobs=None, random_state=None)
model_selection.OneStandardErrorRule(complexity, *, metric=None, test_train_ratio=None)
model_selection.ScoreDifference(metric, baseline, models=None, *, null=0.0, alternative="two-sided")
model_selection.compare_search(search, *, alpha=0.05, metric=None, method="holm")
datasets.make_experiment(n_users=10000, *, n_metrics=5, n_arms=2, n_segments=3, lift=0.0,
    ratio_lift=0.0, correlation=0.5, skew=1.0, pre_correlation=0.7, random_state=None)
"""

FAMILYWISE = "WestfallYoung RomanoWolf HolmAdjuster SidakAdjuster"
ADJUSTERS = f"{FAMILYWISE} FDRAdjuster"
HYPOTHESES = """
    Regression IVRegression Mean FittedModel Association MeanDifference RatioDifference
    QuantileDifference"""
#: Each resampler, and whether it imposes the null by default.
RESAMPLERS = {
    "BlockBootstrap": False,
    "Bootstrap": False,
    "ClusterBootstrap": False,
    "FreedmanLane": True,
    "MultiplierBootstrap": False,
    "ParametricBootstrap": True,
    "Rerandomization": True,
    "ResidualBootstrap": True,
    "SignFlip": True,
    "StratifiedPermutation": True,
    "Subsampling": False,
    "WildBootstrap": True,
}

#: The classes, and a method that each of them has.
METHODS = [
    (f"{ADJUSTERS} BootstrapInference", "fit(X, y=None, *, groups=None, strata=None)"),
    (ADJUSTERS, "summary(compare=())"),
    (ADJUSTERS, "diagnostics()"),
    (ADJUSTERS, 'plot(kind="intervals", ax=None)'),
    (ADJUSTERS, "transform(X)"),
    (ADJUSTERS, "get_support(indices=False)"),
    (ADJUSTERS, "get_feature_names_out(input_features=None)"),
    (FAMILYWISE, "conf_int(alpha=None)"),
    ("BootstrapInference", 'conf_int(alpha=0.05, method="auto")'),
    ("BootstrapInference model_selection.ModelComparison", "summary()"),
    (HYPOTHESES, "__call__(X, y=None, groups=None)"),
    ("ScoreFunction model_selection.ScoreDifference", "__call__(X, y)"),
    ("model_selection.CrossValScore", "__call__(X, y, groups=None)"),
    ("model_selection.OneStandardErrorRule", "__call__(cv_results)"),
    ("model_selection.ModelComparison", "fit(X, y, groups=None)"),
    (" ".join(["Resampler", *RESAMPLERS]), "resample(X, y, rng)"),
]

#: The classes, and what each of them derives from.
BASES = [
    ("exceptions.DesignError exceptions.ResamplingError", ValueError),
    ("exceptions.SkwyWarning", UserWarning),
    (ADJUSTERS, SelectorMixin),
    (f"{ADJUSTERS} {HYPOTHESES} BootstrapInference ScoreFunction Resampler", BaseEstimator),
    ("model_selection.ModelComparison model_selection.OneStandardErrorRule", BaseEstimator),
    ("model_selection.CrossValScore model_selection.ScoreDifference", BaseEstimator),
    (" ".join(RESAMPLERS), skwy.Resampler),
    ("IVRegression", Regression),
]

EVERY_FIT = """
    estimates_ stderrs_ hypothesis_names_ resampler_ n_resamples_ exact_ n_features_in_
    feature_names_in_"""
EVERY_TEST = f"{EVERY_FIT} statistics_ pvalues_ adjusted_pvalues_ rejected_"
TEST_COLUMNS = "estimate stderr statistic n_obs pvalue adjusted_pvalue rejected"
DIAGNOSTICS = """
    pvalue resampled_pvalue adjusted_pvalue null_rejection_rate failed_draws n_obs_min n_obs_mean
    n_obs_max"""


def parse(entry):
    """The name and the signature of an entry such as ``"conf_int(alpha=None)"``."""
    name, _, parameters = entry.partition("(")
    function = eval(f"lambda {parameters.removesuffix(')')}: None", {"inf": math.inf})
    return name, inspect.signature(function)


def breaks(released, current):
    """The parameters by which a call of the `released` signature could fail or change meaning."""

    def described(signature):
        parameters = [own for own in signature.parameters.values() if own.name != "self"]
        return {
            own.name: (own.kind, None if own.kind == own.KEYWORD_ONLY else position, own.default)
            for position, own in enumerate(parameters)
        }

    old, new = described(released), described(current)
    changed = [name for name in old if new.get(name) != old[name]]
    added = [current.parameters[name] for name in new if name not in old]
    return changed + [
        own.name for own in added if own.kind != own.KEYWORD_ONLY or own.default is own.empty
    ]


def assert_has(fitted, attributes):
    assert not [name for name in attributes.split() if not hasattr(fitted, name)]


def assert_columns(table, columns, index="hypothesis"):
    """The released columns are there, in their order."""
    assert [name for name in table if name in columns.split()] == columns.split()
    assert table.index.name == index


ENTRIES = re.split(r"\n(?! )", SIGNATURES.strip())  # an indented line continues the one above
ENTRIES += [f"{name}.{method}" for names, method in METHODS for name in names.split()]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.partition("(")[0])
def test_signature(entry):
    name, released = parse(" ".join(entry.split()))
    assert not breaks(released, inspect.signature(attrgetter(name)(skwy)))


@pytest.mark.parametrize(
    ("changed", "culprits"),
    [
        ("f(a, b=1, *, c=2, new=None)", []),
        ("f(a, b=1, *, new=None, c=2)", []),
        ("f(a, b=1, *, c=3)", ["c"]),
        ("f(a, b, *, c=2)", ["b"]),
        ("f(a, b=1)", ["c"]),
        ("f(a, *, b=1, c=2)", ["b"]),
        ("f(x, b=1, *, c=2)", ["a", "x"]),
        ("f(a, new=0, b=1, *, c=2)", ["b", "new"]),
        ("f(a, b=1, *, c=2, new)", ["new"]),
    ],
)
def test_what_counts_as_a_break(changed, culprits):
    assert breaks(parse("f(a, b=1, *, c=2)")[1], parse(changed)[1]) == culprits


@pytest.mark.parametrize(
    ("name", "base"), [(name, base) for names, base in BASES for name in names.split()]
)
def test_base_class(name, base):
    assert issubclass(attrgetter(name)(skwy), base)


@pytest.mark.parametrize(("name", "imposes_null"), RESAMPLERS.items())
def test_resamplers_say_whether_they_impose_the_null(name, imposes_null):
    arguments = (lambda X, rng: X.treat, "treat") if name == "Rerandomization" else ()
    assert getattr(skwy, name)(*arguments).imposes_null is imposes_null


@pytest.fixture
def model():
    """One whose results have every label: an outcome, a term and a subgroup."""
    return Regression(["treat", "dose"], "a", subgroups="sex")


@pytest.mark.parametrize("name", ADJUSTERS.split())
def test_results_of_an_adjuster(trial, model, name):
    test = getattr(skwy, name)(model, Bootstrap(), n_resamples=199, keep_draws=True, random_state=0)
    assert_has(test.fit(trial), f"{EVERY_TEST} resampled_pvalues_ null_statistics_ set_fit_request")
    columns = f"outcome term subgroup {TEST_COLUMNS} resampled_pvalue mc_error"
    assert_columns(test.summary(), columns)
    assert_columns(test.summary(compare=["holm", "bh"]), f"{columns} holm bh")
    assert_columns(test.diagnostics(), DIAGNOSTICS)
    if name in FAMILYWISE.split():
        assert list(test.conf_int()) == ["lower", "upper"]


@pytest.mark.parametrize("name", ["HolmAdjuster", "SidakAdjuster", "FDRAdjuster"])
def test_results_without_draws(trial, model, name):
    test = getattr(skwy, name)(model).fit(trial)
    assert_has(test, EVERY_TEST)
    assert_columns(test.summary(), f"outcome term subgroup {TEST_COLUMNS}")


def test_results_of_bootstrap_inference(trial, model):
    fit = skwy.BootstrapInference(model, n_resamples=199, random_state=0).fit(trial)
    assert_has(fit, f"{EVERY_FIT} bias_ bias_corrected_ covariance_ draws_ set_fit_request")
    assert_columns(fit.summary(), "estimate stderr bias bias_corrected lower upper")
    assert list(fit.conf_int()) == ["lower", "upper"]


def test_results_of_model_comparison(trial):
    comparison = ModelComparison({"light": Ridge(), "heavy": Ridge(100)}, random_state=0)
    comparison.fit(trial[["b", "c"]], trial.a)
    assert_has(comparison, "losses_ best_set_ hypothesis_names_ adjusted_pvalues_ rejected_")
    assert_columns(comparison.summary(), f"model baseline {TEST_COLUMNS} resampled_pvalue mc_error")


def test_results_of_compare_search(trial):
    search = GridSearchCV(Ridge(), {"alpha": [1, 100]}).fit(trial[["b", "c"]], trial.a)
    columns = """
        params mean_score rank estimate stderr statistic pvalue adjusted_pvalue rejected failed"""
    assert_columns(compare_search(search), columns, index="candidate")


def test_fields_of_an_estimate(trial, model):
    assert_has(model(trial), "value stderr df null alternative names n_obs")


def test_fields_of_a_simulated_experiment():
    data = skwy.datasets.make_experiment(100, n_metrics=1, random_state=0)
    assert_has(data, "frame metrics covariates ratios effects")
    assert_columns(data.frame, "variant segment metric_0 pre_metric_0 clicks views", index=None)
