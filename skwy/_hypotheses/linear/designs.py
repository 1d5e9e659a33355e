"""A specification as arrays: a design for each set of outcomes that can be fitted together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skwy._data.column import read_outcome, read_term
from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._hypotheses.linear import terms
from skwy._hypotheses.linear.specification import Specification, read_weights
from skwy._hypotheses.linear.terms import Term
from skwy._kernels.contrasts import covariance_pairs
from skwy._kernels.design import Design
from skwy._kernels.fixed_effects import Effect
from skwy._kernels.least_squares import by_missing_rows
from skwy._utils.typing import Array


def make_designs(spec: Specification) -> Iterator[Design]:
    """Outcomes share a design if they share subgroup, controls, weights and missing rows.

    Singletons are still there, since a draw may repeat one.
    """
    spec.check_size()
    sample, values = spec.sample, spec.sample.matrix(spec.outcome_names, read_outcome)
    absorbed = {":".join(term): _crossed_labels(sample, term) for term in spec.absorbed_terms}
    absorbed_effects = [Effect(name, Grouping(labels)) for name, labels in absorbed.items()]
    index = np.arange(len(spec.labels)).reshape(len(spec.segments), len(spec.tests), -1)
    for (controls, weight_names), members in spec.models.items():
        weights = read_weights(sample, weight_names)
        roles = spec.regressors_by_role(members[0])
        columns = {role: terms.evaluate(sample, variables) for role, variables in roles.items()}
        swept = {n: sample.read(n, read_term).values for n in spec.swept_controls(controls)}
        effects = absorbed_effects + [
            Effect(name, Grouping(codes), is_absorbed=False, is_relabelled=False)
            for name, codes in swept.items()
        ]
        is_usable = np.ones(sample.n_rows, dtype=bool) if weights is None else weights > 0
        for array in [*absorbed.values(), *swept.values(), *columns.values()]:
            is_usable &= ~np.isnan(array).reshape(-1, sample.n_rows).any(axis=0)
        for tests, (_, segment) in zip(index, spec.segments, strict=True):
            rows = segment[is_usable[segment]]
            if effects and spec.cov != "hac":  # rows sorted by level are quicker to demean
                largest = max(effects, key=lambda effect: effect.levels.size)
                rows = rows[np.argsort(largest.levels.codes[rows], kind="stable")]
            for outcomes, kept, y in by_missing_rows(values, members, rows):
                design = _empty_design(spec, kept, tests[:, outcomes], weights, effects)
                regressors = {role: x.take(kept, axis=-1) for role, x in columns.items()}
                yield design.with_columns(outcomes=y[None], **regressors)


def _empty_design(
    spec: Specification, rows: Array, index: Array, weights: Array | None, effects: list[Effect]
) -> Design:
    """A design on `rows`, with all but its columns. A mean is a regression on 1."""
    design = Design.empty(
        rows,
        index,
        has_constant=spec.has_constant,
        weights=None if weights is None else weights[rows],
        clusters=spec.clusters and Grouping(spec.clusters.codes[rows]),
        pairs=covariance_pairs(max(len(spec.tested), 1), spec.tests),
        cov=spec.cov,
        lags=spec.lags or 0,
    )
    if spec.is_mean:
        return replace(design, tested=np.ones((1, 1, len(rows))), is_mean=True)
    design = design.with_effects(effects, rows)
    terms.check_further_effects({e.name: e.levels.size for e in design.effects[1:]})
    return design


def _crossed_labels(sample: Sample, term: Term) -> Array:
    """A label for each combination of the columns' labels, and NaN where one is missing."""
    labels = [sample.labels(name).values for name in term]
    if len(labels) == 1:
        return labels[0]
    return np.where(np.isnan(labels).any(axis=0), np.nan, Grouping.crossing(labels).codes)
