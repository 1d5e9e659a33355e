"""One face for the containers that X and y come in."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from skwy._data.column import check_finite, read_numbers
from skwy._utils.typing import Array, Data


class Table(ABC):
    """Named columns. Methods that return data return a new object of the user's type."""

    def __init__(self, data: Data, prefix: str) -> None:
        self.data = data
        self.prefix = prefix
        self.n_rows: int = data.shape[0]
        self.is_vector = len(data.shape) == 1

    @cached_property
    def own_names(self) -> list | None:
        """The names that the user gave the columns, if any."""
        if not self.is_vector:
            return list(self.data.columns) if hasattr(self.data, "columns") else None
        name = getattr(self.data, "name", None)
        return None if name in (None, "") else [name]

    @cached_property
    def names(self) -> list[str]:
        if self.own_names is not None:
            return [str(name) for name in self.own_names]
        return [f"{self.prefix}{j}" for j in range(1 if self.is_vector else self.data.shape[1])]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def count(self, names: list[str]) -> int:
        """How many of the names are columns here."""
        return sum(map(self._positions.__contains__, names))

    def positions(self, names: list[str]) -> list[int]:
        if len(self._positions) < len(self.names):
            counts = Counter(self.names)
            for name in names:
                if counts[name] > 1:
                    raise ValueError(
                        f"There are {counts[name]} columns named {name!r}: the name is a "
                        "duplicate. Rename or drop all but one."
                    )
        return [self._positions[name] for name in names]

    def series(self, name: str) -> pd.Series:
        return self._series(self.positions([name])[0])

    def matrix(self, names: list[str]) -> Array:
        """Numbers, as columns × rows. This may be a view of the user's data."""
        positions = self.positions(names)
        is_run = positions == list(range(positions[0], positions[-1] + 1))
        block = self._numbers(slice(positions[0], positions[-1] + 1) if is_run else positions)
        if block is None:
            return np.stack([read_numbers(name, self.series(name)).values for name in names])
        values = np.asarray(block, dtype=float).T
        check_finite(names, values)
        return values

    def empty_rows(self, rows: Array) -> Array:
        """Those of `rows` in which every value is missing."""
        for position in range(len(self.names)):
            rows = rows[self._is_missing(position)[rows]]
            if not len(rows):
                break
        return rows

    def constant_columns(self) -> Array:
        values = self.matrix(self.names)
        return (values == values[:, :1]).all(axis=1)

    def copy(self) -> Data:
        return self.data.copy()

    def fresh(self) -> Data:
        """A copy for a draw, whose rows are numbered from 0."""
        return self.copy()

    def take(self, rows: Array) -> Data:
        return self.data[rows]

    def moved(self, names: list[str], rows: Array) -> Data:
        """The data, in which the named columns take their values from `rows`."""
        if len(names) == len(self.names):
            return self.take(rows)
        return self.replaced({name: self.series(name).array.take(rows) for name in names})

    @abstractmethod
    def replaced(self, columns: Mapping[str, Data]) -> Data:
        """The data with new values in some columns."""

    @abstractmethod
    def _series(self, position: int) -> pd.Series: ...

    def _is_missing(self, position: int) -> Array:
        return pd.isna(self._series(position).array)

    def _numbers(self, positions: slice | list[int]) -> Array | None:
        """Rows × columns, if they are plain numbers that can be had at once."""
        return None


class ArrayTable(Table):
    @property
    def _columns(self) -> Array:
        return self.data[:, None] if self.is_vector else self.data

    def take(self, rows: Array) -> Data:
        return self.data.take(rows, axis=0)

    def replaced(self, columns: Mapping[str, Data]) -> Data:
        new = [np.asarray(values) for values in columns.values()]
        data = self._columns.astype(np.result_type(self.data, *new))
        data[:, self.positions(list(columns))] = np.column_stack(new)
        return data.reshape(self.data.shape)

    def _series(self, position: int) -> pd.Series:
        return pd.Series(self._columns[:, position], copy=False)

    def _is_missing(self, position: int) -> Array:
        return pd.isna(self._columns[:, position])

    def _numbers(self, positions: slice | list[int]) -> Array | None:
        return self._columns[:, positions] if self.data.dtype.kind in "biuf" else None


