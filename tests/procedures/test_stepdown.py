"""`westfall_young` and `romano_wolf`: the step-down on draws that the user already has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skwy import romano_wolf, westfall_young
from skwy.exceptions import ResamplingError, SkwyWarning
from tests.support import step_down


def test_westfall_young_takes_a_running_maximum():
    draws = [[0.02, 0.5, 0.5], [0.03, 0.6, 0.7], [0.5, 0.04, 0.9], [0.9, 0.9, 0.2], [0.6, 0.7, 0.8]]
    # By hand: the three steps count 2, 0 and 0 of the 5 draws, and (2 + 1) / (5 + 1) = 0.5.
    assert_allclose(westfall_young([0.035, 0.038, 0.1], draws), [0.5, 0.5, 0.5])


@pytest.mark.parametrize(("n_draws", "size"), [(50, 4), (1000, 700), (100, 3000)])
def test_westfall_young_is_the_algorithm_of_the_book(n_draws, size):
    rng = np.random.default_rng(size)
    p, draws = (rng.random(size) ** 5).round(6), rng.random((n_draws, size)).round(4)
    assert_array_equal(westfall_young(p, draws, plus_one=False), step_down(p, draws))
    single = (1 + (draws.min(axis=1)[:, None] <= p).sum(axis=0)) / (n_draws + 1)
    assert_array_equal(westfall_young(p, draws, stepdown=False), single)


def test_westfall_young_with_gaps_and_labels():
    p = pd.Series({"a": 0.1, "b": np.nan, "c": 0.3})
    draws = pd.DataFrame({"c": [0.2, 0.9, np.nan], "b": np.nan, "a": [0.5, 0.6, 0.01]})
    with pytest.warns(SkwyWarning, match="1 of the 3 draws"):
        adjusted = westfall_young(p, draws)
    # Of the 2 whole draws, none is as extreme as a, and one is as extreme as c.
    pd.testing.assert_series_equal(adjusted, pd.Series({"a": 1 / 3, "b": np.nan, "c": 2 / 3}))
    with pytest.raises(ResamplingError, match="No draw"):
        westfall_young([0.1], [[np.nan]])
    with pytest.raises(ValueError, match="draws × 2"):
        westfall_young([0.1, 0.2], [[0.1, 0.2, 0.3]])


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("studentised", [True, False])
def test_romano_wolf_is_the_step_down_on_t(alternative, studentised):
    rng = np.random.default_rng(0)
    estimates, stderrs = np.array([2.5, -1.0, 0.4, 3.0]), np.array([1.0, 0.5, 1.0, 2.0])
    draws, own = rng.normal(estimates + 0.1, stderrs, (500, 4)), rng.uniform(0.5, 2, (500, 4))
    if studentised:
        options = {"stderrs": stderrs, "draw_stderrs": own}
        t, t_draws = (estimates - 0.2) / stderrs, (draws - estimates) / own
    else:
        options = {}
        t, t_draws = (estimates - 0.2) / draws.std(axis=0, ddof=1), stats.zscore(draws, ddof=1)
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    adjusted = romano_wolf(
        estimates, draws, null=0.2, alternative=alternative, plus_one=False, **options
    )
    assert_array_equal(adjusted, step_down(stats.norm.sf(turn(t)), stats.norm.sf(turn(t_draws))))
