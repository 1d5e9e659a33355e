"""From an estimator's parameters and the data to a family and its draws."""

import copy
from collections.abc import Callable
from typing import Any

from skwy._data.sample import Sample
from skwy._engine.design import check_design, check_recentring
from skwy._engine.family import Family
from skwy._hypotheses.base import Builtin
from skwy._resampling.draws import Draws
from skwy._resampling.resamplers.base import Resampler, Setting
from skwy._resampling.resamplers.reassignments import StratifiedPermutation
from skwy._resampling.resamplers.rows import Bootstrap, ClusterBootstrap
from skwy._utils.checks import as_names, listing
from skwy.exceptions import DesignError


def permutes_by_default(functions: list[Callable]) -> bool:
    return all(getattr(function, "_permutes_by_default", False) for function in functions)


def choose_resampler(
    given: Any, functions: list[Callable], sample: Sample, *, may_permute: bool = True
) -> tuple[Resampler, Sample]:
    """A copy of the given resampler or the default, whose clusters and strata the sample takes."""
    named = {
        name
        for f in functions
        if isinstance(f, Builtin)
        for name in as_names(getattr(f, "cluster", None))
    }
    if given is None and may_permute and permutes_by_default(functions):
        given = StratifiedPermutation()
    elif given is None:
        given = ClusterBootstrap() if sample.clusters or named else Bootstrap()
    elif not isinstance(given, Resampler):
        raise TypeError(
            f"resampler must be an instance of a Resampler, such as Bootstrap(); got {given!r}."
        )
    if not isinstance(getattr(given, "imposes_null", None), bool):
        raise TypeError(f"{type(given).__name__} must set imposes_null to True or False.")
    resampler = copy.copy(given)
    if isinstance(resampler, ClusterBootstrap) and resampler.cluster is sample.clusters is None:
        if len(named) > 1:
            raise DesignError(
                f"The hypotheses name several clusters, {listing(sorted(named))}. Give the widest "
                "to ClusterBootstrap."
            )
        resampler.cluster = next(iter(named), None)
    if sample.strata and (_is_users(resampler) or not resampler._takes_strata):
        raise DesignError(
            f"{type(resampler).__name__} cannot draw within strata. Drop strata=, or use "
            "Bootstrap, ClusterBootstrap, StratifiedPermutation or FreedmanLane."
        )
    if not _is_users(resampler):
        sample = sample.with_design(
            getattr(resampler, "cluster", None), getattr(resampler, "strata", None)
        )
    return resampler, sample


def _is_users(resampler: Resampler) -> bool:
    return type(resampler).resample is not Resampler.resample


def make_draws(
    resampler: Resampler, family: Family, n_resamples: int, seed: int, *, strict: bool
) -> Draws:
    name = type(resampler).__name__
    if not resampler.imposes_null:
        check_recentring(family, name)
    make = Resampler._draws if _is_users(resampler) else type(resampler)._draws
    draws = make(resampler, Setting(family.sample, family, n_resamples, seed))
    check_design(family, draws, name, strict=strict)
    return draws
