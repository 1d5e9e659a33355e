"""The checked parameters of a linear hypothesis."""

from dataclasses import dataclass
from typing import Any

from skwy._utils.checks import check_count, check_flags, check_option
from skwy._utils.typing import Names


@dataclass(frozen=True)
class Settings:
    """The parameters of `IVRegression`. Without regressors, the model is a mean."""

    regressors: Names = None
    instruments: Names = None
    outcomes: Names = None
    controls: Names = None
    contrasts: Names = None
    subgroups: Names = None
    absorb: Names = None
    weights: Names = None
    cov: str = "robust"
    cluster: Names = None
    lags: int | None = None
    fit_intercept: bool = True
    null: Any = 0.0
    jointly: bool = False  # one F test of a category's indicators

    def __post_init__(self) -> None:
        check_option("cov", self.cov, ["robust", "classical", "hac"])
        check_flags(fit_intercept=self.fit_intercept)
        if self.cov == "hac":
            check_count("With cov='hac', lags", self.lags, minimum=0)
        elif self.lags is not None:
            raise ValueError(f"lags applies to cov='hac' only, not to cov={self.cov!r}.")
        if self.cluster is not None and self.cov != "robust":
            raise ValueError(
                f"cluster= asks for cluster-robust errors, but cov={self.cov!r}. Drop one, or name "
                "the clusters on the resampler."
            )