class SparseTable(Table):
    @cached_property
    def by_column(self) -> sparse.csc_array:
        data = sparse.csc_array(self.data, dtype=float, copy=True)
        data.sum_duplicates()
        return data

    @cached_property
    def _by_row(self) -> Data:
        return self.data.tocsr()

    def empty_rows(self, rows: Array) -> Array:
        return rows[:0]

    def constant_columns(self) -> Array:
        return (self.by_column.max(axis=0) - self.by_column.min(axis=0)).toarray().ravel() == 0

    def take(self, rows: Array) -> Data:
        return self._by_row[rows].asformat(self.data.format)

    def replaced(self, columns: Mapping[str, Data]) -> Data:
        order = np.arange(len(self.names))
        order[self.positions(list(columns))] = len(order) + np.arange(len(columns))
        new = sparse.csc_array(np.column_stack([np.asarray(v, float) for v in columns.values()]))
        return type(self.data)(sparse.hstack([self.by_column, new], format="csc")[:, order])

    def _series(self, position: int) -> pd.Series:
        return pd.Series(self._numbers([position])[:, 0])

    def _numbers(self, positions: slice | list[int]) -> Array:
        return self.by_column[:, positions].toarray()


class PandasTable(Table):
    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self.data.to_frame() if self.is_vector else self.data

    def fresh(self) -> Data:
        return self.data.reset_index(drop=True)

    def take(self, rows: Array) -> Data:
        data = self.data.take(rows)
        data.index = pd.RangeIndex(len(rows))
        return data

    def replaced(self, columns: Mapping[str, Data]) -> Data:
        frame = self._frame.reset_index(drop=True)
        for position, values in zip(self.positions(list(columns)), columns.values(), strict=True):
            frame.isetitem(position, values)
        return frame.iloc[:, 0].rename(self.data.name) if self.is_vector else frame

    def _series(self, position: int) -> pd.Series:
        series = self._frame.iloc[:, position].reset_index(drop=True)
        if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind == "f":
            return pd.Series(series.to_numpy(float, na_value=np.nan))  # Arrow has null and NaN
        return series

    def _numbers(self, positions: slice | list[int]) -> Array | None:
        frame = self._frame.iloc[:, positions]
        plain = all(isinstance(d, np.dtype) and d.kind in "biuf" for d in set(frame.dtypes))
        return frame.to_numpy(dtype=float) if plain else None


class PolarsTable(Table):
    @cached_property
    def _frame(self) -> Data:
        return self.data.to_frame() if self.is_vector else self.data

    def copy(self) -> Data:
        return self.data.clone()

    def moved(self, names: list[str], rows: Array) -> Data:
        return self._with([self._frame.to_series(j).gather(rows) for j in self.positions(names)])

    def replaced(self, columns: Mapping[str, Data]) -> Data:
        old = [self._frame.to_series(j) for j in self.positions(list(columns))]
        new = [np.asarray(values).tolist() for values in columns.values()]
        return self._with([type(s)(s.name, v) for s, v in zip(old, new, strict=True)])

    def _with(self, series: list[Data]) -> Data:
        return series[0] if self.is_vector else self.data.with_columns(series)

    def _series(self, position: int) -> pd.Series:
        series = self._frame.to_series(position)
        kind = type(series.dtype).__name__
        if kind in ("Categorical", "Enum"):
            levels = series.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Series(pd.Categorical(series.to_list(), categories=levels))
        if series.dtype.is_integer() and series.null_count():
            return pd.Series(pd.array(series.to_list()))
        return pd.Series(series.to_numpy())

    def _numbers(self, positions: slice | list[int]) -> Array | None:
        frame = self._frame[:, positions]
        return frame.to_numpy() if all(dtype.is_float() for dtype in frame.dtypes) else None


def as_table(data: Data, role: str) -> Table:
    """Wrap `data`, which messages call `role`."""
    prefix = role.lower()
    if sparse.issparse(data):
        return SparseTable(data, prefix)
    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    elif isinstance(data, pd.api.extensions.ExtensionArray | pd.Index):
        data = pd.Series(data)
    if isinstance(data, pd.DataFrame | pd.Series):
        return PandasTable(data, prefix)
    if type(data).__module__.startswith("polars") and hasattr(data, "shape"):
        return PolarsTable(data, prefix)
    if hasattr(data, "to_pandas"):
        return as_table(data.to_pandas(), role)
    array = _as_array(data)
    if array.dtype.names:
        return PandasTable(pd.DataFrame(array), prefix)
    if array.ndim not in (1, 2):
        got = type(data).__name__ if array.ndim == 0 else f"shape {array.shape}"
        raise ValueError(f"{role} must be a table or a column held in memory; got {got}.")
    return ArrayTable(array, prefix)


def _as_array(data: Data) -> Array:
    if np.ma.is_masked(data):
        return data.astype(float if data.dtype.kind in "biuf" else object).filled(np.nan)
    array = np.asarray(data)
    if array.dtype.kind == "U" and isinstance(data, list | tuple):
        return np.asarray(data, dtype=object)  # or numbers beside text would become text
    return array
