"""The values of metrics and of their covariates, with the gaps in covariates filled.

A missing covariate takes the mean of those present in all arms, so that new users stay in. A ratio
that is missing becomes 0 / 0, which likewise moves no mean.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from skwy._data.column import read_numbers, read_outcome
from skwy._data.sample import Sample
from skwy._data.summed import Columns
from skwy._kernels.arm_sums import Ratio
from skwy._kernels.sums import Summand, by_unit
from skwy._utils.arrays import dot, reciprocal
from skwy._utils.typing import Array

Key = TypeVar("Key")


class MetricValues:
    """Covariates are covariates × metrics × rows: the first of each metric, then the second."""

    def __init__(
        self,
        sample: Sample,
        metrics: list[Columns],
        covariates: list[list[Columns]],
        cell_rows: list[Array],
    ) -> None:
        self.metrics = Ratio(
            *(sample.matrix(list(names), read_outcome) for names in zip(*metrics, strict=True))
        )
        shape = max(map(len, covariates), default=0), len(metrics), sample.n_rows
        has_pairs = any(len(columns) == 2 for each in covariates for columns in each)
        self.x, self.d = np.zeros(shape), np.ones(shape) if has_pairs else None
        for metric, each in enumerate(covariates):
            for j, columns in enumerate(each):
                x, *denominator = (sample.read(name, read_numbers).values for name in columns)
                self.x[j, metric] = x
                if denominator and self.d is not None:
                    is_known = ~np.isnan(x + denominator[0])
                    self.x[j, metric], self.d[j, metric] = np.where(
                        is_known, [x, *denominator], 0.0
                    )
        self.gaps = np.isnan(self.x)
        self.has_gaps = bool(self.gaps.any())
        if self.has_gaps:
            self.x[self.gaps], self.in_an_arm = 0.0, np.zeros(sample.n_rows)
            self.in_an_arm[np.concatenate(cell_rows)] = 1

    def ratios(self, repeats: Array | None = None) -> list[Ratio]:
        """The metrics and then each covariate, for the data or for a draw that repeats rows."""
        x = self.x + self.gaps * self._means(repeats)[..., None] if self.has_gaps else self.x
        return [
            self.metrics,
            *(Ratio(x[j], None if self.d is None else self.d[j]) for j in range(len(x))),
        ]

    # In a draw whose mean of x is larger by δ, the filled covariate is x + δ·gap. That is linear,
    # so its moments follow from those of x and of the gaps.

    def ratios_and_gaps(self) -> list[Ratio]:
        ratios = self.ratios()
        return ratios + [
            x._replace(numerators=1.0 * gap) for x, gap in zip(ratios[1:], self.gaps, strict=True)
        ]

    def summand(self, units_of: Callable[[Array], Array]) -> Summand:
        """The two sums of which δ is the ratio."""
        is_known, rows = ~self.gaps * self.in_an_arm, np.arange(self.x.shape[-1])
        features = np.stack([is_known * (self.x - self._means()[..., None]), is_known])
        return by_unit(units_of(rows), features.reshape(-1, len(rows)))

    def refilled(
        self, moments: dict[Key, Array], shifts: list[Array], sums: Array
    ) -> tuple[dict[Key, Array], list[Array]]:
        """From the moments and shifts of `ratios_and_gaps` to those of each draw's own `ratios`."""
        k, n_metrics, _ = self.x.shape
        deviations, n_known = sums.reshape(len(sums), 2, k, n_metrics).transpose(1, 0, 3, 2)
        delta, j = deviations * reciprocal(n_known), np.arange(k)
        combine = np.tile(np.eye(4 + 2 * k, 4 + 4 * k), (len(sums), n_metrics, 1, 1))
        combine[..., 5 + 2 * j, 5 + 2 * (k + j)] = delta  # each numerator, and that of its gaps
        on_shift = np.pad(delta, [(0, 0), (0, 0), (1, 0)])
        return (
            {key: combine @ each @ combine.mT for key, each in moments.items()},
            [shift[:, : k + 1] + on_shift * shift[:, k:] for shift in shifts],
        )

    def _means(self, repeats: Array | None = None) -> Array:
        weights = self.in_an_arm if repeats is None else self.in_an_arm * repeats
        return dot(self.x, weights) * reciprocal(dot(1.0 - self.gaps, weights))
