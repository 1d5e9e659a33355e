"""The default hypothesis: is each feature associated with the target?"""

from typing import Any, Literal

from skwy._data.sample import Sample
from skwy._hypotheses.base import Builtin
from skwy._hypotheses.features.bound import BoundAssociation
from skwy._utils.checks import check_flags, check_option
from skwy._utils.docs import fill
from skwy._utils.typing import Names


@fill
class Association(Builtin):
    """Tests of each column of X against y. This is every adjuster's default hypothesis.

    The p-values are those of :func:`~sklearn.feature_selection.f_classif` for classes, and of
    :func:`~sklearn.feature_selection.f_regression` for a continuous target. The estimate is the
    feature's slope on the target: for two classes, the second's mean less the first's. More
    classes give an F test, which estimates nothing and needs a resampler that imposes the null.

    X may be sparse. A missing value leaves its row out of that feature's test only. With several
    columns in y, each feature is tested against each.

    Parameters
    ----------
    controls : str or list of str, optional
        Columns of X to adjust for. They are not tested, and so never selected.
    target : {"auto", "classes", "continuous"}, default="auto"
        ``"auto"`` takes text, categorical and boolean y as classes, and whole numbers of any type
        too if there are at most 20 distinct ones.
    equal_var : bool, default=True
        Whether the classes share a variance. False gives Welch's test.
    {null}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skwy import Association, WestfallYoung
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> WestfallYoung(Association(), random_state=0).fit_transform(X[:60], y[:60]).shape
    (60, 26)
    """

    _permutes_by_default = True

    def __init__(
        self,
        *,
        controls: Names = None,
        target: Literal["auto", "classes", "continuous"] = "auto",
        equal_var: bool = True,
        null: Any = 0.0,
        alternative: Any = "two-sided",
    ) -> None:
        self.controls = controls
        self.target = target
        self.equal_var = equal_var
        self.null = null
        self.alternative = alternative

    def _bind(self, sample: Sample) -> BoundAssociation:
        check_option("target", self.target, ["auto", "classes", "continuous"])
        check_flags(equal_var=self.equal_var)
        if self.controls is not None and not self.equal_var:
            raise ValueError(
                "Welch's test takes no controls. Use Regression, whose errors are robust."
            )
        return BoundAssociation(
            sample, self.controls, self.target, self.equal_var, self.null, self.alternative
        )
