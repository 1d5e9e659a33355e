"""What a fit cannot give or keep, it can once the message has been followed."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from skwy import (
    Bootstrap,
    BootstrapInference,
    ClusterBootstrap,
    Estimate,
    HolmAdjuster,
    Mean,
    MeanDifference,
    MultiplierBootstrap,
    PowerAnalysis,
    Regression,
    StratifiedPermutation,
    Subsampling,
    WildBootstrap,
)
from skwy._utils import checks
from tests.remedies.support import TRIAL, cases, drawn, follow, holm


def mean(X, y):
    return Estimate(X.a.mean())


def mean_and_stderr(X, y):
    return Estimate(X.a.mean(), stats.sem(X.a.to_numpy()))


def pvalue(X, y):
    return stats.ttest_1samp(X.a, 0).pvalue


def intervals(hypothesis, resampler=None, **options):
    fit = drawn(hypothesis, resampler, estimator=BootstrapInference)
    return lambda: fit().conf_int(**options)


def size(hypothesis, effects):
    plan = PowerAnalysis(HolmAdjuster(hypothesis), random_state=0)
    return lambda: plan.fit(TRIAL).sample_size(effects)


RESULTS = {
    "a plan without effects": (
        "Give at least one effect",
        size(Regression("treat", "a"), {}),
        size(Regression("treat", "a"), {"a": 0.2}),
    ),
    "a plan without influence": (
        r"such as MeanDifference, Regression, a fitted model or Estimate\(influence=...\)",
        size(pvalue, 0.2),
        size(MeanDifference("treat", "a"), 0.2),
        size(Regression("treat", "a"), 0.2),
        size(smf.ols("a ~ treat", TRIAL).fit(), 0.2),
        size(lambda X, y: Estimate(X.a.mean(), influence=(X.a - X.a.mean()) / len(X)), 0.2),
    ),
    "no hypotheses": ("give at least one", holm([]), holm([Mean("a")])),
    "no standard error": (
        r"Give a resampler, or return Estimate\(value, stderr\)",
        holm(mean),
        drawn(mean, Bootstrap(), estimator=HolmAdjuster),
        holm(mean_and_stderr),
    ),
    "a tuple": (
        r"Return the p-value alone, or Estimate\(value, stderr\)",
        holm(lambda X, y: (X.a.mean(), pvalue(X, y))),
        holm(pvalue),
        holm(mean_and_stderr),
    ),
    "the fields of one test": (
        r"Return the p-value alone, or Estimate\(value, stderr\)",
        holm(lambda X, y: {"estimate": X.a.mean(), "pvalue": pvalue(X, y)}),
        holm(pvalue),
        holm(mean_and_stderr),
    ),
    "no draws": (
        "Give it a resampler",
        lambda: holm(Mean("a"))().diagnostics(),
        lambda: drawn(Mean("a"), Bootstrap(), estimator=HolmAdjuster)().diagnostics(),
    ),
    "no features": (
        r"Name each after its column, with a dict of hypotheses or Estimate\(names=...\)",
        lambda: holm(mean_and_stderr)().transform(TRIAL),
        lambda: holm({"a": mean_and_stderr})().transform(TRIAL),
        lambda: holm(lambda X, y: Estimate(X.a.mean(), 0.1, names=["a"]))().transform(TRIAL),
    ),
    "a bootstrap-t without standard errors": (
        r"Return Estimate\(value, stderr\), or choose another method",
        intervals(mean, method="t"),
        intervals(mean_and_stderr, method="t"),
        intervals(mean, method="percentile"),
    ),
    "bca": (
        "needs Bootstrap or ClusterBootstrap",
        intervals(Mean("a"), Subsampling(), method="bca"),
        intervals(Mean("a"), Bootstrap(), method="bca"),
        intervals(Mean("a"), ClusterBootstrap("school"), method="bca"),
    ),
    "intervals under the null": (
        "Use a bootstrap, with impose_null=False where it has that option",
        intervals(Mean("a"), WildBootstrap()),
        intervals(Mean("a"), WildBootstrap(impose_null=False)),
        intervals(Mean("a"), Bootstrap()),
    ),
    "intervals for a bare number": (
        r"Return Estimate\(value\)",
        intervals(lambda X, y: X.treat.mean()),
        intervals(lambda X, y: Estimate(X.treat.mean())),
    ),
}


@cases(RESULTS)
def test_results(case):
    follow(*case)


def test_intervals_for_bare_pvalues():
    (ends,) = follow(
        r"Return Estimate\(value, stderr\), or see plot\('pvalues'\)",
        lambda: holm(pvalue)().conf_int(),
        lambda: holm(mean_and_stderr)().conf_int(),
    )
    assert_allclose(ends.iloc[0], stats.norm.interval(0.95, TRIAL.a.mean(), stats.sem(TRIAL.a)))
    assert holm(pvalue)().plot("pvalues", ax=Figure().subplots()).has_data()


class TestLimits:
    @pytest.fixture(autouse=True)
    def _low_limit(self, monkeypatch):
        monkeypatch.setattr(checks, "MAX_VALUES", 2000)

    wide = np.random.default_rng(0).normal(size=(100, 60))

    def test_draws(self):
        follow("Lower it", drawn(Mean("a"), n_resamples=2001), drawn(Mean("a"), n_resamples=99))

    def test_kept_draws(self):
        follow(
            "Lower n_resamples, or test fewer hypotheses",
            drawn(Mean(), None, self.wide, keep_draws=True),
            drawn(Mean(), None, self.wide, keep_draws=True, n_resamples=19),
            drawn(Mean(), None, self.wide[:, :10], keep_draws=True),
        )

    def test_the_covariance_of_the_draws(self):
        fit = drawn(Mean(), None, self.wide, estimator=BootstrapInference, n_resamples=19)()
        (part,) = follow(
            "Take what you need from draws_",
            lambda: fit.covariance_,
            lambda: np.cov(fit.draws_[:, :2], rowvar=False),
        )
        assert_allclose(np.sqrt(part.diagonal()), fit.stderrs_[:2])

    def test_the_joint_covariance(self):
        data = TRIAL[["treat"]][:100], self.wide
        follow(
            "Test fewer hypotheses, or use a resampler of the rows, such as Bootstrap",
            drawn(Regression("treat"), MultiplierBootstrap(), *data),
            drawn(Regression("treat"), MultiplierBootstrap(), data[0], self.wide[:, :10]),
            drawn(Regression("treat"), Bootstrap(), *data),
            drawn(Regression("treat"), StratifiedPermutation("treat"), *data),
        )
