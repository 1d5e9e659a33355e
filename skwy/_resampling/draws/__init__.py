"""The kinds of draw.

A kind gives a span of draws in two forms: `block`, one array for the built-ins' kernels, and
`datasets`, plain data for any callable.
"""

from skwy._resampling.draws.base import Draws, UserDraws
from skwy._resampling.draws.errors import (
    ErrorDraws,
    GaussianEstimates,
    Multipliers,
    NormalErrors,
    PermutedErrors,
    ResampledErrors,
    SignFlips,
)
from skwy._resampling.draws.reassignments import Assignments, Permutations, Reassignments
from skwy._resampling.draws.rows import Jackknife, RowDraws

__all__ = [
    "Assignments",
    "Draws",
    "ErrorDraws",
    "GaussianEstimates",
    "Jackknife",
    "Multipliers",
    "NormalErrors",
    "Permutations",
    "PermutedErrors",
    "Reassignments",
    "ResampledErrors",
    "RowDraws",
    "SignFlips",
    "UserDraws",
]
