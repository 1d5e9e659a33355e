"""What a fitted adjuster keeps for its tables, intervals and plots. It holds none of the data."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from skwy._engine.family import Family
from skwy._engine.findings import Findings
from skwy._engine.run import Counted
from skwy._engine.scoring import Extremes, Scorer
from skwy._procedures.stepdown import Counts, critical_extreme, pvalues_from
from skwy._resampling.draws import Draws
from skwy._utils.typing import Array


@dataclass(frozen=True)
class Resampled:
    """Arrays have an entry for each hypothesis, with NaN where it was not adjusted."""

    n_draws: int
    exact: bool
    imposes_null: bool
    plus_one: bool
    order: Array
    counts: Counts
    failed: Array
    n_obs: Array  # least, mean and greatest × hypotheses
    blocks: list[Extremes]
    scorer: Scorer | None

    @classmethod
    def of(cls, counted: Counted, draws: Draws, plus_one: bool) -> "Resampled":
        tally, order = counted.tally, counted.order
        counts, n_obs = (np.full((n, len(tally.failed)), np.nan) for n in (len(tally.counts), 3))
        counts[:, order] = tally.counts
        n_obs[:, order] = tally.n_obs[:, order] / [[1], [max(tally.n_valid, 1)], [1]]
        failed = np.where(counted.findings.estimable, tally.failed, draws.n_draws)
        return cls(
            tally.n_valid,
            draws.source.exact,
            draws.imposes_null,
            plus_one,
            order,
            Counts(*counts),
            failed,
            n_obs,
            tally.extremes,
            counted.scorer,
        )

    @property
    def pvalues(self) -> Array:
        return self.pvalues_from(self.counts.own)

    @property
    def rejection_rates(self) -> Array:
        return self.counts.nominal / max(self.n_draws, 1)

    @property
    def extremes(self) -> Array:
        """The largest score of each draw, on the common scale."""
        if self.scorer is None:
            return np.empty(0)
        return np.concatenate([self.scorer.on_common_scale(block) for block in self.blocks])

    def critical(self, alpha: float) -> float:
        """The extreme above which the single-step test rejects."""
        return critical_extreme(self.extremes, alpha, plus_one=self.plus_one and not self.exact)

    def pvalues_from(self, counts: Array) -> Array:
        return pvalues_from(counts, max(self.n_draws, 1), plus_one=self.plus_one, exact=self.exact)


@dataclass(frozen=True)
class Outcome:
    findings: Findings
    resampled: Resampled | None
    alpha: float
    #: The outcome, term and subgroup of each hypothesis, where some hypothesis has one.
    descriptions: dict[str, list]
    #: The rejected hypotheses' columns of X. None if no hypothesis is about any.
    support: Array | None


def descriptions(family: Family) -> dict[str, list]:
    labels, names = family.labels(), ("outcome", "term", "subgroup")
    parts = {name: list(map(attrgetter(name), labels)) for name in names}
    return {name: values for name, values in parts.items() if values.count(None) < len(values)}


def support(family: Family, rejected: Array) -> Array | None:
    labels, features = family.labels(), family.sample.X.names
    known = set(features)
    if known.isdisjoint(family.names) and all(known.isdisjoint(label.columns) for label in labels):
        return None
    selected = {
        name for i in np.flatnonzero(rejected) for name in (family.names[i], *labels[i].columns)
    }
    return np.array([name in selected for name in features], dtype=bool)
