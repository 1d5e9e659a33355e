"""Tests of any model that statsmodels fits."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skwy._data.table import as_table
from skwy._hypotheses.estimate import Estimate, with_origin
from skwy._hypotheses.results import Label, Origin, Traits
from skwy._hypotheses.targets import Fit, Targets
from skwy._utils.checks import as_names, suggestion
from skwy._utils.docs import fill
from skwy._utils.typing import Array, Data, Names

_CONSTANTS = ("const", "Intercept")


def takes_groups(function: Callable) -> bool:
    try:
        return "groups" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # some compiled callables have no signature
        return False


@fill
class FittedModel(BaseEstimator):
    """Wald tests of the coefficients of any model: logit, Poisson, quantile regression.

    The model is refitted on each draw, so consider ``n_jobs``. A fit that reports that it has not
    converged counts as failed.

    Parameters
    ----------
    fit : callable
        ``fit(X, y)`` returns a statsmodels-like result, with `params` and `cov_params()` or `bse`.
        With a `groups` parameter, it also gets the cluster labels. Tests use the t law if the
        result has a true `use_t`, and else the normal law.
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
        targets = Targets(terms, self.contrasts)
        with np.errstate(all="ignore"):
            batch = targets.estimate(_as_fit(result, [names.index(t) for t in terms], targets))
        value, stderr, df, n_obs = (field.ravel() for field in batch[:4])
        outcome = getattr(getattr(result, "model", None), "endog_names", None)
        outcome = outcome if isinstance(outcome, str) else None
        tested = [tuple(terms[t] for t in own) for own in targets.terms]
        labels = [
            Label(outcome, name, None, own, _siblings(own, names))
            for name, own in zip(targets.names, tested, strict=True)
        ]
        traits = Traits(
            uses_clusters=(uses_groups and groups is not None)
            or getattr(result, "cov_type", None) == "cluster",
            shifted_null=not targets.vanish_at_zero,
            **_roles(outcome, {term for own in tested for term in own}, X, y),
        )
        options = {"null": self.null, "alternative": self.alternative, "names": targets.names}
        estimate = Estimate(value, stderr, df=df, n_obs=n_obs, **options)
        return with_origin(estimate, Origin(labels, traits))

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


def _as_fit(result: Any, positions: list[int], targets: Targets) -> Fit:
    coef: Array = np.asarray(result.params, dtype=float)[positions]
    if not (getattr(result, "mle_retvals", None) or {}).get(
        "converged", getattr(result, "converged", True)
    ):
        coef[:] = np.nan
    if hasattr(result, "cov_params"):
        covariance = np.asarray(result.cov_params(), dtype=float)
    elif len(targets.pairs) == len(positions):
        covariance = np.diag(np.asarray(result.bse, dtype=float) ** 2)
    else:
        raise TypeError("Contrasts of several terms need a result with cov_params().")
    s, t = np.take(positions, np.transpose(targets.pairs))
    df = np.inf
    if getattr(result, "use_t", False):
        df = getattr(result, "df_resid_inference", None) or result.df_resid
    n_obs = getattr(result, "nobs", np.nan)
    return Fit(
        coef[None, :, None], covariance[s, t][None, :, None], np.array([df]), np.array([n_obs])
    )
