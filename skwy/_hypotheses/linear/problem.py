"""A linear hypothesis on a sample: its estimates, and the kernel for each kind of draw."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skwy._data.column import read_term
from skwy._data.sample import Sample
from skwy._hypotheses.base import Kernel, Problem, nulls
from skwy._hypotheses.influence import Influence
from skwy._hypotheses.linear.assembly import Placed, assemble
from skwy._hypotheses.linear.counts import counts_part
from skwy._hypotheses.linear.errors import errors_part, restricted
from skwy._hypotheses.linear.reassignments import reassignments_part
from skwy._hypotheses.linear.settings import Settings
from skwy._hypotheses.linear.shortcuts import stays_whole
from skwy._hypotheses.linear.solver import Solver
from skwy._hypotheses.linear.specification import Specification
from skwy._hypotheses.projection import Projection
from skwy._hypotheses.results import Batch
from skwy._hypotheses.stacking import stacked_kernel
from skwy._hypotheses.sums import Part, evaluator
from skwy._hypotheses.targets import Fit, Targets
from skwy._resampling.draws import Draws, ErrorDraws, Multipliers, Reassignments, RowDraws
from skwy._utils.arrays import dot, reciprocal
from skwy._utils.typing import Array

#: With more values than this, to stack a copy of the data for each costs more than it saves.
_MOST_STATES = 8
#: A sandwich cannot see the error of a row or cluster with this share of an estimate.
_FRAGILE = 0.9


class _Piece(NamedTuple):
    part: Part[Fit]
    places: Array
    targets: list[int] | None = None  # those that the fit is for, if not all


class LinearProblem(Problem):
    def __init__(self, settings: Settings, sample: Sample) -> None:
        self.settings, self.sample = settings, sample
        self.spec = Specification(settings, sample)
        self.targets = self.spec.targets
        self.labels, self.traits = self.spec.labels(), self.spec.traits()
        self.null, self.df_num = nulls(settings.null, self.labels), self.targets.df_num
        self.models = list(assemble(self.spec))

    @cached_property
    def solvers(self) -> list[tuple[Placed, Solver]]:
        return [(placed, Solver(placed.model)) for placed in self.models]

    def _observe(self) -> Batch:
        parts = ((p.places, self.targets.estimate(solver.fit())) for p, solver in self.solvers)
        return Batch.placed(len(self.labels), parts, 1)

    def reasons(self) -> Mapping[int, str]:
        failed = np.isnan(self.observed.value[0])
        reasons: dict[int, str] = {}
        for placed, solver in self.solvers if failed.any() else []:
            for target, places in zip(self.targets.terms, placed.places, strict=True):
                reasons |= dict.fromkeys(places[failed[places]], _reason(solver, target))
        return reasons

    def fragile(self) -> list[int]:
        if self.settings.cov == "classical":
            return []
        shares = [(placed, solver.largest_share()) for placed, solver in self.solvers]
        return [
            place
            for placed, share in shares
            for target, places in zip(self.targets.terms, placed.places, strict=True)
            if share[target].max() > _FRAGILE
            for place in places
        ]

    def kernel(self, draws: Draws) -> Kernel | None:
        if isinstance(draws, RowDraws):
            return self._counts_kernel(draws)
        if isinstance(draws, ErrorDraws):
            return self._assemble(list(self._error_pieces(draws)))
        if isinstance(draws, Reassignments):
            return self._reassignment_kernel(draws)
        return None

    def projection(self, draws: Draws) -> Projection | None:
        """For plain means whose signs are flipped."""
        solver, model = self.solvers[0][1], self.models[0].model
        is_plain = model.is_mean and model.cov != "hac" and model.weights is model.clusters is None
        flips = isinstance(draws, Multipliers) and draws.are_signs and draws.imposes_null
        if not (is_plain and flips and len(self.models) == 1):
            return None
        _, residuals = restricted(solver, self.targets, 0, self.null)
        residuals *= reciprocal(np.sqrt(dot(residuals, residuals)))[:, None]
        units = draws.units_of(model.rows)
        return Projection(
            residuals, lambda block: block.T[None, units] / np.sqrt(len(units)), 1, len(units) - 1
        )

    def influence(self) -> list[Influence]:
        if self.settings.cov == "hac":
            raise self._lacking("independent rows, under cov='hac',")
        return [
            Influence(placed.places.ravel(), placed.model.rows, [_influence(solver, self.targets)])
            for placed, solver in self.solvers
        ]

    def residuals(self) -> list[Influence]:
        pieces = []
        for placed, solver in self.solvers:
            scaled = solver.observed.residuals[0] * np.sqrt(reciprocal(solver.n_obs - solver.rank))
            pieces += [Influence(places, placed.model.rows, [scaled]) for places in placed.places]
        return pieces

    def _counts_kernel(self, draws: RowDraws) -> Kernel | None:
        if self.settings.cov == "hac" or self._copies_add_columns(draws):
            return None  # counts hold neither the order of the rows, nor new columns
        return self._assemble([_Piece(counts_part(s, draws), p.places) for p, s in self.solvers])

    def _copies_add_columns(self, draws: RowDraws) -> bool:
        """Whether each copy of a cluster has indicators of its own, which count in k."""
        spec = self.spec
        if draws.clusters and not spec.clusters and len(spec.absorbed) > 1:
            return True
        controls = draws.relabelled.keys() & set(spec.adjusters) - set(spec.absorbed)
        return any(self.sample.read(name, read_term).levels for name in controls)

    def _error_pieces(self, draws: ErrorDraws) -> Iterator[_Piece]:
        for placed, solver in self.solvers:
            if draws.imposes_null:
                for target, places in enumerate(placed.places):
                    fitted = restricted(solver, self.targets, target, self.null[places])
                    yield _Piece(
                        errors_part(solver, draws.about(places), *fitted), places, [target]
                    )
            else:
                fitted = solver.observed.coef[0], solver.observed.residuals[0]
                own = draws.about(placed.places[0])
                yield _Piece(errors_part(solver, own, *fitted), placed.places)

    def _reassignment_kernel(self, draws: Reassignments) -> Kernel | None:
        direct = None
        if set(draws.moved).isdisjoint(self.spec.fixed_columns()):
            direct = self._assemble(
                [_Piece(reassignments_part(self.spec, p, draws), p.places) for p in self.models]
            )
        is_quick = self.settings.instruments is None and all(
            stays_whole(p.model, draws.clusters_of(p.model.rows)) for p in self.models
        )
        if self.settings.cov == "hac" or (direct and not is_quick):
            return direct
        return stacked_kernel(
            partial(LinearProblem, replace(self.settings, outcomes=self.spec.outcomes)),
            self.sample,
            draws,
            variables=self.spec.columns(),
            labels=self.labels,
            most=_MOST_STATES,
            otherwise=direct,
        )

    def _assemble(self, pieces: list[_Piece]) -> Kernel:
        fits = evaluator([piece.part for piece in pieces])
        layout = [(piece.targets, piece.places) for piece in pieces]
        targets, size = self.targets, len(self.labels)

        def evaluate(block: Array) -> Batch:
            pairs = zip(layout, fits(block), strict=True)
            parts = ((places, targets.estimate(fit, which)) for (which, places), fit in pairs)
            return Batch.placed(size, parts, len(block))

        return evaluate


def _influence(solver: Solver, targets: Targets) -> Array:
    """Hypotheses × rows, scaled so that the squares add up to the robust variance."""
    correction = solver.model.correction(solver.n_obs, solver.rank, solver.n_clusters)
    residuals, duals = solver.observed.residuals[0] * np.sqrt(correction), solver.duals[0]
    gradients = [contrast(solver.observed.coef[0])[1] for contrast in targets.contrasts]
    leverages = [sum(np.outer(own[term], duals[term]) for term in own) for own in gradients]
    return np.concatenate([leverage * residuals for leverage in leverages])


def _reason(solver: Solver, target: list[int]) -> str:
    if not solver.n_obs:
        return "no complete rows"
    if solver.n_obs <= solver.rank:
        return "too few rows"
    if not solver.identified[0, target].all():
        return "the tested term is constant or collinear"
    if solver.always_exact[0, target].any():
        return "too few clusters or rows inform it to give a standard error"
    return "constant, or fully explained by the controls"
