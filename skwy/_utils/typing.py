"""Type aliases."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

#: X, y or labels as the user holds them: NumPy, pandas, polars, SciPy sparse or lists.
Data: TypeAlias = Any
#: The name of a column, or a list of them.
Names: TypeAlias = Any
