"""Contrasts: how they are read, and their standard errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from skwy import Regression
from skwy._hypotheses.expressions import parse_one
from tests.hypotheses.support import assert_matches, table


def test_contrasts(trial):
    trial = trial.rename(columns={"dose": "daily dose"})
    fit = sm.OLS(trial.b, sm.add_constant(trial[["treat", "daily dose"]])).fit(
        cov_type="HC1", use_t=True
    )
    contrasts = ["treat - 4*daily dose = 1", "treat / `daily dose` - 1"]
    result = table(Regression(["treat", "daily dose"], "b", contrasts=contrasts), trial)

    linear = fit.t_test(([0, 1, -4], 1))
    assert_matches(result.iloc[:1], linear.effect[0] - 1, linear.sd.item(), linear.pvalue)
    _, a, b = fit.params
    gradient = np.array([0, 1 / b, -a / b**2])
    stderr = np.sqrt(gradient @ fit.cov_params() @ gradient)
    assert_matches(result.iloc[1:], a / b - 1, stderr, 2 * stats.norm.sf(abs(a / b - 1) / stderr))


TOKENS = [
    "a",
    "b c",
    "a[1]",
    "2",
    ".5",
    "1e999",
    "exp",
    "log(",
    "(",
    ")",
    "+",
    "-",
    "*",
    "/",
    "**",
    "=",
    "`",
    " ",
]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.text() | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_the_parser_gives_a_result_or_its_own_error(text):
    try:
        contrast = parse_one(text, ["a", "b c", "a[1]"])
    except ValueError as error:
        message = str(error)
    else:
        assert contrast(np.array([1.0, 2.0, 3.0]))[1].keys() == set(contrast.terms)
        return
    assert "contrast" in message


@pytest.mark.parametrize(
    ("text", "function", "is_linear"),
    [
        ("a - 4*b + 1", lambda a, b: a - 4 * b + 1, True),
        ("-(a - b) / 2^2 = b", lambda a, b: -(a - b) / 4 - b, True),
        ("a - b - b", lambda a, b: a - 2 * b, True),
        ("-a^2 + 2^-b", lambda a, b: -(a**2) + 2**-b, False),
        ("a**b**2 / a / b", lambda a, b: a ** (b**2) / a / b, False),
        ("log(a) * sqrt(exp(b))", lambda a, b: np.log(a) * np.exp(b / 2), False),
    ],
)
def test_contrasts_mean_what_python_would(text, function, is_linear):
    contrast, point = parse_one(text, ["a", "b"]), np.array([1.3, 0.7])
    value, gradient = contrast(point)
    slopes = [function(*(point + 1e-20j * step)).imag / 1e-20 for step in np.eye(2)]
    assert_allclose([value, *pd.Series(gradient).sort_index()], [function(*point), *slopes])
    assert contrast.is_linear == is_linear
