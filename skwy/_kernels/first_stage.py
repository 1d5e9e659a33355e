"""How strongly the instruments determine each tested term.

For one term x, regress x on an orthonormal basis of the q instruments, with the effects and the
controls taken out. With the slopes π and their covariance V, of the same kind as the model's,

    F = π'V⁻¹π / q,        effective F = π'π / trace(V)        (Montiel Olea and Pflueger 2013).

The two are equal for one instrument, and under classical standard errors. With p terms, x is what
two-stage least squares on the other terms leaves of it, and q is less by p - 1, since instruments
that serve the others cannot serve x too (Sanderson and Windmeijer 2016).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from skwy._kernels import covariance
from skwy._kernels.least_squares import COLLINEAR_TOL, LeastSquares
from skwy._utils.arrays import dot, inverse, reciprocal
from skwy._utils.typing import Array

#: With V scaled to a trace of 1, a pivot below this means that V is singular.
_SINGULAR_TOL = 1e-12


class FirstStage(NamedTuple):
    f: float
    effective_f: float
    #: For each outcome, the estimate's bias towards least squares, in standard errors. To first
    #: order it is ρ (q - 1) / √(qF), where ρ is the correlation of the two stages' residuals.
    bias: Array


def first_stage(solver: LeastSquares, term: int) -> FirstStage:
    """For a term that is identified."""
    assert solver.instruments is not None
    z = solver.instruments[0, solver.instruments[0].any(axis=1)]
    n_instruments, tested = len(z), solver.tested[0]
    tested = tested * reciprocal(np.linalg.norm(tested, axis=1))[:, None]
    x, others = tested[term], np.delete(tested, term, axis=0)
    if len(others):
        other_slopes = others @ z.T
        x = x - np.linalg.lstsq(other_slopes.T, z @ x)[0] @ others
        z = null_space(other_slopes).T @ z
    slopes, q = z @ x, len(z)
    v = x - slopes @ z
    if v @ v <= COLLINEAR_TOL * (x @ x):  # the instruments determine it wholly
        return FirstStage(np.inf, np.inf, np.zeros(len(solver.residuals)))

    rank = solver.nuisance_rank + n_instruments
    factor = covariance.small_sample_factor(solver.n_obs, rank, solver.n_clusters)
    cov = _slope_covariance(solver, z, v) * factor
    effective_f = slopes @ slopes / np.trace(cov)
    precision, pivots = inverse(cov / np.trace(cov), _SINGULAR_TOL)
    f = slopes @ precision @ slopes / np.trace(cov) / q
    if not (pivots > _SINGULAR_TOL).all():  # as with fewer clusters than instruments
        f = effective_f
    e = solver.residuals
    correlation = np.abs(e @ v) * reciprocal(np.sqrt(dot(e, e) * (v @ v)))
    return FirstStage(f, effective_f, correlation * (q - 1) / np.sqrt(q * effective_f))


def _slope_covariance(solver: LeastSquares, z: Array, v: Array) -> Array:
    """V without its small-sample factor. As z is orthonormal, row i has the score z_i v_i."""
    design = solver.design
    if design.cov == "classical":
        return np.eye(len(z)) * (v @ v) / len(v)
    scores = z * v
    if design.clusters is not None:
        scores = design.clusters.sum(scores)
    if design.cov == "hac":
        scores = covariance.window_sums(scores, design.lags) / np.sqrt(design.lags + 1)
    return scores @ scores.T
