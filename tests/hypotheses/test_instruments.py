"""The strength of instruments, and draws that remake the first stage."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from skwy import (
    FreedmanLane,
    HolmAdjuster,
    IVRegression,
    ParametricBootstrap,
    Regression,
    ResidualBootstrap,
    WestfallYoung,
    WildBootstrap,
)
from skwy.exceptions import SkwyWarning
from tests.hypotheses.test_linear import covariance_options
from tests.support import ignoring_advice


def instrumented(seed, n_instruments, f, n=300):
    """No effect of x on y, a strong confounder, and a first-stage F of about `f`."""
    rng = np.random.default_rng(seed)
    z, shock = rng.normal(size=(n, n_instruments)), rng.normal(size=n)
    frame = pd.DataFrame(z).add_prefix("z")
    x = z.sum(axis=1) * np.sqrt((f - 1) / n) + shock
    return frame.assign(x=x, y=0.8 * shock + 0.6 * rng.normal(size=n)), list(frame)


def first_stage_f(model, frame):
    with ignoring_advice():
        return HolmAdjuster(model).fit(frame).summary(details=True).first_stage_f


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster", "hac"])
@pytest.mark.parametrize("instruments", [["treat"], ["treat", "dose"]])
def test_first_stage_f_agrees_with_statsmodels(trial, instruments, cov):
    rows = trial.dropna()
    ours, theirs = covariance_options(cov, rows)
    formula = f"took ~ {' + '.join(instruments)} + age + C(year)"
    expected = smf.wls(formula, rows, weights=rows.w).fit(**theirs).f_test(", ".join(instruments))
    model = IVRegression(
        "took", instruments, "gappy", controls="age", absorb="year", weights="w", **ours
    )
    assert_allclose(first_stage_f(model, trial), expected.fvalue)


def test_two_regressors_need_instruments_of_their_own():
    """Each first stage is strong, but both are the same. F is Sanderson and Windmeijer's."""
    frame, z = instrumented(0, 3, 100)
    frame["x2"] = 1e6 * (frame.x + np.random.default_rng(1).normal(size=len(frame)))
    Z, expected = sm.add_constant(frame[z]), []
    for name, other in [("x", "x2"), ("x2", "x")]:
        assert sm.OLS(frame[name], Z).fit().fvalue > 30
        slope = sm.OLS(frame[name], sm.add_constant(sm.OLS(frame[other], Z).fit().predict())).fit()
        left = frame[name] - slope.params.iloc[1] * frame[other]
        expected.append(sm.OLS(left, Z).fit().fvalue * 3 / 2)
    model = IVRegression(["x", "x2"], z, "y", cov="classical")
    assert_allclose(first_stage_f(model, frame), expected)
    with pytest.warns(SkwyWarning, match="instruments of 'x', 'x2' are weak"):
        HolmAdjuster(model).fit(frame)


@pytest.mark.parametrize(
    ("n_instruments", "f", "message"), [(1, 2, "are weak"), (10, 3, "are weak"), (40, 30, "many")]
)
def test_weak_instruments_are_named_and_the_remedy_works(n_instruments, f, message):
    frame, z = instrumented(0, n_instruments, f, n=2000)
    with pytest.warns(SkwyWarning, match=message):
        test = HolmAdjuster(IVRegression("x", z, "y")).fit(frame)
    assert list(test.warnings_.code) == ["weak-instruments"]
    assert HolmAdjuster(Regression(z, "y")).fit(frame).warnings_.empty


@pytest.mark.parametrize("n_instruments", [1, 3])
def test_strong_instruments_are_quiet(n_instruments):
    frame, z = instrumented(0, n_instruments, 100)
    frame["age"] = np.random.default_rng(1).normal(size=len(frame))
    assert HolmAdjuster(IVRegression(["x", "age"], [*z, "age"], "y")).fit(frame).warnings_.empty


def test_full_compliance_has_an_infinite_f(trial):
    assert first_stage_f(IVRegression("treat", "treat", "a"), trial).item() == np.inf


@pytest.mark.parametrize(
    ("instruments", "message"),
    [
        ("policy", "cannot be estimated.*the instrument 'policy' is constant"),
        ("one", "cannot be estimated.*the instrument 'one' is constant"),
        (["policy", "treat"], "the instrument 'policy' is constant.*Leave it out"),
    ],
)
def test_an_idle_instrument_is_named(trial, instruments, message):
    test = HolmAdjuster(IVRegression("took", instruments, "a", absorb="school"))
    with pytest.warns(SkwyWarning, match=message):
        test.fit(trial.assign(one=1))
    assert "idle-instrument" not in set(
        test.set_params(hypotheses__instruments="treat").fit(trial).warnings_.code
    )


def test_an_absorbed_regressor_is_not_blamed_on_the_instrument(trial):
    with pytest.warns(SkwyWarning, match="the tested term is constant"):
        HolmAdjuster(IVRegression("policy", "treat", "a", absorb="school")).fit(trial)


@pytest.mark.parametrize("impose_null", [True, False])
def test_wild_draws_are_davidson_and_mackinnon_s(trial, impose_null):
    trial["cluster"], null, root = trial.school % 4, 0.1, np.sqrt(trial.w.to_numpy())
    model = IVRegression(
        "took", ["treat", "dose"], ["a", "b"], controls="age", weights="w", null=null
    )
    exogenous = sm.add_constant(trial[["age", "treat", "dose"]]).to_numpy()
    expected = []
    for name, estimate in zip("ab", model(trial).value, strict=True):
        centre = null if impose_null else estimate
        e = sm.WLS(trial[name] - centre * trial.took, exogenous[:, :2], root**2).fit().resid
        slopes = sm.WLS(trial.took, np.column_stack([exogenous, e]), root**2).fit().params
        v = trial.took - exogenous @ slopes.to_numpy()[:-1]
        statistics = []
        for signs in product([1, -1], repeat=4):
            change = np.take(signs, trial.cluster) - 1
            y = trial[name] + change * (centre * v + e)
            drawn = model(trial.assign(took=trial.took + change * v, a=y), groups=trial.cluster)
            statistics.append((drawn.value[0] - centre) / drawn.stderr[0])
        expected.append(np.sort(statistics))
    resampler = WildBootstrap(cluster="cluster", impose_null=impose_null)
    with ignoring_advice():
        test = WestfallYoung(model, resampler, keep_draws=True).fit(trial)
    assert_allclose(np.sort(test.null_statistics_.T), expected, atol=1e-9)


@pytest.mark.parametrize(
    "resampler",
    [WildBootstrap(), ResidualBootstrap(), FreedmanLane(), ParametricBootstrap()],
    ids=repr,
)
def test_draws_of_residuals_allow_for_weak_instruments(resampler):
    """The plain test rejects most of these nulls. At 5%, over 7 of 40 has a chance of 0.001."""
    n_plain = n_resampled = 0
    for seed in range(40):
        frame, z = instrumented(seed, 10, 2)
        test = WestfallYoung(IVRegression("x", z, "y"), resampler, n_resamples=39, random_state=0)
        with ignoring_advice():
            test.fit(frame)
        n_plain, n_resampled = n_plain + (test.pvalues_ < 0.05), n_resampled + test.rejected_
    assert_array_equal([n_plain > 20, n_resampled <= 7], True)
