"""What the settings of a linear hypothesis mean on a sample, in names and terms."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from skwy._data.sample import Sample
from skwy._hypotheses.base import named_columns, own_settings
from skwy._hypotheses.linear import terms
from skwy._hypotheses.linear.settings import Settings
from skwy._hypotheses.linear.terms import Term, Variable
from skwy._hypotheses.results import Label, Traits
from skwy._hypotheses.targets import JointTest, Targets
from skwy._utils.checks import as_names
from skwy._utils.typing import Array, Names


class Share(NamedTuple):
    """The settings that outcomes must have in common to share a model."""

    controls: tuple[Term, ...]
    weights: tuple[str, ...]


class Specification:
    def __init__(self, settings: Settings, sample: Sample) -> None:
        self.settings, self.sample = settings, sample
        self.is_mean = settings.regressors is None
        self.absorbed = as_names(settings.absorb)
        self.has_constant = not self.is_mean and (settings.fit_intercept or bool(self.absorbed))
        self.outcomes = self._outcomes()
        self.shares = self._shares()
        self.regressors = terms.parse_terms(sample, settings.regressors)
        controls = [term for share in self.shares for term in share.controls]
        self.tested = self._expand(self.regressors, controls + self.regressors)
        instruments = terms.parse_terms(sample, settings.instruments)
        self.instruments = self._expand(instruments, controls + instruments)
        self.targets = self._targets()
        self.clusters = sample.clusters if settings.cov == "robust" else None
        if settings.cluster is not None:
            self.clusters = sample.named_clusters(settings.cluster)
        self.segments = sample.segments(settings.subgroups)
        self.adjusters = [name for term in controls for name in term] + self.absorbed

    def labels(self) -> list[Label]:
        columns = [self._columns(j) for j in range(len(self.targets.names))]
        bases = [tuple(terms.base_levels(self.sample, own)) for own in columns]
        return [
            Label(outcome, None if self.is_mean else name, subgroup, own or (outcome,), base)
            for subgroup, _ in self.segments
            for name, own, base in zip(self.targets.names, columns, bases, strict=True)
            for outcome in self.outcomes
        ]

    def traits(self) -> Traits:
        cluster = as_names(self.settings.cluster)
        tested = sorted({term for own in self.targets.terms for term in own})
        variables = [] if self.is_mean else [self.tested[term] for term in tested]
        return Traits(
            outcomes=self.outcomes,
            terms={v.name: v.columns for v in variables},
            adjusters=self.adjusters,
            instruments=[name for v in self.instruments for name in v.columns],
            takes_every_column=self.settings.outcomes is None,
            label_columns=cluster + self.absorbed,
            cluster=cluster[0] if cluster else None,
            uses_clusters=self.clusters is not None,
            shifted_null=not self.targets.vanish_at_zero,
        )

    def fixed_columns(self) -> list[str]:
        """The columns that settle which rows a model has, and their weights and groups."""
        weights = named_columns(self.settings.weights)
        subgroups, cluster = as_names(self.settings.subgroups), as_names(self.settings.cluster)
        return weights + subgroups + cluster + self.absorbed

    def columns(self) -> list[str]:
        design = [name for v in self.tested + self.instruments for name in v.columns]
        return list(dict.fromkeys(design + self.adjusters + self.fixed_columns() + self.outcomes))

    def controls_of(self, share: Share) -> list[Variable]:
        return self._expand(list(share.controls), [*self.regressors, *share.controls])

    def _outcomes(self) -> list[str]:
        settings, sample = self.settings, self.sample
        if settings.outcomes is not None:
            outcomes = as_names(settings.outcomes)
        elif sample.y is None and not self.is_mean:
            raise ValueError(
                "There are no outcomes: pass them as fit(X, y), or name them with outcomes=."
            )
        else:
            roles = settings.weights, settings.subgroups, settings.cluster
            outcomes = sample.outcomes(name for names in roles for name in named_columns(names))
        if not outcomes:
            raise ValueError("There are no outcomes to test.")
        return outcomes

    def _shares(self) -> dict[Share, Array]:
        """The outcomes that have each pair of controls and weights."""
        given = {"controls": self.settings.controls, "weights": self.settings.weights}
        if not any(isinstance(setting, Mapping) for setting in given.values()):
            return {self._share(*given.values()): np.arange(len(self.outcomes))}
        shares = defaultdict(list)
        own = (own_settings(name, setting, self.outcomes) for name, setting in given.items())
        for position, pair in enumerate(zip(*own, strict=True)):
            shares[self._share(*pair)].append(position)
        return {share: np.array(members) for share, members in shares.items()}

    def _share(self, controls: Names, weights: Names) -> Share:
        return Share(tuple(terms.parse_terms(self.sample, controls)), tuple(as_names(weights)))

    def _expand(self, own: list[Term], model: list[Term]) -> list[Variable]:
        ordered = list(dict.fromkeys(sorted(model, key=lambda term: term not in self.regressors)))
        return terms.expand(self.sample, own, ordered, intercept=self.has_constant)

    def _targets(self) -> Targets:
        names = ["mean"] if self.is_mean else [variable.name for variable in self.tested]
        if self.settings.instruments is not None and len(self.instruments) < len(names):
            raise ValueError(
                f"{len(names)} regressors need at least as many instruments; got "
                f"{len(self.instruments)}. Exogenous variables go in controls=."
            )
        if self.settings.jointly and len(names) > 1:
            return JointTest(":".join(self.regressors[0]), names)
        return Targets(names, self.settings.contrasts)

    def _columns(self, target: int) -> tuple[str, ...]:
        variables = [] if self.is_mean else [self.tested[t] for t in self.targets.terms[target]]
        return tuple(dict.fromkeys(name for variable in variables for name in variable.columns))
