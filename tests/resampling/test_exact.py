"""Small designs whose answers are known, or are enumerated here by brute force."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import (
    Association,
    Bootstrap,
    ClusterBootstrap,
    Estimate,
    FreedmanLane,
    HolmAdjuster,
    Mean,
    MeanDifference,
    Regression,
    RomanoWolf,
    SignFlip,
    StratifiedPermutation,
    WestfallYoung,
    WildBootstrap,
)
from skwy.exceptions import DesignError, ResamplingError, SkwyWarning
from tests.support import ignoring_advice, step_down, wrapped


def arms(*outcomes):
    """X and y from a (treated, control) pair of lists for each outcome."""
    treated, control = outcomes[0]
    X = pd.DataFrame({"treat": [1] * len(treated) + [0] * len(control)})
    return X, np.transpose([[*treated, *control] for treated, control in outcomes])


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
    assert_allclose(test.adjusted_pvalues_, 14 / 20)


def test_a_constant_outcome_is_left_out(exact):
    with pytest.warns(SkwyWarning, match="'y1' .*constant") as caught:
        test = exact(([5, 6, 8], [1, 2, 3]), ([0, 0, 0], [0, 0, 0]))
    assert len(caught) == 1
    assert_allclose(test.adjusted_pvalues_, [0.1, np.nan])
    assert_array_equal(test.rejected_, [False, False])


def test_everything_is_rejected(exact):
    test = exact(([21, 22, 23, 24], [1, 2, 3, 4]), ([6, 7, 8, 10], [1, 2, 3, 5]))
    assert_allclose(test.adjusted_pvalues_, 2 / 70)
    assert test.exact_
    assert (test.summary().mc_error == 0).all()


@pytest.mark.parametrize(("high", "low"), [(1, 0), (0.3, 0.1), (1e9 + 1, 1e9)])
def test_perfect_separation_is_extreme(exact, high, low):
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
    assert test.fit(*data).adjusted_pvalues_ == 0.01
    assert test.set_params(plus_one=False).fit(*data).adjusted_pvalues_ == 0


@pytest.mark.parametrize(
    ("alternative", "expected"), [("greater", 1 / 32), ("less", 1), ("two-sided", 2 / 32)]
)
@pytest.mark.parametrize("form", [lambda mean: mean, wrapped])
def test_sign_flips_follow_the_tail(alternative, expected, form):
    test = WestfallYoung(form(Mean(alternative=alternative)), SignFlip()).fit([2, 3, 5, 7, 11])
    assert test.adjusted_pvalues_ == expected


def test_a_callable_is_flipped_about_its_null():
    def mean(X, y):
        return Estimate(y.mean(), stats.sem(y), df=4, null=10)

    y = 10.0 + np.array([2, 3, 5, 7, 11])
    assert WestfallYoung(mean, SignFlip()).fit(np.zeros(5), y).adjusted_pvalues_ == 2 / 32


def test_too_few_draws_to_reject():
    data = arms(*[(np.arange(15) + 100 * j, np.arange(15)) for j in range(1, 11)])
    test = HolmAdjuster(
        Regression("treat"), StratifiedPermutation("treat"), n_resamples=99, random_state=0
    )
    with pytest.warns(SkwyWarning, match="at least 199 are needed"):
        assert_allclose(test.fit(*data).adjusted_pvalues_, 0.1)
    assert test.set_params(n_resamples=199).fit(*data).rejected_.all()


@pytest.mark.parametrize("model", [Regression("treat"), MeanDifference("treat")])
def test_draws_that_lack_an_arm(model):
    rng = np.random.default_rng(0)
    with pytest.raises(ResamplingError, match="permutation"):
        WestfallYoung(model, Bootstrap(), random_state=0).fit(
            *arms((rng.random(2), rng.random(38)))
        )


@pytest.mark.parametrize("model", [Regression("treat"), MeanDifference("treat")])
def test_one_rare_metric_spares_the_rest(model):
    rng = np.random.default_rng(0)
    X, y = arms(
        (np.eye(1000)[0], np.zeros(1000)),
        *[(rng.normal(shift, size=1000), rng.normal(size=1000)) for shift in (0.3, 0.05)],
    )
    test = WestfallYoung(model, Bootstrap(), n_resamples=999, random_state=0)
    alone = test.fit(X, y[:, 1:]).adjusted_pvalues_
    with pytest.warns(SkwyWarning, match="'y0'") as caught:
        test.fit(X, y)
    assert len(caught) == 1
    assert_array_equal(test.adjusted_pvalues_, [np.nan, *alone])
    assert test.n_resamples_ == 999


def test_clustered_errors_have_the_law_of_the_clusters():
    test = HolmAdjuster(Regression("treat", "y", cluster="cluster")).fit(six_clusters())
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
    assert (test.adjusted_pvalues_, test.exact_, test.n_resamples_) == (8 / 64, True, 64)
    assert_allclose(test.pvalues_, 0.108936, atol=5e-7)

    test = WestfallYoung(
        Mean("y", null=3), ClusterBootstrap("cluster"), n_resamples=99, random_state=0
    )
    with ignoring_advice():
        assert test.fit(labelled).adjusted_pvalues_ == test.fit(data).adjusted_pvalues_
    with pytest.raises(ValueError, match="'cluster' has 1 missing"):
        test.fit(labelled.assign(cluster=labelled.cluster.where(data.index > 0)))


def test_clusters_are_shuffled_whole():
    X, y = arms(([8, 9, 6, 7], [3, 4, 1, 2]))
    pairs, test = (
        np.arange(8) // 2,
        WestfallYoung(Regression("treat"), StratifiedPermutation("treat")),
    )
    assert test.fit(X, y, groups=pairs).adjusted_pvalues_ == 2 / 6
    with pytest.raises(DesignError, match="nothing to shuffle"):
        test.fit(X, y, strata=pairs)


@pytest.mark.parametrize("form", [lambda mean: mean, wrapped])
def test_a_cluster_drawn_twice_counts_twice(form):
    data = pd.DataFrame({"y": [1, 3, 5, 7, 10, 12], "cluster": [0, 0, 1, 1, 2, 2]})
    test = WestfallYoung(
        form(Mean("y", cluster="cluster")),
        ClusterBootstrap("cluster"),
        n_resamples=200,
        max_failures=0.5,
        keep_draws=True,
        random_state=0,
    )
    with ignoring_advice():
        test.fit(data)
    # First, first and third have a mean of 5 and a standard error of 3.
    assert np.isclose(test.null_statistics_, (5 - data.y.mean()) / 3).any()


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_large_offset_costs_no_digits(offset):
    x, y = offset + np.array([1, 2, 3, 4, 5, 7]), [1, 3, 2, 5, 4, 6]
    test = WestfallYoung(Regression("x0", cov="classical"), StratifiedPermutation("x0")).fit(x, y)
    assert_allclose(test.pvalues_, 0.017245, atol=5e-7)
    exact = stats.pearsonr(x - offset, y, method=stats.PermutationMethod())
    assert_allclose(test.adjusted_pvalues_, exact.pvalue)


def test_pvalues_that_underflow_keep_their_order():
    noise = np.random.default_rng(0).normal(size=(3000, 2))
    noise[0, 1] = np.nan

    def shifted(X, y):  # the draws are as extreme as the first of the data, but not the second
        return Estimate([60.0, 80.0] if X[0] == 0 else [70.0, 0.0], 1, df=[2999, 2998])

    with ignoring_advice():
        test = WestfallYoung(
            shifted, StratifiedPermutation("x0"), n_resamples=9, random_state=0
        ).fit(np.arange(3000))
    assert_array_equal(test.pvalues_, 0)
    assert_array_equal(test.adjusted_pvalues_, [1, 0.1])


def ols_pvalues(treat, outcomes, **options):
    fits = (
        sm.OLS(y, np.column_stack([treat, np.ones(len(y))])).fit(use_t=True, **options)
        for y in outcomes.T
    )
    return np.array([fit.pvalues[0] for fit in fits])


@pytest.mark.parametrize("design", ["plain", "strata", "clusters", "three doses"])
def test_permutation_matches_brute_force(design):
    rng = np.random.default_rng(1)
    units = np.array([0, 0, 1, 2, 2, 2, 3, 4, 4, 5, 6]) if design == "clusters" else np.arange(7)
    strata = np.array([0, 0, 0, 1, 1, 1, 1]) * (design == "strata")
    assigned = np.array([2, 0, 0, 1, 1, 0, 0] if design == "three doses" else [1, 0, 0, 1, 1, 0, 0])
    y = rng.normal(size=(len(units), 3)) + np.outer(assigned[units], [2, 1, 0])
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": units}}
        if design == "clusters"
        else {"cov_type": "HC1"}
    )
    orders = (list(order) for order in permutations(range(7)))
    every = {tuple(assigned[order]) for order in orders if (strata[order] == strata).all()}
    draws = [ols_pvalues(np.array(treat)[units], y, **options) for treat in every]

    labels = {"clusters": {"groups": units}, "strata": {"strata": strata}}.get(design, {})
    test = WestfallYoung(Regression("x0"), StratifiedPermutation("x0")).fit(
        assigned[units], y, **labels
    )
    assert test.n_resamples_ == len(every)
    assert_allclose(
        test.adjusted_pvalues_, step_down(ols_pvalues(assigned[units], y, **options), draws)
    )


@pytest.mark.parametrize("impose_null", [True, False])
@pytest.mark.parametrize("absorb", [None, "year"])
def test_wild_clusters_match_brute_force(trial, impose_null, absorb):
    trial["cluster"], null = trial.school % 7, 0.1
    others = (
        pd.get_dummies(trial[absorb] if absorb else np.zeros(len(trial)), dtype=float)
        .assign(age=trial.age)
        .to_numpy()
    )
    X = np.column_stack([trial.dose, others])

    def fit(y):
        return sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": trial.cluster}, use_t=True)

    observed, draws = [], []
    for y in trial[["a", "b"]].to_numpy().T:
        centre = null if impose_null else fit(y).params[0]
        residuals = sm.OLS(y - centre * X[:, 0], others).fit().resid
        refits = [
            fit(y + (np.take(signs, trial.cluster) - 1) * residuals)
            for signs in product([1, -1], repeat=7)
        ]
        observed.append(2 * stats.t.sf(abs(fit(y).params[0] - null) / fit(y).bse[0], 6))
        draws.append(
            [2 * stats.t.sf(abs(refit.params[0] - centre) / refit.bse[0], 6) for refit in refits]
        )

    model = Regression("dose", ["a", "b"], controls="age", absorb=absorb, null=null)
    test = RomanoWolf(model, WildBootstrap(cluster="cluster", impose_null=impose_null)).fit(trial)
    assert_allclose(test.adjusted_pvalues_, step_down(np.array(observed), np.transpose(draws)))


@pytest.mark.parametrize("missing", [False, True])
def test_freedman_lane_matches_brute_force(missing):
    x, control, y = np.random.default_rng(2).normal(size=(3, 6))
    X = sm.add_constant(np.column_stack([x + control, control]))
    rows = slice(missing, None)
    reduced = sm.OLS(y[rows], X[rows][:, [0, 2]]).fit()
    t = [
        sm.OLS(reduced.fittedvalues + order, X[rows]).fit().tvalues[1]
        for order in permutations(reduced.resid)
    ]
    y[:missing] = np.nan

    test = WestfallYoung(Regression("x1", controls="x2", cov="classical"), FreedmanLane()).fit(X, y)
    assert_allclose(test.adjusted_pvalues_, np.mean(np.abs(t) >= abs(t[0]) - 1e-9))
