"""What a simulated share should be, and how far chance may take it from there."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

#: A figure may miss by this many standard errors, or by as much in exact binomial terms.
SIGMAS = 3.5
PUBLISHED_RUNS = 2000


@dataclass(frozen=True)
class Near:
    """A share that is known from theory."""

    share: float
    wording = "near"

    def __str__(self):
        return f"{self.wording} {self.share:.3f}"

    def bounds(self, n_runs):
        counts = stats.binom.ppf(stats.norm.cdf([-SIGMAS, SIGMAS]), n_runs, self.share)
        return counts / n_runs

    def is_met(self, measured, n_runs):
        lower, upper = self.bounds(n_runs)
        return lower <= measured <= upper


class AtMost(Near):
    wording = "at most"

    def bounds(self, n_runs):
        return 0.0, super().bounds(n_runs)[1]


class AtLeast(Near):
    wording = "at least"

    def bounds(self, n_runs):
        return super().bounds(n_runs)[0], 1.0


class Published(Near):
    """A share from another simulation, which has an error of its own."""

    wording = "published"

    def bounds(self, n_runs):
        variance = self.share * (1 - self.share) * (1 / n_runs + 1 / PUBLISHED_RUNS)
        return self.share + SIGMAS * np.sqrt(variance) * np.array([-1, 1])
