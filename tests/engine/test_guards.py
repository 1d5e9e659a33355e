"""Callables that ignore their draws, or return a score where a p-value is read."""

import numpy as np
import pytest
from scipy import stats

from skwy import BootstrapInference, Estimate, StratifiedPermutation, WestfallYoung
from skwy.exceptions import DesignError, SkwyWarning

OPTIONS = {"n_resamples": 199, "random_state": 0}


def difference(frame):
    return stats.ttest_ind(frame.took[frame.treat == 1], frame.took[frame.treat == 0])


@pytest.mark.parametrize("estimator", [WestfallYoung, BootstrapInference])
@pytest.mark.parametrize("stderr", [None, 0.1])
def test_reading_the_outer_frame_is_refused_under_a_bootstrap(trial, estimator, stderr):
    hypotheses = {
        "inner": lambda X, y: Estimate(X.a.mean(), stderr),
        "outer": lambda X, y: Estimate(trial.a.mean(), stderr),
    }
    with pytest.raises(DesignError, match=r"^'outer' gave the same result.*arguments \(X, y\)"):
        estimator(hypotheses, **OPTIONS).fit(trial)
    assert estimator(hypotheses["inner"], **OPTIONS).fit(trial).estimates_ == trial.a.mean()


@pytest.mark.parametrize(
    ("hypothesis", "moved"),
    [(lambda X, frame: difference(frame), "treat"), (lambda X, frame: difference(X), "sex")],
)
def test_the_same_result_under_a_permutation_is_one_warning(trial, hypothesis, moved):
    with pytest.warns(SkwyWarning, match="same result"):
        test = WestfallYoung(
            lambda X, y: hypothesis(X, trial), StratifiedPermutation(moved), **OPTIONS
        ).fit(trial)
    assert test.warnings_.code.tolist() == ["unchanged"]
    assert not test.rejected_
    mended = WestfallYoung(lambda X, y: difference(X), StratifiedPermutation("treat"), **OPTIONS)
    assert mended.fit(trial).rejected_


@pytest.mark.parametrize(
    "score",
    [
        lambda X, y: abs(np.corrcoef(X.took, y)[0, 1]),
        lambda X, y: np.mean((X.took > 1) == y),
        lambda X, y: 0.9 + np.mean((X.took > 1) == y) / 10,
    ],
    ids=["correlation", "accuracy", "always large"],
)
def test_a_score_is_caught_and_the_advice_finds_the_effect(trial, score):
    data = trial[["took"]], trial.treat
    with pytest.warns(SkwyWarning, match=r"Estimate\(score, null=None, alternative='greater'\)"):
        WestfallYoung(score, **OPTIONS).fit(*data)
    advised = WestfallYoung(
        lambda X, y: Estimate(score(X, y), null=None, alternative="greater"), **OPTIONS
    )
    assert advised.fit(*data).adjusted_pvalues_ == 1 / 200


@pytest.mark.parametrize(
    "pvalue",
    [
        lambda x, y: stats.ttest_ind(x[y == 1], x[y == 0], alternative="less").pvalue,
        lambda x, y: stats.hypergeom.sf((x[y == 1] > 3.5).sum() - 1, 120, (x > 3.5).sum(), 60),
    ],
    ids=["on the other side", "discrete"],
)
def test_real_pvalues_are_no_scores(trial, pvalue):
    test = WestfallYoung(lambda X, y: pvalue(X[:, 0], y), **OPTIONS)
    assert test.fit(trial[["took"]].to_numpy(), trial.treat.to_numpy()).warnings_.empty
