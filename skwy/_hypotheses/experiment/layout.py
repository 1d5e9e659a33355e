"""The arms and segments of an experiment, and which are compared."""

from abc import abstractmethod
from itertools import combinations
from typing import Any

import numpy as np

from skwy._data.column import read_categories
from skwy._data.sample import Sample
from skwy._hypotheses.base import Builtin, Kernel, Problem
from skwy._hypotheses.linear.terms import check_indicators
from skwy._hypotheses.results import Label, Traits
from skwy._hypotheses.stacking import stacked_kernel
from skwy._resampling.draws import Draws, Reassignments, RowDraws
from skwy._utils.checks import as_names, check_option, listing, suggestion
from skwy._utils.typing import Array, Names


class Comparison(Builtin):
    """A hypothesis that compares arms."""

    variant: str
    control: Any
    subgroups: Names
    pairs: str
    null: Any

    def _metrics(self, metrics: Names, sample: Sample, roles: list[str]) -> list[str]:
        roles = [*roles, str(self.variant), *as_names(self.subgroups)]
        names = sample.outcomes(roles) if metrics is None else as_names(metrics)
        if not names:
            raise ValueError("There are no metrics to test.")
        return names


class ArmsProblem(Problem):
    """A *cell* is the rows of one arm in one segment. A *contest* is (treated, control) cells."""

    names_outcome = True  # so that a stored name stays the same when a metric is added
    variables: list[str]  # the columns read, besides the variant and the subgroups

    def __init__(self, hypothesis: Comparison, sample: Sample) -> None:
        self.hypothesis, self.sample, self.variant = hypothesis, sample, str(hypothesis.variant)
        check_option("pairs", hypothesis.pairs, ["control", "all"])
        column = sample.read(self.variant, read_categories)
        self.arms = list(column.levels or ())
        check_indicators(self.variant, len(self.arms) - 1, 0)
        if len(self.arms) < 2:
            raise ValueError(
                f"{self.variant!r} must have at least two arms; it has "
                f"{listing(self.arms) or 'none'}."
            )
        pairs = self._pairs()
        self.cell_rows: list[Array] = []
        self.contests: list[tuple[int, ...]] = []
        self._titles: list[tuple[str, Any]] = []
        for segment, rows in sample.segments(hypothesis.subgroups):
            first, arms = len(self.cell_rows), column.values[rows]
            self.cell_rows += [rows[arms == arm] for arm in range(len(self.arms))]
            self.contests += [tuple(first + arm for arm in pair) for pair in pairs]
            self._titles += [
                (" vs ".join(str(self.arms[arm]) for arm in pair), segment) for pair in pairs
            ]

    def kernel(self, draws: Draws) -> Kernel | None:
        if isinstance(draws, RowDraws):
            return self._counts_kernel(draws)
        if not isinstance(draws, Reassignments):
            return None
        variables = [self.variant, *as_names(self.hypothesis.subgroups), *self.variables]
        return stacked_kernel(
            self.hypothesis._bind,
            self.sample,
            draws,
            variables=variables,
            labels=self.labels,
            most=64,
        )

    @abstractmethod
    def _counts_kernel(self, draws: RowDraws) -> Kernel | None: ...

    def _describe(
        self,
        metrics: list[tuple[str, tuple[str, ...]]],
        covariates: list[str],
        notes: tuple[str, ...] = ("",),
    ) -> None:
        """Set the labels and traits, from each metric's name and columns."""
        self.labels = [
            Label(name, title + note, segment, columns)
            for title, segment in self._titles
            for note in notes
            for name, columns in metrics
        ]
        outcomes = list(dict.fromkeys(name for _, columns in metrics for name in columns))
        self.variables = list(dict.fromkeys(outcomes + covariates))
        self.traits = Traits(
            outcomes=outcomes,
            terms={title: [self.variant] for title, _ in self._titles},
            adjusters=covariates,
            takes_every_column=getattr(self.hypothesis, "metrics", ()) is None,
            uses_clusters=self.sample.clusters is not None,
        )

    def _places(self, contest: int) -> Array:
        size = len(self.labels) // len(self.contests)
        return np.arange(contest * size, (contest + 1) * size)

    def _pairs(self) -> list[tuple[int, ...]]:
        control = self._control()
        others = [arm for arm in range(len(self.arms)) if arm != control]
        if self.hypothesis.pairs == "control":
            return [(arm, control) for arm in others]
        return [(later, earlier) for earlier, later in combinations([control, *others], 2)]

    def _control(self) -> int:
        control, texts = self.hypothesis.control, [str(arm) for arm in self.arms]
        if control is not None:
            if control in self.arms:
                return self.arms.index(control)
            if str(control) in texts:
                return texts.index(str(control))
            raise ValueError(
                f"{self.variant!r} has no arm {control!r}. {suggestion(str(control), texts)}"
            )
        found = [
            i for i, text in enumerate(texts) if text.strip().lower() in ("0", "false", "control")
        ]
        if len(found) != 1 and self.hypothesis.pairs == "control":
            raise ValueError(
                f"Which arm of {self.variant!r} is the control? Pass control= with one of "
                f"{listing(self.arms)}."
            )
        return found[0] if found else 0
