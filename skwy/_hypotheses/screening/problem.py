"""Every feature against each target: the features are the outcomes of a model of the target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from skwy._data.column import holds_numbers, read_categories, read_numbers, read_term
from skwy._data.sample import Reader, Sample
from skwy._data.table import SparseTable
from skwy._hypotheses.base import Composite, Kernel, Problem, nulls
from skwy._hypotheses.experiment.hypotheses import MeanDifference
from skwy._hypotheses.experiment.means import MeansProblem, WelchAnovaProblem
from skwy._hypotheses.linear.problem import LinearProblem
from skwy._hypotheses.linear.settings import Settings
from skwy._hypotheses.linear.terms import parse_terms
from skwy._hypotheses.results import Batch, Label, Traits
from skwy._hypotheses.screening.screen import CHUNK, Screen
from skwy._resampling.draws import Draws
from skwy._utils.arrays import chunks
from skwy._utils.typing import Array, Names
from skwy.exceptions import DesignError

_MOST_CLASSES = 20


class AssociationProblem(Composite):
    def __init__(
        self, sample: Sample, controls: Names, kind: str, equal_var: bool, null: object
    ) -> None:
        adjusters = [name for term in parse_terms(sample, controls) for name in term]
        features, names = _features(sample, adjusters), sample.outcomes(adjusters)
        self.labels = [Label(own, name, None, (own,)) for name in names for own in features]
        self.null = nulls(null, self.labels)
        self.traits = Traits(
            outcomes=features,
            terms={name: [name] for name in names},
            adjusters=adjusters,
            uses_clusters=sample.clusters is not None and not equal_var,
            screens_features=True,
            takes_every_column=True,
        )
        complete, parts, df_num = _are_complete(sample, features), [], []
        for name, places in zip(
            names, np.arange(len(self.labels)).reshape(len(names), -1), strict=True
        ):
            view = sample.reading(name, _reader(sample.series(name), kind))
            own_nulls = (
                dict(zip(features, self.null[places], strict=True)) if self.null.any() else {}
            )
            target = _Target(view, name, controls, equal_var, own_nulls)
            parts += [(places[own], part) for own, part in target.parts(features, complete)]
            df_num.append(target.n_classes - 1 if target.n_classes > 2 else 0)
        self.df_num = np.repeat(df_num, len(features))
        super().__init__(parts)

    def reasons(self) -> Mapping[int, str]:
        return self._each_failure("the feature or the target is constant")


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

    def parts(self, features: list[str], complete: Array) -> list[tuple[Array | slice, Problem]]:
        """A screen of the features that have no missing values, and the long way for the rest."""
        design = self._bind([features[complete.argmax()]])
        if not (complete.any() and isinstance(design, LinearProblem) and Screen.suits(design)):
            return [(slice(None), self._long_way(features))]
        names = np.array(features, dtype=object)
        screen = Screen(design, names[complete].tolist(), self._long_way)
        if complete.all():
            return [(slice(None), screen)]
        return [(complete, screen), (~complete, self._long_way(names[~complete].tolist()))]

    def _long_way(self, features: list[str]) -> Problem:
        """Sparse X is made dense only a few features at a time."""
        parts = list(chunks(len(features), CHUNK // self.sample.n_rows))
        if not isinstance(self.sample.X, SparseTable) or len(parts) == 1:
            return self._bind(features)
        places = np.arange(len(features))
        return Composite(
            [(places[run], _Transient(partial(self._bind, features[run]))) for run in parts]
        )

    def _bind(self, features: list[str]) -> Problem:
        null = [self.nulls[name] for name in features] if self.nulls else 0.0
        if self.equal_var:
            settings = Settings(
                [self.name],
                outcomes=features,
                controls=self.controls,
                cov="classical",
                null=null,
                jointly=True,
            )
            return LinearProblem(settings, self.sample)
        if not self.n_classes:
            raise ValueError(
                f"equal_var=False compares classes, but {self.name!r} is continuous. Pass "
                "target='classes' if it is not."
            )
        first = self.sample.read(self.name, read_categories).levels[0]  # type: ignore[index]
        welch = _WelchAnova if self.n_classes > 2 else MeanDifference
        return welch(self.name, features, control=first, null=null)._bind(self.sample)


class _WelchAnova(MeanDifference):
    def _bind(self, sample: Sample) -> MeansProblem:
        return WelchAnovaProblem(
            self, sample, [(name, (name,)) for name in self.metrics], [], False
        )


class _Transient(Problem):
    """A problem that is made again whenever it is needed, so that it holds no memory."""

    def __init__(self, make: Callable[[], Problem]) -> None:
        self.make = make

    def _observe(self) -> Batch:
        return self.make().observed

    def kernel(self, draws: Draws) -> Kernel | None:
        def evaluate(block: Array) -> Batch:
            kernel = self.make().kernel(draws)
            assert kernel is not None  # as it was when first made
            return kernel(block)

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
    if isinstance(sample.X, SparseTable):  # an infinite value is refused on the long way
        return np.isfinite(sample.X.by_column.sum(axis=0))[sample.X.positions(features)]
    parts = chunks(len(features), CHUNK // sample.n_rows)
    return np.concatenate([~np.isnan(sample.matrix(features[run])).any(axis=1) for run in parts])
