"""The default hypothesis: is each feature associated with the target?"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from skwy._arrays import runs
from skwy._checks import check_flags, check_option
from skwy._data.column import Column, holds_numbers, read_categories, read_numbers, read_term
from skwy._data.sample import Sample
from skwy._data.table import SparseTable
from skwy._docs import fill
from skwy._hypotheses.base import Builtin, Composite, Kernel, Problem, nulls
from skwy._hypotheses.experiment.hypotheses import MeanDifference
from skwy._hypotheses.experiment.means import MeansProblem, WelchAnovaProblem
from skwy._hypotheses.linear.problem import LinearProblem
from skwy._hypotheses.linear.settings import Settings
from skwy._hypotheses.linear.terms import parse_terms
from skwy._hypotheses.results import Batch, Label, Traits
from skwy._hypotheses.screening.screen import Screen
from skwy._resampling.draws import Draws
from skwy._typing import Array, Names
from skwy.exceptions import DesignError

_MOST_CLASSES = 20
#: How many values of X are made dense at a time.
_CHUNK = 2**20


@fill
class Association(Builtin):
    """Tests of each column of X against y. This is every adjuster's default hypothesis.

    The p-values are those of :func:`~sklearn.feature_selection.f_classif` for classes, and of
    :func:`~sklearn.feature_selection.f_regression` for a continuous target. The estimate is the
    feature's slope on the target: for two classes, the second's mean less the first's. More
    classes give an F test, which estimates nothing and needs a resampler that imposes the null.

    X may be sparse. A missing value leaves its row out of that feature's test only. With several
    columns in y, each feature is tested against each.

    Parameters
    ----------
    controls : str or list of str, optional
        Columns of X to adjust for. They are not tested, and so never selected.
    target : {"auto", "classes", "continuous"}, default="auto"
        ``"auto"`` takes text, categorical and boolean y as classes, and integers too if there are
        at most 20 distinct ones.
    equal_var : bool, default=True
        Whether the classes share a variance. False gives Welch's test.
    {null}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skwy import Association, WestfallYoung
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> WestfallYoung(Association(), random_state=0).fit_transform(X[:60], y[:60]).shape
    (60, 26)
    """

    _permutes_by_default = True

    def __init__(
        self,
        *,
        controls: Names = None,
        target: Literal["auto", "classes", "continuous"] = "auto",
        equal_var: bool = True,
        null: Any = 0.0,
        alternative: Any = "two-sided",
    ) -> None:
        self.controls = controls
        self.target = target
        self.equal_var = equal_var
        self.null = null
        self.alternative = alternative

    def _bind(self, sample: Sample) -> Problem:
        check_option("target", self.target, ["auto", "classes", "continuous"])
        check_flags(equal_var=self.equal_var)
        if self.controls is not None and not self.equal_var:
            raise ValueError(
                "Welch's test takes no controls. Use Regression, whose errors are robust."
            )
        return _AssociationProblem(self, sample)


def features_of(sample: Sample, roles: list[str], name: str) -> list[str]:
    """The columns of X that a screening hypothesis tests."""
    if sample.y is None:
        raise ValueError(
            f"{name} requires y to be passed, but the target y is None. Call fit(X, y), or give "
            "other hypotheses, such as Mean() or Regression(...)."
        )
    if sample.X.is_vector:
        raise ValueError(
            "Expected a 2D X, with one column a feature. Reshape your data with X.reshape(-1, 1)."
        )
    features = sample.unused(sample.X, roles)
    if not features:
        raise ValueError(
            f"X has no features to test: 0 feature(s) (shape=({sample.n_rows}, 0)) while a minimum "
            "of 1 is required."
        )
    return features


class _AssociationProblem(Composite):
    """For each target, the features are the outcomes of a regression on it."""

    def __init__(self, hypothesis: Association, sample: Sample) -> None:
        self.hypothesis = hypothesis
        controls = [name for term in parse_terms(sample, hypothesis.controls) for name in term]
        features = features_of(sample, controls, "Association")
        targets = sample.outcomes(controls)
        self.labels = [
            Label(feature, target, None, (feature,)) for target in targets for feature in features
        ]
        self.null = nulls(hypothesis.null, self.labels)
        self.traits = Traits(
            outcomes=features,
            terms={target: [target] for target in targets},
            adjusters=controls,
            uses_clusters=sample.clusters is not None and not hypothesis.equal_var,
            screens_features=True,
        )
        complete, parts, df_num = _are_complete(sample, features), [], []
        for number, target in enumerate(targets):
            view = sample.reading(target, self._reader(sample, target))
            places = number * len(features) + np.arange(len(features))
            null = dict(zip(features, self.null[places], strict=True)) if self.null.any() else {}
            parts += self._parts(
                view, target, np.array(features, dtype=object), complete, places, null
            )
            n_classes = len(view.read(target, read_term).levels or ())
            df_num.append(n_classes - 1 if n_classes > 2 else 0)
        if any(df_num) and (self.null.any() or hypothesis.alternative != "two-sided"):
            raise ValueError("The F test of more than two classes takes no null or alternative.")
        self.df_num = np.repeat(df_num, len(features))
        super().__init__(parts)

    def reasons(self) -> Mapping[int, str]:
        return dict.fromkeys(
            np.flatnonzero(np.isnan(self.observed.value[0])).tolist(),
            "the feature or the target is constant",
        )

    def _reader(self, sample: Sample, target: str) -> Callable[[str, pd.Series], Column]:
        series, kind = sample.series(target), self.hypothesis.target
        if kind == "auto":
            is_whole = not holds_numbers(series) or infer_dtype(series) in ("integer", "boolean")
            if not is_whole or series.nunique() > _MOST_CLASSES:
                return read_term
        return read_numbers if kind == "continuous" else read_categories

    def _parts(
        self,
        sample: Sample,
        target: str,
        features: Array,
        complete: Array,
        places: Array,
        null: dict,
    ) -> list[tuple[Array, Problem]]:
        bind = partial(
            self._regression if self.hypothesis.equal_var else self._welch, sample, target, null
        )
        long_way = partial(_in_chunks, bind, sample)
        design = bind(features[complete][:1].tolist()) if complete.any() else None
        if not isinstance(design, LinearProblem) or not Screen.suits(design):
            return [(places, long_way(features.tolist()))]
        parts: list[tuple[Array, Problem]] = [
            (places[complete], Screen(design, features[complete].tolist(), long_way))
        ]
        if not complete.all():
            parts.append((places[~complete], long_way(features[~complete].tolist())))
        return parts

    def _regression(self, sample: Sample, target: str, null: dict, features: list[str]) -> Problem:
        settings = Settings(
            [target],
            outcomes=features,
            controls=self.hypothesis.controls,
            cov="classical",
            null=[null[name] for name in features] if null else 0.0,
            jointly=True,
        )
        return LinearProblem(settings, sample)

    def _welch(self, sample: Sample, target: str, null: dict, features: list[str]) -> Problem:
        if sample.read(target, read_term).levels is None:
            raise ValueError(
                f"equal_var=False compares classes, but {target!r} is continuous. Pass "
                "target='classes' if it is not."
            )
        own = [null[name] for name in features] if null else 0.0
        return _Welch(target, features, pairs="all", null=own)._bind(sample)


class _Welch(MeanDifference):
    def _bind(self, sample: Sample) -> MeansProblem:
        classes = sample.read(self.variant, read_categories).levels or (None,)
        self.control = classes[0]
        problem = WelchAnovaProblem if len(classes) > 2 else MeansProblem
        return problem(self, sample, [(name, (name,)) for name in self.metrics], [], False)


class _Transient(Problem):
    """A problem that is made again whenever it is needed, so that it holds no memory."""

    def __init__(self, make: Callable[[], Problem]) -> None:
        self.make = make

    def _observe(self) -> Batch:
        return self.make().observed

    def kernel(self, draws: Draws) -> Kernel | None:
        def evaluate(block: Array) -> Batch:
            kernel = self.make().kernel(draws)
            assert kernel is not None
            return kernel(block)

        return self.make().kernel(draws) and evaluate

    def _lacking(self, what: str) -> DesignError:
        return DesignError(
            f"The {what} of a large sparse X would be dense. Use StratifiedPermutation or "
            "FreedmanLane."
        )


def _in_chunks(
    bind: Callable[[list[str]], Problem], sample: Sample, features: list[str]
) -> Problem:
    """Sparse X is made dense only a few features at a time."""
    chunks = list(runs(len(features), _CHUNK // sample.n_rows))
    if not isinstance(sample.X, SparseTable) or len(chunks) == 1:
        return bind(features)
    places = np.arange(len(features))
    return Composite([(places[run], _Transient(partial(bind, features[run]))) for run in chunks])


def _are_complete(sample: Sample, features: list[str]) -> Array:
    if isinstance(sample.X, SparseTable):
        matrix = sample.X.by_column[:, sample.X.positions(features)]
        complete = np.isfinite(matrix.sum(axis=0))
        return complete  # an infinite value is refused when its column is made dense
    chunks = runs(len(features), _CHUNK // sample.n_rows)
    return np.concatenate([~np.isnan(sample.matrix(features[run])).any(axis=1) for run in chunks])
