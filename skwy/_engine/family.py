"""The hypotheses of one fit, estimated on the data."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skwy._data.column import holds_numbers
from skwy._data.sample import Dataset, Sample
from skwy._engine import naming
from skwy._engine.findings import Findings
from skwy._hypotheses.base import Builtin, Problem
from skwy._hypotheses.fitted import takes_groups
from skwy._hypotheses.influence import Influence, joint_factor
from skwy._hypotheses.reading import Reading, read
from skwy._hypotheses.results import Batch, Label
from skwy._parallel.capture import Caught, capturing
from skwy._procedures.laws import Laws
from skwy._utils.checks import listing
from skwy._utils.typing import Array
from skwy._utils.warnings import warn, warn_at_caller
from skwy.exceptions import DesignError


@dataclass(frozen=True)
class Member:
    """One callable, which may stand for many hypotheses."""

    title: str
    call: Callable[[Dataset], Any]
    reading: Reading
    places: slice
    problem: Problem | None  # for a built-in
    gets_groups: bool


class Family:
    def __init__(self, hypotheses: list[tuple[str | None, Callable]], sample: Sample) -> None:
        self.sample, self.size = sample, 0
        self.members: list[Member] = []
        #: The warnings of the user's code, here and in the draws, to be passed on once each.
        self.caught: Caught = {}
        for position, (key, function) in enumerate(hypotheses):
            self.members.append(self._estimate(naming.title(key, function, position), function))
            self.size = self.members[-1].places.stop
        named = [
            (key, m.title, m.reading) for (key, _), m in zip(hypotheses, self.members, strict=True)
        ]
        self.names = np.array(naming.unique_names(named), dtype=object)
        self.findings = _findings([member.reading for member in self.members])

    def labels(self) -> list[Label]:
        return [
            label
            for reading in (member.reading for member in self.members)
            for label in (reading.origin.labels if reading.origin else [Label(None)] * reading.size)
        ]

    @property
    def uses_clusters(self) -> bool:
        """Whether some hypothesis takes account of the sample's clusters."""
        return any(m.reading.traits.uses_clusters or m.gets_groups for m in self.members)

    def each(self, attribute: Callable[[Reading], Any]) -> Array:
        """An attribute of each callable's result, for each of its hypotheses."""
        readings = [member.reading for member in self.members]
        return np.repeat([attribute(r) for r in readings], [r.size for r in readings])

    def warn_of_inestimable(self) -> None:
        by_reason, failed = defaultdict(list), ~self.findings.estimable
        for member in self.members:
            origin = member.reading.origin
            for place in np.flatnonzero(failed[member.places]).tolist():
                reason = origin.reasons.get(place) if origin else None
                by_reason[reason or "constant, or its result is NaN"].append(
                    self.names[member.places][place]
                )
        if by_reason:
            named = "; ".join(
                f"{listing(names, 30)} ({reason})" for reason, names in by_reason.items()
            )
            warn(
                "inestimable",
                "Some hypotheses cannot be estimated on these data, so they are NaN and do not "
                f"count in the family: {named}.",
            )

    def pass_on_warnings(self) -> None:
        for message, category in dict.fromkeys(self.caught.values()):
            warn_at_caller(message, category)

    # What resamplers may ask.

    def label_columns(self) -> list[str]:
        return [name for member in self.members for name in member.reading.traits.label_columns]

    def centres(self) -> dict[str, float]:
        centres: dict[str, float] = {}
        for member in self.members:
            for name, null in self._nulls_of_columns(member) if member.problem is None else []:
                if centres.setdefault(name, null) != null:
                    raise DesignError(
                        f"SignFlip flips {name!r} about the null, but the hypotheses give it "
                        "several. Subtract each null from its outcome, or use Mean."
                    )
        return centres

    def require_builtins(self, reason: str) -> None:
        others = [member.title for member in self.members if member.problem is None]
        if others:
            raise DesignError(
                f"{reason}, which only built-in hypotheses such as Regression and Mean have; "
                f"{listing(others)} cannot give them. Use Bootstrap or StratifiedPermutation."
            )

    def estimate_factor(self) -> Array:
        pieces = self._pieces(lambda problem: problem.influence())
        return joint_factor(pieces, self.size, self.sample.n_rows, self.sample.clusters)

    def residual_factor(self) -> Array:
        pieces = self._pieces(lambda problem: problem.residuals())
        return joint_factor(pieces, self.size, self.sample.n_rows, None)

    def _pieces(self, of: Callable[[Problem], list[Influence]]) -> list[Influence]:
        places = np.arange(self.size)
        with np.errstate(all="ignore"):
            return [
                p.among(places[m.places]) for m in self.members if m.problem for p in of(m.problem)
            ]

    def _nulls_of_columns(self, member: Member) -> list[tuple[str, float]]:
        reading, nulls = member.reading, np.nan_to_num(member.reading.null).tolist()
        if reading.origin and reading.traits.outcomes:
            return list(
                zip((str(label.outcome) for label in reading.origin.labels), nulls, strict=True)
            )
        names = [n for n in self.sample.outcomes([]) if holds_numbers(self.sample.series(n))]
        if len(names) == len(nulls):
            return list(zip(names, nulls, strict=True))
        return [(name, null) for name in names for null in set(nulls)]

    def _estimate(self, title: str, function: Callable) -> Member:
        call: Callable[[Dataset], Any]
        problem, reserved = None, self.sample.reserved
        # A subclass with a __call__ of its own has a meaning that the kernels do not know.
        if isinstance(function, Builtin) and type(function).__call__ is Builtin.__call__:
            problem, result = function._solve(self.sample)
            reading, call = read(result), partial(_refit, function, reserved)
        else:
            call = _caller(function)
            try:
                with capturing(self.caught):
                    reading = read(call(self.sample.dataset())).without(reserved)
            except Exception as error:
                error.add_note(f"This came from the hypothesis {title!r}, on the observed data.")
                raise
        places = slice(self.size, self.size + reading.size)
        return Member(title, call, reading, places, problem, not problem and takes_groups(function))


def _refit(builtin: Builtin, reserved: list[str], data: Dataset) -> Any:
    return builtin._solve(Sample(*data).reserving(reserved))[1]


def _caller(function: Callable) -> Callable[[Dataset], Any]:
    if takes_groups(function):
        return lambda data: function(data.X, data.y, groups=data.groups)
    return lambda data: function(data.X, data.y)


def _findings(readings: list[Reading]) -> Findings:
    return Findings(
        batch=Batch.joined([r.batch for r in readings], axis=1),
        laws=Laws(*map(np.concatenate, zip(*(r.laws for r in readings), strict=True))),
        null=np.concatenate([r.null for r in readings]),
        scaled=np.concatenate([np.full(r.size, r.has_stderr) for r in readings]),
        given_pvalues=np.concatenate(
            [np.full(r.size, np.nan) if r.pvalues is None else r.pvalues for r in readings]
        ),
    )
