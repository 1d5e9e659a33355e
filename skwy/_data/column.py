"""Reading one column as numbers, categories or labels."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from skwy._utils.typing import Array

_NUMERIC = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_TEMPORAL = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
_WRITTEN_NUMBER = re.compile(r"[(<>+\-−$€£¥\s]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[%$€£¥)\-\s]*")


@dataclass(frozen=True)
class Column:
    """Floats, with NaN where missing. For categories they are positions in `levels`."""

    name: str
    values: Array
    levels: tuple[Any, ...] | None = None

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])

    def level_at(self, row: int) -> Any:
        return self.values[row] if self.levels is None else self.levels[int(self.values[row])]


def holds_numbers(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf" or infer_dtype(series) in _NUMERIC


def read_numbers(name: str, series: pd.Series) -> Column:
    """A column that must hold numbers."""
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name!r}.")
    if not holds_numbers(series):
        series = series.astype(object)
        series = series.where(series.notna(), None)
        if not holds_numbers(series):
            raise _not_numbers(name, series.dropna())
    is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind != "O"
    values = np.asarray(series, float) if is_plain else series.to_numpy(float, na_value=np.nan)
    check_finite([name], values[None])
    return Column(name, values)


def read_categories(name: str, series: pd.Series) -> Column:
    """Arms, classes or subgroups. Levels are sorted, or in the order of a categorical."""
    codes, levels = pd.factorize(series, sort=True)
    used = np.array([not _is_blank(level) for level in levels], dtype=bool)
    kept = tuple(_plain(level) for level in levels[used])
    _check_levels(name, kept, fold_case=True)
    return Column(name, np.append(np.where(used, used.cumsum() - 1, np.nan), np.nan)[codes], kept)


def read_labels(name: str, series: pd.Series) -> Column:
    """Identifiers, of which only equality matters."""
    codes, levels = pd.factorize(series)
    values = np.append(np.arange(len(levels)), np.nan)
    if not holds_numbers(series):
        levels = levels.tolist()
        values[:-1][[_is_blank(level) for level in levels]] = np.nan
        _check_levels(name, [level for level in levels if not _is_blank(level)], fold_case=False)
    elif series.dtype.kind == "f":
        read_numbers(name, series)
    return Column(name, values[codes])


def read_either(name: str, series: pd.Series) -> Column:
    """Numbers as numbers, and anything else as categories."""
    return (read_numbers if holds_numbers(series) else read_categories)(name, series)


def read_term(name: str, series: pd.Series) -> Column:
    """A regressor or control, refused where it is unclear whether it is a quantity."""
    if not holds_numbers(series) and not isinstance(series.dtype, pd.CategoricalDtype):
        if series.dtype.kind in "mM" or infer_dtype(series) in _TEMPORAL:
            raise ValueError(
                f"Column {name!r} holds dates or times. Convert it to numbers for a trend, or "
                "with .astype('category') for one indicator a date."
            )
        counts = series.value_counts()
        written = [bool(_WRITTEN_NUMBER.fullmatch(str(value))) for value in counts.index]
        if written and max(np.mean(written), np.average(written, weights=counts)) >= 0.5:
            raise _not_numbers(name, series.dropna(), " If they are categories, say so with "
                               ".astype('category').")  # fmt: skip
    return read_either(name, series)


def check_finite(names: list[str], values: Array) -> None:
    """Refuse infinite entries in `values` (columns × rows)."""
    infinite = np.isinf(values)
    if infinite.any():
        column, row = np.argwhere(infinite)[0]
        raise ValueError(
            f"Column {names[column]!r} has an infinite value in row {row}. Correct it, or set it "
            "to NaN to leave the row out."
        )


def check_complete(column: Column, role: str) -> None:
    missing = np.flatnonzero(np.isnan(column.values))
    if len(missing):
        raise ValueError(
            f"{column.name!r} has {len(missing):,} missing value(s) (NaN), the first in row "
            f"{missing[0]}, but every row needs its {role}. Fill them in or drop those rows."
        )


def _not_numbers(name: str, series: pd.Series, advice: str = "") -> Exception:
    odd = series[pd.to_numeric(series.astype(str), errors="coerce").isna()]
    texts = [value for value in (odd if len(odd) else series) if isinstance(value, str)]
    value = texts[0] if texts else (odd if len(odd) else series).iloc[0]
    if isinstance(value, dict | list | tuple | set):
        return TypeError(
            f"Column {name!r} holds {value!r}, but each argument must be a string or a number."
        )
    return ValueError(
        f"Column {name!r} should hold numbers, but has {'text' if texts else 'values'} such as "
        f"{value!r}. Convert it first, for example with pandas.to_numeric, or with the decimal, "
        f"thousands and na_values options of pandas.read_csv.{advice}"
    )


def _check_levels(name: str, levels: Any, *, fold_case: bool) -> None:
    seen: dict[str, Any] = {}
    for level in levels:
        if isinstance(level, float) and np.isinf(level):
            raise ValueError(f"Column {name!r} has an infinite value. Correct it.")
        key = " ".join(str(level).split())
        other = seen.setdefault(key.casefold() if fold_case else key, level)
        if other is not level:
            raise ValueError(
                f"Column {name!r} has both {other!r} and {level!r}, which differ only in spacing, "
                "letter case or type. Spell them alike if they are one, or rename one if not."
            )


def _is_blank(level: Any) -> bool:
    return isinstance(level, str) and not level.strip()


def _plain(level: Any) -> Any:
    """The level as a Python value, so that 1.0 and numpy.int8(1) are both named 1."""
    if isinstance(level, np.number | np.bool_):
        level = level.item()
    return int(level) if isinstance(level, float) and level.is_integer() else level
