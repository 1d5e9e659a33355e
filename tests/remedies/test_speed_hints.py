"""What a slow fit names as quicker can be done, and calls the hypothesis less often."""

import logging

import statsmodels.formula.api as smf

from skwy import Bootstrap, FittedModel, MultiplierBootstrap, Regression
from skwy._parallel import workers
from tests.remedies.support import drawn, succeeds


def test_the_hints_of_a_slow_fit(monkeypatch, caplog):
    calls = []

    def least_squares(X, y):
        calls.append(None)
        return smf.ols("b ~ treat", X).fit(cov_type="HC1")  # far from alpha, so it can stop early

    def n_calls(resampler, **options):
        calls.clear()
        succeeds(drawn(FittedModel(least_squares), resampler, **options))
        return len(calls)

    monkeypatch.setattr(workers, "perf_counter", lambda: 10.0 * len(calls))
    with caplog.at_level(logging.WARNING, logger="skwy"):
        assert n_calls(Bootstrap()) >= 40
    monkeypatch.undo()
    for hint in ("Regression", "MultiplierBootstrap", "early_stopping=True", "lower n_resamples"):
        assert hint in caplog.text

    succeeds(drawn(Regression("treat", "b"), Bootstrap(), n_jobs=-1))
    assert n_calls(MultiplierBootstrap()) == 1
    assert n_calls(Bootstrap(), n_resamples=19) < 40
    assert n_calls(Bootstrap(), n_resamples=999, early_stopping=True) < 999
