"""What a fit says of its instruments: how strong they are, and which of them add nothing."""

from collections import defaultdict
from functools import cache, partial

import numpy as np

from skwy._hypotheses.info import Caution
from skwy._hypotheses.linear.specification import Specification
from skwy._kernels.first_stage import first_stage
from skwy._kernels.least_squares import LeastSquares
from skwy._utils.checks import listing
from skwy._utils.typing import Array

#: The usual rule of thumb. At this F, two-stage least squares has a tenth of least squares' bias.
WEAK_F = 10
#: With the skewness that comes with it, a bias of this many standard errors about doubles a
#: family's error rate, as for five instruments with an F of 15 and a strong confounder.
LARGE_BIAS = 0.3

_REMEDY = (
    "To test for no effect, regress the outcomes on the instruments themselves with Regression, "
    "which is valid however weak they are. WildBootstrap also allows for weak instruments in its "
    "adjusted p-values, though the estimates still lean, and so this warning stays."
)
_WEAK = (
    f"The instruments of {{names}} are weak: the first-stage F, or its effective form, is below "
    f"{WEAK_F}. The estimates lean towards least squares, and p-values may be far too small. "
    f"{_REMEDY}"
)
_MANY = (
    "The instruments of {names} are too many for the strength of their first stage. The estimates "
    f"lean towards least squares, and p-values may be far too small. {_REMEDY}"
)


def check_instruments(
    spec: Specification, solvers: list[LeastSquares], estimable: Array
) -> tuple[Array, list[Caution]]:
    """Each hypothesis's first-stage F, which is the least of its terms', and the warnings."""
    f, effective_f, bias = np.full((3, len(estimable)), np.nan)
    idle: dict[str, list[int]] = defaultdict(list)
    for solver in solvers:
        stage_of = cache(partial(first_stage, solver))
        for test, index in zip(spec.tests, solver.design.index, strict=True):
            if not estimable[index].any():
                continue
            stages = [stage_of(term) for term in test.terms]
            f[index] = min(stage.f for stage in stages)
            effective_f[index] = min(stage.effective_f for stage in stages)
            bias[index] = np.max([stage.bias for stage in stages], axis=0)
            if names := idle_instruments(spec, solver):
                idle[listing(names)].extend(index[estimable[index]])
    is_weak = estimable & (np.minimum(f, effective_f) < WEAK_F)
    are_many = estimable & ~is_weak & (bias > LARGE_BIAS)
    cautions = [
        Caution("weak-instruments", message, np.flatnonzero(where).tolist(), unless_permuted=True)
        for message, where in [(_WEAK, is_weak), (_MANY, are_many)]
        if where.any()
    ]
    for listed, positions in idle.items():
        message = (
            f"For {{names}}, the instrument {listed} is constant, or collinear with the controls, "
            "the absorbed effects or other instruments, so only the rest are used. Leave it out."
        )
        cautions.append(Caution("idle-instrument", message, positions))
    return np.where(estimable, f, np.nan), cautions


def idle_instruments(spec: Specification, solver: LeastSquares) -> list[str]:
    """The instruments of which no column is left. It is usual for a category to lose some."""
    assert solver.instruments is not None
    names = [":".join(variable.columns) for variable in spec.excluded_instruments]
    is_kept = solver.instruments[0].any(axis=1)
    used = {name for name, kept in zip(names, is_kept, strict=True) if kept}
    return [name for name in dict.fromkeys(names) if name not in used]
