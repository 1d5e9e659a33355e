"""What the quick kernels share: when they apply, their basis, and the way back to the solver."""

from collections.abc import Callable

import numpy as np

from skwy._hypotheses.linear.model import Model
from skwy._hypotheses.linear.solver import Solver
from skwy._hypotheses.targets import Fit
from skwy._utils.arrays import CACHE, chunks
from skwy._utils.typing import Array

#: A variance or pivot below this share of its usual size has lost too many digits to moments.
DELICATE = 1e-5


def stays_whole(model: Model, drawn: Array | None) -> bool:
    """Whether a draw treats all rows of each cluster, and of each absorbed level, alike."""
    groups = [model.clusters, model.effects.levels if model.effects.are_absorbed else None]
    return all(drawn is not None and own.holds_constant(drawn) for own in groups if own)


def nuisance(solver: Solver) -> Array:
    """An orthonormal basis (columns × rows) of the intercept and the controls."""
    model, controls = solver.model, solver.controls[0]
    if model.effects.levels is None or model.effects.are_absorbed:
        return controls[controls.any(axis=1)]
    constant = np.ones(len(model.rows)) if model.weights is None else np.sqrt(model.weights)
    return np.vstack([constant / np.linalg.norm(constant), controls[controls.any(axis=1)]])


def in_slices(fit: Callable[[Array], Fit], block: Array, width: int) -> Fit:
    """Fit a few draws at a time, so that each one's `width` numbers stay in the cache."""
    fits = [fit(block[draws]) for draws in chunks(len(block), 2 * CACHE // width)]
    return Fit(*map(np.concatenate, zip(*fits, strict=True)))


def mend(fit: Fit, delicate: Array, refit: Callable[[Array, Array], Fit]) -> Fit:
    """Replace the `delicate` (draws × outcomes) results by ``refit(draws, outcomes)``."""
    if delicate.any():
        draws, outcomes = np.flatnonzero(delicate.any(axis=1)), np.flatnonzero(delicate.any(axis=0))
        exact = refit(draws, outcomes)
        fit.coef[draws[:, None], :, outcomes] = exact.coef.mT
        fit.cov[draws[:, None], :, outcomes] = exact.cov.mT
        fit.df[draws], fit.n_obs[draws] = exact.df, exact.n_obs
    return fit
