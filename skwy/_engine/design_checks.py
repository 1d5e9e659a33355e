"""Whether the hypotheses and the draws make a valid test. Each check yields its complaints."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from skwy._data.column import read_either
from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._engine.family import Family
from skwy._hypotheses.advice import has_residuals, resamplers_of_rows
from skwy._hypotheses.info import HypothesisInfo
from skwy._resampling.base import Draws, strata_of_units
from skwy._resampling.reassignments import Permutations, Reassignments
from skwy._resampling.residuals import PermutedResiduals
from skwy._resampling.rows import RowDraws
from skwy._resampling.wild import SignFlips
from skwy._utils.checks import listing
from skwy._utils.typing import Array
from skwy._utils.warnings import warn
from skwy.exceptions import DesignError

#: A bootstrap within strata of m units has (m - 1) / m of the true variance: here, nine tenths.
_SMALL_STRATUM = 10
#: In smaller arms, the rows that a permutation brings from a third arm distort even Welch's t.
_SMALL_ARM = 20


def check_design(family: Family, draws: Draws, resampler: str, *, strict: bool) -> None:
    for complaint in _senseless(family, draws, resampler):
        raise DesignError(complaint)
    if not family.observed.estimable.any():
        return  # nothing will be drawn, and the reason is given elsewhere
    doubts = [*_clusters(family, draws, resampler), *_strata(family, draws)]
    if isinstance(draws, Reassignments):
        doubts += [*_reassignment(family, draws)]
    if doubts and strict:
        raise DesignError(f"{doubts[0]} To go ahead all the same, pass check_design=False.")
    for complaint in dict.fromkeys(doubts):
        warn("design", complaint)
    if isinstance(draws, Reassignments):
        _warn_of_weak_control(family)


def _senseless(family: Family, draws: Draws, resampler: str) -> Iterator[str]:
    for member in family.members:
        terms = member.hypothesis.info.terms
        if isinstance(draws, SignFlips) and terms:
            suited = (
                "WildBootstrap, which flips a model's residuals"
                if has_residuals(member.hypothesis)
                else resamplers_of_rows([member.hypothesis], clustered=bool(draws.clusters))
            )
            yield (
                f"SignFlip tests means, but {member.title!r} tests {listing(terms, 3)}. Use "
                f"{suited}."
            )
        if isinstance(draws, SignFlips | Reassignments) and member.hypothesis.info.needs_bootstrap:
            yield f"{resampler} cannot impose the null of {member.title!r}. Use a bootstrap."
        if isinstance(draws, PermutedResiduals) and terms == {}:
            yield (
                f"Permuting residuals leaves the means of {member.title!r} as they are. Use "
                "SignFlip or Bootstrap."
            )


def _clusters(family: Family, draws: Draws, resampler: str) -> Iterator[str]:
    if draws.trusted_with_clusters:
        return
    sample = family.sample
    if draws.clusters is None and (sample.clusters or any(i.uses_clusters for i in family.infos)):
        yield (
            f"The rows are clustered, but {resampler} draws single rows, which makes adjusted "
            "p-values far too small. Use ClusterBootstrap, or name the clusters on a resampler "
            "that takes cluster=."
        )
    if draws.clusters is None:
        return
    for name in {i.cluster for i in family.infos if i.cluster and i.cluster in sample}:
        if not draws.clusters.nests(sample.labels(name).values):
            yield (
                f"Errors are clustered by {name!r}, but {resampler} splits those clusters. Give it "
                "the same ones."
            )
    for name in draws.moved if isinstance(draws, Reassignments) else []:
        if not draws.clusters.holds_constant(sample.read(name, read_either).values):
            yield (
                f"{name!r} varies inside a cluster, so it cannot be permuted by whole clusters. "
                "Permute a column that was assigned by cluster, pass the groups as strata to "
                "permute within them, or use ClusterBootstrap or WildBootstrap."
            )
    if sample.strata and not draws.clusters.holds_constant(sample.strata.codes):
        yield "A cluster spans several strata. Each cluster must lie in one stratum."


def _strata(family: Family, draws: Draws) -> Iterator[str]:
    sample = family.sample
    strata = strata_of_units(sample, draws.clusters)
    if (draws.source.exact and draws.n_draws == 1) or strata.counts.max() == 1:
        yield (
            "The strata or clusters leave nothing to shuffle or draw, so every draw equals the "
            "data. If whole groups were assigned or sampled, they are clusters, not strata."
        )
    elif isinstance(draws, PermutedResiduals) and sample.strata:
        for info in family.infos:
            if stuck := _untouched(info, set(info.outcomes), sample, sample.strata):
                yield f"There is nothing to shuffle: no stratum varies in {listing(stuck, 3)}."
    elif isinstance(draws, RowDraws) and sample.strata:
        units = draws.units_of(np.arange(sample.n_rows))
        small = strata.counts[strata.codes[units]] < _SMALL_STRATUM
        if small.mean() > 0.5 or any(small[arm].all() for arm in _arms(family)):
            yield (
                f"Most rows, or a whole arm, lie in strata of fewer than {_SMALL_STRATUM} units, "
                "where a bootstrap varies too little. Permute within the strata with "
                "StratifiedPermutation."
            )


def _arms(family: Family) -> Iterator[Array]:
    """The rows of each arm: each level of a tested column that is a category or has few values."""
    terms = [columns for info in family.infos for columns in (info.terms or {}).values()]
    for name in {name for columns in terms for name in columns if name in family.sample}:
        column = family.sample.read(name, read_either)
        levels = Grouping(column.values)
        if column.levels or levels.size <= 5:
            yield from (rows for rows in levels.members() if not np.isnan(column.values[rows[0]]))


def _reassignment(family: Family, draws: Reassignments) -> Iterator[str]:
    shifted = family.repeat([info.shifted_null for info in family.infos])
    shifted |= np.nan_to_num(family.observed.null) != 0
    if shifted.any():
        yield (
            f"A permutation imposes no effect, but {listing(family.names[shifted], 3)} have a null "
            "other than 0. Use a bootstrap; for a score with its own chance level, return "
            "Estimate(score, null=None)."
        )
    for member in family.members:
        if member.hypothesis.info.terms is not None:
            yield from _moved_columns(member.title, member.hypothesis.info, family.sample, draws)


def _moved_columns(
    title: str, info: HypothesisInfo, sample: Sample, draws: Reassignments
) -> Iterator[str]:
    moved, strata = set(draws.moved), sample.strata if isinstance(draws, Permutations) else None
    untouched = _untouched(info, moved, sample, strata) if info.terms else ["the mean"]
    if untouched:
        yield (
            f"Reassigning {listing(draws.moved, 3)} leaves {listing(untouched, 3)} of {title!r} "
            "untouched, so the draws do not impose its null. Permute the tested column, or use a "
            "bootstrap, or SignFlip for a mean."
        )
    first_stage = {
        *info.instruments,
        *(n for columns in (info.terms or {}).values() for n in columns),
    }
    if info.instruments and len({name in moved for name in first_stage}) > 1:
        yield (
            f"Reassigning {listing(draws.moved, 3)} cuts the tie between the instruments and the "
            f"regressors of {title!r}, which inflates the error rate. Permute them together, or "
            "use a bootstrap."
        )
    if not moved.isdisjoint(info.outcomes) and not moved.issuperset(info.covariates):
        yield (
            f"Shuffling the outcomes of {title!r} cuts their tie to its controls, covariates or "
            "absorbed effects, which inflates the error rate. Permute the tested column, as in "
            "StratifiedPermutation('treat'), or use FreedmanLane."
        )


def _untouched(
    info: HypothesisInfo, moved: set[str], sample: Sample, strata: Grouping | None
) -> list[str]:
    """The terms that stay with some outcome in every draw."""
    outcomes_move = {name in moved for name in info.outcomes}

    def varies(name: str) -> bool:
        return (
            not strata
            or name not in sample
            or not strata.holds_constant(sample.labels(name).values)
        )

    return [
        term
        for term, columns in (info.terms or {}).items()
        if not all(
            any((n in moved) != moves and varies(n) for n in columns) for moves in outcomes_move
        )
    ]


def _warn_of_weak_control(family: Family) -> None:
    """A permutation imposes every null at once, so it mixes in arms that a test is not about."""
    terms, labels = defaultdict(set), family.labels()
    is_screen = family.repeat([info.screens_features for info in family.infos])
    for position in np.flatnonzero(~is_screen):
        terms[labels[position].outcome].add(labels[position].term)
    shared = {outcome for outcome, tested in terms.items() if len(tested) > 1}
    names = family.names[[label.outcome in shared for label in labels]]
    if len(shared) > 1:
        warn(
            "weak-control",
            "A permutation with several arms or tested terms for each of several outcomes gives "
            "only weak control: a real effect of one can raise the error rate of the others. "
            "Bootstrap holds its level.",
            names,
        )
    elif shared and any(len(rows) < _SMALL_ARM for rows in _arms(family)):
        warn(
            "weak-control",
            f"Several arms are permuted together, and one has fewer than {_SMALL_ARM} rows. That "
            f"gives {listing(names)} only weak control: an arm that differs in mean or spread can "
            "raise the error rate of the others. Permute the rows of each pair of arms in a fit of "
            "their own, and pass the adjusted p-values to adjust_pvalues.",
            names,
        )
