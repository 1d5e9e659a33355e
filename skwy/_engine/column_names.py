"""Hypotheses find columns by name, which a draw from the user's own resampler may have lost."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from skwy._data.sample import Dataset, Sample
from skwy._data.table import Table, as_table
from skwy._utils.typing import Array, Data


def keeping_names(
    make: Callable[[Dataset, np.random.Generator], Dataset],
    sample: Sample,
    data: Dataset,
    rng: np.random.Generator,
) -> Dataset:
    """The draw that `make` gives, with a bare array turned back into the kind of the data."""
    X, y, groups = make(data, rng)
    return Dataset(_like(sample.X, X), _like(sample.y, y), groups)


def _like(table: Table | None, drawn: Data) -> Data:
    if table is None or table.own_names is None or type(drawn) is not np.ndarray:
        return drawn
    if as_table(drawn, "X").own_names or drawn.size != len(drawn) * len(table.names):
        return drawn
    columns = drawn.reshape(len(drawn), -1).T
    blank = as_table(table.take(np.zeros(len(drawn), dtype=int)), table.prefix)
    pairs = zip(table.names, columns, strict=True)
    return blank.replaced({name: _typed(values, table.series(name)) for name, values in pairs})


def _typed(values: Array, old: pd.Series) -> Data:
    """An array of several columns has one type for all. Categories get their order back."""
    if isinstance(old.dtype, pd.CategoricalDtype):
        is_known = pd.isna(values) | pd.Index(values).isin(old.cat.categories)
        if is_known.all():
            return pd.Categorical(values, dtype=old.dtype)
    return pd.Series(values).infer_objects().to_numpy()
