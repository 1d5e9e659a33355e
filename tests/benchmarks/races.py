"""skwy beside each peer. Peers are imported where they are used, since they are optional."""

from functools import partial

import numpy as np
from scipy import stats

import skwy
from tests.benchmarks.harness import DRAWS, Race, race
from tests.benchmarks.workloads import clustered_trial, experiment, features, fitting, wellness

WILD = "pyfixest draws a wild bootstrap"


def pyfixest_call(procedure, model, frame, n_draws):
    import pyfixest

    right = " + ".join(["treat", *(model.controls or [])])
    vcov = {"CRV1": model.cluster} if model.cluster else "hetero"
    used = frame[
        ["treat", *model.outcomes, *(model.controls or []), *filter(None, [model.cluster])]
    ]

    def call():
        fits = pyfixest.feols(f"{' + '.join(model.outcomes)} ~ {right}", used, vcov=vcov)
        return getattr(pyfixest, procedure)(fits.to_list(), "treat", reps=n_draws, seed=0)

    return call


@race
def health():
    model, frame = wellness("QJE table A.4g")
    peer = pyfixest_call("wyoung", model, frame, DRAWS)
    return Race(
        "wellness health family",
        fitting(model, skwy.Bootstrap(), frame),
        "pyfixest.wyoung",
        [peer],
        30,
        note=WILD,
    )


@race
def health_wild():
    model, frame = wellness("QJE table A.4g")
    ours = fitting(model, skwy.WildBootstrap(), frame, adjuster=skwy.RomanoWolf)
    return Race(
        "the same, Romano-Wolf, wild",
        ours,
        "pyfixest.rwolf",
        [pyfixest_call("rwolf", model, frame, DRAWS)],
        20,
    )


@race
def clusters():
    model, frame = clustered_trial()
    work, peer = (
        "100,000 rows, 500 clusters, 20 outcomes",
        pyfixest_call("wyoung", model, frame, DRAWS),
    )
    return Race(
        work,
        fitting(model, skwy.ClusterBootstrap(), frame),
        "pyfixest.wyoung",
        [peer],
        75,
        note=WILD,
    )


def against_refitting(work, family):
    model, frame = wellness(family)
    ours = fitting(model, skwy.Bootstrap(), frame)
    peer = fitting(lambda X, y: model(X, y), skwy.Bootstrap(), frame, n_resamples=999)
    return Race(work, ours, "the same in a lambda", [peer], 10, DRAWS / 999)


@race
def fixed_effects():
    return against_refitting("JAMA family, fixed effects", "JAMA table 2")


@race
def instruments():
    return against_refitting("JAMA family, instruments", "JAMA eTable 4")


@race
def sign_flips():
    from mne.stats import permutation_t_test

    X, _ = features(100, 5000)
    peer = [partial(permutation_t_test, X, DRAWS, n_jobs=n, verbose=False) for n in (1, -1)]
    ours = fitting(skwy.Mean(), skwy.SignFlip(), X)
    return Race(
        "100 × 5,000, sign flips",
        ours,
        "MNE permutation_t_test",
        peer,
        3,
        note="MNE is single-step only",
    )


@race
def small():
    from statsmodels.api import OLS

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(100, 1)), rng.normal(size=(100, 10))
    design = np.column_stack([np.ones(100), x])

    def loop():
        for rows in rng.integers(100, size=(1000, 100)):
            for outcome in y[rows].T:
                fit = OLS(outcome, design[rows]).fit()
                fit.params[1] / fit.bse[1]

    ours = fitting(skwy.Regression("x0", cov="classical"), None, x, y, n_resamples=1000, n_jobs=1)
    return Race(
        "100 rows, 10 outcomes, 1,000 draws, one worker",
        ours,
        "a statsmodels loop",
        [loop],
        200,
        note="the loop makes t statistics only",
    )


@race
def trivial_callable():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 3)), rng.normal(size=100)

    def mean(X, y):
        return skwy.Estimate(y.mean(), y.std(ddof=1) / len(y) ** 0.5)

    def loop():
        for _ in range(DRAWS):
            rows = rng.integers(len(y), size=len(y))
            mean(X[rows], y[rows])

    return Race(
        "a trivial callable on arrays",
        fitting(mean, None, X, y),
        "a bare Python loop",
        [loop],
        1 / 1.5,
    )


@race
def two_workers():
    def pure_python(X, y):
        values = X.tolist()
        return skwy.Estimate(sum(abs(a - b) for a in values for b in values) / len(values) ** 2)

    X = np.random.default_rng(0).normal(size=100)
    ours, peer = (fitting(pure_python, None, X, n_jobs=n) for n in (2, 1))
    return Race("a pure-Python callable, two workers", ours, "one worker", [peer], 1.6)


@race
def losses():
    from arch.bootstrap import StepM

    loss = np.random.default_rng(0).exponential(size=(10_000, 51))

    def ours():
        options = {"adjuster": skwy.RomanoWolf, "studentize": "bootstrap", "n_resamples": 1000}
        fitting(skwy.Mean(alternative="less"), None, loss[:, 1:] - loss[:, :1], **options)()

    def peer():
        StepM(
            loss[:, 0], loss[:, 1:], reps=1000, block_size=1, bootstrap="circular", seed=0
        ).compute()

    return Race("50 models, 10,000 rows of losses, 1,000 draws", ours, "arch StepM", [peer], 20)


@race
def million_users():
    arm, metrics = experiment(1_000_000)
    arms = [np.ascontiguousarray(metrics[arm[:, 0] == i].T) for i in (1, 0)]

    def difference(treated, control, axis):
        return treated.mean(axis=axis) - control.mean(axis=axis)

    options = {"n_resamples": 24, "axis": -1, "method": "percentile", "vectorized": True}
    peer = [partial(stats.bootstrap, arms, difference, batch=n, **options) for n in (1, 4, 12)]
    ours = fitting(skwy.MeanDifference("x0"), skwy.Bootstrap(), arm, metrics, n_resamples=1000)
    work, note = "1,000,000 users × 20 metrics, 1,000 draws", "SciPy does not studentise"
    return Race(work, ours, "scipy.stats.bootstrap", peer, 20, 1000 / 24, note)


@race
def multiplier():
    arm, metrics = experiment(1_000_000)
    peer = partial(stats.ttest_ind, *(metrics[arm[:, 0] == i] for i in (1, 0)), equal_var=False)
    ours = fitting(skwy.MeanDifference("x0"), skwy.MultiplierBootstrap(), arm, metrics)
    return Race(
        "the same, multiplier, 9,999 draws",
        ours,
        "one scipy.stats.ttest_ind",
        [peer],
        1 / 2,
        note="SciPy gets the arms already split",
    )


@race
def pvalues():
    p = np.random.default_rng(0).random(1_000_000)
    return Race(
        "Holm on a million p-values",
        partial(skwy.adjust_pvalues, p),
        "one numpy.argsort",
        [partial(np.argsort, p)],
        1 / 2,
    )
