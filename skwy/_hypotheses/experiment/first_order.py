"""Contests to first order, for the resamplers that need residuals or influence functions."""

import numpy as np

from skwy._data.sample import Sample
from skwy._hypotheses.experiment.algebra import Arm, Outcome
from skwy._hypotheses.experiment.cells import DENOMINATOR, PRESENT, Cell
from skwy._hypotheses.influence import Influence
from skwy._hypotheses.linear.problem import LinearProblem
from skwy._hypotheses.linear.settings import Settings
from skwy._utils.typing import Array


def as_regression(
    sample: Sample, cells: list[Cell], arms: list[Arm], outcome: Outcome, null: Array
) -> LinearProblem:
    """A regression on the arm that has a contest's estimates, and its rows' influence."""
    is_treated = np.zeros(sample.n_rows)
    is_treated[cells[0].rows] = 1
    y = np.full((len(null), sample.n_rows), np.nan)
    for cell, arm, loadings, sign in zip(cells, arms, outcome.loadings, (1, -1), strict=True):
        pairs = zip(loadings[:, 0], cell.by_row[DENOMINATOR:], strict=True)
        influence = sum(weights[:, None] * variable for weights, variable in pairs)
        errors = sign * influence * (arm.n_rows / np.sqrt(arm.correction)).T
        y[:, cell.rows] = np.where(cell.by_row[PRESENT], errors, np.nan)
    y += outcome.batch.value.T * is_treated
    y[np.isinf(y)] = np.nan
    groups = sample.clusters and sample.clusters.codes
    return LinearProblem(Settings("x0", null=null), Sample(is_treated, y.T, groups))


def cell_influence(cell: Cell, contests: list[tuple[Array, Array]]) -> Influence:
    """From the places and the loadings of each contest that the cell is in."""
    places, loadings = (np.concatenate(own, axis=-1) for own in zip(*contests, strict=True))
    variables, hypotheses = cell.by_row[DENOMINATOR:], np.arange(len(places))
    blocks = [np.zeros((len(places), len(variable))) for variable in variables]
    for block, weights in zip(blocks, loadings[:, 0], strict=True):
        block[hypotheses, hypotheses % block.shape[1]] = weights  # each on its own metric
    return Influence(places, cell.rows, variables, np.hstack(blocks))
