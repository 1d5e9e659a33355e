"""Every form that a callable may return, read into one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skwy._hypotheses.estimate import Estimate, TestResult
from skwy._hypotheses.results import Batch, Label, Origin, Traits
from skwy._procedures.laws import SIDES, STUDENT, SURPRISE, Laws
from skwy._procedures.pvalues import check_pvalues
from skwy._utils.checks import as_names, check_option
from skwy._utils.typing import Array

_LEAST = np.finfo(float).smallest_subnormal


class PValues(NamedTuple):
    value: Any
    statistic: Any
    origin: Origin | None


@dataclass(frozen=True)
class Reading:
    """One callable's result."""

    batch: Batch  # of one draw
    laws: Laws
    null: Array  # NaN where the draws are to give it
    has_stderr: bool
    names: list[str] | None
    origin: Origin | None
    pvalues: Array | None = None  # where they were given bare

    @property
    def size(self) -> int:
        return len(self.null)

    @property
    def traits(self) -> Traits:
        return self.origin.traits if self.origin else Traits()

    def without(self, outcomes: list[str]) -> "Reading":
        """The reading less some outcomes, if the hypothesis took them only for being there."""
        if self.origin is None or not self.traits.takes_every_column:
            return self
        labels, reasons = self.origin.labels, self.origin.reasons
        kept = [i for i, label in enumerate(labels) if label.outcome not in outcomes]
        origin = replace(
            self.origin,
            labels=[labels[i] for i in kept],
            reasons={place: reasons[i] for place, i in enumerate(kept) if i in reasons},
        )
        return Reading(
            self.batch.map(lambda field: field[:, kept]),
            self.laws.take(np.array(kept)),
            self.null[kept],
            self.has_stderr,
            self.names and [self.names[i] for i in kept],
            origin,
            None if self.pvalues is None else self.pvalues[kept],
        )

    @property
    def keys(self) -> list[Label] | list[str] | None:
        """What identifies an estimate from one draw to the next."""
        return self.origin.labels if self.origin else self.names


def read(result: Any) -> Reading:
    if isinstance(result, TestResult) and result._estimate is not None:
        result = result._estimate
    if isinstance(result, Estimate):
        return _read_estimate(result)
    return _read_pvalues(_as_pvalues(result))


class Recorder:
    """Writes a callable's result for a draw under its results for the data."""

    def __init__(self, observed: Reading) -> None:
        self.observed = observed
        self.places = {key: place for place, key in enumerate(observed.keys or [])}
        self.shapes = [(observed.size,), ()] if observed.size == 1 else [(observed.size,)]
        self.is_bare = observed.pvalues is not None and observed.keys is None

    def __call__(self, result: Any, row: Array) -> None:
        """`row` is the fields of a `Batch` × hypotheses. Plain forms skip the full reading."""
        if type(result) is Estimate and self._is_plain(result):
            row[0], row[1], row[2], row[3] = result.value, result.stderr, result.df, result.n_obs
        elif self.is_bare and self._is_array(result) and _are_pvalues(result):
            row[0], row[1], row[2], row[4] = surprise_of(result), 1.0, np.inf, result
        else:
            self._record(read(result), row)

    def _is_array(self, value: Any) -> bool:
        return isinstance(value, float | np.ndarray) and getattr(value, "shape", ()) in self.shapes

    def _is_plain(self, result: Estimate) -> bool:
        observed = self.observed
        return (
            observed.origin is observed.pvalues is None
            and self._is_array(result.value)
            and (result.stderr is not None) == observed.has_stderr
            and (result.names is None or as_names(result.names) == observed.names)
        )

    def _record(self, reading: Reading, row: Array) -> None:
        observed, fields = self.observed, [f[0] for f in reading.batch if f is not None]
        if (reading.pvalues is None, reading.has_stderr) != (
            observed.pvalues is None,
            observed.has_stderr,
        ):
            raise ValueError("it returned another kind of result for a draw than for the data")
        keys = reading.keys if len(self.places) == observed.size else None
        if keys and keys != observed.keys and (reading.origin or self.places.keys() >= set(keys)):
            # A draw may lack a level or a subgroup. Those estimates fail, and the others stand.
            found = [(self.places[key], i) for i, key in enumerate(keys) if key in self.places]
            places, sources = np.array(found, dtype=np.intp).reshape(-1, 2).T
            row[: len(fields), places] = np.array(fields)[:, sources]
        elif reading.size == observed.size:
            row[: len(fields)] = fields
        else:
            raise ValueError(
                f"it returned a different number of estimates: {reading.size} for a draw, and "
                f"{observed.size} for the data"
            )


def _are_pvalues(values: Any) -> bool:
    return 0 <= values <= 1 if isinstance(values, float) else 0 <= values.min() <= values.max() <= 1


def surprise_of(pvalues: Any) -> Array:
    return -np.log(np.maximum(pvalues, _LEAST))


def _read_estimate(estimate: Estimate) -> Reading:
    value = _vector("value", estimate.value)
    stderr, df, n_obs, null = (
        _like(name, getattr(estimate, name), estimate.value, len(value))
        for name in ("stderr", "df", "n_obs", "null")
    )
    if (stderr < 0).any() or (df <= 0).any():
        raise ValueError("An Estimate's stderr must not be negative, and its df must be positive.")
    origin = estimate._origin
    df_num = np.broadcast_to(origin.df_num if origin else STUDENT, len(value))
    return Reading(
        Batch(value[None], stderr[None], df[None], n_obs[None]),
        Laws(_sides(estimate.alternative, len(value)), df_num),
        null,
        has_stderr=estimate.stderr is not None,
        names=_names(estimate.names, estimate.value, len(value)),
        origin=origin,
    )


def _as_pvalues(result: Any) -> PValues:
    if not isinstance(result, pd.Series) and hasattr(result, "pvalue"):
        origin = result._origin if isinstance(result, TestResult) else None
        return PValues(result.pvalue, getattr(result, "statistic", None), origin)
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
    return PValues(result, None, None)


def _read_pvalues(result: PValues) -> Reading:
    pvalues = _vector("p-values", result.value)
    advice = " For any other number, return Estimate(value), or Estimate(value, stderr)."
    check_pvalues("Bare numbers", pvalues, advice)
    size, surprise = len(pvalues), surprise_of(pvalues)
    has_statistic = result.statistic is not None and np.size(result.statistic) == size
    shown = _vector("statistic", result.statistic) if has_statistic else pvalues
    if result.origin is not None:  # a score function's scores order its p-values of 0
        surprise += np.where(pvalues == 0, np.log1p(np.abs(shown)), 0.0)
    fields = np.broadcast_arrays(surprise[None], 1.0, np.inf, np.nan, shown[None])
    return Reading(
        Batch(*fields),
        Laws(np.zeros(size, dtype=int), np.full(size, SURPRISE)),
        np.zeros(size),
        has_stderr=True,
        names=_names(None, result.value, size),
        origin=result.origin,
        pvalues=pvalues,
    )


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


def _sides(alternative: Any, size: int) -> Array:
    alternatives = as_names(alternative)
    for one in set(alternatives):
        check_option("alternative", one, SIDES)
    if len(alternatives) not in (1, size):
        raise ValueError(f"An Estimate has {size} values, but {len(alternatives)} alternatives.")
    return np.broadcast_to([SIDES[one] for one in alternatives], size)


def _names(names: Any, value: Any, size: int) -> list[str] | None:
    if names is None:
        return as_names(value.index) if isinstance(value, pd.Series) else None
    names = as_names(names)
    if len(names) != size:
        raise ValueError(f"An Estimate has {size} values, but {len(names)} names.")
    return names
