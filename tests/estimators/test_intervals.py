"""The adjusters' simultaneous intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import (
    BootstrapInference,
    FDRAdjuster,
    HolmAdjuster,
    Regression,
    RomanoWolf,
    SidakAdjuster,
    StratifiedPermutation,
    WestfallYoung,
    romano_wolf,
)
from tests.support import OUTCOMES

DF = 118  # the 120 rows of the trial, less an intercept and a slope


@pytest.mark.parametrize(
    ("adjuster", "level"),
    [
        # Bonferroni's and Šidák's levels, for three tests at alpha = 0.1.
        (HolmAdjuster(), 0.1 / 3),
        (SidakAdjuster(), 1 - 0.9 ** (1 / 3)),
        (
            WestfallYoung(resampler=StratifiedPermutation("treat"), n_resamples=99, random_state=0),
            0.1 / 3,
        ),
    ],
)
def test_ordinary_intervals_at_a_corrected_level(trial, adjuster, level):
    adjuster.set_params(hypotheses=Regression("treat", OUTCOMES)).fit(trial)
    expected = stats.t.interval(1 - level, DF, adjuster.estimates_, adjuster.stderrs_)
    assert_allclose(adjuster.conf_int(0.1).T, expected)


@pytest.mark.parametrize("adjuster", [WestfallYoung, RomanoWolf])
@pytest.mark.parametrize("plus_one", [True, False])
@pytest.mark.parametrize("outcomes", [OUTCOMES, ["a", "gappy"]])
def test_intervals_invert_the_single_step_test(trial, adjuster, plus_one, outcomes):
    def fit(null):
        model = Regression("treat", outcomes, null=null)
        return adjuster(
            model, n_resamples=500, stepdown=False, plus_one=plus_one, random_state=0
        ).fit(trial)

    for end, outward in [("lower", -1e-6), ("upper", 1e-6)]:
        ends = fit(0).conf_int()[end].to_numpy()
        assert fit(ends + outward).rejected_.all()
        assert not fit(ends - outward).rejected_.any()


def test_one_sided_intervals_are_open(trial):
    model = Regression("treat", ["a", "b"], alternative={"a": "greater", "b": "less"})
    test = HolmAdjuster(model).fit(trial)
    margin = stats.t.isf(0.025, DF) * test.stderrs_
    assert_allclose(
        test.conf_int(),
        [[test.estimates_[0] - margin[0], np.inf], [-np.inf, test.estimates_[1] + margin[1]]],
    )


def test_where_there_are_no_intervals():
    assert not hasattr(FDRAdjuster(), "conf_int")
    with pytest.raises(ValueError, match="no estimates"):
        HolmAdjuster(lambda X, y: 0.2).fit([[0]]).conf_int()


@pytest.mark.parametrize("studentize", ["model", "bootstrap"])
def test_romano_wolf_estimator_equals_the_function(trial, studentize):
    model, options = Regression("treat", OUTCOMES), {"n_resamples": 499, "random_state": 0}
    test = RomanoWolf(model, studentize=studentize, keep_draws=True, **options).fit(trial)
    inference = BootstrapInference(model, **options).fit(trial)
    errors = {
        "stderrs": test.stderrs_,
        "draw_stderrs": (inference.draws_ - test.estimates_) / test.null_statistics_,
    }
    expected = romano_wolf(
        test.estimates_, inference.draws_, **errors if studentize == "model" else {}
    )
    assert_array_equal(test.adjusted_pvalues_, expected)
    assert_allclose(
        test.stderrs_, model(trial).stderr if studentize == "model" else inference.stderrs_
    )
