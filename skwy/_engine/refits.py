"""Refit hypotheses on each draw of a block, and line their results up with those of the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skwy._data.sample import Dataset
from skwy._engine.family import Member
from skwy._hypotheses.estimate import Estimate
from skwy._hypotheses.results import read
from skwy._procedures.distributions import neg_log_p
from skwy._procedures.statistics import Estimates
from skwy._utils.checks import as_names
from skwy._utils.typing import Array


def refit(
    members: list[Member], datasets: Iterator[Dataset], n_draws: int, exceptions: dict[int, str]
) -> list[Estimates]:
    """Each member's estimates. Its first exception goes in `exceptions`, under its position."""
    recorders = [(member, Recorder(member, n_draws)) for member in members]
    for draw, data in enumerate(datasets):
        for member, recorder in recorders:
            try:  # each callable gets data of its own, which it may change
                recorder.record(draw, member.refit(data if member is members[-1] else data.copy()))
            except MemoryError:
                raise
            except Exception as error:
                recorder.rows[draw] = np.nan
                exceptions.setdefault(member.positions.start, f"{type(error).__name__}: {error}")
    return [Estimates(*recorder.rows.swapaxes(0, 1)) for _, recorder in recorders]


class Recorder:
    """One callable's results. `rows` is draws × the fields of `Estimates` × hypotheses."""

    def __init__(self, member: Member, n_draws: int) -> None:
        observed, self.info = member.hypothesis.observed, member.hypothesis.info
        self.size, self.are_bare = len(observed), observed.are_bare_pvalues
        self.has_stderr = bool(observed.has_stderr.all())
        self.rows = np.full((n_draws, 5 if self.are_bare else 4, self.size), np.nan)
        #: What identifies an estimate from one draw to the next.
        self.keys = self.info.labels or self.info.names
        self.positions = {key: position for position, key in enumerate(self.keys or [])}

    def record(self, draw: int, result: Any) -> None:
        """The two commonest results skip the full reading, which a cheap callable would notice."""
        row = self.rows[draw]
        if type(result) is Estimate and self._is_plain_estimate(result):
            row[0], row[1], row[2], row[3] = result.value, result.stderr, result.df, result.n_obs
        elif self.are_bare and not self.keys and self._is_array(result) and _are_pvalues(result):
            row[0], row[1], row[2], row[4] = neg_log_p(result), 1.0, np.inf, result
        else:
            self._read(result, row)

    def _is_array(self, value: Any) -> bool:
        if isinstance(value, float):
            return self.size == 1
        return type(value) is np.ndarray and value.shape == (self.size,)

    def _is_plain_estimate(self, result: Estimate) -> bool:
        return (
            not self.are_bare
            and self.info.labels is None
            and self._is_array(result.value)
            and (result.stderr is not None) == self.has_stderr
            and (result.names is None or as_names(result.names) == self.info.names)
        )

    def _read(self, result: Any, row: Array) -> None:
        drawn, info = read(result)
        if (drawn.are_bare_pvalues, drawn.has_stderr.all()) != (self.are_bare, self.has_stderr):
            raise ValueError("it returned another kind of result for a draw than for the data")
        fields = np.concatenate([field for field in drawn.estimates if field is not None])
        keys = (info.labels or info.names) if len(self.positions) == self.size else None
        if keys and keys != self.keys and (info.labels or self.positions.keys() >= set(keys)):
            # A draw may lack a level or a subgroup. Those estimates fail, and the others stand.
            found = [i for i, key in enumerate(keys) if key in self.positions]
            row[:, [self.positions[keys[i]] for i in found]] = fields[:, found]
        elif len(drawn) == self.size:
            row[:] = fields
        else:
            raise ValueError(
                f"it returned a different number of estimates: {len(drawn)} for a draw, and "
                f"{self.size} for the data"
            )


def _are_pvalues(values: Any) -> bool:
    return 0 <= values <= 1 if isinstance(values, float) else 0 <= values.min() <= values.max() <= 1
