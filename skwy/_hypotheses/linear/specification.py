"""From the settings of a regression and a sample to its models.

Outcomes share a model when they share a subgroup, controls, weights and missing rows.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skwy._checks import as_names, check_count, check_flags, check_option
from skwy._data.column import read_numbers
from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._hypotheses.base import own_settings
from skwy._hypotheses.linear import terms
from skwy._hypotheses.linear.model import Model
from skwy._hypotheses.linear.terms import Term, Variable
from skwy._hypotheses.results import Label, Traits
from skwy._hypotheses.targets import JointTest, Targets
from skwy._typing import Array, Names


@dataclass(frozen=True)
class Settings:
    """The parameters of `IVRegression`. Without regressors, the model is a mean."""

    regressors: Names = None
    instruments: Names = None
    outcomes: Names = None
    controls: Names = None
    contrasts: Names = None
    subgroups: Names = None
    absorb: Names = None
    weights: Names = None
    cov: str = "robust"
    cluster: Names = None
    lags: int | None = None
    fit_intercept: bool = True
    null: Any = 0.0
    jointly: bool = False  # one F test of a category's indicators

    def __post_init__(self) -> None:
        check_option("cov", self.cov, ["robust", "classical", "hac"])
        check_flags(fit_intercept=self.fit_intercept)
        if self.cov == "hac":
            check_count("With cov='hac', lags", self.lags, minimum=0)
        elif self.lags is not None:
            raise ValueError(f"lags applies to cov='hac' only, not to cov={self.cov!r}.")
        if self.cluster is not None and self.cov != "robust":
            raise ValueError(
                f"cluster= asks for cluster-robust errors, but cov={self.cov!r}. Drop one, or name "
                "the clusters on the resampler."
            )


class Placed(NamedTuple):
    model: Model
    places: Array  # targets × the model's outcomes, among all the hypotheses
    outcomes: Array  # the model's, among all the outcomes
    controls: list[Variable]


class Specification:
    def __init__(self, settings: Settings, sample: Sample) -> None:
        self.settings, self.sample = settings, sample
        self.is_mean = settings.regressors is None
        self.absorbed = as_names(settings.absorb)
        self.has_constant = not self.is_mean and (settings.fit_intercept or bool(self.absorbed))
        self.outcomes = self._outcomes()
        self.sharing = self._sharing()
        self.regressors = terms.parse_terms(sample, settings.regressors)
        controls = [term for own, _ in self.sharing for term in own]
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
        return [
            Label(outcome, None if self.is_mean else name, subgroup, own or (outcome,))
            for subgroup, _ in self.segments
            for name, own in zip(self.targets.names, columns, strict=True)
            for outcome in self.outcomes
        ]

    def traits(self) -> Traits:
        cluster = as_names(self.settings.cluster)
        instruments = tuple(name for v in self.instruments for name in v.columns)
        tested = sorted({term for own in self.targets.terms for term in own})
        variables = [] if self.is_mean else [self.tested[term] for term in tested]
        return Traits(
            outcomes=self.outcomes,
            terms={v.name: v.columns + instruments for v in variables},
            adjusters=self.adjusters,
            label_columns=cluster + self.absorbed,
            cluster=cluster[0] if cluster else None,
            uses_clusters=self.clusters is not None,
            shifted_null=not self.targets.vanish_at_zero,
        )

    def fixed_columns(self) -> list[str]:
        """The columns that settle which rows a model has, and their weights and groups."""
        weights = [name for _, own in self.sharing for name in own]
        subgroups, cluster = as_names(self.settings.subgroups), as_names(self.settings.cluster)
        return weights + subgroups + cluster + self.absorbed

    def columns(self) -> list[str]:
        design = [name for v in self.tested + self.instruments for name in v.columns]
        return list(dict.fromkeys(design + self.adjusters + self.fixed_columns() + self.outcomes))

    def models(self) -> Iterator[Placed]:
        sample, n_outcomes = self.sample, len(self.outcomes)
        values = sample.matrix(self.outcomes)
        missing = np.isnan(values)
        absorbed = np.array([sample.labels(name).values for name in self.absorbed])
        shared = {
            "tested": np.ones((1, 1, sample.n_rows))
            if self.is_mean
            else terms.evaluate(sample, self.tested),
            "instruments": terms.evaluate(sample, self.instruments) if self.instruments else None,
        }
        places = np.arange(len(self.targets.names))[:, None] * n_outcomes
        for (own, weight_name), members in self.sharing.items():
            controls = self._expand(list(own), [*self.regressors, *own])
            design = {**shared, "controls": terms.evaluate(sample, controls)}
            weights = self._weights(weight_name)
            usable = _usable(sample.n_rows, weights, [absorbed, *design.values()])
            for number, (_, segment) in enumerate(self.segments):
                for outcomes, rows in _by_missing_rows(missing, members, segment[usable[segment]]):
                    own_values = values if len(outcomes) == n_outcomes else values[outcomes]
                    model = self._empty_model(rows, weights, absorbed)
                    model = model.with_values(outcomes=own_values[None], **design)
                    yield Placed(
                        model,
                        number * places.size * n_outcomes + places + outcomes,
                        outcomes,
                        controls,
                    )

    def _outcomes(self) -> list[str]:
        settings, sample = self.settings, self.sample
        if settings.outcomes is not None:
            outcomes = as_names(settings.outcomes)
        elif sample.y is None and not self.is_mean:
            raise ValueError(
                "There are no outcomes: pass them as fit(X, y), or name them with outcomes=."
            )
        else:
            weights = settings.weights
            weights = (
                [w for w in weights.values() if w is not None]
                if isinstance(weights, dict)
                else weights
            )
            roles = weights, settings.subgroups, settings.cluster
            outcomes = sample.outcomes(name for names in roles for name in as_names(names))
        if not outcomes:
            raise ValueError("There are no outcomes to test.")
        return outcomes

    def _sharing(self) -> dict[tuple[tuple[Term, ...], tuple[str, ...]], Array]:
        """The outcomes that have each pair of controls and weights."""
        controls, weights = self.settings.controls, self.settings.weights

        def key(controls: Names, weights: Names) -> tuple[tuple[Term, ...], tuple[str, ...]]:
            return tuple(terms.parse_terms(self.sample, controls)), tuple(as_names(weights))

        if not isinstance(controls, dict) and not isinstance(weights, dict):
            return {key(controls, weights): np.arange(len(self.outcomes))}
        sharing = defaultdict(list)
        own = (
            own_settings("controls", controls, self.outcomes),
            own_settings("weights", weights, self.outcomes),
        )
        for position, pair in enumerate(zip(*own, strict=True)):
            sharing[key(*pair)].append(position)
        return {pair: np.array(members) for pair, members in sharing.items()}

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

    def _weights(self, names: tuple[str, ...]) -> Array | None:
        if not names:
            return None
        if len(names) > 1:
            raise ValueError(
                "weights must be the name of one column, or a dict of such by outcome."
            )
        weights = self.sample.read(names[0], read_numbers).values
        if (weights < 0).any():
            raise ValueError(
                f"The weights {names[0]!r} have negative values, such as {np.nanmin(weights)}."
            )
        return weights

    def _empty_model(self, rows: Array, weights: Array | None, absorbed: Array) -> Model:
        """A model on `rows`, with all but its columns."""
        settings = self.settings
        if len(absorbed) and settings.cov != "hac":
            rows = rows[np.argsort(absorbed[0, rows], kind="stable")]  # which speeds up demeaning
        clusters = self.clusters and Grouping(self.clusters.codes[rows])
        effects = (
            dict(zip(self.absorbed, map(Grouping, absorbed[..., rows]), strict=True))
            if len(absorbed)
            else {}
        )
        nested = {n for n, e in effects.items() if clusters and e.holds_constant(clusters.codes)}
        largest = max(effects, key=lambda name: effects[name].size, default=None)
        # The largest effect is swept out. The others are indicators, those that do not count first.
        others = sorted(
            (name for name in effects if name != largest), key=lambda n: n not in nested
        )
        for name in others:
            terms.check_indicators(name, effects[name].size, len(rows))
        fixed = [np.arange(effects[name].size)[:, None] == effects[name].codes for name in others]
        constant = Grouping(np.zeros(len(rows), dtype=np.intp)) if self.has_constant else None
        nothing = np.empty((1, 0, len(rows)))
        return Model(
            rows=rows,
            pairs=self.targets.pairs,
            cov=settings.cov,
            lags=settings.lags,
            is_mean=self.is_mean,
            weights=None if weights is None else weights[rows],
            clusters=clusters,
            levels=constant if largest is None else effects[largest],
            absorbs=largest is not None,
            fixed=np.concatenate([nothing[0], *fixed])[None],
            n_uncounted=sum(effects[name].size for name in others if name in nested),
            counts_levels=largest is not None and largest not in nested,
            outcomes=nothing,
            tested=nothing,
            controls=nothing,
            instruments=None,
        )


def _usable(n_rows: int, weights: Array | None, arrays: list[Array | None]) -> Array:
    usable = np.ones(n_rows, dtype=bool) if weights is None else weights > 0
    for array in arrays:
        if array is not None and array.size:
            usable &= ~np.isnan(array).reshape(-1, n_rows).any(axis=0)
    return usable


def _by_missing_rows(missing: Array, outcomes: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Sets of outcomes that lack the same rows, with the rows that they have."""
    if not missing.any():
        yield outcomes, rows
        return
    sets = defaultdict(list)
    for outcome in outcomes:
        sets[missing[outcome, rows].tobytes()].append(outcome)
    for members in sets.values():
        yield np.array(members), rows[~missing[members[0], rows]]
