"""The estimates behind SciPy's tests, from their public fields, so that they can be bootstrapped.

Each estimate, over its standard error, gives SciPy's own p-value again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from skwy._hypotheses.estimate import Estimate
from skwy._hypotheses.fitted.libraries import libraries_of

#: The level of the interval from which a standard error is read. Any above one half would do.
_LEVEL = 0.95


def has_estimate(result: Any) -> bool:
    return type(result).__name__ in _READERS and "scipy" in libraries_of(result)


def as_estimate(result: Any) -> Estimate:
    with np.errstate(all="ignore"):
        return _READERS[type(result).__name__](result)


def _t_test(result: Any) -> Estimate:
    """The interval is value ± q × stderr. A one-sided one at level 1/2 ends at the value."""
    low, high = result.confidence_interval(_LEVEL)
    df = np.where(np.asarray(result.df) > 0, result.df, np.nan)
    if np.isinf(low).any() or np.isinf(high).any():
        alternative, end = ("less", 1) if np.isinf(low).any() else ("greater", 0)
        value = result.confidence_interval(0.5)[end]
        stderr = np.abs((low, high)[end] - value) / special.stdtrit(df, _LEVEL)
    else:
        alternative, value = "two-sided", (low + high) / 2
        stderr = (high - low) / (2 * special.stdtrit(df, (1 + _LEVEL) / 2))
    null = np.nan_to_num(value - result.statistic * stderr)
    null = np.where(np.abs(null) > 1e-9 * (np.abs(value) + stderr), null, 0.0)  # less is rounding
    return Estimate(value, stderr, df=df, null=null, alternative=alternative)


def _slope(result: Any) -> Estimate:
    """t² = df r² / (1 - r²) gives the degrees of freedom, and the p-value the alternative."""
    t, r = result.slope / result.stderr, result.rvalue
    df = _or_infinite(np.round(t**2 * (1 - r**2) / r**2))
    pvalues = {
        "two-sided": 2 * special.stdtr(df, -np.abs(t)),
        "greater": special.stdtr(df, -t),
        "less": special.stdtr(df, t),
    }
    gaps = {side: np.nansum(np.abs(p - result.pvalue)) for side, p in pvalues.items()}
    return Estimate(result.slope, result.stderr, df=df, alternative=min(gaps, key=gaps.__getitem__))


def _correlation(result: Any) -> Estimate:
    """Fisher's interval, artanh(r) ± q / √(n - 3), gives n for se² = (1 - r²)/(n - 2)."""
    r, (low, high) = result.statistic, result.confidence_interval(_LEVEL)
    is_less = np.any((low == -1) & (abs(high) < 1))
    is_greater = np.any((high == 1) & (abs(low) < 1))
    alternative = "less" if is_less else "greater" if is_greater else "two-sided"
    q = special.ndtri(_LEVEL if is_less or is_greater else (1 + _LEVEL) / 2)
    margin = np.arctanh(high if is_less else low) - np.arctanh(r)
    df = _or_infinite(np.round((q / margin) ** 2) + 1)
    return Estimate(r, np.sqrt((1 - r**2) / df), df=df, alternative=alternative)


def _or_infinite(df: Any) -> Any:
    """A correlation of exactly 0 or ±1 does not tell the sample's size, nor need it."""
    return np.where(df > 0, df, np.inf)


_READERS: dict[str, Callable[[Any], Estimate]] = {
    "TtestResult": _t_test,
    "LinregressResult": _slope,
    "PearsonRResult": _correlation,
}
