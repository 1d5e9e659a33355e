"""Tests of the mean difference in loss between pairs of models.

Arrays are rows × pairs. A *unit* is what is independent: a group if there are groups, else a row.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skwy._data.grouping import Grouping
from skwy._estimators.adjuster import Adjuster
from skwy._procedures.distributions import SIDES
from skwy._utils.typing import Array, Data
from skwy.model_selection._validation import CrossValidation

_COLUMNS = ["estimate", "stderr", "statistic", "n_obs", "pvalue", "adjusted_pvalue"]
#: Two equivalent fits give losses that differ by less than this share of the largest.
_ROUNDING = 1e-10
#: Row i helps to predict row j and j to predict i, which at most about doubles a mean's variance.
_MOST_INFLATION = 2.0
#: A training group misleads the predictions for many others at once. In simulations of a nearest
#: neighbour on 20 to 40 groups, the variance grew 2.2 to 2.7 times, so the excess counts twice.
_EXCESS_OF_GROUPS = 2.0


class PairedTests(NamedTuple):
    table: pd.DataFrame
    #: The pairs that the adjuster tested. The others are tied, constant, or have a failed model.
    adjusted: pd.Index
    #: For each pair, the least p-value that the number of units on which it differs allows.
    least_pvalues: pd.Series

    def intervals(self, adjuster: Any) -> pd.DataFrame:
        """Simultaneous intervals, unbounded where too few units differ to reject at all."""
        ends = pd.DataFrame({"lower": self.table.estimate, "upper": self.table.estimate})
        if len(self.adjusted):
            ends.loc[self.adjusted] = adjuster.conf_int()[["lower", "upper"]]
        ends.loc[self.least_pvalues > adjuster.alpha] = [-np.inf, np.inf]
        return ends


def compare_pairs(
    adjuster: Adjuster,
    runs: list[CrossValidation],
    pairs: pd.DataFrame,
    groups: Data,
    sign: int,
    *,
    assume_unstable: bool,
) -> PairedTests:
    """Test `sign` × (loss of `pairs.model` − loss of `pairs.baseline`), on one shuffle or two.

    The differences are stretched about their mean by √λ. Two shuffles give an estimate of λ. With
    one, it is 1, or with `assume_unstable` the most that it can be for independent rows.
    """
    rows = np.any([run.losses.notna().any(axis=1) for run in runs], axis=0)
    groups = None if groups is None else np.asarray(groups).ravel()[rows]
    units = np.arange(rows.sum()) if groups is None else pd.factorize(groups)[0]

    def differences_in(frames: list[pd.DataFrame]) -> Array:
        """Shuffles × rows × pairs. A model that failed is left out of the second shuffle."""
        first, second = (
            np.array([frame.reindex(columns=pairs[side]).to_numpy()[rows] for frame in frames])
            for side in ("model", "baseline")
        )
        return first - second

    by_shuffle = sign * differences_in([run.losses for run in runs])
    differences = np.ma.masked_invalid(by_shuffle).mean(axis=0).filled(np.nan)
    estimate = differences.mean(axis=0)
    rounding = _ROUNDING * runs[0].losses[pairs.model].abs().max().to_numpy()
    failed = np.isnan(estimate)
    tied = np.abs(differences).max(axis=0) <= rounding
    deviations = _unit_totals(differences - estimate, units)
    constant = ~tied & (np.abs(deviations).max(axis=0) <= rounding)
    tested = ~(failed | tied | constant)

    results = pd.DataFrame(columns=_COLUMNS, dtype=float)
    if tested.any():
        values = differences[:, tested]
        inflation = np.full(tested.sum(), _MOST_INFLATION if assume_unstable else 1.0)
        if len(runs) == 2:
            changes = (by_shuffle[0] - by_shuffle[1])[:, tested]
            inflation = variance_inflation(values, changes, units, runs[0].n_splits)
        values = values + (np.sqrt(inflation) - 1) * (values - estimate[tested])
        adjuster.fit(pd.DataFrame(values, columns=pairs.index[tested]), groups=groups)
        results = adjuster.summary().drop(columns=["outcome", "rejected"])
    table = pairs.join(results)
    pvalues = [column for column in results if "pvalue" in column]

    # Without variation there is nothing to draw. A tie has p = 1, and a constant the sign test's.
    table.loc[tied | constant, list(results)] = [float(column in pvalues) for column in results]
    table.loc[tied | constant, "n_obs"] = rows.sum()
    disagree = np.abs(differences_in([run.answers for run in runs])) > rounding
    n_differing = (_unit_totals(disagree.any(axis=0), units) > 0).sum(axis=0)
    sides = pd.Series(adjuster.hypotheses.alternative, index=pairs.index).map(SIDES).fillna(0)
    # The sign test's p-value where all the units that differ point one way.
    least = np.minimum(np.where(sides == 0, 2, 1) * 0.5**n_differing, 1.0)
    sign_test = np.where(sides * estimate < 0, 1.0, least)
    table.loc[constant, "estimate"] = estimate[constant]
    table.loc[constant, "statistic"] = np.copysign(np.inf, estimate[constant])
    for column in pvalues:
        bonferroni = (~failed).sum() if column == "adjusted_pvalue" else 1
        table.loc[constant, column] = np.minimum(bonferroni * sign_test[constant], 1.0)

    # A normal approximation makes too much of a few disagreements that all point one way.
    least = np.where(constant | (tested & (n_differing < len(deviations))), least, 0.0)
    table[pvalues] = np.maximum(table[pvalues], least[:, None])
    rejected = table.adjusted_pvalue <= adjuster.alpha
    table.insert(table.columns.get_loc("adjusted_pvalue") + 1, "rejected", rejected)
    return PairedTests(table, pairs.index[tested], pd.Series(least, index=pairs.index))


def variance_inflation(differences: Array, changes: Array, units: Array, n_splits: int) -> Array:
    """λ, by which the variation of the fits multiplies the variance of each mean difference.

    A row has the differences d₁ and d₂ on two shuffles into K folds. `differences` is their mean
    d, and `changes` is d₁ − d₂. A shuffle swaps about 1/K of the rows that a prediction was trained
    on, so (K/2)·mean((d₁ − d₂)²) stands for the variance that all the training rows cause:

        λ = 1 + min(1, (K/2)·mean((d₁ − d₂)²) / var(d))

    With R repeats, d₁ and d₂ are means of R values, so K is the number of splits in all. With
    G groups, both moments are of the groups' totals, and λ − 1 is doubled. Groups are often few, so
    λ is then multiplied by (G − 1)/(G − 3), the variance of Student's t on G − 1 degrees of
    freedom. This is a heuristic, checked by simulation.
    """
    excess = np.full(differences.shape[1], _MOST_INFLATION - 1)
    in_both = ~np.isnan(changes).any(axis=1)
    if in_both.any():
        between_shuffles = (_unit_totals(changes[in_both], units[in_both]) ** 2).sum(axis=0)
        deviations = _unit_totals(differences - differences.mean(axis=0), units)
        ratio = between_shuffles / in_both.mean() / (deviations**2).sum(axis=0)
        excess = np.minimum(excess, n_splits / 2 * ratio)
    n_units = units.max() + 1
    if n_units == len(units):
        return 1 + excess
    return (1 + _EXCESS_OF_GROUPS * excess) * (n_units - 1) / max(n_units - 3, 1)


def _unit_totals(values: Array, units: Array) -> Array:
    return Grouping(units).sum(values.T.astype(float)).T
