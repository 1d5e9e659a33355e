"""Reference laws: from statistics to p-values and back.

A *score* is a statistic turned so that larger is more extreme. Its *surprise* is -log p, which
still orders statistics whose p-values underflow to 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skwy._utils.typing import Array

SIDES = {"two-sided": 0, "greater": 1, "less": -1}

#: The `df_num` of a t statistic, and of a score that is already a surprise.
STUDENT, SURPRISE = 0, -1

_TINY = 1e-290


class Laws(NamedTuple):
    """The law of each hypothesis, but for its degrees of freedom, which vary by draw."""

    side: Array
    df_num: Array  # the numerator's degrees of freedom of an F statistic, STUDENT or SURPRISE

    def take(self, index: Array | slice) -> "Laws":
        return Laws(self.side[index], self.df_num[index])

    def are_alike(self, df: Array) -> bool:
        """Whether equal scores mean equal p-values throughout."""
        return all((v == v.flat[0]).all() for v in (df, self.df_num, self.side == 0))

    def score(self, statistic: Array) -> Array:
        if not self.side.any():
            return np.abs(statistic)
        return np.where(
            self.side == 0, np.abs(statistic), np.where(self.side < 0, -1, 1) * statistic
        )

    def surprise(self, score: Array, df: Array) -> Array:
        score, df, side, df_num = np.broadcast_arrays(score, df, *self)
        result = score.astype(float)
        t, f = df_num == STUDENT, df_num > 0
        result[t] = -_log_t_tail(score[t], df[t]) - np.log(2) * (side[t] == 0)
        if f.any():
            result[f] = -_log_f_tail(score[f], df_num[f], df[f])
        return np.maximum(result, 0.0)

    def critical(self, level: float, df: Array) -> Array:
        """The score of each hypothesis whose p-value is `level`."""
        if level <= 0:
            return np.full(len(df), np.inf)
        if len(df) > 1 and self.are_alike(df):
            return self.take(slice(1)).critical(level, df[:1]).repeat(len(df))
        t = -special.stdtrit(df, level / np.where(self.side == 0, 2, 1))
        if (self.df_num == STUDENT).all():
            return t
        share = special.betaincinv(df / 2, self.df_num / 2, level)
        with np.errstate(invalid="ignore", divide="ignore"):
            f = df / self.df_num * (1 / share - 1)
        return np.select([self.df_num == STUDENT, self.df_num > 0], [t, f], -np.log(level))

    def as_t(self, score: Array, df: Array) -> Array:
        """t scores as they are, and others as the normal score of their p-value."""
        other = self.df_num != STUDENT
        if not other.any():
            return score
        surprise = self.take(other).surprise(score[..., other], df[..., other])
        score = score.copy()
        score[..., other] = -special.ndtri_exp(-surprise - np.log(2))
        return score


def _log_t_tail(t: Array, df: Array) -> Array:
    tail = special.stdtr(df, -t)
    result = np.log(np.maximum(tail, _TINY))
    far = tail < _TINY
    if far.any():
        t, df = t[far], df[far]
        with np.errstate(all="ignore"):
            student = _log_far_tail(t**2, np.ones(len(t)), df) - np.log(2)
        result[far] = np.where(np.isinf(df), special.log_ndtr(-t), student)
    return result


def _log_f_tail(f: Array, df_num: Array, df: Array) -> Array:
    tail = special.fdtrc(df_num, df, np.maximum(f, 0))
    result = np.log(np.maximum(tail, _TINY))
    far = tail < _TINY
    result[far] = _log_far_tail(f[far], df_num[far], df[far])
    return result


def _log_far_tail(f: Array, df_num: Array, df: Array) -> Array:
    """The far tail of F, from the first term of the incomplete beta's continued fraction."""
    a, b = df / 2, df_num / 2
    log_x = -np.log1p(f * df_num / df)
    x = np.exp(log_x)
    leading = a * log_x + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    return leading - np.log1p(-x * (a + b) / (a + 1))
