"""What each procedure rejects, in many simulated experiments at once.

Arrays are experiments × hypotheses. The decisions are those that follow from the adjusted p-values
of `pvalues.py` and `stepdown.py`, which take one experiment at a time.
"""

import numpy as np
from scipy.special import digamma

from skwy._utils.arrays import chunks
from skwy._utils.typing import Array

#: Scores between a single test's critical value and the family's are rounded to so many levels.
_LEVELS = 64
#: So many experiments' sets of draws stay in the cache.
_CHUNK = 512


def holm(p: Array, w: Array, *, alpha: float, stepdown: bool, k: int = 1) -> Array:
    """Reject while p / w ≤ α k / W, where W is the weight that is left. `w` has mean 1."""
    if not stepdown:
        return p / w <= alpha * k / len(w)
    order, ratios = _ranked(p / w)
    left = np.minimum(w[order][:, ::-1].cumsum(axis=1)[:, ::-1] + k - 1, len(w))
    n_rejected = np.logical_and.accumulate(ratios <= alpha * k / left, axis=1).sum(axis=1)
    return _first(order, n_rejected)


def sidak(p: Array, w: Array, *, alpha: float, stepdown: bool) -> Array:
    """1 - (1 - p)^(W / w) ≤ α is Holm's rule, for -log(1 - p) and -log(1 - α)."""
    with np.errstate(divide="ignore"):
        return holm(-np.log1p(-p), w, alpha=-np.log1p(-alpha), stepdown=stepdown)


def false_discovery(p: Array, w: Array, *, alpha: float, method: str) -> Array:
    """Each method is Benjamini and Hochberg's, at a level of its own."""
    m, (order, ratios) = len(w), _ranked(p / w)
    ranks = np.arange(1, m + 1)

    def n_rejected(level: Array | float) -> Array:
        return (ranks * (ratios <= np.reshape(level, (-1, 1)) * ranks / m)).max(axis=1)

    level: Array | float = alpha
    if method == "by":
        level = alpha / (digamma(m + 1) - digamma(1))
    elif method == "bky":
        first_stage = alpha / (1 + alpha)
        level = first_stage * m / np.maximum(m - n_rejected(first_stage), 1)
    elif method == "storey":
        level = alpha / np.minimum((1 + (p > 0.5).sum(axis=1)) / 0.5 / m, 1.0)
    return _first(order, n_rejected(level))


class JointStepDown:
    """Westfall and Young's step-down, with one set of null draws for all experiments.

    A step rejects if at most α of the draws reach its score in some hypothesis that is left. The
    draws in which a hypothesis reaches a score are kept as bits, so that is the size of a union.
    `null` is draws × hypotheses, on a scale on which larger is more extreme.
    """

    def __init__(self, null: Array, *, alpha: float, stepdown: bool) -> None:
        self.most_draws, maxima = alpha * len(null), null.max(axis=1)
        #: A score above `high` passes any step, and one below `low` passes none.
        self.high = float(np.quantile(maxima, 1 - alpha))
        self.low = float(np.quantile(null, 1 - alpha, axis=0).min()) if stepdown else self.high
        tail = null[maxima >= self.low].T
        tail = np.pad(tail, [(0, 0), (0, -tail.shape[1] % 64)], constant_values=-np.inf)
        levels = self.low + (np.arange(_LEVELS) + 0.5) / _LEVELS * (self.high - self.low)
        bits = np.stack([np.packbits(tail >= level, axis=1) for level in levels], axis=1)
        #: Hypotheses × levels × words of 64 draws.
        self.reaching = np.ascontiguousarray(bits).view(np.uint64)

    def __call__(self, scores: Array) -> Array:
        rejected = scores > self.high
        going = np.flatnonzero(rejected.any(axis=1))
        while len(going):  # each round takes one more step in the experiments that have not stopped
            left = np.where(rejected[going], -np.inf, scores[going])
            best, score = left.argmax(axis=1), left.max(axis=1)
            passes = score > self.low
            if passes.any():
                passes[passes] = self._passes(score[passes], ~rejected[going[passes]])
            going = going[passes]
            rejected[going, best[passes]] = True
        return rejected

    def _passes(self, score: Array, is_left: Array) -> Array:
        position = (score - self.low) / (self.high - self.low)
        level = np.minimum((position * _LEVELS).astype(int), _LEVELS - 1)
        counts = [self._count(level[some], is_left[some]) for some in chunks(len(score), _CHUNK)]
        return np.concatenate(counts) <= self.most_draws

    def _count(self, level: Array, is_left: Array) -> Array:
        union = np.zeros((len(level), self.reaching.shape[2]), dtype=np.uint64)
        for reaching, has_it in zip(self.reaching, is_left.T, strict=True):
            union[has_it] |= reaching[level[has_it]]
        return np.bitwise_count(union).sum(axis=1)


def _ranked(values: Array) -> tuple[Array, Array]:
    order = np.argsort(values, axis=1)
    return order, np.take_along_axis(values, order, axis=1)


def _first(order: Array, counts: Array) -> Array:
    """A mask of the first `counts` hypotheses in each experiment's `order`."""
    mask = np.empty(order.shape, dtype=bool)
    np.put_along_axis(mask, order, np.arange(order.shape[1]) < counts[:, None], axis=1)
    return mask
