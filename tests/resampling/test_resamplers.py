"""The laws of the draws, and the resampled results against other libraries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import (
    Association,
    BlockBootstrap,
    Bootstrap,
    BootstrapInference,
    ClusterBootstrap,
    Estimate,
    FreedmanLane,
    IVRegression,
    Mean,
    MeanDifference,
    MultiplierBootstrap,
    ParametricBootstrap,
    RatioDifference,
    Regression,
    Rerandomization,
    Resampler,
    ResidualBootstrap,
    RomanoWolf,
    StratifiedPermutation,
    Subsampling,
    WestfallYoung,
    WildBootstrap,
)
from skwy._hypotheses.linear import errors
from skwy._resampling import schemes
from skwy.exceptions import SkwyWarning
from tests.support import OUTCOMES, ignoring_advice, make_trial, step_down


def seen_by_a_callable(resampler, *data, n_resamples=50, **design):
    """The (X, y, groups) of each draw."""
    seen = []

    def record(X, y, groups):
        seen.append((X, y, groups))
        return Estimate(float(len(seen) % 7), 1.0)

    with ignoring_advice():
        WestfallYoung(record, resampler, n_resamples=n_resamples, random_state=0).fit(
            *data, **design
        )
    return seen[1:]


def assert_close_pvalues(ours, theirs, n_draws):
    """Within four standard errors of the difference of two runs."""
    variance = np.maximum(ours * (1 - ours), 0.01)
    assert (np.abs(ours - theirs) <= 4 * np.sqrt(2 * variance / n_draws)).all(), (ours, theirs)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize(
    "resampler",
    [
        Bootstrap(strata="site"),
        ClusterBootstrap("school"),
        StratifiedPermutation("policy", cluster="school"),
    ],
)
def test_builtin_equals_statsmodels_callables(trial, resampler, n_jobs):
    def model(outcome):
        def fit(X, y, groups):
            rows = X[outcome].notna()
            options = (
                {"cov_type": "HC1"}
                if groups is None
                else {"cov_type": "cluster", "cov_kwds": {"groups": groups[rows]}}
            )
            result = sm.WLS(
                X[outcome][rows], sm.add_constant(X[["policy", "age"]][rows]), X.w[rows]
            ).fit(**options)
            df = result.df_resid if groups is None else len(set(groups[rows])) - 1
            return Estimate(result.params["policy"], result.bse["policy"], df=df)

        return fit

    outcomes, options = ["c", "gappy"], {"n_resamples": 99, "random_state": 3}
    builtin = WestfallYoung(
        Regression("policy", outcomes, controls="age", weights="w"), resampler, **options
    )
    by_hand = WestfallYoung([model(name) for name in outcomes], resampler, n_jobs=n_jobs, **options)
    assert_array_equal(builtin.fit(trial).adjusted_pvalues_, by_hand.fit(trial).adjusted_pvalues_)


def test_bootstrap_is_the_algorithm_of_the_book(trial):
    def fits(frame):
        return [
            sm.OLS(frame[name], sm.add_constant(frame.treat), missing="drop").fit()
            for name in outcomes
        ]

    outcomes = [*OUTCOMES, "gappy"]
    observed = fits(trial)
    draws = [
        [
            2 * stats.t.sf(abs(new.params.treat - old.params.treat) / new.bse.treat, new.df_resid)
            for new, old in zip(fits(X), observed, strict=True)
        ]
        for X, _, _ in seen_by_a_callable(Bootstrap(), trial, n_resamples=100)
    ]
    pvalues = np.array([fit.pvalues.treat for fit in observed])
    test = WestfallYoung(
        Regression("treat", outcomes, cov="classical"),
        n_resamples=100,
        plus_one=False,
        random_state=0,
    ).fit(trial)
    assert_allclose(test.adjusted_pvalues_, step_down(pvalues, draws))
    assert_allclose(test.resampled_pvalues_, (draws <= pvalues).mean(axis=0))
    assert_allclose(test.diagnostics().null_rejection_rate, np.less_equal(draws, 0.05).mean(axis=0))
    assert_allclose(
        test.set_params(stepdown=False).fit(trial).adjusted_pvalues_,
        (np.min(draws, axis=1)[:, None] <= pvalues).mean(axis=0),
    )


def test_strata_keep_their_sizes_and_draws_get_a_fresh_index(trial):
    trial.index = trial.index[::-1] * 2
    for X, y, _ in seen_by_a_callable(Bootstrap(strata=["site", "sex"]), trial, trial.a):
        assert (
            X.value_counts(["site", "sex"]).to_dict()
            == trial.value_counts(["site", "sex"]).to_dict()
        )
        assert X.index.equals(pd.RangeIndex(len(trial)))
        pd.testing.assert_series_equal(y, X.a)


@pytest.mark.parametrize("relabel", [True, False])
def test_clusters_are_drawn_whole(trial, relabel):
    trial["original"] = trial.school
    for X, _, groups in seen_by_a_callable(ClusterBootstrap("school", relabel=relabel), trial):
        copies = X.groupby(groups).original
        assert len(copies) == 24
        assert_array_equal(copies.size(), trial.school.value_counts()[copies.first()])
        assert_array_equal(X.school, groups if relabel else X.original)


def test_columns_are_shuffled_together_within_strata(trial):
    def assignments(frame):
        return frame.value_counts(["site", "treat", "arm"]).to_dict()

    for X, _, _ in seen_by_a_callable(
        StratifiedPermutation(["treat", "arm"], strata="site"), trial
    ):
        assert assignments(X) == assignments(trial)
        assert not X.treat.equals(trial.treat)
        assert (X.dtypes == trial.dtypes).all()
        assert X.drop(columns=["treat", "arm"]).equals(trial.drop(columns=["treat", "arm"]))


@pytest.mark.parametrize("n", [50, 5000, 150_000])
def test_rows_are_picked_uniformly(n):
    picks = schemes.with_replacement(n, n, np.random.default_rng(0), 20)
    assert stats.chisquare(np.bincount(picks.ravel(), minlength=n)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("scheme", "third"), [(schemes.rademacher, 0), (schemes.mammen, 1), (schemes.webb, 0)]
)
def test_wild_weights_have_their_moments(scheme, third):
    weights = scheme(1000, np.random.default_rng(0), 1000).astype(float)
    assert_allclose([np.mean(weights**power) for power in (1, 2, 3)], [0, 1, third], atol=0.01)


def test_default_sizes():
    rows = np.arange(1000)
    for X, _, _ in seen_by_a_callable(BlockBootstrap(), rows):
        assert (np.diff(X.reshape(100, 10)) == 1).all()
    for X, _, _ in seen_by_a_callable(Subsampling(), rows):
        assert len(X) == len(set(X)) == 100


@pytest.mark.parametrize("kind", ["moving", "circular", "stationary"])
def test_block_errors_agree_with_arch(kind):
    from arch import bootstrap

    series = pd.Series(np.random.default_rng(0).normal(size=300)).ewm(alpha=0.3).mean().to_numpy()
    peer = {
        "moving": bootstrap.MovingBlockBootstrap,
        "circular": bootstrap.CircularBlockBootstrap,
        "stationary": bootstrap.StationaryBootstrap,
    }[kind]
    theirs = np.sqrt(peer(12, series, seed=0).var(np.mean, reps=4000))
    ours = BootstrapInference(
        Mean(), BlockBootstrap(12, kind=kind), n_resamples=4000, random_state=0
    )
    assert_allclose(ours.fit(series).stderrs_, theirs, rtol=4 / np.sqrt(4000))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("n_clusters", "weights"), [(8, "rademacher"), (24, "rademacher"), (8, "webb"), (24, "mammen")]
)
def test_wild_clusters_agree_with_wildboottest(trial, n_clusters, weights):
    from wildboottest.wildboottest import wildboottest

    trial["cluster"] = trial.school % n_clusters
    model = sm.OLS(trial.a, sm.add_constant(trial[["dose", "age"]]))
    theirs = wildboottest(
        model,
        B=9999,
        cluster=trial.cluster,
        param="dose",
        weights_type=weights,
        seed=1,
        parallel=False,
        show=False,
    )["p-value"].item()
    ours = WestfallYoung(
        Regression("dose", "a", controls="age"),
        WildBootstrap(cluster="cluster", weights=weights),
        random_state=0,
    ).fit(trial)
    if ours.exact_:  # the peer leaves the two patterns that tie with the data to rounding
        assert (ours.adjusted_pvalues_.item() - theirs) * 256 in (0, 1, 2)
    else:
        assert_close_pvalues(ours.adjusted_pvalues_, theirs, 9999)


@pytest.mark.filterwarnings("ignore")
def test_romano_wolf_agrees_with_pyfixest(trial):
    import pyfixest

    fits = pyfixest.feols("a + b + c ~ treat + age", trial, vcov="hetero").to_list()
    theirs = pyfixest.rwolf(fits, "treat", reps=9999, seed=0).loc["RW Pr(>|t|)"].to_numpy(float)
    ours = RomanoWolf(
        Regression("treat", OUTCOMES, controls="age"), WildBootstrap(), random_state=0
    )
    assert_close_pvalues(ours.fit(trial).adjusted_pvalues_, theirs, 9999)


@pytest.mark.parametrize(
    "resampler",
    [
        WildBootstrap(),
        WildBootstrap(weights="mammen", impose_null=False),
        WildBootstrap(weights="webb", cluster="school"),
    ],
)
@pytest.mark.parametrize(
    "model",
    [
        Regression(["treat", "dose"], ["a", "gappy"], controls="age", weights="w"),
        Regression("dose", OUTCOMES, cov="classical", subgroups="sex"),
        Regression(["treat", "dose"], "b", contrasts=["treat - dose", "exp(treat) + dose - 1"]),
        Regression("dose", OUTCOMES, absorb="room"),
        Mean(OUTCOMES, null=1),
    ],
)
def test_wild_kernel_equals_the_direct_solver(trial, model, resampler, monkeypatch):
    test = WestfallYoung(model, resampler, n_resamples=50, keep_draws=True, random_state=0)
    with ignoring_advice():
        quick = test.fit(trial).null_statistics_
        monkeypatch.setattr(errors, "stays_whole", lambda model, drawn: False)
        assert_allclose(quick, test.fit(trial).null_statistics_, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        Regression(
            ["policy", "dose"], "b", contrasts=["policy - dose = 1", "exp(policy) * dose - 0.1"]
        ),
        IVRegression("took", "treat", "a", null=0.1),
        MeanDifference("arm", ["a", "gappy"], covariates="age", relative=True, null=0.1),
        RatioDifference("policy", {"r": ("c", "views")}),
    ],
)
def test_the_pattern_of_all_ones_gives_the_data(trial, model):
    test = WestfallYoung(model, WildBootstrap(), keep_draws=True)
    with ignoring_advice():
        test.fit(trial, groups=trial.school % 8)
    assert_allclose(test.null_statistics_[0], test.statistics_, rtol=1e-6)


MODELS = [
    Regression("treat", ["c", "gappy"], controls="age"),
    Regression(
        ["treat", "dose"], "a", contrasts=["treat - dose", "exp(treat) - 1.3"], absorb="year"
    ),
    IVRegression("took", "treat", "a", null=0.1),
    Mean(["a", "c"], null=1.1, subgroups="sex"),
    MeanDifference("arm", ["a", "gappy"], covariates="age", relative=True),
    RatioDifference("treat", {"r": ("c", "views")}),
]
ERROR_DRAWS = [
    WildBootstrap(),
    WildBootstrap(impose_null=False),
    ResidualBootstrap(),
    ResidualBootstrap(impose_null=False),
    ParametricBootstrap(),
    ParametricBootstrap(impose_null=False),
    FreedmanLane(),
    MultiplierBootstrap(),
    Subsampling(1000),
]


@pytest.mark.parametrize("resampler", ERROR_DRAWS, ids=repr)
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_null_statistics_are_standard_normal_in_large_samples(model, resampler):
    if isinstance(model, Mean) and isinstance(resampler, FreedmanLane):
        pytest.skip("the pairing is refused")
    test = WestfallYoung(model, resampler, n_resamples=1000, keep_draws=True, random_state=0)
    draws = test.fit(make_trial(2000)).null_statistics_
    assert_allclose(draws.mean(axis=0), 0, atol=4.5 / np.sqrt(1000))
    assert_allclose(draws.std(axis=0), 1, atol=4.5 / np.sqrt(2000))


@pytest.mark.parametrize(
    "resampler",
    [
        MultiplierBootstrap(),
        ParametricBootstrap(impose_null=False),
        ResidualBootstrap(impose_null=False),
        WildBootstrap(impose_null=False),
    ],
    ids=repr,
)
def test_draws_keep_the_correlation_between_hypotheses(resampler):
    trial = make_trial(2000)
    models = [
        Regression("policy", ["a", "c"]),
        MeanDifference("policy", "b"),
        Regression("policy", "took", controls="age"),
    ]
    ours, rows = (
        BootstrapInference(models, own, n_resamples=2000, random_state=0).fit(trial)
        for own in (resampler, Bootstrap())
    )
    assert_allclose(
        np.corrcoef(ours.draws_.T), np.corrcoef(rows.draws_.T), atol=4.5 / np.sqrt(1000)
    )
    assert_allclose(ours.stderrs_, rows.stderrs_, rtol=4.5 / np.sqrt(2000))


@pytest.mark.parametrize("cluster", [None, "school"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_multiplier_draws_have_the_models_errors(trial, model, cluster):
    inference = BootstrapInference(
        model, MultiplierBootstrap(cluster=cluster), n_resamples=50_000, random_state=0
    )
    expected = model(trial, None, trial.get(cluster)).stderr
    assert_allclose(inference.fit(trial).stderrs_, expected, rtol=4.5 / np.sqrt(100_000))


@pytest.mark.parametrize(
    "resampler",
    [FreedmanLane(), WildBootstrap(), MultiplierBootstrap(), ParametricBootstrap()],
    ids=repr,
)
def test_association_is_a_regression_under_every_resampler(trial, resampler):
    options = {"n_resamples": 199, "random_state": 0}
    features = WestfallYoung(Association(controls="age"), resampler, **options).fit(
        trial[["age", *OUTCOMES]], trial.treat
    )
    regression = WestfallYoung(
        Regression("treat", OUTCOMES, controls="age", cov="classical"), resampler, **options
    ).fit(trial)
    assert_array_equal(features.adjusted_pvalues_, regression.adjusted_pvalues_)


@pytest.mark.parametrize(
    "resampler",
    [Bootstrap(), StratifiedPermutation("treat"), *ERROR_DRAWS[::2], MultiplierBootstrap()],
    ids=repr,
)
@pytest.mark.parametrize("model", [Regression, MeanDifference])
def test_empty_and_constant_outcomes_cost_one_warning(model, resampler):
    trial = make_trial(1200).assign(empty=np.nan, constant=0.1)
    test = WestfallYoung(
        model("treat", ["empty", "c", "constant"]), resampler, n_resamples=99, random_state=0
    )
    with pytest.warns(SkwyWarning, match="'empty'.*'constant'") as caught:
        test.fit(trial)
    assert len(caught) == 1
    assert_array_equal(np.isnan(test.adjusted_pvalues_), [True, False, True])


class Shuffle(Resampler):
    imposes_null = True

    def resample(self, X, y, rng):
        return X, y.iloc[rng.permutation(len(y))]


@pytest.mark.parametrize(
    "resampler", [Shuffle(), Rerandomization(lambda X, rng: rng.permutation(X.sex), "sex")]
)
def test_the_users_own_permutation(trial, resampler):
    ours, builtin = (
        WestfallYoung(Regression("sex"), own, n_resamples=499, random_state=0).fit(
            trial[["sex"]], trial[OUTCOMES]
        )
        for own in (resampler, StratifiedPermutation())
    )
    assert_close_pvalues(ours.adjusted_pvalues_, builtin.adjusted_pvalues_, 499)


@pytest.mark.parametrize(
    ("resampler", "error", "message"),
    [
        (Resampler(), TypeError, "imposes_null"),
        (Bootstrap, TypeError, "instance"),
        (BlockBootstrap(120), ValueError, "nothing to draw"),
        (BlockBootstrap(kind="rolling"), ValueError, "kind must be"),
        (Bootstrap(strata=np.arange(120) % 2), ValueError, "Pass labels"),
        (Subsampling(rate=0), ValueError, "rate"),
        (WildBootstrap(weights="normal"), ValueError, "weights must be"),
        (StratifiedPermutation(), ValueError, "shuffles y"),
        (StratifiedPermutation("gappy"), ValueError, "'gappy' has .* missing"),
        (Rerandomization(lambda X, rng: [1, 0], "treat"), ValueError, "120 rows"),
        (Rerandomization(lambda X, rng: ["x"] * 120, "sex"), ValueError, "'x' for 'sex'"),
    ],
)
def test_bad_settings(trial, resampler, error, message):
    with pytest.raises(error, match=message):
        WestfallYoung(Regression(["treat:sex"], "a"), resampler).fit(trial)
