"""A linear hypothesis on a sample: its estimates, and the kernel for each kind of draw."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skwy._data.column import read_outcome, read_term
from skwy._data.sample import Sample
from skwy._hypotheses.base import BoundHypothesis, nulls, sides
from skwy._hypotheses.info import HypothesisInfo, short_names
from skwy._hypotheses.linear import terms
from skwy._hypotheses.linear.specification import Specification
from skwy._hypotheses.stacking import stacked_kernel
from skwy._kernels.contrasts import Contrast, JointTest, contrast_kernel, estimate_contrasts
from skwy._kernels.correlations import Correlations
from skwy._kernels.error_shape import ErrorShape, regression_shape
from skwy._kernels.frequency_weights import frequency_weight_fit
from skwy._kernels.influence import Influence, regression_influence, scaled_residuals
from skwy._kernels.least_squares import Coefficients, Design, LeastSquares
from skwy._kernels.residual_draws import residual_kernel, restricted_fit
from skwy._kernels.sums import BlockFit, Kernel
from skwy._procedures.distributions import FisherF, StudentT
from skwy._procedures.statistics import Estimates, Observed
from skwy._resampling.base import Draws
from skwy._resampling.reassignments import Reassignments
from skwy._resampling.residuals import ResidualDraws
from skwy._resampling.rows import RowDraws
from skwy._resampling.wild import WildWeights
from skwy._utils.arrays import dot, reciprocal
from skwy._utils.checks import as_names
from skwy._utils.typing import Array

#: With more values than this, to stack a copy of the data for each costs more than it saves.
_MOST_STACKED = 8
#: A sandwich cannot see the error of a row or cluster with this share of an estimate's weight.
_HIGH_LEVERAGE = 0.9


class BoundRegression(BoundHypothesis):
    def __init__(self, spec: Specification) -> None:
        self.spec, self.designs = spec, list(spec.designs())
        self.null = nulls(spec.by_label(spec.null), spec.labels)

    @cached_property
    def solvers(self) -> list[LeastSquares]:
        return [LeastSquares(design) for design in self.designs]

    @cached_property
    def observed(self) -> Observed:
        spec, size, fits = self.spec, len(self.null), []
        for solver in self.solvers:
            design = solver.design
            fits.append((design.index, estimate_contrasts(spec.tests, solver.fit(), design.pairs)))
        side = sides(spec.by_label(spec.alternative), size, spec.labels)
        is_joint = isinstance(spec.tests[0], JointTest)
        distribution = (
            FisherF(side, np.full(size, len(spec.tested))) if is_joint else StudentT(side)
        )
        return Observed.of(Estimates.gather(fits, 1, size), distribution, self.null)

    @cached_property
    def info(self) -> HypothesisInfo:
        spec, failed = self.spec, np.isnan(self.observed.value)
        reasons: dict[int, str] = {}
        for solver in self.solvers if failed.any() else []:
            for test, index in zip(spec.tests, solver.design.index, strict=True):
                reasons |= dict.fromkeys(index[failed[index]], _why_inestimable(solver, test))
        cluster = as_names(spec.cluster)
        return HypothesisInfo(
            labels=spec.labels,
            names=short_names(spec.labels),
            reasons=reasons,
            outcomes=spec.outcome_names,
            terms={v.name: v.columns for test in spec.tests for v in spec.variables_of(test)},
            covariates=spec.covariates,
            instruments=[name for v in spec.excluded_instruments for name in v.columns],
            takes_every_column=spec.outcomes is None,
            label_columns=cluster + spec.absorbed_columns,
            cluster=cluster[0] if cluster else None,
            uses_clusters=spec.clusters is not None,
            shifted_null=not all(test.vanishes_without_effects for test in spec.tests),
        )

    def error_shape(self) -> ErrorShape:
        parts = [
            (index, regression_shape(solver, test))
            for solver in self.solvers
            for test, index in zip(self.spec.tests, solver.design.index, strict=True)
            if not isinstance(test, JointTest)
        ]
        return ErrorShape.gather(parts, len(self.null))

    def high_leverage(self) -> list[int]:
        found: list[int] = []
        for solver in self.solvers if self.spec.cov != "classical" else []:
            squares, clusters = solver.pinv[0] ** 2, solver.design.clusters
            squares = clusters.sum(squares) if clusters else squares
            share = squares.max(axis=1, initial=0) * reciprocal(squares.sum(axis=1))
            for test, index in zip(self.spec.tests, solver.design.index, strict=True):
                found.extend(index if share[test.terms].max() > _HIGH_LEVERAGE else [])
        return found

    def kernel(self, draws: Draws) -> Kernel | None:
        if isinstance(draws, RowDraws):
            return self._row_kernel(draws)
        if isinstance(draws, ResidualDraws):
            return residual_kernel(self.solvers, self.spec.tests, self.null, draws)
        if isinstance(draws, Reassignments):
            return self._reassignment_kernel(draws)
        return None

    def correlations(self, draws: Draws) -> Correlations | None:
        """A plain mean's t rises with the correlation of y - null with the flipped signs."""
        design = self.designs[0]
        is_plain = design.weights is None and design.clusters is None and design.cov != "hac"
        flips = isinstance(draws, WildWeights) and draws.are_signs and draws.imposes_null
        if not (design.is_mean and is_plain and flips and len(self.designs) == 1):
            return None
        _, y = restricted_fit(self.solvers[0], self.spec.tests[0], self.null)
        y *= reciprocal(np.sqrt(dot(y, y)))[:, None]
        units, n = draws.units_of(design.rows), len(design.rows)
        return Correlations(y, lambda block: block.T[None, units] / np.sqrt(n), 1, n - 1)

    def influence(self) -> list[Influence]:
        if self.spec.cov == "hac":
            raise self._lacking("independent rows, under cov='hac',")
        return [regression_influence(solver, self.spec.tests) for solver in self.solvers]

    def residuals(self) -> list[Influence]:
        return [piece for solver in self.solvers for piece in scaled_residuals(solver)]

    def _kernel_of(self, fits: list[BlockFit]) -> Kernel:
        parts = [(fit.design.index, self.spec.tests, fit) for fit in fits]
        return contrast_kernel(parts, len(self.null))

    def _row_kernel(self, draws: RowDraws) -> Kernel | None:
        if self.spec.cov == "hac" or self._copies_add_columns(draws):
            return None  # counts hold neither the order of the rows, nor new columns
        return self._kernel_of([frequency_weight_fit(solver, draws) for solver in self.solvers])

    def _copies_add_columns(self, draws: RowDraws) -> bool:
        """Whether each copy of a cluster has indicators of its own, which count in k."""
        spec, absorbed = self.spec, as_names(self.spec.absorb)
        if draws.clusters and not spec.clusters and len(absorbed) > 1:
            return True
        controls = draws.relabelled.keys() & (set(spec.covariates) - set(spec.absorbed_columns))
        return any(spec.sample.read(name, read_term).levels for name in controls)

    def _reassignment_kernel(self, draws: Reassignments) -> Kernel | None:
        spec, direct = self.spec, None
        if set(draws.moved).isdisjoint(spec.fixed_columns):
            direct = self._kernel_of([self._reassigned(design, draws) for design in self.designs])
        has_sums = spec.instruments is None and all(
            design.groups_lie_within(draws.clusters_of(design.rows)) for design in self.designs
        )
        if spec.cov == "hac" or (direct and not has_sums):
            return direct

        def kernel_on(stack: Sample, picks: RowDraws) -> Kernel | None:
            stacked = replace(spec, sample=stack, outcomes=spec.outcome_names)
            return BoundRegression(stacked).kernel(picks) if stacked.labels == spec.labels else None

        stacked = stacked_kernel(
            kernel_on, spec.sample, draws, columns=spec.columns, most_values=_MOST_STACKED
        )
        if stacked and direct:
            return lambda block: stacked(block) or direct(block)
        return stacked or direct

    def _reassigned(self, design: Design, draws: Reassignments) -> BlockFit:
        """Solve directly, with an axis of draws on the columns that move."""
        spec, moved = self.spec, set(draws.moved)
        positions = design.index[0] % len(spec.outcome_names)
        outcomes = [spec.outcome_names[position] for position in positions]
        roles = {
            role: variables
            for role, variables in spec.regressors_by_role(positions[0]).items()
            if any(moved.intersection(variable.columns) for variable in variables)
        }

        def directly(block: Array, _: Array | None) -> Coefficients:
            view = draws.view(spec.sample, block)
            columns = {role: terms.evaluate(view, variables) for role, variables in roles.items()}
            if not moved.isdisjoint(outcomes):
                columns["outcomes"] = view.matrix(outcomes, read_outcome)
            columns = {role: x.take(design.rows, axis=-1) for role, x in columns.items()}
            fit = LeastSquares(design.with_columns(**columns)).fit()
            return Coefficients(*(np.broadcast_to(f, (len(block), *f.shape[1:])) for f in fit))

        return BlockFit(design, directly)


def _why_inestimable(solver: LeastSquares, test: Contrast) -> str:
    if not solver.n_obs:
        return "no complete rows"
    if solver.n_obs <= solver.rank:
        return "too few rows"
    if not solver.identified[0, test.terms].all():
        return "the tested term is constant or collinear"
    if solver.never_varies[0, test.terms].any():
        return "too few clusters or rows inform it to give a standard error"
    return "constant, or fully explained by the controls"
