"""Run all the draws of a fit, and turn their counts into p-values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from skwy._engine.evaluation import MOST_ESTIMATES, Evaluator
from skwy._engine.failures import Failures
from skwy._engine.family import Family
from skwy._engine.reducers import KeepAll, NullCounts, Reducer, StepDown
from skwy._parallel.capture import Caught
from skwy._parallel.workers import Workers
from skwy._procedures import stepdown
from skwy._procedures.statistics import Estimates, Observed, mean_and_spread
from skwy._resampling.base import Draws
from skwy._utils.arrays import chunks
from skwy._utils.checks import check_size, listing
from skwy._utils.typing import Array
from skwy._utils.warnings import warn

#: Stands for the standard error of 0 of an exact tie, so that its statistic is 0 and not 0/0.
_TIE_STDERR = np.finfo(float).tiny


@dataclass(frozen=True)
class Resampled:
    """The result of a run. It holds none of the data. Hypotheses that were left out are NaN."""

    reducer: StepDown
    counts: NullCounts
    exact: bool
    plus_one: bool

    @property
    def observed(self) -> Observed:
        """With the standard errors and nulls that the draws had to give."""
        return self.reducer.observed

    @property
    def pvalues(self) -> Array:
        """Each hypothesis's own resampled p-value."""
        return self.by_hypothesis(self.pvalues_from(self.counts.marginal[0]))

    @property
    def adjusted_pvalues(self) -> Array:
        """Steps 4 and 5 of algorithm 2.8."""
        raw = self.pvalues_from(self.counts.step_down)
        return stepdown.enforce_monotonicity(raw, self.reducer.order, len(self.observed))

    @property
    def rejection_rates(self) -> Array:
        """The share of draws in which a hypothesis's own p-value is at most alpha."""
        return self.by_hypothesis(self.counts.marginal[1] / max(self.counts.n_draws, 1))

    def critical_value(self, alpha: float) -> float:
        """The score, on the common scale, above which the single-step test rejects."""
        maxima = self.reducer.maxima(self.counts)
        return stepdown.critical_value(maxima, alpha, plus_one=self.plus_one and not self.exact)

    def pvalues_from(self, counts: Array) -> Array:
        n_draws = max(self.counts.n_draws, 1)
        return stepdown.pvalues_from_counts(
            counts, n_draws, plus_one=self.plus_one, exact=self.exact
        )

    def by_hypothesis(self, ordered: Array) -> Array:
        values = np.full((*ordered.shape[:-1], len(self.observed)), np.nan)
        values[..., self.reducer.order] = ordered
        return values


