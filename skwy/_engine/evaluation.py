"""The estimates of a span of draws: by kernels for the built-ins, by refitting for the rest."""

from dataclasses import dataclass, field

import numpy as np

from skwy._engine.family import Family, Member
from skwy._hypotheses.base import Kernel
from skwy._hypotheses.reading import Recorder
from skwy._hypotheses.results import Batch
from skwy._parallel.capture import Caught, capturing
from skwy._parallel.schedule import Schedule
from skwy._resampling.draws import Draws, GaussianEstimates
from skwy.exceptions import DesignError

#: How many estimates a block of draws may hold.
MOST_ESTIMATES = 2**19


@dataclass
class Notes:
    """What the user's code raised and warned of."""

    first_errors: dict[int, str] = field(default_factory=dict)  # by the member's first place
    caught: Caught = field(default_factory=dict)

    def add(self, later: "Notes") -> None:
        self.first_errors = later.first_errors | self.first_errors
        self.caught = later.caught | self.caught


class Evaluator:
    def __init__(self, family: Family, draws: Draws) -> None:
        self.sample, self.draws, self.size = family.sample, draws, family.size
        with np.errstate(all="ignore"):
            self.kernels = [_kernel(member, draws) for member in family.members]
        pairs = zip(family.members, self.kernels, strict=True)
        self.refitted = [member for member, kernel in pairs if kernel is None]
        if self.refitted and type(draws).dataset is Draws.dataset:
            raise DesignError(
                f"{self.refitted[0].title!r} has no residuals for this resampler. Use "
                "StratifiedPermutation."
            )

    def schedule(self) -> Schedule:
        most = min(self.draws.block_size, max(MOST_ESTIMATES // self.size, 1))
        steps = None if self.refitted else self.draws.source.width + 20 * self.size
        return Schedule(self.draws.n_draws, most, steps=steps)

    def __call__(self, span: range) -> tuple[Batch, Notes]:
        notes = Notes()
        refits = iter(self._refit(span, notes) if self.refitted else [])
        block = self.draws.block(span) if any(self.kernels) else np.empty(0)
        with np.errstate(all="ignore"):
            parts = [kernel(block) if kernel else next(refits) for kernel in self.kernels]
        return Batch.joined(parts, axis=1), notes

    def _refit(self, span: range, notes: Notes) -> list[Batch]:
        results = [np.full((len(span), 5, member.reading.size), np.nan) for member in self.refitted]
        jobs = [
            (m, Recorder(m.reading), rows) for m, rows in zip(self.refitted, results, strict=True)
        ]
        last = self.refitted[-1]
        with capturing(notes.caught):
            for draw, data in enumerate(self.draws.datasets(self.sample, span)):
                for member, record, rows in jobs:
                    try:  # each callable gets data of its own, which it may change
                        record(member.call(data if member is last else data.copy()), rows[draw])
                    except MemoryError:
                        raise
                    except Exception as error:
                        rows[draw] = np.nan
                        notes.first_errors.setdefault(
                            member.places.start, f"{type(error).__name__}: {error}"
                        )
        return [
            Batch(*rows.swapaxes(0, 1)[: 4 if m.reading.pvalues is None else 5])
            for m, _, rows in jobs
        ]


def _kernel(member: Member, draws: Draws) -> Kernel | None:
    if member.problem is None:
        return None
    own = draws.about(member.places)
    if not isinstance(own, GaussianEstimates):
        return member.problem.kernel(own)
    value, stderr, _, n_obs = member.reading.batch[:4]
    return lambda block: Batch.of(value + own.deviations(block), stderr, np.inf, n_obs)
