"""Count draws against the data, on the cheapest scale that orders them rightly."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skwy._engine.findings import Findings
from skwy._hypotheses.projection import Projection
from skwy._procedures import stepdown
from skwy._procedures.stepdown import Counts, Marks
from skwy._utils.typing import Array

#: "Far" is this many times below Bonferroni's level.
FAR = 10


class Rule(NamedTuple):
    alpha: float
    stepdown: bool
    by_pvalue: bool  # min-p; else max-t


class Extremes(NamedTuple):
    """The largest score of each draw. Few users ask for them, so they are converted on demand."""

    values: Array
    are_common: bool  # whether they are on the common scale yet
    n_far: int  # how many are far below Bonferroni's level


class Scorer:
    """Counts the `active` hypotheses in `order`. The common scale is surprise, or t for max-t."""

    def __init__(self, findings: Findings, active: Array, rule: Rule) -> None:
        self.rule, places = rule, np.flatnonzero(active)
        laws, df = findings.laws.take(places), findings.df[places]
        score = laws.score(findings.statistic[places])
        self.are_alike = laws.are_alike(df)
        common = score if self.are_alike else findings.common_score(rule.by_pvalue)[places]
        order = np.argsort(-common, kind="stable")
        self.order, self.laws, self.df = places[order], laws.take(order), df[order]
        self.observed = stepdown.allow_ties(score[order])
        self.levels = rule.alpha, rule.alpha / (FAR * len(places))

    def count(self, statistics: Array, df: Array) -> tuple[Counts, Extremes]:
        """Both are draws × all hypotheses."""
        score, df = self.laws.score(statistics[:, self.order]), df[:, self.order]
        if self.are_alike and (df == self.df[0]).all():
            return self._count(score.T.__getitem__, len(score), self._score_marks, False)
        common = self.laws.surprise(score, df) if self.rule.by_pvalue else self.laws.as_t(score, df)
        return self._count(common.T.__getitem__, len(score), self._common_marks, True)

    def count_projected(
        self, projection: Projection, terms: Array, marks: Marks
    ) -> tuple[Counts, Extremes]:
        def scores(run: slice) -> Array:
            fits, side = projection.fits(terms, self.order[run]), self.laws.side[run, None]
            return np.multiply(fits, side, out=fits) if side[0] else np.abs(fits, out=fits)

        counts, extremes = self._count(scores, terms.shape[2], marks, False)
        return counts, extremes._replace(values=projection.statistic_of(extremes.values))

    def on_common_scale(self, extremes: Extremes) -> Array:
        if extremes.are_common:
            return extremes.values
        law, scores = self.laws.take(slice(1)), extremes.values[:, None]
        df = np.full(scores.shape, self.df[0])
        return (law.surprise(scores, df) if self.rule.by_pvalue else law.as_t(scores, df))[:, 0]

    def projected_marks(self, projection: Projection) -> Marks:
        return Marks(*map(projection.fit_of, self._score_marks))

    @cached_property
    def _score_marks(self) -> Marks:
        return Marks(self.observed, *(self.laws.critical(level, self.df) for level in self.levels))

    @cached_property
    def _common_marks(self) -> Marks:
        if not self.rule.by_pvalue:
            return Marks(*(self.laws.as_t(marks, self.df) for marks in self._score_marks))
        levels = (np.full(len(self.df), -np.log(level)) for level in self.levels)
        return Marks(self.laws.surprise(self.observed, self.df), *levels)

    def _count(
        self, scores: Callable[[slice], Array], n_draws: int, marks: Marks, are_common: bool
    ) -> tuple[Counts, Extremes]:
        counts, largest = stepdown.count(
            lambda run: np.ascontiguousarray(scores(run)), n_draws, marks, self.rule.stepdown
        )
        return counts, Extremes(
            largest, are_common, int(np.count_nonzero(largest >= marks.far.max()))
        )
