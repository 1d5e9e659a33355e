"""Every feature against each target."""

from functools import cached_property
from typing import Any

import numpy as np

from skwy._data.sample import Sample
from skwy._hypotheses.base import Composite, nulls, sides
from skwy._hypotheses.features.columns import read_features
from skwy._hypotheses.features.one_target import OneTarget
from skwy._hypotheses.features.target import Target, choose_reader, doubts_of_reading
from skwy._hypotheses.info import Caution, HypothesisInfo, Label, short_names
from skwy._hypotheses.linear.terms import parse_terms
from skwy._kernels.screening import BatchedTests, Screen
from skwy._resampling.base import Draws
from skwy._utils.checks import as_names
from skwy._utils.typing import Array, Names


class BoundAssociation(Composite):
    def __init__(
        self,
        sample: Sample,
        *,
        controls: Names,
        target: str,
        equal_var: bool,
        ranks: bool,
        null: Any,
        alternative: Any,
    ) -> None:
        self.covariates = control_columns(sample, controls)
        self.features = names = feature_names(sample, self.covariates)
        targets = sample.outcomes(self.covariates)
        self.labels = [Label(x, name, None, (x,)) for name in targets for x in names]
        self.guesses_target = target == "auto"
        self.uses_clusters = sample.clusters is not None and not equal_var
        null, side = nulls(null, self.labels), sides(alternative, len(self.labels), self.labels)
        features = read_features(sample, names)
        self.targets: list[tuple[Array, OneTarget]] = []
        for name, index in zip(targets, np.arange(len(null)).reshape(-1, len(names)), strict=True):
            view = sample.reading(name, choose_reader(sample.series(name), target))
            read_target = Target(view, name, as_names(controls) or None, ranks)
            tests = OneTarget(
                read_target,
                names,
                features,
                equal_var=equal_var,
                null=null[index],
                side=side[index],
            )
            self.targets.append((index, tests))
        super().__init__(list(self.targets))

    @cached_property
    def info(self) -> HypothesisInfo:
        reasons: dict[int, str] = {}
        cautions: list[Caution] = []
        for index, tests in self.targets:
            reasons |= {int(index[j]): why for j, why in tests.reasons().items()}
            cautions += [
                c._replace(positions=index[c.positions].tolist()) for c in tests.cautions()
            ]
            cautions += doubts_of_reading(tests.target) if self.guesses_target else []
        return HypothesisInfo(
            labels=self.labels,
            names=short_names(self.labels) if len(self.targets) > 1 else self.features,
            reasons=reasons,
            cautions=cautions,
            outcomes=self.features,
            terms={tests.target.name: [tests.target.name] for _, tests in self.targets},
            covariates=self.covariates,
            uses_clusters=self.uses_clusters,
            screens_features=True,
            takes_every_column=True,
        )

    def correlations(self, draws: Draws) -> Screen | None:
        found: list[tuple[Array, BatchedTests]] = []
        for index, tests in self.targets:
            if (batched := tests.batched(draws)) is None:
                return None
            found += [(index[positions], each) for positions, each in batched]
        return Screen(found) if found else None


def control_columns(sample: Sample, controls: Names) -> list[str]:
    return [name for term in parse_terms(sample, controls) for name in term]


def feature_names(sample: Sample, controls: list[str]) -> list[str]:
    """The columns of X to test. The messages have the words that scikit-learn's checks expect."""
    if sample.y is None:
        raise ValueError(
            "Association requires y to be passed, but the target y is None. Call fit(X, y), or "
            "give other hypotheses, such as Mean() or Regression(...). If these are p-values, "
            "call adjust_pvalues(pvalues)."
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
