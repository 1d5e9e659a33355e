"""Every feature against each target: the features are the outcomes of a model of the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from skwy._data.column import holds_numbers, read_categories, read_numbers, read_term
from skwy._data.sample import Reader, Sample
from skwy._data.table import SparseTable
from skwy._hypotheses.arms.hypotheses import MeanDifference
from skwy._hypotheses.arms.means import BoundMeans, BoundWelchAnova
from skwy._hypotheses.base import BoundHypothesis, Composite, nulls, sides
from skwy._hypotheses.features.screen import CHUNK, Screen
from skwy._hypotheses.info import HypothesisInfo, Label, short_names
from skwy._hypotheses.linear.bound import BoundRegression
from skwy._hypotheses.linear.specification import Specification
from skwy._hypotheses.linear.terms import parse_terms
from skwy._kernels.sums import Kernel
from skwy._procedures.distributions import StudentT
from skwy._procedures.shortcuts import Shortcut
from skwy._procedures.statistics import Estimates, Observed
from skwy._resampling.base import Draws
from skwy._utils.arrays import chunks
from skwy._utils.typing import Array, Names
from skwy.exceptions import DesignError

_MOST_CLASSES = 20


class BoundAssociation(Composite):
    def __init__(
        self,
        sample: Sample,
        controls: Names,
        kind: str,
        equal_var: bool,
        null: Any,
        alternative: Any,
    ) -> None:
        self.covariates = [name for term in parse_terms(sample, controls) for name in term]
        self.features = features = _features(sample, self.covariates)
        self.targets = sample.outcomes(self.covariates)
        self.labels = [Label(x, name, None, (x,)) for name in self.targets for x in features]
        self.null, self.alternative = nulls(null, self.labels), alternative
        self.uses_clusters = sample.clusters is not None and not equal_var
        complete, parts = _are_complete(sample, features), []
        indices = np.arange(len(self.labels)).reshape(len(self.targets), -1)
        for name, index in zip(self.targets, indices, strict=True):
            view = sample.reading(name, _reader(sample.series(name), kind))
            by_feature = (
                dict(zip(features, self.null[index], strict=True)) if self.null.any() else {}
            )
            target = _Target(view, name, controls, equal_var, by_feature)
            if target.n_classes > 2 and (self.null.any() or alternative != "two-sided"):
                raise ValueError(
                    "The F test of more than two classes takes no null or alternative."
                )
            parts += [(index[some], part) for some, part in target.parts(features, complete)]
        super().__init__(parts)

    @cached_property
    def observed(self) -> Observed:
        observed = replace(super().observed, null=self.null)
        side = sides(self.alternative, len(self.labels), self.labels)
        return replace(observed, distribution=StudentT(side)) if side.any() else observed

    @cached_property
    def info(self) -> HypothesisInfo:
        failed = np.flatnonzero(np.isnan(self.observed.value))
        return HypothesisInfo(
            labels=self.labels,
            names=short_names(self.labels),
            reasons=dict.fromkeys(failed.tolist(), "the feature or the target is constant"),
            outcomes=self.features,
            terms={name: [name] for name in self.targets},
            covariates=self.covariates,
            uses_clusters=self.uses_clusters,
            screens_features=True,
            takes_every_column=True,
        )

    def correlations(self, draws: Draws) -> Shortcut | None:
        """A correlation gives the t statistic of a null of 0 only."""
        return None if self.null.any() else super().correlations(draws)


@dataclass(frozen=True)
class _Target:
    sample: Sample
    name: str
    controls: Names
    equal_var: bool
    nulls: dict[str, float]  # empty if all are 0

    @property
    def n_classes(self) -> int:
        return len(self.sample.read(self.name, read_term).levels or ())

    def parts(
        self, features: list[str], complete: Array
    ) -> list[tuple[Array | slice, BoundHypothesis]]:
        """A screen of the features that have no missing values, and regressions for the rest."""
        design = self._bind([features[complete.argmax()]])
        if not (complete.any() and isinstance(design, BoundRegression) and Screen.suits(design)):
            return [(slice(None), self._regressions(features))]
        names = np.array(features, dtype=object)
        screen = Screen(design, names[complete].tolist(), self._regressions)
        if complete.all():
            return [(slice(None), screen)]
        return [(complete, screen), (~complete, self._regressions(names[~complete].tolist()))]

    def _regressions(self, features: list[str]) -> BoundHypothesis:
        """Sparse X is made dense only a few features at a time."""
        parts = list(chunks(len(features), CHUNK // self.sample.n_rows))
        if not isinstance(self.sample.X, SparseTable) or len(parts) == 1:
            return self._bind(features)
        index = np.arange(len(features))
        return Composite(
            [(index[chunk], _Transient(partial(self._bind, features[chunk]))) for chunk in parts]
        )

    def _bind(self, features: list[str]) -> BoundHypothesis:
        null = [self.nulls[name] for name in features] if self.nulls else 0.0
        if self.equal_var:
            options = {"controls": self.controls, "cov": "classical", "null": null, "jointly": True}
            return BoundRegression(
                Specification(self.sample, [self.name], None, features, **options)
            )
        if not self.n_classes:
            raise ValueError(
                f"equal_var=False compares classes, but {self.name!r} is continuous. Pass "
                "target='classes' if it is not."
            )
        first = self.sample.read(self.name, read_categories).levels[0]  # type: ignore[index]
        welch = _WelchAnova if self.n_classes > 2 else MeanDifference
        return welch(self.name, features, control=first, null=null)._bind(self.sample)


class _WelchAnova(MeanDifference):
    def _bind(self, sample: Sample) -> BoundMeans:
        return BoundWelchAnova(self, sample, [(name, (name,)) for name in self.metrics], [], False)


class _Transient(BoundHypothesis):
    """A hypothesis that is bound again whenever it is needed, so that it holds no memory."""

    def __init__(self, make: Callable[[], BoundHypothesis]) -> None:
        self.make = make

    @cached_property
    def observed(self) -> Observed:
        return self.make().observed

    def kernel(self, draws: Draws) -> Kernel | None:
        def evaluate(block: Array) -> Estimates | None:
            kernel = self.make().kernel(draws)
            return kernel(block) if kernel else None

        return self.make().kernel(draws) and evaluate

    def _lacking(self, what: str) -> DesignError:
        return DesignError(
            f"The {what} of a large sparse X would be dense. Use StratifiedPermutation or "
            "FreedmanLane."
        )


def _features(sample: Sample, controls: list[str]) -> list[str]:
    """The columns of X to test. The messages have the words that scikit-learn's checks expect."""
    if sample.y is None:
        raise ValueError(
            "Association requires y to be passed, but the target y is None. Call fit(X, y), or "
            "give other hypotheses, such as Mean() or Regression(...)."
        )
    if sample.X.is_vector:
        raise ValueError(
            "Expected a 2D X, with one column a feature. Reshape your data with X.reshape(-1, 1)."
        )
    features = sample.unused(sample.X, controls)
    if not features:
        raise ValueError(
            f"X has no features to test: 0 feature(s) (shape=({sample.n_rows}, 0)) while a minimum "
            "of 1 is required."
        )
    return features


def _reader(target: pd.Series, kind: str) -> Reader:
    if kind != "auto":
        return read_categories if kind == "classes" else read_numbers
    values = target.dropna().unique()
    # Whole numbers are classes in any type, since one missing value turns integers into floats.
    are_whole = not holds_numbers(target) or all(
        float(v).is_integer() for v in values[:_MOST_CLASSES]
    )
    return read_categories if are_whole and len(values) <= _MOST_CLASSES else read_term


def _are_complete(sample: Sample, features: list[str]) -> Array:
    if isinstance(sample.X, SparseTable):  # an infinite value is refused by the regression
        return np.isfinite(sample.X.by_column.sum(axis=0))[sample.X.positions(features)]
    parts = chunks(len(features), CHUNK // sample.n_rows)
    return np.concatenate(
        [~np.isnan(sample.matrix(features[chunk])).any(axis=1) for chunk in parts]
    )
