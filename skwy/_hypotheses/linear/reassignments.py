"""The kernel for reassignments that cannot be had as counts, such as of a continuous column."""

import numpy as np

from skwy._hypotheses.linear.assembly import Placed
from skwy._hypotheses.linear.shortcuts import in_slices
from skwy._hypotheses.linear.solver import Solver
from skwy._hypotheses.linear.specification import Specification
from skwy._hypotheses.linear.terms import evaluate
from skwy._hypotheses.sums import Part
from skwy._hypotheses.targets import Fit
from skwy._resampling.draws import Reassignments
from skwy._utils.typing import Array


def reassignments_part(spec: Specification, placed: Placed, draws: Reassignments) -> Part[Fit]:
    """Solve directly, with an axis of draws on the columns that move."""
    model, moved = placed.model, set(draws.moved)
    roles = {"tested": spec.tested, "instruments": spec.instruments, "controls": placed.controls}
    roles = {role: own for role, own in roles.items() if any(moved & {*v.columns} for v in own)}
    outcomes = [spec.outcomes[position] for position in placed.outcomes]

    def fit(block: Array) -> Fit:
        view = draws.view(spec.sample, block)
        arrays = {role: evaluate(view, own) for role, own in roles.items()}
        if not moved.isdisjoint(outcomes):
            arrays["outcomes"] = view.matrix(outcomes)
        arrays = {role: own.take(model.rows, axis=-1) for role, own in arrays.items()}
        result = Solver(model.with_values(**arrays)).fit()
        return Fit(*(np.broadcast_to(field, (len(block), *field.shape[1:])) for field in result))

    return Part([], lambda totals, block: in_slices(fit, block, model.width))
