"""Tests of any model that statsmodels fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skwy._data.table import as_table
from skwy._hypotheses.base import Hypothesis
from skwy._hypotheses.callables import takes_groups
from skwy._hypotheses.estimate import Estimate, with_info
from skwy._hypotheses.expressions import parse
from skwy._hypotheses.info import HypothesisInfo, Label
from skwy._kernels.contrasts import covariance_pairs, each_term, estimate_contrasts
from skwy._kernels.covariance import Pairs
from skwy._kernels.least_squares import Coefficients
from skwy._utils.checks import as_names, suggestion
from skwy._utils.docs import fill
from skwy._utils.typing import Array, Data, Names

_CONSTANTS = ("const", "Intercept")


@fill
class FittedModel(Hypothesis):
    """Wald tests of the coefficients of any model: logit, Poisson, quantile regression.

    The model is refitted on each draw, so consider ``n_jobs``. A fit that reports that it has not
    converged counts as failed.

    Parameters
    ----------
    fit : callable
        ``fit(X, y)`` returns a statsmodels-like result, with `params` and `cov_params()` or `bse`.
        With a `groups` parameter, it also gets the cluster labels. Tests use Student's t if the
        result has a true `use_t`, and else the normal distribution.
    terms : str or list of str, optional
        The coefficients to test. By default, all but the intercept.
    {contrasts}
    null : float or array-like, default=0.0
        The value under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Which values count against the null.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from sklearn.datasets import load_diabetes
    >>> from skwy import FittedModel, HolmAdjuster
    >>> data = load_diabetes(as_frame=True, scaled=False).data.eval("obese = 1 * (bmi > 30)")
    >>> def logit(X, y):
    ...     return smf.logit("obese ~ age + bp", X).fit(disp=False)
    >>> HolmAdjuster(FittedModel(logit)).fit(data).summary()["rejected"].to_dict()
    {'age': False, 'bp': True}
    """

    def __init__(
        self,
        fit: Callable[..., Any],
        terms: Names = None,
        *,
        contrasts: Names = None,
        null: Any = 0.0,
        alternative: Any = "two-sided",
    ) -> None:
        self.fit = fit
        self.terms = terms
        self.contrasts = contrasts
        self.null = null
        self.alternative = alternative

    def __call__(self, X: Data, y: Data = None, groups: Data = None) -> Estimate:
        """Fit the model once, and return an :class:`Estimate` of what is tested."""
        uses_groups = takes_groups(self.fit)
        result = self.fit(X, y, groups=groups) if uses_groups else self.fit(X, y)
        names = _parameter_names(result)
        terms = self._terms(names)
        is_plain = self.contrasts is None and bool(terms)
        tests = each_term(terms) if is_plain else parse(self.contrasts, terms)
        pairs = covariance_pairs(len(terms), tests)
        with np.errstate(all="ignore"):
            fit = _coefficients(result, [names.index(term) for term in terms], pairs)
            estimates = estimate_contrasts(tests, fit, pairs).map(np.ravel)
        outcome = getattr(getattr(result, "model", None), "endog_names", None)
        outcome = outcome if isinstance(outcome, str) else None
        tested = [tuple(terms[t] for t in test.terms) for test in tests]
        info = HypothesisInfo(
            labels=[
                Label(outcome, test.text, None, columns, _siblings(columns, names))
                for test, columns in zip(tests, tested, strict=True)
            ],
            uses_clusters=(uses_groups and groups is not None)
            or getattr(result, "cov_type", None) == "cluster",
            shifted_null=not all(test.vanishes_without_effects for test in tests),
            **_roles(outcome, {term for columns in tested for term in columns}, X, y),
        )
        estimate = Estimate(
            estimates.value,
            estimates.stderr,
            df=estimates.df,
            n_obs=estimates.n_obs,
            null=self.null,
            alternative=self.alternative,
            names=[test.text for test in tests],
        )
        return with_info(estimate, info)

    def _terms(self, names: list[str]) -> list[str]:
        if self.terms is None:
            return (
                names if self.contrasts is not None else [n for n in names if n not in _CONSTANTS]
            )
        terms = as_names(self.terms)
        for term in terms:
            if term not in names:
                raise ValueError(f"The model has no term {term!r}. {suggestion(term, names)}")
        return terms


def _siblings(terms: tuple[str, ...], names: list[str]) -> tuple[str, ...]:
    """The indicators of the same categories. If a draw has others, its base level may differ."""
    categories = tuple(term.partition("[")[0] + "[" for term in terms if "[" in term)
    return tuple(name for name in names if name.startswith(categories))


def _roles(outcome: str | None, terms: set[str], X: Data, y: Data) -> dict[str, Any]:
    """The outcome and the tested terms, as far as they are plainly columns of the data."""
    tables = [as_table(data, "X") for data in (X, y) if data is not None]
    columns = {name for table in tables if table.own_names for name in table.names}
    if outcome not in columns or columns.isdisjoint(terms):
        return {}
    return {"outcomes": [outcome], "terms": {term: [term] for term in sorted(terms & columns)}}


def _parameter_names(result: Any) -> list[str]:
    if not hasattr(result, "params") or np.ndim(result.params) != 1:
        raise TypeError(
            "fit must return a fitted result with a vector of .params, as statsmodels' .fit() "
            f"does; got {type(result).__name__}."
        )
    if isinstance(result.params, pd.Series):
        return as_names(result.params.index)
    names = as_names(getattr(getattr(result, "model", None), "exog_names", None))
    return names + [f"x{j}" for j in range(len(names), len(result.params))]


def _coefficients(result: Any, positions: list[int], pairs: Pairs) -> Coefficients:
    coef: Array = np.asarray(result.params, dtype=float)[positions]
    if not (getattr(result, "mle_retvals", None) or {}).get(
        "converged", getattr(result, "converged", True)
    ):
        coef[:] = np.nan
    if hasattr(result, "cov_params"):
        covariance = np.asarray(result.cov_params(), dtype=float)
    elif len(pairs) == len(positions):
        covariance = np.diag(np.asarray(result.bse, dtype=float) ** 2)
    else:
        raise TypeError("Contrasts of several terms need a result with cov_params().")
    s, t = np.take(positions, np.transpose(pairs))
    df = np.inf
    if getattr(result, "use_t", False):
        df = getattr(result, "df_resid_inference", None) or result.df_resid
    n_obs = getattr(result, "nobs", np.nan)
    return Coefficients(
        coef[None, :, None], covariance[s, t][None, :, None], np.array([[df]]), np.array([[n_obs]])
    )
