"""Regressions on draws that repeat rows or clusters, as in the pairs bootstrap.

A draw that holds row i c_i times is a regression with frequency weights c. It is fitted directly,
or from sums (`moment_fits.py`) where that is quicker.
"""

import numpy as np

from skwy._data.grouping import Grouping
from skwy._kernels.design import Coefficients, Design
from skwy._kernels.least_squares import LeastSquares
from skwy._kernels.moment_fits import ByCell, ByCluster, ByRow, CellMeans
from skwy._kernels.sums import MOST_FEATURES, MOST_INDICATORS, BlockFit
from skwy._resampling.picks import count_picks
from skwy._resampling.rows import BlockDraws, RowDraws
from skwy._utils.typing import Array

#: With more distinct rows in the design, sums by cell are no quicker than sums by row.
_MOST_CELLS = 8
#: A direct fit takes about as long for each value of the design as this many multiplications do in
#: a matrix product.
_DIRECT_COST = 100


def frequency_weight_fit(solver: LeastSquares, draws: RowDraws) -> BlockFit:
    """The quickest way that suits the design."""
    design = solver.design
    units, drawn = draws.units_of(design.rows), draws.clusters_of(design.rows)

    def directly(block: Array, outcomes: Array | None) -> Coefficients:
        counts = block.take(units, axis=1).astype(float)
        return LeastSquares(
            design if outcomes is None else design.subset(outcomes), counts, drawn
        ).fit()

    is_regular = solver.identified.all() and solver.n_obs > solver.rank
    if not (is_regular and sums_are_quicker(design, drawn)):
        return BlockFit(design, directly)
    if drawn is not None:
        return ByCluster(solver, draws, directly, design.clusters or Grouping(drawn))
    cells = _few_cells(design)
    if cells is None:
        return ByRow(solver, draws, directly, None)
    is_saturated = design.instruments is None and cells.size == solver.rank
    return (CellMeans if is_saturated else ByCell)(solver, draws, directly, cells)


class InTimeOrder(BlockFit):
    """For Newey and West's covariance, which needs the order of the drawn rows too."""

    def __init__(self, design: Design, draws: BlockDraws) -> None:
        position = np.full(draws.n_units, -1)
        position[design.rows] = np.arange(len(design.rows))

        def directly(picks: Array, _: Array | None) -> Coefficients:
            counts = count_picks(picks, draws.n_units).take(design.rows, axis=1).astype(float)
            order = position[picks] if len(design.rows) else None
            return LeastSquares(design, counts, order=order).fit()

        super().__init__(design, directly)
        self.draws = draws

    def __call__(self, sums: list[Array], block: Array) -> Coefficients:
        fits = [self.directly(picks) for picks in self.draws.picks(block)]
        return Coefficients(*map(np.concatenate, zip(*fits, strict=True)))


def sums_are_quicker(design: Design, drawn: Array | None) -> bool:
    """Whether sums by unit can serve the design, fit in memory, and beat a direct fit."""
    if not design.clusters_lie_within(drawn):
        return False
    n_rows, n_outcomes = max(len(design.rows), 1), design.outcomes.shape[1]
    n_units = n_rows if drawn is None else Grouping(drawn).size
    n_indicators = design.n_indicators(drawn)
    k = design.n_columns - n_outcomes + max(n_indicators, 1)
    n_features = k * (k / 2 + n_outcomes) * n_units
    if max(n_features, k * n_rows) > max(MOST_FEATURES, 8 * design.n_values):
        return False
    # The sums and the sandwich take about four multiplications a feature, and the inverse, which
    # is no single product, as long as 5k³. A direct fit sweeps the effects out.
    cost = 4 * n_features + 5 * k**3
    direct_cost = _DIRECT_COST * design.n_values * len(design.effects)
    return not n_indicators or (n_indicators <= MOST_INDICATORS and cost < direct_cost)


def _few_cells(design: Design) -> Grouping | None:
    """The groups of equal rows. In the basis they may differ by rounding, so not from that."""
    given = [design.tested, design.controls, design.instruments, design.weights]
    given += [effect.levels.codes for effect in design.effects]
    columns = [
        c for array in given if array is not None for c in array.reshape(-1, len(design.rows))
    ]
    if Grouping.crossing(column[:200] for column in columns).size > _MOST_CELLS:
        return None  # the first rows already show it
    cells = Grouping.crossing(columns)
    return cells if cells.size <= _MOST_CELLS else None
