"""The observed results of a family, and how estimates become statistics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skwy._hypotheses.results import Batch
from skwy._procedures.laws import STUDENT, SURPRISE, Laws
from skwy._utils.typing import Array


def studentised(batch: Batch, centre: Array, scaled: Array, *, allow_exact: bool) -> Array:
    """(value - centre) / stderr, with NaN for a failure. Where not `scaled`, the stderr is 1."""
    stderr = batch.stderr if scaled.all() else np.where(scaled, batch.stderr, 1.0)
    with np.errstate(all="ignore"):
        statistic = (batch.value - centre) / stderr
    doubtful = ~(np.isfinite(statistic) & (stderr > 0) & (stderr < np.inf) & (batch.df > 0))
    if doubtful.any():
        # A standard error of 0 with a real difference is extreme. All else here is a failure.
        differs = np.abs(batch.value - centre) > 1e-13 * np.abs(centre)
        extreme = allow_exact & (stderr == 0) & differs & np.isfinite(batch.value) & (batch.df > 0)
        statistic[doubtful & ~extreme] = np.nan
    return statistic


@dataclass(frozen=True)
class Findings:
    """Each array has an entry for each hypothesis."""

    batch: Batch  # of one draw
    laws: Laws
    null: Array  # NaN until the draws give it
    scaled: Array  # whether there is a standard error yet
    given_pvalues: Array  # NaN but for bare p-values

    @property
    def value(self) -> Array:
        return self.batch.value[0]

    @property
    def df(self) -> Array:
        return self.batch.df[0]

    @cached_property
    def _rough_statistic(self) -> Array:
        return studentised(self.batch, np.nan_to_num(self.null), self.scaled, allow_exact=True)[0]

    @property
    def estimable(self) -> Array:
        return ~np.isnan(self._rough_statistic)

    @property
    def settled(self) -> Array:
        """Whether a hypothesis has a test without the help of draws."""
        return self.scaled & ~np.isnan(self.null)

    @property
    def statistic(self) -> Array:
        return np.where(self.settled, self._rough_statistic, np.nan)

    @cached_property
    def surprise(self) -> Array:
        return self.laws.surprise(self.laws.score(self.statistic), self.df)

    @property
    def pvalue(self) -> Array:
        return np.where(self.laws.df_num == SURPRISE, self.given_pvalues, np.exp(-self.surprise))

    @property
    def estimate(self) -> Array:
        return self._where_estimated(self.value)

    @property
    def stderr(self) -> Array:
        return self._where_estimated(self.batch.stderr[0])

    def common_score(self, by_pvalue: bool) -> Array:
        """The scores by which min-p, or else max-t, compares the hypotheses."""
        return (
            self.surprise if by_pvalue else self.laws.as_t(self.laws.score(self.statistic), self.df)
        )

    def shown(self, batch: Batch, statistic: Array) -> Array:
        """The statistics as they are reported."""
        if batch.shown is None:
            return statistic
        return np.where(
            (self.laws.df_num == SURPRISE) & ~np.isnan(statistic), batch.shown, statistic
        )

    def without_stderrs(self) -> "Findings":
        """The same estimates, with the spread of the draws to stand in for their errors."""
        student = self.laws.df_num == STUDENT
        batch = self.batch._replace(value=np.where(self.estimable, self.batch.value, np.nan))
        return replace(self, batch=batch, scaled=self.scaled & ~student)

    def _where_estimated(self, values: Array) -> Array:
        return np.where((self.laws.df_num == STUDENT) & self.estimable, values, np.nan)
