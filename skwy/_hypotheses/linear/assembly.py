"""The models of a specification.

Outcomes share a model when they share a subgroup, controls, weights and missing rows.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skwy._data.column import read_numbers
from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._hypotheses.linear.effects import Effects
from skwy._hypotheses.linear.model import Model
from skwy._hypotheses.linear.specification import Share, Specification
from skwy._hypotheses.linear.terms import Variable, evaluate
from skwy._utils.arrays import take_last
from skwy._utils.typing import Array


class Placed(NamedTuple):
    model: Model
    places: Array  # targets × the model's outcomes, among all the hypotheses
    outcomes: Array  # the model's, among all the outcomes
    controls: list[Variable]


def assemble(spec: Specification) -> Iterator[Placed]:
    sample = spec.sample
    values = sample.matrix(spec.outcomes)
    absorbed = {name: sample.labels(name).values for name in spec.absorbed}
    shape = len(spec.segments), len(spec.targets.names), len(spec.outcomes)
    places = np.arange(np.prod(shape)).reshape(shape)
    for share, members in spec.shares.items():
        controls, weights = spec.controls_of(share), _weights(sample, share)
        design = _design(spec, controls)
        usable = _usable(sample.n_rows, weights, [*absorbed.values(), *design.values()])
        for own_places, (_, segment) in zip(places, spec.segments, strict=True):
            rows = _by_level(segment[usable[segment]], absorbed, spec)
            for outcomes, kept, own_values in _by_missing_rows(values, members, rows):
                model = _bare_model(spec, kept, weights, absorbed)
                own_design = {role: array.take(kept, axis=-1) for role, array in design.items()}
                model = model.with_values(outcomes=own_values[None], **own_design)
                yield Placed(model, own_places[:, outcomes], outcomes, controls)


def _design(spec: Specification, controls: list[Variable]) -> dict[str, Array]:
    sample = spec.sample
    tested = np.ones((1, 1, sample.n_rows)) if spec.is_mean else evaluate(sample, spec.tested)
    design = {"tested": tested, "controls": evaluate(sample, controls)}
    if spec.instruments:
        design["instruments"] = evaluate(sample, spec.instruments)
    return design


def _weights(sample: Sample, share: Share) -> Array | None:
    if not share.weights:
        return None
    name, *others = share.weights
    if others:
        raise ValueError("weights must be the name of one column, or a dict of such by outcome.")
    weights = sample.read(name, read_numbers).values
    if (weights < 0).any():
        raise ValueError(f"The weights {name!r} have negative values: {np.nanmin(weights)}.")
    return weights


def _usable(n_rows: int, weights: Array | None, arrays: list[Array]) -> Array:
    usable = np.ones(n_rows, dtype=bool) if weights is None else weights > 0
    for array in arrays:
        usable &= ~np.isnan(array).reshape(-1, n_rows).any(axis=0)
    return usable


def _by_level(rows: Array, absorbed: dict[str, Array], spec: Specification) -> Array:
    """Rows sorted by level are quicker to demean, where their order means nothing."""
    if not absorbed or spec.settings.cov == "hac":
        return rows
    return rows[np.argsort(absorbed[spec.absorbed[0]][rows], kind="stable")]


def _by_missing_rows(
    values: Array, outcomes: Array, rows: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Sets of outcomes that lack the same rows, with the rows that they have and their values."""
    whole = len(outcomes) == len(values)
    values = take_last(values, rows) if whole else values[np.ix_(outcomes, rows)]
    present = ~np.isnan(values)
    if present.all():
        yield outcomes, rows, values
        return
    sets = defaultdict(list)
    for position, pattern in enumerate(present):
        sets[pattern.tobytes()].append(position)
    for members in sets.values():
        kept = present[members[0]]
        yield outcomes[members], rows[kept], values[members].compress(kept, axis=1)


def _bare_model(
    spec: Specification, rows: Array, weights: Array | None, absorbed: dict[str, Array]
) -> Model:
    """A model on `rows`, with all but its columns."""
    clusters = spec.clusters and Grouping(spec.clusters.codes[rows])
    if absorbed:
        effects = Effects.absorbing({name: own[rows] for name, own in absorbed.items()}, clusters)
    else:
        effects = Effects.constant(len(rows), present=spec.has_constant)
    nothing = np.empty((1, 0, len(rows)))
    return Model(
        rows=rows,
        pairs=spec.targets.pairs,
        cov=spec.settings.cov,
        lags=spec.settings.lags,
        is_mean=spec.is_mean,
        weights=None if weights is None else weights[rows],
        clusters=clusters,
        effects=effects,
        outcomes=nothing,
        tested=nothing,
        controls=nothing,
    )
