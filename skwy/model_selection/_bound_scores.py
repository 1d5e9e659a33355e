"""Differences from a baseline in one of the known metrics, on one test set.

A *unit* is what is independent: a cluster if there are clusters, and else a row.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skwy._data.sample import Sample
from skwy._hypotheses.base import BoundHypothesis
from skwy._hypotheses.info import Caution, HypothesisInfo
from skwy._kernels.error_shape import effective_units
from skwy._kernels.influence import Influence
from skwy._kernels.sums import Kernel
from skwy._procedures.distributions import StudentT
from skwy._procedures.statistics import Estimates, Observed
from skwy._resampling.base import Draws
from skwy._resampling.rows import RowDraws
from skwy._utils.arrays import CACHE, chunks
from skwy._utils.typing import Array
from skwy.model_selection._metrics import Measured, Metric, observed_value

#: A difference or a standard error below this share of the two scores is rounding.
_ROUNDING = 1e-12
#: With ν units, z is about Student's t on ν − 1 degrees of freedom. Below this many, five tests at
#: Bonferroni's level for 5% reject about twice as often as that, or more.
_FEW_UNITS = 20
#: With fewer discordant units, z is far from the exact sign test: 4 to 0 gives 0.04, not 0.125.
_FEW_DISCORDANT = 10
#: A smaller |z| misleads no one, since even a one-sided test at 5% needs 1.64.
_NOTABLE_Z = 1.5


class BoundScores(BoundHypothesis):
    """`predictions` has the name and the column of the baseline, and then of each model.

    The standard errors come from the influence values, and stand by for where no rows are drawn. A
    bootstrap divides by the spread of its draws, since a draw in which two models happen to agree
    would have a standard error of 0.
    """

    def __init__(
        self,
        metric: Metric,
        sample: Sample,
        predictions: list[tuple[str, Array]],
        info: HypothesisInfo,
        *,
        null: Array,
        side: Array,
    ) -> None:
        self.metric, self.null, self.side, self._info = metric, null, side, info
        self.n_rows, self.clusters = sample.n_rows, sample.clusters
        self.predictions = [column for _, column in predictions]
        self.measured = [_measure(metric, sample, *named) for named in predictions]
        scores = np.array([observed_value(one, self.n_rows) for one in self.measured])
        self.rounding = _ROUNDING * np.maximum(np.abs(scores[1:]), np.abs(scores[0]))
        differences = scores[1:] - scores[0]
        self.differences = np.where(np.abs(differences) <= self.rounding, 0.0, differences)

    @cached_property
    def observed(self) -> Observed:
        stderr, df = self._stderr(self._influence), np.inf
        if self.clusters or self.metric.is_mean:  # as in a paired t test; DeLong's is a z test
            df = (self.clusters.size if self.clusters else self.n_rows) - 1
        # A tie gets the least standard error that there is, so that its statistic is 0, not 0/0.
        is_tie = (stderr == 0) & (self.null == 0)
        stderr[is_tie] = np.finfo(float).tiny
        value = np.where(stderr > 0, self.differences, np.nan)
        estimates = Estimates.of(value[None], stderr, float(df), float(self.n_rows))
        observed = Observed.of(estimates, StudentT(self.side), self.null, has_stderr=False)
        return replace(observed, bare_pvalue=np.where(is_tie, 1.0, np.nan))

    @cached_property
    def info(self) -> HypothesisInfo:
        reasons = {
            i: "y lacks a class" if np.isnan(self.differences[i]) else "tied on every row"
            for i in np.flatnonzero(np.isnan(self.observed.value)).tolist()
        }
        return replace(
            self._info,
            reasons=reasons,
            cautions=self._cautions(),
            uses_clusters=self.clusters is not None,
        )

    def kernel(self, draws: Draws) -> Kernel | None:
        if not isinstance(draws, RowDraws):
            return None

        def differences(block: Array) -> Estimates:
            scores, n_obs = np.empty((len(block), len(self.measured))), np.empty((len(block), 1))
            for part in chunks(len(block), 4 * CACHE // self.n_rows):  # counts are not floats
                counts = block[part]
                if draws.clusters:
                    counts = counts.take(draws.clusters.codes, axis=1)
                scores[part] = np.transpose([one.values(counts) for one in self.measured])
                n_obs[part, 0] = counts.sum(axis=1, dtype=np.int32)
            drawn = scores[:, 1:] - scores[:, :1]
            is_unchanged = np.abs(drawn - self.differences) <= self.rounding
            value = np.where(is_unchanged, self.differences, drawn)
            return Estimates.of(value, np.nan, np.inf, n_obs)

        return differences

    def influence(self) -> list[Influence]:
        return [Influence(np.arange(len(self.null)), np.arange(self.n_rows), [self._influence])]

    @cached_property
    def _influence(self) -> Array:
        """Models × rows: each model's influence values less the baseline's.

        A model that is worse by the same amount d on every row has none. It gets d·wᵢ instead, for
        the rows' weights w: the influence about a null of 0, as in McNemar's test, where m rows
        that all point one way give z = √m.
        """
        by_model = np.array([one.influence() for one in self.measured])
        influence = by_model[1:] - by_model[0]
        if self.clusters:  # G/(G − 1) takes the place of n/(n − 1)
            n, n_clusters = self.n_rows, self.clusters.size
            influence *= np.sqrt(n_clusters / max(n_clusters - 1, 1) * (n - 1) / n)
        is_constant = self._stderr(influence) <= self.rounding
        weights = np.maximum(self._weights[1:], self._weights[0])
        influence[is_constant] = (self.differences[:, None] * weights)[is_constant]
        return influence

    @cached_property
    def _weights(self) -> Array:
        return np.array([one.weights() for one in self.measured])

    def _unit_totals(self, values: Array) -> Array:
        return self.clusters.sum(values) if self.clusters else values

    def _stderr(self, influence: Array) -> Array:
        return np.linalg.norm(self._unit_totals(influence), axis=1)

    def _cautions(self) -> list[Caution]:
        """Where too few units carry a difference for it to be near normal."""
        varies = self._stderr(self._influence) > 0
        # A model that never predicts the positive class has no weights for its precision.
        n_units = _n_units(self._unit_totals(self._weights**2))
        are_few = (n_units > 0) & (n_units.round() < _FEW_UNITS)
        on_few = varies & (are_few[1:] | are_few[0])

        z = (self.observed.value - self.null) / self.observed.estimates.stderr[0]
        differ_on_few = (
            ~on_few & (np.abs(z) > _NOTABLE_Z) & (self._n_discordant() < _FEW_DISCORDANT)
        )

        units = "clusters" if self.clusters else "rows"
        cautions = [
            Caution(
                "few-scored-units",
                f"The scores of {{names}} rest on fewer than about {_FEW_UNITS} {units}, as "
                "happens where a class is rare or seldom predicted. So their p-values may be too "
                f"small, and their intervals too short. Test on more such {units}.",
                np.flatnonzero(on_few).tolist(),
            ),
            Caution(
                "few-discordant",
                f"The predictions of {{names}} differ from the baseline's on fewer than about "
                f"{_FEW_DISCORDANT} {units} that count, so their p-values may be too small. Test "
                f"on more {units}, or for an exact test of accuracy or a loss, give the rows' "
                "differences to Mean with SignFlip.",
                np.flatnonzero(differ_on_few).tolist(),
            ),
        ]
        return [caution for caution in cautions if caution.positions]

    def _n_discordant(self) -> Array:
        """On how many units each model differs from the baseline in a way that the metric sees."""
        baseline, *models = (column.reshape(self.n_rows, -1) for column in self.predictions)
        differs = [
            (model != baseline).any(axis=1)
            if model.shape == baseline.shape
            else [True] * len(model)
            for model in models
        ]
        n_discordant = np.count_nonzero(self._unit_totals(np.array(differs, dtype=int)), axis=1)
        if self.metric.response != "labels":
            return n_discordant
        # Labels may differ to no effect: on a negative row for recall, or where both are wrong.
        return np.minimum(n_discordant, _n_units(self._influence**2).round())


def _measure(metric: Metric, sample: Sample, name: str, predictions: Array) -> Measured:
    assert sample.y is not None
    try:
        return metric.of(sample.y.data, predictions)
    except ValueError as error:
        raise ValueError(f"The predictions {name!r} cannot be scored. {error}") from error


def _n_units(squares: Array) -> Array:
    """The effective number of units, from each row of their squared weights."""
    return effective_units(squares.sum(axis=1), (squares**2).sum(axis=1))