class Run:
    def __init__(self, family: Family, draws: Draws, workers: Workers, max_failures: float) -> None:
        self.family, self.draws, self.workers = family, draws, workers
        self.max_failures = max_failures
        #: What the user's code raised, by the member's first position, and what it warned of.
        self.exceptions: dict[int, str] = {}
        self.caught: Caught = {}

    def reduce(self, reducer: Reducer) -> Any:
        """The one loop over the draws: the sum of what `reducer` makes of each block."""
        total = reducer.zero()

        def add(result: tuple[Any, dict[int, str], Caught]) -> None:
            nonlocal total
            reduced, exceptions, caught = result
            total += reduced
            self.exceptions, self.caught = exceptions | self.exceptions, caught | self.caught

        evaluator = Evaluator(self.family, self.draws, reducer)
        self.workers.run(evaluator, evaluator.schedule(), add)
        return total

    def count(self, observed: Observed, *, plus_one: bool, **options: Any) -> Resampled:
        """Count the draws against the data. `options` are those of `StepDown`."""

        def step_down(observed: Observed, active: Array, centre: Array) -> StepDown:
            return StepDown(observed, active, centre, self.draws, **options)

        if options["keep"]:
            self._check_size()
        if observed.needs_draws[observed.estimable].any():
            reducer, counts = self._count_kept(observed, step_down)
        else:
            reducer, counts = self._count_as_they_come(observed, step_down)
        counts.failed[~reducer.observed.estimable] = self.draws.n_draws
        return Resampled(reducer, counts, self.draws.source.exact, plus_one)

    def keep_all(self) -> Estimates:
        """The estimates of every draw, failed or not."""
        self._check_size()
        return Estimates.concatenate(self.reduce(KeepAll()), axis=0)

    def without_failures(
        self, estimates: Estimates, failed: Array, estimable: Array
    ) -> tuple[Estimates, Array]:
        """The draws that count, and the hypotheses that remain. `failed` is draws × hypotheses."""
        failures = self._failures(failed.sum(axis=0))
        active = failures.survivors(estimable)
        valid = ~failed[:, active].any(axis=1)
        failures.report(estimable, active, int(valid.sum()))
        return estimates.map(lambda field: field[valid]), active

    def _count_as_they_come(
        self, observed: Observed, step_down: Callable[..., StepDown]
    ) -> tuple[StepDown, NullCounts]:
        estimable, centre = observed.estimable, self._centre(observed)
        reducer = step_down(observed, estimable, centre)
        counts = self.reduce(reducer) if estimable.any() else reducer.zero()
        if counts.failed[estimable].any():
            failures = self._failures(counts.failed)
            active = failures.survivors(estimable)
            if (active != estimable).any():  # the same draws again, since only counts were kept
                reducer = step_down(observed, active, centre)
                counts = self.reduce(reducer)
            failures.report(estimable, active, counts.n_draws)
        return reducer, counts

    def _count_kept(
        self, observed: Observed, step_down: Callable[..., StepDown]
    ) -> tuple[StepDown, NullCounts]:
        """For hypotheses whose standard error or null comes from the draws."""
        estimates, centre = self.keep_all(), np.nan_to_num(self._centre(observed))
        t = estimates.studentize(
            centre, observed.has_stderr, allow_zero_stderr=self.draws.imposes_null
        )
        estimates, active = self.without_failures(estimates, np.isnan(t), observed.estimable)
        observed, estimates, centre = self._studentize_by_draws(observed, estimates, active)
        if (is_constant := active & ~observed.estimable).any():
            warn(
                "constant-draws",
                f"{listing(self.family.names[is_constant], 30)} do not vary over the draws (a "
                "constant estimate), so they are NaN and do not count in the family.",
                self.family.names[is_constant],
            )
        reducer = step_down(observed, active & observed.estimable, centre)
        counts = reducer.zero()
        if len(reducer.order):
            for block in chunks(len(estimates.value), MOST_ESTIMATES // len(active)):
                counts += reducer(estimates.map(itemgetter(block)))
        return reducer, replace(counts, failed=np.isnan(t).sum(axis=0))

    def _studentize_by_draws(
        self, observed: Observed, estimates: Estimates, active: Array
    ) -> tuple[Observed, Estimates, Array]:
        """The draws' spread as a missing standard error, and their mean as a missing null.

        Gives the completed data and draws, and the draws' centre.
        """
        draws, values = self.draws, estimates.value
        if draws.imposes_null and not draws.source.exact:
            # The data are one more null draw, and leaving them out would make the test inexact.
            values = np.vstack([observed.value, values])
        mean, spread = mean_and_spread(np.where(active, values, 0.0))
        null = np.where(np.isnan(observed.null) & active, mean, observed.null)
        can_tie = self.family.repeat([info.can_tie for info in self.family.infos])
        spread = np.where(
            spread > 0, spread, np.where(can_tie & (observed.value == null), _TIE_STDERR, np.nan)
        )
        lacking = active & ~observed.has_stderr

        def completed(given: Estimates, stderr: Array) -> Estimates:
            df = np.where(lacking, np.inf, given.df)
            return given._replace(stderr=np.where(lacking, stderr, given.stderr), df=df)

        of_data = completed(observed.estimates, spread * draws.deviation_scale)
        observed = replace(
            observed, estimates=of_data, null=null, has_stderr=observed.has_stderr | active
        )
        # Draws are centred at their own mean, but the bias of subsamples is part of what they show.
        centre = np.where(lacking & (not draws.are_subsamples), mean, observed.value)
        estimates = completed(estimates, spread * draws.statistic_scale)  # which counting undoes
        return observed, estimates, null if draws.imposes_null else centre

    def _centre(self, observed: Observed) -> Array:
        """Draws vary about the null if they impose it, and else about the observed estimates."""
        return observed.null if self.draws.imposes_null else observed.value

    def _failures(self, counts: Array) -> Failures:
        return Failures(self.family, self.draws, self.max_failures, counts, self.exceptions)

    def _check_size(self) -> None:
        remedy = "Lower n_resamples, or test fewer hypotheses."
        check_size(self.draws.n_draws * self.family.size, "Keeping the draws", remedy)
