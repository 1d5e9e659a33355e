"""The kernel for new errors on a fixed design."""

from collections.abc import Callable

import numpy as np

from skwy._hypotheses.linear.moments import cluster_products
from skwy._hypotheses.linear.shortcuts import DELICATE, in_slices, mend, nuisance, stays_whole
from skwy._hypotheses.linear.solver import Solver, orthonormal
from skwy._hypotheses.sums import Part, Request
from skwy._hypotheses.targets import Fit, Targets
from skwy._resampling.draws import ErrorDraws, Multipliers
from skwy._utils.arrays import CACHE, chunks, dot
from skwy._utils.typing import Array


def restricted(solver: Solver, targets: Targets, target: int, null: Array) -> tuple[Array, Array]:
    """The coefficients (terms × outcomes) and residuals with one target held at its null."""
    coef, residuals = solver.observed.coef[0], solver.observed.residuals[0]
    held = targets.restricted(target, coef, (solver.duals @ solver.duals.mT)[0], null)
    return held, residuals + np.dot(np.nan_to_num(coef - held).T, solver.tested[0])


def errors_part(solver: Solver, draws: ErrorDraws, coef: Array, residuals: Array) -> Part[Fit]:
    """Draws whose outcomes have the coefficients `coef`, and errors made from `residuals`."""
    model = solver.model

    def directly(block: Array, outcomes: Array | slice = slice(None)) -> Fit:
        def fit(part: Array) -> Fit:
            errors = draws.errors(part, residuals[outcomes], model.rows)
            return solver.fit(
                errors if solver.root is None else errors / solver.root, coef[:, outcomes]
            )

        return in_slices(fit, block, model.width)

    is_plain = model.instruments is None and model.cov != "hac" and solver.identified.all()
    if (
        isinstance(draws, Multipliers)
        and is_plain
        and stays_whole(model, draws.clusters_of(model.rows))
    ):
        kernel = _Wild(solver, draws, coef, residuals, directly)
        return Part(kernel.requests(), kernel.finish)
    return Part([], lambda totals, block: directly(block))


class _Wild:
    """Weighted residuals enter the fit only through their projection on the design."""

    def __init__(
        self,
        solver: Solver,
        draws: Multipliers,
        coef: Array,
        residuals: Array,
        directly: Callable[[Array, Array], Fit],
    ) -> None:
        model = self.model = solver.model
        self.solver, self.coef, self.residuals, self.directly = solver, coef, residuals, directly
        self.are_signs, self.units = draws.are_signs, draws.units_of(model.rows)
        self.design = np.concatenate([nuisance(solver), orthonormal(solver.tested)[0]])
        duals, (s, t) = solver.duals[0], np.transpose(model.pairs)
        self.duals = duals @ self.design.T
        self.bread = dot(duals[s], duals[t])[:, None]
        self.variance = dot(residuals, residuals) / len(self.units)
        if model.clusters is not None:
            self.scores = cluster_products(duals, residuals, model.clusters)
            self.leverage = cluster_products(duals, self.design, model.clusters)
            return
        # Each pair's weights on the squared residuals. Classical errors weigh all rows alike.
        self.row_weights = (
            duals[s] * duals[t] if model.cov == "robust" else np.ones((1, len(self.units)))
        )
        self.gram = (self.row_weights[:, None] * self.design) @ self.design.T
        self.squares = Request.summing(self.units, _products(self.row_weights, residuals**2))

    def requests(self) -> list[Request]:
        if self.model.clusters is not None:
            sums = cluster_products(self.design, self.residuals, self.model.clusters)
            return [Request.summing(self._cluster_units, sums.reshape(-1, sums.shape[-1]))]
        features = [_products(self.design, self.residuals)]
        if self.model.cov == "robust":
            features.append(_products(self.row_weights, features[0]))
        return [Request.summing(self.units, own) for own in features]

    def finish(self, totals: list[Array], block: Array) -> Fit:
        model, solver, n_terms = self.model, self.solver, len(self.duals)
        shift = totals[0].reshape(len(block), len(self.design), -1)
        cov = (
            self._by_row(totals, block, shift)
            if model.clusters is None
            else self._by_cluster(block, shift)
        )
        lost = cov[:, :n_terms] <= DELICATE * self.bread[:n_terms] * self.variance
        fit = model.finish(
            self.coef + self.duals @ shift, cov, solver.n_obs, solver.rank, solver.n_clusters
        )
        delicate = lost.any(axis=1) & (self.variance > 0)
        return mend(fit, delicate, lambda draws, outcomes: self.directly(block[draws], outcomes))

    @property
    def _cluster_units(self) -> Array:
        assert self.model.clusters is not None
        return self.units[self.model.clusters.first]

    def _by_row(self, totals: list[Array], block: Array, shift: Array) -> Array:
        units, features = self.squares
        squares = (
            features.sum(axis=1)[None] if self.are_signs else block[:, units] ** 2 @ features.T
        )
        cross = totals[-1].reshape(len(block), len(self.gram), *shift.shape[1:])
        change = (shift[:, None] * (self.gram @ shift[:, None] - 2 * cross)).sum(axis=2)
        meat = squares.reshape(-1, *change.shape[1:]) + change
        return meat if self.model.cov == "robust" else self.bread * meat / len(self.units)

    def _by_cluster(self, block: Array, shift: Array) -> Array:
        result = np.empty((len(block), len(self.model.pairs), shift.shape[2]))
        weights = block[:, None, self._cluster_units]
        for draws in chunks(len(block), CACHE // self.scores.size):
            pairs = zip(self.scores, self.leverage, strict=True)
            scores = [weights[draws] * own - shift[draws].mT @ leverage for own, leverage in pairs]
            result[draws] = np.stack(
                [dot(scores[s], scores[t]) for s, t in self.model.pairs], axis=1
            )
        return result


def _products(a: Array, b: Array) -> Array:
    """Every row of `a` times every row of `b`."""
    return (a[:, None] * b).reshape(-1, a.shape[1])
