"""A reassignment among a few values, as a draw of rows.

Stack one copy of the data for each value. A reassignment then picks one copy of each unit, which is
a vector of repeat counts, and so the bootstrap's kernels serve permutations too.
"""

from collections.abc import Callable

import numpy as np

from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._hypotheses.base import Kernel, Problem
from skwy._hypotheses.results import Batch, Label
from skwy._resampling.draws import Permutations, Reassignments, RowDraws
from skwy._utils.typing import Array


def stacked_kernel(
    bind: Callable[[Sample], Problem],
    sample: Sample,
    draws: Reassignments,
    *,
    variables: list[str],
    labels: list[Label],
    most: int,
    otherwise: Kernel | None = None,
) -> Kernel | None:
    """The kernel, if the moved `variables` take at most `most` values together.

    `otherwise` serves where they take more, and for blocks with a value that no row has.
    """
    moved = set(draws.moved)
    names = [name for name in variables if name in moved]
    alike, mirrored = _few_states(sample, names, most), False
    if alike is None and isinstance(draws, Permutations) and not sample.clusters:
        # To shuffle the outcomes is to shuffle all else the other way.
        names = [name for name in variables if name not in moved]
        alike, mirrored = _few_states(sample, names, most), True
    if alike is None:
        return otherwise
    stack = sample.stacked(names, alike.first, by_cluster=draws.clusters is not None)
    problem, clusters = bind(stack), draws.clusters and stack.clusters
    n_units = clusters.size if clusters else stack.n_rows
    picks = RowDraws(source=draws.source, imposes_null=True, clusters=clusters, n_units=n_units)
    kernel = problem.kernel(picks) if problem.labels == labels else None
    if kernel is None:
        return otherwise
    states_of, copies = draws.states(sample, names, alike), np.arange(alike.size)[:, None]

    def evaluate(block: Array) -> Batch:
        states = states_of(_inverse(block) if mirrored else block)
        if otherwise is not None and states.min() < 0:
            return otherwise(block)
        counts = states[:, None, :] == copies.astype(states.dtype)
        return kernel(counts.reshape(len(block), -1).view(np.uint8))

    return evaluate


def _few_states(sample: Sample, names: list[str], most: int) -> Grouping | None:
    alike = Grouping(np.zeros(sample.n_rows, dtype=np.intp))
    for name in names:
        alike = Grouping.crossing([alike.codes, sample.labels(name).values])
        if alike.size > most:
            return None
    return alike


def _inverse(permutations: Array) -> Array:
    inverse = np.empty_like(permutations)
    np.put_along_axis(inverse, permutations, np.arange(permutations.shape[1]), axis=1)
    return inverse
