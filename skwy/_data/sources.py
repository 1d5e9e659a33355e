"""Which data are summed where they are, and the table for each kind."""

from skwy._data.aggregates import Aggregates, AggregatesTable
from skwy._data.conversion import is_lazy
from skwy._data.lazy import LazyTable
from skwy._data.summed import SummedTable
from skwy._utils.typing import Data


def is_summed(X: Data) -> bool:
    return isinstance(X, Aggregates) or is_lazy(X)


def summed_table(X: Data) -> SummedTable:
    return AggregatesTable(X) if isinstance(X, Aggregates) else LazyTable(X)
