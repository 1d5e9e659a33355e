"""Every form that a callable may return, read into one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skwy._hypotheses.base import BoundHypothesis, sides
from skwy._hypotheses.estimate import Estimate, TestResult
from skwy._hypotheses.info import HypothesisInfo
from skwy._procedures.distributions import NegLogP, StudentT, neg_log_p
from skwy._procedures.pvalues import check_pvalues
from skwy._procedures.statistics import Estimates, Observed
from skwy._utils.checks import as_names
from skwy._utils.typing import Array


def read(result: Any) -> tuple[Observed, HypothesisInfo]:
    if isinstance(result, BoundHypothesis):
        return result.observed, result.info
    if isinstance(result, Estimate):
        return _read_estimate(result)
    if isinstance(result, TestResult) and result._observed is not None:
        return result._observed, result._info
    if isinstance(result, TestResult):
        return _read_pvalues(result.pvalue, result.statistic, result._info)
    if not isinstance(result, pd.Series) and hasattr(result, "pvalue"):
        return _read_pvalues(result.pvalue, getattr(result, "statistic", None))
    if isinstance(result, tuple):
        raise TypeError(
            "A hypothesis returned a tuple, which could be (statistic, pvalue) or (estimate, "
            "stderr). Return the p-value alone, or Estimate(value, stderr)."
        )
    if result is None or np.asarray(result).dtype.kind not in "iuf":
        raise TypeError(
            "A hypothesis must return an Estimate(value, stderr), p-values, or an object with "
            f".pvalue; got {type(result).__name__}."
        )
    return _read_pvalues(result, None)


def _read_estimate(estimate: Estimate) -> tuple[Observed, HypothesisInfo]:
    value = _vector("value", estimate.value)
    stderr, df, n_obs, null = (
        _like(name, getattr(estimate, name), estimate.value, len(value))
        for name in ("stderr", "df", "n_obs", "null")
    )
    if (stderr < 0).any() or (df <= 0).any():
        raise ValueError("An Estimate's stderr must not be negative, and its df must be positive.")
    observed = Observed.of(
        Estimates(value[None], stderr[None], df[None], n_obs[None]),
        StudentT(sides(estimate.alternative, len(value))),
        null,
        has_stderr=estimate.stderr is not None,
    )
    if (pivot := estimate._pivot) is not None:
        built, given = (pivot.estimate, pivot.stderr, pivot.null), (value, stderr, null)
        if np.array_equal(built, given, equal_nan=True):  # a wrapper may have changed them
            observed = replace(observed, pivot=pivot)
    names = _names(estimate.names, estimate.value, len(value))
    return observed, replace(estimate._info or HypothesisInfo(), names=names)


def _read_pvalues(
    given: Any, statistic: Any, info: HypothesisInfo | None = None
) -> tuple[Observed, HypothesisInfo]:
    pvalues = _vector("p-values", given)
    advice = " For any other number, return Estimate(value), or Estimate(value, stderr)."
    check_pvalues("Bare numbers", pvalues, advice)
    size, value = len(pvalues), neg_log_p(pvalues)
    has_statistic = statistic is not None and np.size(statistic) == size
    reported = _vector("statistic", statistic) if has_statistic else pvalues
    if info is not None:  # a score function's scores order its p-values of 0
        value += np.where(pvalues == 0, np.log1p(np.abs(reported)), 0.0)
    estimates = Estimates(*np.broadcast_arrays(value[None], 1.0, np.inf, np.nan, reported[None]))
    observed = Observed.of(estimates, NegLogP(np.zeros(size, dtype=int)), np.zeros(size))
    info = replace(info or HypothesisInfo(), names=_names(None, given, size))
    return replace(observed, bare_pvalue=pvalues), info


def _vector(name: str, values: Any) -> Array:
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A hypothesis's {name} must be numbers; got {values!r}.") from error
    if sum(length > 1 for length in vector.shape) > 1 or not vector.size:
        raise ValueError(
            f"A hypothesis's {name} must be a number or a vector; got shape {vector.shape}."
        )
    return vector.ravel()


def _like(name: str, field: Any, value: Any, size: int) -> Array:
    """One field of an Estimate, with an entry for each of its values."""
    if field is None:
        return np.full(size, np.nan)
    if isinstance(field, pd.Series) and isinstance(value, pd.Series):
        field = field if field.index.equals(value.index) else field[value.index]
    vector = _vector(name, field)
    if len(vector) not in (1, size):
        raise ValueError(f"An Estimate has {size} values, but {len(vector)} for {name}.")
    return vector if len(vector) == size else vector.repeat(size)


def _names(names: Any, value: Any, size: int) -> list[str] | None:
    if names is None:
        return as_names(value.index) if isinstance(value, pd.Series) else None
    names = as_names(names)
    if len(names) != size:
        raise ValueError(f"An Estimate has {size} values, but {len(names)} names.")
    return names
