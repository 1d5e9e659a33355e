"""Run all the draws: counting them as they come, or keeping their estimates."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from skwy._engine.evaluation import MOST_ESTIMATES, Evaluator, Notes
from skwy._engine.failures import Failures
from skwy._engine.family import Family
from skwy._engine.findings import Findings, studentised
from skwy._engine.scoring import Rule, Scorer
from skwy._engine.stand_ins import supply
from skwy._engine.tally import Counter, EstimatingTask, ProjectingTask, Tally
from skwy._hypotheses.results import Batch
from skwy._parallel.workers import Workers
from skwy._resampling.draws import Draws
from skwy._utils.arrays import chunks
from skwy._utils.checks import check_size, listing
from skwy._utils.typing import Array
from skwy._utils.warnings import warn


class Counted(NamedTuple):
    findings: Findings  # with what the draws had to supply
    tally: Tally
    scorer: Scorer | None  # None if no hypothesis is left

    @property
    def order(self) -> Array:
        """The hypotheses that were adjusted, most extreme first."""
        return self.scorer.order if self.scorer else np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Run:
    family: Family
    draws: Draws
    workers: Workers
    max_failures: float

    def count(self, findings: Findings, rule: Rule, *, keep: bool) -> Counted:
        live = findings.estimable
        if not live.any():
            return Counted(findings, Tally.empty(len(live), 0), None)
        if not findings.settled[live].all():
            return self._count_kept(findings, rule, keep)
        if keep:
            self._check_size()
        counted = self._stream(findings, live, rule, keep)
        failures = self._failures(counted.tally.failed, counted.tally.notes)
        active = failures.survivors(live)
        if (active != live).any():  # the same draws again, since only their counts were kept
            counted = self._stream(findings, active, rule, keep)
        failures.report(live, active, counted.tally.n_valid)
        return counted

    def collect(self, findings: Findings) -> tuple[Batch, Array, Array]:
        """The draws that count, the hypotheses that are left, and how often each failed."""
        batch, notes = self.estimates()
        centre, live = np.nan_to_num(self._centre(findings)), findings.estimable
        failed = np.isnan(
            studentised(batch, centre, findings.scaled, allow_exact=self.draws.imposes_null)
        )
        failures = self._failures(failed.sum(axis=0), notes)
        active = failures.survivors(live)
        valid = ~failed[:, active].any(axis=1)
        failures.report(live, active, int(valid.sum()))
        return batch.map(lambda values: values[valid]), active, failures.counts

    def estimates(self) -> tuple[Batch, Notes]:
        """Those of every draw, failed or not."""
        self._check_size()
        results: list[tuple[Batch, Notes]] = []
        self.workers.run(self._evaluator, self._evaluator.schedule(), results.append)
        batch, notes = Batch.joined([part for part, _ in results], axis=0), Notes()
        for _, later in results:
            notes.add(later)
        return batch, notes

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.family, self.draws)

    def _stream(self, findings: Findings, active: Array, rule: Rule, keep: bool) -> Counted:
        scorer = Scorer(findings, active, rule)
        task = self._task(Counter(findings, scorer, self._centre(findings), self.draws, keep))
        total = Tally.empty(len(active), len(scorer.order))
        self.workers.run(task, task.schedule(), total.add)
        return Counted(findings, total, scorer)

    def _task(self, counter: Counter) -> EstimatingTask | ProjectingTask:
        first, *others = self.family.members
        if first.problem and not others and counter.scorer.are_alike and not counter.keep:
            projection = first.problem.projection(self.draws)
            if projection is not None:
                return ProjectingTask(self.family, counter, projection)
        return EstimatingTask(self._evaluator, counter)

    def _count_kept(self, findings: Findings, rule: Rule, keep: bool) -> Counted:
        """For hypotheses whose standard error or null comes from the draws."""
        batch, active, failed = self.collect(findings)
        can_tie = self.family.each(lambda reading: reading.traits.can_tie)
        findings, batch, centre = supply(findings, batch, self.draws, active, can_tie)
        flat, active = active & ~findings.estimable, active & findings.estimable
        if flat.any():
            warn(
                "constant-draws",
                f"{listing(self.family.names[flat], 30)} do not vary over the draws (a constant "
                "estimate), so they are NaN and do not count in the family.",
            )
        total = Tally.empty(len(active), int(active.sum()))
        if not active.any():
            return Counted(findings, replace(total, failed=failed), None)
        counter = Counter(findings, Scorer(findings, active, rule), centre, self.draws, keep)
        for rows in chunks(len(batch.value), MOST_ESTIMATES // len(active)):
            total.add(counter(batch.map(itemgetter(rows))))
        return Counted(findings, replace(total, failed=failed), counter.scorer)

    def _centre(self, findings: Findings) -> Array:
        return findings.null if self.draws.imposes_null else findings.value

    def _failures(self, counts: Array, notes: Notes) -> Failures:
        self.family.caught = notes.caught | self.family.caught
        return Failures(self.family, self.draws, self.max_failures, counts, notes)

    def _check_size(self) -> None:
        check_size(
            self.draws.n_draws * self.family.size,
            "Keeping the draws",
            "Lower n_resamples, or test fewer hypotheses.",
        )
