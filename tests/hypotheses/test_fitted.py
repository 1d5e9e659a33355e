"""FittedModel, against the statsmodels results that it wraps."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_array_equal

from skwy import FittedModel, Regression, WestfallYoung
from tests.hypotheses.support import assert_matches, table


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y: smf.logit("treat ~ a + age", X).fit(disp=False),
        lambda X, y: smf.poisson("views ~ a + age", X).fit(disp=False),
        lambda X, y: smf.quantreg("b ~ a + age", X).fit(),
        lambda X, y: smf.ols("b ~ a + age", X).fit(
            cov_type="cluster", cov_kwds={"groups": X.school}, use_t=True
        ),
    ],
)
def test_fitted_model_reports_what_statsmodels_does(trial, fit):
    result = fit(trial, None)
    assert_matches(
        table(FittedModel(fit), trial), result.params[1:], result.bse[1:], result.pvalues[1:]
    )
    test = result.t_test("a - 2*age")
    assert_matches(
        table(FittedModel(fit, contrasts="a - 2*age"), trial),
        test.effect[0],
        test.sd.item(),
        test.pvalue,
    )


def test_fitted_model_resamples_like_the_builtin(trial):
    fitted = FittedModel(lambda X, y: sm.OLS(y, sm.add_constant(X)).fit(), "x1")
    data = trial[["treat", "age"]].to_numpy(), trial.a.to_numpy()
    results = [
        WestfallYoung(model, n_resamples=99, random_state=0).fit(*data).adjusted_pvalues_
        for model in (fitted, Regression("x0", controls="x1", cov="classical"))
    ]
    assert_array_equal(*results)
