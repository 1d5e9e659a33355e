"""Adjustments that need only the p-values.

Each rule takes p_(1) ≤ p_(2) ≤ ... and the size m of the family. Tests of the family that are not
among them count as p-values of 1.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import digamma

from skwy._utils.checks import check_count, check_option, check_share, listing
from skwy._utils.typing import Array

_WEIGHTED = ("bonferroni", "holm", "sidak", "holm-sidak", "bh", "by")


def adjust(
    pvalues: Array,
    method: str,
    *,
    k: int = 1,
    n_tests: int | None = None,
    alpha: float = 0.05,
    weights: Array | None = None,
) -> Array:
    """Adjust a vector of p-values. NaN stays NaN and does not count."""
    check_option("method", method, _rules(k, alpha))
    check_count("k", k)
    if k != 1 and method not in ("bonferroni", "holm"):
        raise ValueError(f"k applies to 'bonferroni' and 'holm' only, not to {method!r}.")
    check_share("alpha", alpha)
    check_pvalues("pvalues", pvalues)
    missing = np.isnan(pvalues)
    known = pvalues[~missing]
    if n_tests is not None:
        check_count("n_tests", n_tests, minimum=len(known))
    if weights is not None:
        check_weights("weights", weights)
        if method not in _WEIGHTED or k != 1 or n_tests not in (None, len(known)):
            raise ValueError(
                f"Weights go with the methods {listing(_WEIGHTED)}, at k=1 and with a p-value for "
                f"every test; got method={method!r}, k={k} and n_tests={n_tests}."
            )
    adjusted = np.full(len(pvalues), np.nan)
    if len(known):
        if weights is None:
            order = np.argsort(known)
            result = _rules(k, alpha)[method](known[order], n_tests or len(known))
        else:
            order, result = _weighted(known, weights[~missing], method)
        # Rounding must not carry a value that equals alpha over it.
        result[(result > alpha) & (result <= alpha * (1 + 1e-15))] = alpha
        known[order] = np.minimum(result, 1.0, out=result)
        adjusted[~missing] = known
    return adjusted


def check_weights(name: str, weights: Array) -> None:
    unfit = ~((weights > 0) & np.isfinite(weights))
    if unfit.any():
        raise ValueError(f"{name} must be positive and finite; got {weights[unfit][0]}.")


def check_pvalues(name: str, pvalues: Array, advice: str = "") -> None:
    outside = (pvalues < 0) | (pvalues > 1)
    if outside.any():
        raise ValueError(
            f"{name} must be p-values, between 0 and 1; got {pvalues[outside][0]}.{advice}"
        )


def _rules(k: int, alpha: float) -> dict[str, Callable[[Array, int], Array]]:
    return {
        "bonferroni": lambda p, m: p * (m / k),
        "holm": partial(_holm, k=k),
        "sidak": _sidak,
        "holm-sidak": lambda p, m: _step_down(_sidak(p, _remaining(p, m))),
        "hochberg": lambda p, m: _step_up(p * _remaining(p, m)),
        "hommel": _hommel,
        "bh": _benjamini_hochberg,
        "by": _benjamini_yekutieli,
        "bky": partial(_two_stage, alpha=alpha),
        "storey": _storey,
    }


def _weighted(p: Array, w: Array, method: str) -> tuple[Array, Array]:
    """The order of the tests, and their adjusted p-values in it.

    With weights of mean 1, tests are ordered by p / w, and the false discovery rates apply their
    rule to that. A family-wise rule has W / w in place of m, where W is the weight of the family,
    or of what is left of it.
    """
    w, is_sidak = w / w.mean(), method.endswith("sidak")
    with np.errstate(divide="ignore"):
        order = np.argsort((-np.log1p(-p) if is_sidak else p) / w)
    p, w = p[order], w[order]
    if method in ("bh", "by"):
        return order, _rules(1, 0.05)[method](p / w, len(p))
    m = (w[::-1].cumsum()[::-1] if method.startswith("holm") else len(w)) / w
    return order, _step_down(_sidak(p, m) if is_sidak else p * m)


def _remaining(p: Array, m: int) -> Array:
    """m - j + 1: how many tests are left at step j."""
    return m - np.arange(len(p), dtype=float)


def _step_down(values: Array) -> Array:
    return np.maximum.accumulate(values)


def _step_up(values: Array) -> Array:
    return np.minimum.accumulate(values[::-1])[::-1]


def _holm(p: Array, m: int, k: int) -> Array:
    """p_(j) min(m, m - j + k) / k (Lehmann and Romano 2005), which is Holm's (1979) at k = 1."""
    return _step_down(p * np.minimum(m, _remaining(p, m) + k - 1) / k)


def _sidak(p: Array, m: Array | int) -> Array:
    """1 - (1 - p)^m, without losing tiny values."""
    with np.errstate(divide="ignore"):
        return np.where(m == 1, p, -np.expm1(m * np.log1p(-p)))


def _hommel(p: Array, m: int) -> Array:
    """The closure of Simes's test: for each size, the worst set adds the largest p-values."""
    adjusted = p.copy()
    for absent in range(len(p)):  # the set holds all but the `absent` smallest
        size = m - absent
        simes = size * np.min(p[absent:] / np.arange(1, len(p) - absent + 1))
        np.maximum(adjusted, np.minimum(size * p, simes), out=adjusted)
    return adjusted


def _benjamini_hochberg(p: Array, m: int) -> Array:
    """p_(j) m / j, stepping up (1995)."""
    return np.minimum(_step_up(p * (m / np.arange(1, len(p) + 1))), 1.0)


def _benjamini_yekutieli(p: Array, m: int) -> Array:
    """Benjamini-Hochberg times 1 + 1/2 + ... + 1/m, for any dependence (2001)."""
    return _benjamini_hochberg(p, m) * (digamma(m + 1) - digamma(1))


def _two_stage(p: Array, m: int, alpha: float) -> Array:
    """Benjamini, Krieger and Yekutieli (2006): a first pass at α / (1 + α) counts the nulls."""
    first_stage = _benjamini_hochberg(p, m) * (1 + alpha)
    n_nulls = m - np.count_nonzero(first_stage <= alpha)
    return first_stage * ((n_nulls or m) / m)


def _storey(p: Array, m: int) -> Array:
    """Benjamini-Hochberg times the share of nulls, π₀ = (1 + #{p > λ}) / ((1 - λ) m), at λ = ½."""
    n_large = m - np.count_nonzero(p <= 0.5)
    return _benjamini_hochberg(p, m) * min((1 + n_large) / 0.5 / m, 1.0)
