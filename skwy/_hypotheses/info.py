"""What is known of hypotheses besides their numbers: their labels, and the roles of columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from skwy._utils.typing import Array


class Label(NamedTuple):
    """What identifies a hypothesis, in the data and in every draw."""

    outcome: str | None
    term: str | None = None
    subgroup: Any = None
    columns: tuple[str, ...] = ()  # those that the hypothesis tests
    base_levels: tuple = ()  # that indicators are measured from, which a draw may lack
    quantile: float | None = None  # where a term has several

    @property
    def full_term(self) -> str | None:
        return self.term if self.quantile is None else f"{self.term}, q={self.quantile:g}"

    def text(self, *, outcome: bool = True, term: bool = True) -> str:
        parts = [self.outcome if outcome else None, self.full_term if term else None]
        name = ": ".join(part for part in parts if part is not None)
        return name if self.subgroup is None else f"{name} [{self.subgroup}]"


def short_names(labels: list[Label], *, keep_outcome: bool = False) -> list[str]:
    """Names made of those parts of the labels that tell them apart."""
    terms_differ = len({(label.term, label.quantile) for label in labels}) > 1
    outcome = keep_outcome or not terms_differ or len({label.outcome for label in labels}) > 1
    return [label.text(outcome=outcome, term=terms_differ) for label in labels]


class Caution(NamedTuple):
    """A warning about some hypotheses of one callable."""

    code: str
    message: str  # in which {names} stands for those hypotheses
    positions: Sequence[int] = ()  # empty if it concerns none in particular
    #: Whether it is void under draws that reassign columns, whose test is exact.
    unless_permuted: bool = False


@dataclass(frozen=True, kw_only=True)
class HypothesisInfo:
    """About the hypotheses of one callable. A built-in's survives a function that wraps it."""

    labels: list[Label] | None = None
    names: list[str] | None = None
    #: Why some estimates are NaN, by position.
    reasons: Mapping[int, str] = field(default_factory=dict)
    cautions: Sequence[Caution] = ()
    #: More columns for ``summary(details=True)``, each with an entry for each hypothesis.
    details: Mapping[str, Array] = field(default_factory=dict)

    # The roles of columns, for the checks of the design.
    outcomes: Sequence[str] = ()
    #: For each tested term, the columns whose reassignment makes it null. Empty for a mean.
    terms: Mapping[str, Sequence[str]] | None = None
    covariates: Sequence[str] = ()  # with the controls and the absorbed effects
    instruments: Sequence[str] = ()
    label_columns: Sequence[str] = ()  # of clusters and absorbed levels
    cluster: str | None = None

    uses_clusters: bool = False
    is_given_groups: bool = False
    #: Whether the null says something other than "no effect", whatever the value of `null`.
    shifted_null: bool = False
    screens_features: bool = False
    #: Whether no reassignment or flip can make the null true.
    needs_bootstrap: bool = False
    #: Whether the outcomes were not named, but are every column there is.
    takes_every_column: bool = False
    #: Whether an estimate that always equals its null is a tie, and not a fault.
    can_tie: bool = False

    @property
    def variables(self) -> list[str]:
        tested = [name for columns in (self.terms or {}).values() for name in columns]
        return [*self.outcomes, *tested, *self.covariates, *self.instruments]

    def subset(self, index: list[int]) -> "HypothesisInfo":
        moved_to = {old: new for new, old in enumerate(index)}
        return replace(
            self,
            labels=self.labels and [self.labels[i] for i in index],
            names=self.names and [self.names[i] for i in index],
            reasons={new: self.reasons[i] for new, i in enumerate(index) if i in self.reasons},
            cautions=[
                caution._replace(positions=kept)
                for caution in self.cautions
                if (kept := [moved_to[i] for i in caution.positions if i in moved_to])
                or not len(caution.positions)
            ],
            details={name: values[index] for name, values in self.details.items()},
        )
