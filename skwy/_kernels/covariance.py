"""The covariance of least-squares coefficients. Every kernel takes it from here.

With A = (X'X)⁻¹X', the pseudo-inverse of the design, the coefficients' error is Ae. So row i adds
the *score* a_i e_i to it, where a_i is a column of A, and the sandwich (X'X)⁻¹ X'ΩX (X'X)⁻¹ is a
sum of products of scores.

Only the entries in `pairs` are computed. Results are draws × pairs × outcomes.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from skwy._data.grouping import Grouping
from skwy._utils.arrays import dot
from skwy._utils.typing import Array

#: Entries (s, t) of the covariance. The variances (0, 0), (1, 1), ... come first.
Pairs = list[tuple[int, int]]


def pair_products(pinv: Array, pairs: Pairs) -> Array:
    """a_si a_ti for each pair, from ... × terms × rows. Summed over rows, it is (X'X)⁻¹."""
    s, t = np.transpose(pairs)
    return pinv.take(s, axis=-2) * pinv.take(t, axis=-2)


def classical(bread: Array, residual_squares: Array, n_obs: Array) -> Array:
    """V = (X'X)⁻¹ Σe² / n. `bread` is draws × pairs, and the squares are draws × outcomes."""
    return bread[..., None] * (residual_squares / n_obs[:, None])[:, None]


def robust(
    pinv: Array, squared_residuals: Array, pairs: Pairs, repeats: Array | None = None
) -> Array:
    """V_st = Σ_i a_si a_ti e_i² (White 1980). The residuals are draws × rows × outcomes."""
    products = pair_products(pinv, pairs)
    if repeats is not None:
        products /= repeats
    return products @ squared_residuals


def clustered(scores: Sequence[Array], pairs: Pairs, copies: Array | None = None) -> Array:
    """V_st = Σ_g S_sg S_tg, where S_g is the sum of cluster g's scores (Liang and Zeger 1986).

    Each term's `scores` are draws × outcomes × clusters. A cluster counts `copies` times.
    """
    weighted = scores if copies is None else [score * copies for score in scores]
    return np.stack([dot(weighted[s], scores[t]) for s, t in pairs], axis=1)


def newey_west(scores: Sequence[Array], pairs: Pairs, lags: int) -> Array:
    """V_st = Σ_i Σ_j max(1 - |i - j| / (lags + 1), 0) S_si S_tj (Newey and West 1987).

    Each term's `scores` are draws × outcomes × rows, in time order. Slide a window of lags + 1 rows
    over the series and beyond both ends: rows i and j are together in lags + 1 - |i - j| of its
    positions. So V is `clustered` with the windows as clusters, over lags + 1.
    """
    return clustered([window_sums(score, lags) for score in scores], pairs) / (lags + 1)


def window_sums(values: Array, lags: int) -> Array:
    """The sums of lags + 1 consecutive values along the last axis, with zeros beyond its ends."""
    n = values.shape[-1]
    if not n:
        return values
    running, sums = np.cumsum(values, axis=-1), np.empty((*values.shape[:-1], n + lags))
    sums[..., :n], sums[..., n:] = running, running[..., -1:]
    sums[..., lags + 1 :] -= running[..., :-1]
    return sums


def small_sample_factor(n: Array, k: Array, n_clusters: Array | None) -> Array:
    """Stata's: n / (n - k), which makes `robust` HC1, and G / (G - 1) · (n - 1) / (n - k)."""
    if n_clusters is None:
        return n / (n - k)
    return n_clusters / (n_clusters - 1) * (n - 1) / (n - k)


def shifted_squares(squares: Array, cross: Array, gram: Array, shift: Array) -> Array:
    """Σ w (e - x'δ)² = Σ w e² - 2 δ'Σ w x e + δ'(Σ w x x')δ, from the three sums on the right.

    So a draw that moves the coefficients by δ needs no residuals of its own. With w = 1 this is
    its residual sum of squares, and with w = a_s a_t it is `robust`. `cross` and `shift` are
    ... × columns × outcomes.
    """
    return squares + np.einsum("...km,...km->...m", shift, gram @ shift - 2 * cross)


def cluster_sums(a: Array, b: Array, clusters: Grouping) -> Array:
    """Σ_(i in g) a_ji b_ki as len(a) × len(b) × clusters, without the products of each row."""
    bounds, by_row = np.append(clusters.starts, len(clusters.codes)), np.ascontiguousarray(b.T)
    summers = (sparse.csr_array((row[clusters.order], clusters.order, bounds)) for row in a)
    return np.stack([(summer @ by_row).T for summer in summers])


def satterthwaite(variances: Array, df: Array) -> tuple[Array, Array]:
    """The sum of two independent variances, and its degrees of freedom (Satterthwaite 1946):

        (v₀ + v₁)² / (v₀² / df₀ + v₁² / df₁)

    The arguments are 2 × any shape. `variances` is overwritten, since in Welch's test of many
    features this is most of the work.
    """
    total = variances[0] + variances[1]
    parts = np.square(variances, out=variances)
    parts *= 1 / df
    pooled_df = np.square(total)
    pooled_df /= np.add(parts[0], parts[1], out=parts[0])
    return total, pooled_df
