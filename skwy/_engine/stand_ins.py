"""The draws' spread as a standard error, and their mean as a null, where a hypothesis has none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skwy._engine.findings import Findings
from skwy._hypotheses.results import Batch
from skwy._procedures.spread import centre_and_spread
from skwy._resampling.draws import Draws
from skwy._utils.typing import Array

#: Stands for the standard error of 0 of an exact tie, so that its statistic is 0 and not 0/0.
_TIE_STDERR = np.finfo(float).tiny


class Supplied(NamedTuple):
    findings: Findings
    batch: Batch
    centre: Array  # of the draws


def supply(
    findings: Findings, batch: Batch, draws: Draws, active: Array, can_tie: Array
) -> Supplied:
    """Complete the `active` hypotheses. One whose draws do not vary is left without a test."""
    # The data are one more null draw, and leaving them out would make the test inexact.
    with_data = draws.imposes_null and not draws.source.exact
    values = np.vstack([findings.batch.value, batch.value]) if with_data else batch.value
    mean, spread = centre_and_spread(np.where(active, values, 0.0))
    null = np.where(np.isnan(findings.null) & active, mean, findings.null)
    is_tie = can_tie & (findings.value == null)
    spread = np.where(spread > 0, spread, np.where(is_tie, _TIE_STDERR, np.nan))

    unscaled = active & ~findings.scaled
    at_own_mean = unscaled & (not draws.are_subsamples)  # whose bias is part of what they show
    observed = _with_stderr(findings.batch, unscaled, spread * draws.deviation_scale)
    return Supplied(
        replace(findings, batch=observed, null=null, scaled=findings.scaled | active),
        _with_stderr(batch, unscaled, spread * draws.statistic_scale),  # which counting undoes
        null if draws.imposes_null else np.where(at_own_mean, mean, findings.value),
    )


def _with_stderr(batch: Batch, where: Array, stderr: Array) -> Batch:
    stderr, df = np.where(where, stderr, batch.stderr), np.where(where, np.inf, batch.df)
    return batch._replace(stderr=stderr, df=df)
