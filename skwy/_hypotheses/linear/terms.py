"""Regressors and controls as columns of numbers: products and indicators."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from skwy._data.column import MAX_INDICATORS, Column, read_term
from skwy._data.sample import Sample
from skwy._utils.checks import as_names, check_size
from skwy._utils.typing import Array, Names

#: The names of the columns that are multiplied together.
Term = tuple[str, ...]


class Variable(NamedTuple):
    """One column of a design: the product of its factors, each a column or one level of it."""

    name: str
    factors: tuple[tuple[str, int | None], ...]

    @property
    def columns(self) -> Term:
        return tuple(column for column, _ in self.factors)


def parse_terms(sample: Sample, names: Names) -> list[Term]:
    return [_factors(sample, name) for name in as_names(names)]


def expand(
    sample: Sample, terms: Sequence[Term], model: Sequence[Term], *, intercept: bool
) -> list[Variable]:
    """The variables of `terms`, in a model that has all the terms in `model`.

    A category's first level is left out wherever the model has the same term without that category.
    """
    present = set(map(frozenset, [*model, ()] if intercept else model))
    categories = [t for t in model if len(t) == 1 and sample.read(t[0], read_term).levels]
    variables = []
    for term in terms:
        columns = [sample.read(name, read_term) for name in term]
        spanned = term in categories[1:]  # the first category stands in for a missing intercept
        choices = [_levels(c, spanned or frozenset(term) - {c.name} in present) for c in columns]
        check_indicators(":".join(term), prod(map(len, choices)), sample.n_rows)
        for levels in product(*choices):
            name = ":".join(map(_name, columns, levels))
            variables.append(Variable(name, tuple(zip(term, levels, strict=True))))
    return variables


def evaluate(sample: Sample, variables: Sequence[Variable]) -> Array:
    """Draws × variables × rows, with NaN where missing. A plain sample is one draw."""
    values = [prod(_factor(sample, *factor) for factor in v.factors) for v in variables]
    if not values:
        return np.empty((1, 0, sample.n_rows))
    return np.stack(np.broadcast_arrays(*values), axis=-2).reshape(-1, len(values), sample.n_rows)


def base_levels(sample: Sample, names: Term) -> Iterator[object]:
    return (level for name in names for level in (sample.read(name, read_term).levels or ())[:1])


def check_indicators(name: str, count: int, n_rows: int) -> None:
    remedy = "If it is a quantity, convert it to numbers; if a fixed effect, pass it as absorb=."
    if count > MAX_INDICATORS:
        raise ValueError(
            f"{name!r} would make {count:,} indicator columns, over the limit of "
            f"{MAX_INDICATORS:,}. {remedy} Only one absorbed column may be over the limit."
        )
    check_size(count * n_rows, f"The indicators of {name!r}", remedy)


def _factors(sample: Sample, name: str) -> Term:
    """Split at colons, but not inside the name of a column."""
    pieces = name.split(":")
    for n in range(len(pieces), 0, -1):
        head, rest = ":".join(pieces[:n]), ":".join(pieces[n:])
        if head not in sample and len(pieces) > 1 and head.strip() in sample:
            head = head.strip()
        if head in sample:
            return (head, *_factors(sample, rest.strip())) if n < len(pieces) else (head,)
    return (name,)  # which is reported as unknown when it is read


def _levels(column: Column, drop_first: bool) -> Sequence[int | None]:
    if column.levels is None:
        return [None]
    return range(drop_first and len(column.levels) > 1, max(len(column.levels), 1))


def _name(column: Column, level: int | None) -> str:
    if level is None or not column.levels:
        return column.name
    return f"{column.name}[{column.levels[level]}]"


def _factor(sample: Sample, name: str, level: int | None) -> Array:
    values = sample.read(name, read_term).values
    return values if level is None else np.where(np.isnan(values), np.nan, values == level)
