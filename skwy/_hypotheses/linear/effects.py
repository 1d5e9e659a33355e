"""The intercept or the absorbed fixed effects of a model, and how they count in k."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skwy._data.grouping import Grouping
from skwy._hypotheses.linear.terms import check_indicators
from skwy._utils.typing import Array


@dataclass(frozen=True)
class Effects:
    """The column with the most levels is swept out by demeaning. Any others become indicators."""

    levels: Grouping | None  # for an intercept, a single one
    indicators: Array  # 1 × columns × rows
    are_absorbed: bool = False
    #: Levels that are nested in the clusters do not count in k, but for one constant.
    counts_levels: bool = False
    n_uncounted: int = 0  # of the indicators, from the front

    @classmethod
    def constant(cls, n_rows: int, *, present: bool) -> Self:
        levels = Grouping(np.zeros(n_rows, dtype=np.intp)) if present else None
        return cls(levels, np.empty((1, 0, n_rows)))

    @classmethod
    def absorbing(cls, labels: dict[str, Array], clusters: Grouping | None) -> Self:
        groups = {name: Grouping(own) for name, own in labels.items()}
        nested = {n for n, own in groups.items() if clusters and own.holds_constant(clusters.codes)}
        largest, *others = sorted(groups, key=lambda name: -groups[name].size)
        others.sort(key=lambda name: name not in nested)
        blocks = [np.empty((0, len(labels[largest])))]
        for name in others:
            check_indicators(name, groups[name].size, len(labels[name]))
            blocks.append(np.arange(groups[name].size)[:, None] == groups[name].codes)
        return cls(
            groups[largest],
            np.concatenate(blocks)[None],
            are_absorbed=True,
            counts_levels=largest not in nested,
            n_uncounted=sum(groups[name].size for name in others if name in nested),
        )
