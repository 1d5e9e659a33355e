"""Adjustments that need only the p-values.

Each rule takes the p-values in ascending order. Tests of the family that are not among them count
as p-values of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from skwy._utils.checks import check_count, check_option, check_share
from skwy._utils.typing import Array


class Family(NamedTuple):
    size: int
    k: int
    alpha: float

    def remaining(self, p: Array) -> Array:
        """K - j + 1: how many tests are left at each step."""
        return self.size - np.arange(len(p), dtype=float)


def adjust(
    pvalues: Array, method: str, *, k: int = 1, n_tests: int | None = None, alpha: float = 0.05
) -> Array:
    """Adjust a vector of p-values. NaN stays NaN and does not count."""
    check_method(method, k)
    check_share("alpha", alpha)
    check_pvalues("pvalues", pvalues)
    missing = np.isnan(pvalues)
    known = pvalues[~missing]
    if n_tests is not None:
        check_count("n_tests", n_tests, minimum=len(known))
    adjusted = np.full(len(pvalues), np.nan)
    if len(known):
        order = np.argsort(known)
        result = _RULES[method](known[order], Family(n_tests or len(known), k, alpha))
        # Rounding must not carry a value that equals alpha over it.
        result[(result > alpha) & (result <= alpha * (1 + 1e-15))] = alpha
        known[order] = np.minimum(result, 1.0, out=result)
        adjusted[~missing] = known
    return adjusted


def check_method(method: str, k: int = 1) -> None:
    check_option("method", method, _RULES)
    check_count("k", k)
    if k != 1 and method not in ("bonferroni", "holm"):
        raise ValueError(f"k applies to 'bonferroni' and 'holm' only, not to {method!r}.")


def check_pvalues(name: str, pvalues: Array, advice: str = "") -> None:
    outside = (pvalues < 0) | (pvalues > 1)
    if outside.any():
        raise ValueError(
            f"{name} must be p-values, between 0 and 1; got {pvalues[outside][0]}.{advice}"
        )


def _step_down(values: Array) -> Array:
    return np.maximum.accumulate(values)


def _step_up(values: Array) -> Array:
    return np.minimum.accumulate(values[::-1])[::-1]


def _any_of(p: Array, n_tests: Array | int) -> Array:
    """1 - (1 - p)^n, without losing tiny values."""
    with np.errstate(divide="ignore"):
        return np.where(n_tests == 1, p, -np.expm1(n_tests * np.log1p(-p)))


def _bonferroni(p: Array, family: Family) -> Array:
    return p * (family.size / family.k)


def _holm(p: Array, family: Family) -> Array:
    return _step_down(p * np.minimum(family.size, family.remaining(p) + family.k - 1) / family.k)


def _sidak(p: Array, family: Family) -> Array:
    return _any_of(p, family.size)


def _holm_sidak(p: Array, family: Family) -> Array:
    return _step_down(_any_of(p, family.remaining(p)))


def _hochberg(p: Array, family: Family) -> Array:
    return _step_up(p * family.remaining(p))


def _hommel(p: Array, family: Family) -> Array:
    """The closure of Simes's test: for each size, the worst set adds the largest p-values."""
    adjusted = p.copy()
    for absent in range(len(p)):  # the set holds all but the `absent` smallest
        size = family.size - absent
        simes = size * np.min(p[absent:] / np.arange(1, len(p) - absent + 1))
        np.maximum(adjusted, np.minimum(size * p, simes), out=adjusted)
    return adjusted


def _bh(p: Array, family: Family) -> Array:
    return np.minimum(_step_up(p * (family.size / np.arange(1, len(p) + 1))), 1.0)


def _by(p: Array, family: Family) -> Array:
    harmonic = digamma(family.size + 1) - digamma(1)
    return _bh(p, family) * harmonic


def _bky(p: Array, family: Family) -> Array:
    first_stage = _bh(p, family) * (1 + family.alpha)
    n_nulls = family.size - np.count_nonzero(first_stage <= family.alpha)
    return first_stage * ((n_nulls or family.size) / family.size)


def _storey(p: Array, family: Family) -> Array:
    n_large = family.size - np.count_nonzero(p <= 0.5)
    return _bh(p, family) * min((1 + n_large) / 0.5 / family.size, 1.0)


_RULES: dict[str, Callable[[Array, Family], Array]] = {
    "bonferroni": _bonferroni,
    "holm": _holm,
    "sidak": _sidak,
    "holm-sidak": _holm_sidak,
    "hochberg": _hochberg,
    "hommel": _hommel,
    "bh": _bh,
    "by": _by,
    "bky": _bky,
    "storey": _storey,
}
