"""Features as the outcomes of regressions on the target, for draws that are not permutations."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from skwy._data.table import SparseTable
from skwy._hypotheses.base import BoundHypothesis, Composite
from skwy._hypotheses.features.target import Target
from skwy._hypotheses.linear.bound import BoundRegression
from skwy._hypotheses.linear.specification import Specification
from skwy._kernels.sums import Kernel
from skwy._procedures.statistics import Estimates, Observed
from skwy._resampling.base import Draws
from skwy._utils.arrays import chunks
from skwy._utils.typing import Array
from skwy.exceptions import DesignError

#: How many values of a sparse X are made dense at a time.
CHUNK = 2**20


def regressions(target: Target, features: list[str], null: Array, cov: str) -> BoundHypothesis:
    def bind(some: slice) -> BoundHypothesis:
        spec = Specification(
            target.sample,
            regressors=[target.name],
            outcomes=features[some],
            controls=target.controls,
            cov=cov,
            null=null[some],
            jointly=True,
        )
        return BoundRegression(spec)

    parts = list(chunks(len(features), CHUNK // target.sample.n_rows))
    if not isinstance(target.sample.X, SparseTable) or len(parts) == 1:
        return bind(slice(None))
    index = np.arange(len(features))
    return Composite([(index[chunk], _Transient(partial(bind, chunk))) for chunk in parts])


class _Transient(BoundHypothesis):
    """A hypothesis that is bound again whenever it is needed, so that it holds no memory."""

    def __init__(self, make: Callable[[], BoundHypothesis]) -> None:
        self.make = make

    @cached_property
    def observed(self) -> Observed:
        return self.make().observed

    def kernel(self, draws: Draws) -> Kernel | None:
        def evaluate(block: Array) -> Estimates | None:
            kernel = self.make().kernel(draws)
            return kernel(block) if kernel else None

        return self.make().kernel(draws) and evaluate

    def _lacking(self, what: str) -> DesignError:
        return DesignError(
            f"The {what} of a large sparse X would be dense. Use StratifiedPermutation or "
            "FreedmanLane."
        )
