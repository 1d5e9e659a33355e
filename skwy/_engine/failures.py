"""What becomes of hypotheses and draws that fail."""

from dataclasses import dataclass

import numpy as np

from skwy._engine.evaluation import Notes
from skwy._engine.family import Family
from skwy._resampling.draws import Draws
from skwy._utils.checks import listing
from skwy._utils.typing import Array
from skwy._utils.warnings import warn
from skwy.exceptions import ResamplingError


@dataclass(frozen=True)
class Failures:
    family: Family
    draws: Draws
    max_share: float
    counts: Array  # of failed draws, for each hypothesis
    notes: Notes

    def survivors(self, live: Array) -> Array:
        """The hypotheses that fail seldom enough to be adjusted."""
        culprits = live & self._too_many(self.counts)
        if culprits.any() and (culprits == live).all():
            raise self._error("Every hypothesis fails", culprits)
        return live & ~culprits

    def report(self, live: Array, active: Array, n_valid: int) -> None:
        """Warn of what was left out, or refuse if that is too much."""
        dropped, n_draws = self.draws.n_draws - n_valid, self.draws.n_draws
        if self._too_many(np.array(dropped)):
            subject = f"Together, with {dropped:,} failed draws, the hypotheses fail"
            raise self._error(subject, active & (self.counts > 0))
        if (live & ~active).any():
            warn(
                "failed-hypothesis",
                f"Some hypotheses fail in more than {self.max_share:.0%} of the {n_draws:,} draws, "
                "so they are NaN, and the others are adjusted without them: "
                f"{self._describe(live & ~active)}.",
            )
        if dropped:
            warn(
                "dropped-draws",
                f"{dropped:,} of the {n_draws:,} draws were dropped for all hypotheses, because "
                f"some failed in them: {self._describe(active & (self.counts > 0))}.",
            )

    def _too_many(self, counts: Array) -> Array:
        return (counts / self.draws.n_draws > self.max_share) | (counts == self.draws.n_draws)

    def _error(self, subject: str, culprits: Array) -> ResamplingError:
        message = (
            f"{subject} in more than max_failures={self.max_share:g} of the {self.draws.n_draws:,} "
            f"draws: {self._describe(culprits)}."
        )
        if not self.draws.imposes_null:
            message += (
                " With a small arm or a rare event, use a permutation (StratifiedPermutation)."
            )
        return ResamplingError(message)

    def _describe(self, culprits: Array) -> str:
        """The worst few with their causes, and the names of the rest."""
        names, places = self.family.names, np.flatnonzero(culprits)
        worst, rest = np.split(places[np.argsort(-self.counts[places], kind="stable")], [5])
        text = ", ".join(
            f"{names[i]!r} ({self.counts[i]:,} failed; {self._cause(i)})" for i in worst
        )
        return f"{text}, and also {listing(names[rest], 25)}" if len(rest) else text

    def _cause(self, place: int) -> str:
        member = next(member for member in self.family.members if place < member.places.stop)
        usual = "not estimable" + ("" if self.draws.imposes_null else ", or a standard error of 0")
        return self.notes.first_errors.get(member.places.start, usual)
