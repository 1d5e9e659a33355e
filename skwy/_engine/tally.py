"""What is kept of a block of draws, and the tasks that make it."""

from dataclasses import dataclass, field

import numpy as np

from skwy._engine.evaluation import Evaluator, Notes
from skwy._engine.family import Family
from skwy._engine.findings import Findings, studentised
from skwy._engine.scoring import Extremes, Scorer
from skwy._hypotheses.projection import Projection
from skwy._hypotheses.results import Batch
from skwy._parallel.schedule import Schedule
from skwy._procedures.stepdown import Counts
from skwy._resampling.draws import Draws
from skwy._utils.typing import Array


@dataclass
class Tally:
    """Whole numbers, so that the total does not depend on how the draws were split."""

    counts: Array  # the fields of Counts × active hypotheses, in the scorer's order
    n_valid: int
    failed: Array
    n_obs: Array  # least, total and greatest × hypotheses
    extremes: list[Extremes]
    statistics: list[Array] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)

    @classmethod
    def empty(cls, size: int, n_active: int) -> "Tally":
        n_obs = np.array([[np.inf], [0.0], [-np.inf]]).repeat(size, axis=1)
        return cls(
            np.zeros((len(Counts._fields), n_active), int), 0, np.zeros(size, int), n_obs, []
        )

    def add(self, later: "Tally") -> None:
        self.counts += later.counts
        self.n_valid += later.n_valid
        self.failed += later.failed
        for combine, own, other in zip(
            [np.minimum, np.add, np.maximum], self.n_obs, later.n_obs, strict=True
        ):
            combine(own, other, out=own)
        self.extremes += later.extremes
        self.statistics += later.statistics
        self.notes.add(later.notes)


@dataclass(frozen=True)
class Counter:
    """Turns a batch of estimates into a tally."""

    findings: Findings
    scorer: Scorer
    centre: Array
    draws: Draws
    keep: bool

    def __call__(self, batch: Batch) -> Tally:
        statistic = studentised(
            batch, self.centre, self.findings.scaled, allow_exact=self.draws.imposes_null
        )
        order, failed = self.scorer.order, np.isnan(statistic)
        tally = Tally.empty(statistic.shape[1], len(order))
        if failed.any():
            tally.failed, valid = failed.sum(axis=0), ~failed[:, order].any(axis=1)
            statistic, batch = statistic[valid], batch.map(lambda values: values[valid])
        tally.n_valid = len(statistic)
        if not tally.n_valid:
            return tally
        statistic *= self.draws.statistic_scale
        counts, extremes = self.scorer.count(statistic, batch.df)
        tally.counts, tally.extremes = np.array(counts), [extremes]
        tally.n_obs = np.array(
            [batch.n_obs.min(axis=0), batch.n_obs.sum(axis=0), batch.n_obs.max(axis=0)]
        )
        if self.keep:
            tally.statistics = [self.findings.shown(batch, statistic)]
        return tally


@dataclass(frozen=True)
class EstimatingTask:
    evaluator: Evaluator
    counter: Counter

    def schedule(self) -> Schedule:
        return self.evaluator.schedule()

    def __call__(self, span: range) -> Tally:
        batch, notes = self.evaluator(span)
        tally = self.counter(batch)
        tally.notes = notes
        return tally


class ProjectingTask:
    """Forms no estimates: it counts each tile of one matrix product while that is in cache."""

    def __init__(self, family: Family, counter: Counter, projection: Projection) -> None:
        self.family, self.counter, self.projection = family, counter, projection
        self.draws = counter.draws
        self.marks = counter.scorer.projected_marks(projection)

    def schedule(self) -> Schedule:
        n_rows, size = self.family.sample.n_rows, self.family.size
        return Schedule(
            self.draws.n_draws,
            self.draws.block_size,
            steps=n_rows + size + self.projection.outcomes.size // 64,
        )

    def __call__(self, span: range) -> Tally:
        terms = self.projection.terms(self.draws.block(span))
        if terms is None:
            return EstimatingTask(Evaluator(self.family, self.draws), self.counter)(span)
        counts, extremes = self.counter.scorer.count_projected(self.projection, terms, self.marks)
        n_obs = self.counter.findings.batch.n_obs * np.array([[1], [len(span)], [1]])
        return Tally(
            np.array(counts), len(span), np.zeros(self.family.size, int), n_obs, [extremes]
        )
