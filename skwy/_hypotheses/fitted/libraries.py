"""Tell which library made an object, by the modules of its classes."""

from functools import lru_cache
from typing import Any

from skwy._hypotheses.fitted.fit import Fit
from skwy._hypotheses.fitted.from_lifelines import LifelinesFit
from skwy._hypotheses.fitted.from_linearmodels import LinearmodelsFit
from skwy._hypotheses.fitted.from_pyfixest import PyfixestFit
from skwy._hypotheses.fitted.from_statsmodels import StatsmodelsFit

#: Each library's reader, and the attributes that only its fitted results have.
_READERS: dict[str, tuple[type[Fit], list[str]]] = {
    "statsmodels": (StatsmodelsFit, ["params", "model"]),
    "linearmodels": (LinearmodelsFit, ["params", "std_errors"]),
    "pyfixest": (PyfixestFit, ["_beta_hat", "_vcov"]),
    "lifelines": (LifelinesFit, ["params_", "standard_errors_"]),
}


def libraries_of(thing: Any) -> frozenset[str]:
    kind: type = type(thing)
    return _libraries(kind)


@lru_cache(maxsize=256)
def _libraries(kind: type) -> frozenset[str]:
    return frozenset(str(base.__module__).partition(".")[0] for base in kind.__mro__)


def is_fitted_result(thing: Any) -> bool:
    return _reader(thing) is not None


def holds_several_fits(thing: Any) -> bool:
    """pyfixest gives one object for a formula with several outcomes."""
    return "pyfixest" in libraries_of(thing) and hasattr(thing, "all_fitted_models")


def as_fit(result: Any) -> Fit:
    return (_reader(result) or Fit)(result)


def _reader(thing: Any) -> type[Fit] | None:
    for library in libraries_of(thing) & _READERS.keys():
        reader, attributes = _READERS[library]
        if all(hasattr(thing, name) for name in attributes):
            return reader
    return None
