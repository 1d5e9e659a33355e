"""How the parameters of linear hypotheses are read: labels, base levels, formulas and limits."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from skwy import (
    Bootstrap,
    HolmAdjuster,
    IVRegression,
    Mean,
    Regression,
    SignFlip,
    StratifiedPermutation,
    WestfallYoung,
)
from skwy._hypotheses.linear import terms
from skwy.exceptions import DesignError
from tests.hypotheses.support import assert_matches, table
from tests.support import ignoring_advice


@pytest.mark.parametrize("key", ["ok", "ok[Yes]"])
@pytest.mark.parametrize(
    ("make", "resampler"),
    [
        (lambda k: Regression("treat", ["ok", "a"], controls={k: "age"}, null={k: 0.1}), None),
        (lambda k: Regression("dose", ["ok", "a"]), StratifiedPermutation(["ok", "a"])),
        (lambda k: Regression("treat", ["ok", "a"]), StratifiedPermutation(["ok", "a"])),
        (lambda k: IVRegression("took", "treat", ["ok", "a"], weights={k: "w"}), None),
        (lambda k: Mean(["ok", "a"], null={k: 0.5}, alternative={k: "less"}), SignFlip()),
    ],
)
def test_two_labels_are_the_indicator_of_the_later(trial, make, resampler, key):
    def fit(model, ok):
        test = WestfallYoung(model, resampler, n_resamples=49, random_state=0)
        with ignoring_advice():
            return test.fit(trial.assign(ok=ok))

    labelled = fit(make(key), np.where(trial.b > 3, "Yes", "No"))
    numbered = fit(make("ok"), trial.b > 3)
    assert list(labelled.hypothesis_names_) == ["ok[Yes]", "a"]
    assert_array_equal(labelled.pvalues_, numbered.pvalues_)
    assert_array_equal(labelled.adjusted_pvalues_, numbered.adjusted_pvalues_)


def test_the_design_checks_know_an_outcome_with_two_labels(trial):
    test = WestfallYoung(Regression("treat", "sex", controls="age"), StratifiedPermutation("sex"))
    with pytest.raises(DesignError, match="Shuffling the outcomes"):
        test.fit(trial)


@pytest.mark.parametrize(
    ("column", "value"),
    [(name, np.nan) for name in ("a", "took", "treat", "age", "year", "sex", "w")] + [("w", 0)],
)
def test_only_rows_in_use_need_a_cluster_and_a_stratum(trial, column, value):
    model = IVRegression(
        "took", "treat", "a", controls="age", absorb="year", subgroups="sex", weights="w"
    )
    test = WestfallYoung(model, Bootstrap(strata="policy"), n_resamples=19, random_state=0)
    frame = trial.astype({"policy": float, "treat": float, "year": float})
    frame.loc[:3, "policy"] = np.nan
    with pytest.raises(ValueError, match="4 missing"):
        test.fit(frame)
    frame.loc[:3, column] = value
    with ignoring_advice():
        pd.testing.assert_frame_equal(test.fit(frame).summary(), test.fit(frame[4:]).summary())


def test_reference_chooses_the_base_level(trial):
    fit = smf.ols("a ~ C(arm, Treatment('new')) * dose", trial).fit(cov_type="HC1", use_t=True)
    model = Regression(["arm", "arm:dose"], "a", controls="dose", reference={"arm": "new"})
    result, tested = table(model, trial), [name for name in fit.params.index if "arm" in name]
    assert list(result.index) == ["arm[control]", "arm[old]", "arm[control]:dose", "arm[old]:dose"]
    assert_matches(result, fit.params[tested], fit.bse[tested], fit.pvalues[tested])


@pytest.mark.parametrize("level", [2, 2.0, "2"])
def test_a_reference_among_numbers_needs_categories(trial, level):
    model = Regression("year", "a", reference={"year": level})
    with pytest.raises(ValueError, match=r"astype\('category'\)"):
        model(trial)
    assert model(trial.astype({"year": "category"})).names == ["year[0]", "year[1]", "year[3]"]


@pytest.mark.parametrize("base", ["control", "new", "old"])
def test_contrasts_of_levels_do_not_depend_on_the_base(trial, base):
    fit = smf.ols("a ~ arm * sex", trial).fit(cov_type="HC1", use_t=True)
    expected = fit.t_test("arm[T.old], arm[T.new]:sex[T.m]")
    contrasts = [
        "arm[old] - `arm[control]`",
        "arm[new]:sex[m] - arm[control]:sex[m] - arm[new]:sex[f]",
    ]
    model = Regression(
        ["arm", "arm:sex"], "a", controls="sex", contrasts=contrasts, reference={"arm": base}
    )
    assert_matches(table(model, trial), expected.effect, expected.sd, expected.pvalue)


def test_a_product_is_absorbed(trial):
    trial["sex"] = trial.sex.mask(trial.index < 3)
    fit = smf.ols("a ~ dose + C(site):sex", trial).fit(cov_type="HC1", use_t=True)
    result = table(Regression("dose", "a", absorb="site:sex"), trial)
    assert_matches(result, fit.params.dose, fit.bse.dose, fit.pvalues.dose)
    assert result.n_obs.item() == fit.nobs


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("a ~ treat + age", None),
        ("a~treat*dose + C(arm)", None),
        ("a ~ treat + age - 1", None),
        ("a ~ 0 + treat", None),
        ("a ~ treat | site^year", "a ~ treat + C(site):C(year)"),
    ],
)
def test_the_line_that_replaces_a_formula_fits_its_model(trial, formula, same):
    with pytest.raises(ValueError, match="not a formula") as caught:
        HolmAdjuster(Regression(formula)).fit(trial)
    line = re.search(r"Write (.*), which", str(caught.value))[1]
    assert_allclose(eval(line)(trial).value, smf.ols(same or formula, trial).fit().params.treat)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "age + sex"}, r"Write controls=\['age', 'sex'\]"),
        ({"absorb": "site + year"}, r"Write absorb=\['site', 'year'\]"),
        ({"regressors": "a ~ np.log(dose)"}, r"First make a column of 'np.log\(dose\)'"),
        ({"regressors": "a ~ 1 | took ~ treat"}, "write IVRegression"),
        ({"regressors": "a ~ 1"}, r"Write Mean\('a'\)"),
        ({"controls": "CD4+"}, "no column 'CD4\\+'"),
        ({"absorb": "site:yaer"}, "Did you mean 'year'"),
        ({"reference": "new"}, "must be a dict"),
        ({"reference": {"arms": "new"}}, "Did you mean 'arm'"),
        ({"reference": {"arm": "New"}}, "Did you mean 'new'"),
        ({"contrasts": "arm[control]"}, "base level stands for 0"),
    ],
)
def test_mistakes_are_explained(trial, options, message):
    with pytest.raises(ValueError, match=message):
        Regression("arm", "a").set_params(**options)(trial)


def test_a_name_that_looks_like_a_formula_is_a_column(trial):
    value = Regression("a ~ b + c", "a")(trial.assign(**{"a ~ b + c": trial.dose})).value
    assert value == Regression("dose", "a")(trial).value


@pytest.mark.parametrize(("n_rows", "n_controls"), [(600_000, 2), (2000, 6)])
def test_limits_count_the_whole_design(n_rows, n_controls, monkeypatch):
    """Each control is within the limits, and nothing is evaluated before the refusal."""
    monkeypatch.setattr(terms, "evaluate", None)
    rows = np.arange(n_rows)
    controls = {f"c{j}": pd.Categorical(rows % (990 + j)) for j in range(n_controls)}
    frame = pd.DataFrame({"x": np.sin(rows), "y": np.cos(rows), **controls})
    with pytest.raises(ValueError, match=f"over the limit.* most columns is 'c{n_controls - 1}'"):
        Regression("x", "y", controls=list(controls))(frame)
