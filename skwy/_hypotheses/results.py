"""What the engine knows of hypotheses: their estimates, their labels and their traits."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skwy._procedures.laws import STUDENT
from skwy._utils.typing import Array


class Batch(NamedTuple):
    """Estimates, each field as draws × hypotheses. NaN in `value` marks a failure.

    An F statistic, or the surprise of a bare p-value, is a `value` with a `stderr` of 1.
    """

    value: Array
    stderr: Array
    df: Array
    n_obs: Array
    shown: Array | None = None  # the statistic to report for a bare p-value

    @classmethod
    def of(cls, value: Any, stderr: Any, df: Any, n_obs: Any) -> "Batch":
        return cls(*np.broadcast_arrays(value, stderr, df, n_obs))

    @classmethod
    def placed(cls, size: int, parts: Iterable[tuple[Array, "Batch"]], n_draws: int) -> "Batch":
        """Put each part at its places among `size` hypotheses."""
        parts = list(parts)
        if len(parts) == 1 and _as_slice(parts[0][0].ravel()) == slice(0, size):
            return parts[0][1].map(lambda field: field.reshape(n_draws, size))
        fields = np.full((4, n_draws, size), np.nan)
        for places, part in parts:
            index = _as_slice(places.ravel()) or places.ravel()
            for target, source in zip(fields, part[:4], strict=True):
                target[:, index] = source.reshape(len(source), -1)
        return cls(*fields)

    @classmethod
    def joined(cls, parts: Sequence["Batch"], axis: int) -> "Batch":
        if len(parts) == 1:
            return parts[0]
        value, stderr, df, n_obs = (np.concatenate([p[i] for p in parts], axis) for i in range(4))
        if all(part.shown is None for part in parts):
            return cls(value, stderr, df, n_obs)
        shown = [part.value if part.shown is None else part.shown for part in parts]
        return cls(value, stderr, df, n_obs, np.concatenate(shown, axis))

    def map(self, function: Callable[[Array], Array]) -> "Batch":
        value, stderr, df, n_obs = map(function, self[:4])
        return Batch(value, stderr, df, n_obs, None if self.shown is None else function(self.shown))


class Label(NamedTuple):
    outcome: str | None
    term: str | None = None
    subgroup: Any = None
    columns: tuple[str, ...] = ()  # those that the hypothesis tests
    base: tuple = ()  # the levels that indicators are measured from, which a draw may lack

    def text(self) -> str:
        name = ": ".join(part for part in (self.outcome, self.term) if part is not None)
        return _in_subgroup(name, self.subgroup)


def short_names(labels: list[Label], *, keep_outcome: bool = False) -> list[str]:
    """Names made of those parts of the labels that tell them apart."""
    if len({label.term for label in labels}) == 1:
        return [_in_subgroup(str(label.outcome), label.subgroup) for label in labels]
    if not keep_outcome and len({label.outcome for label in labels}) == 1:
        return [_in_subgroup(str(label.term), label.subgroup) for label in labels]
    return [label.text() for label in labels]


def _in_subgroup(name: str, subgroup: Any) -> str:
    return name if subgroup is None else f"{name} [{subgroup}]"


@dataclass(frozen=True)
class Traits:
    """What the checks of the design need to know of a model. Names are those of columns."""

    outcomes: Sequence[str] = ()
    #: For each tested term, the columns whose reassignment makes it null. Empty for a mean.
    terms: Mapping[str, Sequence[str]] | None = None
    adjusters: Sequence[str] = ()  # controls, covariates and absorbed effects
    label_columns: Sequence[str] = ()
    cluster: str | None = None
    uses_clusters: bool = False
    #: Whether the null says something other than "no effect", whatever the value of `null`.
    shifted_null: bool = False
    instruments: Sequence[str] = ()
    screens_features: bool = False
    #: Whether no reassignment or flip can make the null true.
    needs_bootstrap: bool = False
    #: Whether the outcomes were not named, but are every column there is.
    takes_every_column: bool = False
    #: Whether an estimate that always equals its null is a tie, and not a fault.
    can_tie: bool = False


@dataclass(frozen=True)
class Origin:
    """What a built-in attaches to its result, so that it survives a wrapping function."""

    labels: list[Label]
    traits: Traits = field(default_factory=Traits)
    df_num: Any = STUDENT
    reasons: Mapping[int, str] = field(default_factory=dict)  # why an estimate is NaN


def _as_slice(places: Array) -> slice | None:
    is_run = len(places) and (np.diff(places) == 1).all()
    return slice(places[0], places[-1] + 1) if is_run else None
