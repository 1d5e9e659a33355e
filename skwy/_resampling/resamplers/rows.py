"""Resamplers that draw rows or clusters."""

from functools import partial
from numbers import Real
from typing import Literal

import numpy as np

from skwy._data.column import read_labels
from skwy._data.grouping import Grouping
from skwy._resampling import schemes
from skwy._resampling.draws import RowDraws
from skwy._resampling.resamplers.base import Resampler, Setting, strata_of_units
from skwy._resampling.sources import Stream
from skwy._utils.checks import as_names, check_count, check_flags, check_option
from skwy._utils.typing import Names
from skwy.exceptions import DesignError


class Bootstrap(Resampler):
    """Draw rows with replacement.

    Parameters
    ----------
    strata : str or list of str, optional
        Columns within whose groups the rows are drawn, so that each group keeps its size.

    See Also
    --------
    ClusterBootstrap : For rows that are not independent.

    Examples
    --------
    >>> from skwy import Bootstrap
    >>> Bootstrap(strata="site").imposes_null
    False
    """

    imposes_null = False
    _takes_strata = True

    def __init__(self, *, strata: Names = None) -> None:
        self.strata = strata

    def _draws(self, setting: Setting) -> RowDraws:
        source = _bootstrap(setting, None)
        return RowDraws(source=source, imposes_null=False, n_units=setting.sample.n_rows)


class ClusterBootstrap(Resampler):
    """Draw whole clusters with replacement.

    A cluster that is drawn twice counts as two. With fewer than about 20 clusters, prefer
    :class:`WildBootstrap` or :class:`StratifiedPermutation`.

    Parameters
    ----------
    cluster : str, optional
        The column of cluster labels. By default, the `groups` given to ``fit``, or else the
        column that the hypotheses name.
    strata : str or list of str, optional
        Columns within whose groups the clusters are drawn.
    relabel : bool, default=True
        Whether a callable sees a new label for each drawn cluster in the `cluster` column. Turn
        it off if that column is also a variable of the model.

    Examples
    --------
    >>> from skwy import ClusterBootstrap, Regression, WestfallYoung
    >>> test = WestfallYoung(Regression("treat"), ClusterBootstrap("school"))
    >>> test.get_params()["resampler__cluster"]
    'school'
    """

    imposes_null = False
    _takes_strata = True

    def __init__(
        self, cluster: Names = None, *, strata: Names = None, relabel: bool = True
    ) -> None:
        self.cluster = cluster
        self.strata = strata
        self.relabel = relabel

    def _draws(self, setting: Setting) -> RowDraws:
        check_flags(relabel=self.relabel)
        sample, clusters = setting.sample, setting.sample.clusters
        if clusters is None:
            raise DesignError(
                "ClusterBootstrap was given no clusters. Name their column with cluster=, or call "
                "fit(X, y, groups=labels). In a pipeline or a search, route them: call "
                "sklearn.set_config(enable_metadata_routing=True), and "
                ".set_fit_request(groups=True) on this estimator."
            )
        names = as_names(self.cluster) + setting.hypotheses.label_columns() if self.relabel else []
        labels = {name: sample.read(name, read_labels).values for name in names if name in sample}
        return RowDraws(
            source=_bootstrap(setting, clusters),
            imposes_null=False,
            clusters=clusters,
            n_units=clusters.size,
            relabelled={name: v for name, v in labels.items() if clusters.nests(v)},
        )


class BlockBootstrap(Resampler):
    """Draw runs of consecutive rows, for time series.

    The rows must be in time order. Pair it with ``cov="hac"``.

    Parameters
    ----------
    block_size : int, optional
        The length of a run; for ``"stationary"``, its mean. By default ⌈n^(1/3)⌉.
    kind : {"moving", "circular", "stationary"}, default="moving"
        Moving blocks lie inside the series. The others wrap round its end, and stationary ones
        have random, geometric lengths.

    Examples
    --------
    >>> from skwy import BlockBootstrap, Mean, RomanoWolf
    >>> test = RomanoWolf(Mean(cov="hac", lags=5), BlockBootstrap(10, kind="stationary"))
    """

    imposes_null = False

    def __init__(
        self,
        block_size: int | None = None,
        *,
        kind: Literal["moving", "circular", "stationary"] = "moving",
    ) -> None:
        self.block_size = block_size
        self.kind = kind

    def _draws(self, setting: Setting) -> RowDraws:
        check_option("kind", self.kind, ["moving", "circular", "stationary"])
        n = setting.sample.n_rows
        length = _part_of(n, "block_size", self.block_size, power=1 / 3)
        generate = {
            "moving": partial(schemes.fixed_blocks, n, length, n - length + 1),
            "circular": partial(schemes.fixed_blocks, n, length, n),
            "stationary": partial(schemes.geometric_blocks, n, length),
        }[self.kind]
        return RowDraws(source=setting.stream(generate, n), imposes_null=False, n_units=n)


class Subsampling(Resampler):
    """Draw m of the n rows, for estimates on which the bootstrap fails, such as a maximum.

    Parameters
    ----------
    size : int, optional
        m. By default ⌈n^(2/3)⌉.
    replace : bool, default=False
        Whether to draw with replacement: the m-out-of-n bootstrap.
    rate : float, default=0.5
        The estimate's error shrinks as n^(-rate), so deviations are scaled by (m/n)^rate.

    Examples
    --------
    >>> import numpy as np
    >>> from skwy import BootstrapInference, Estimate, Subsampling
    >>> x = np.random.default_rng(0).uniform(size=1000)
    >>> top = BootstrapInference(lambda X, y: Estimate(X.max()), Subsampling(rate=1),
    ...                          n_resamples=999, random_state=0)
    >>> top.fit(x).conf_int().round(2).to_numpy()
    array([[1., 1.]])
    """

    imposes_null = False

    def __init__(
        self, size: int | None = None, *, replace: bool = False, rate: float = 0.5
    ) -> None:
        self.size = size
        self.replace = replace
        self.rate = rate

    def _draws(self, setting: Setting) -> RowDraws:
        check_flags(replace=self.replace)
        if not isinstance(self.rate, Real) or not 0 < self.rate < np.inf:
            raise ValueError(f"rate must be a positive number; got {self.rate!r}.")
        n = setting.sample.n_rows
        m = _part_of(n, "size", self.size, power=2 / 3, whole=self.replace)
        scheme = schemes.with_replacement if self.replace else schemes.without_replacement
        finite_population = 1.0 if self.replace or self.rate != 0.5 else (1 - m / n) ** -0.5
        return RowDraws(
            source=setting.stream(partial(scheme, n, m), n),
            imposes_null=False,
            n_units=n,
            are_subsamples=True,
            deviation_scale=(m / n) ** self.rate * finite_population,
            statistic_scale=finite_population,
        )


def _bootstrap(setting: Setting, clusters: Grouping | None) -> Stream:
    n = clusters.size if clusters else setting.sample.n_rows
    if setting.sample.strata is None:
        return setting.stream(partial(schemes.with_replacement, n, n), n)
    strata = strata_of_units(setting.sample, clusters)
    return setting.stream(partial(schemes.within_strata, strata), n)


def _part_of(n: int, name: str, size: int | None, *, power: float, whole: bool = False) -> int:
    """A number of rows out of n, by default ⌈n^power⌉."""
    if size is None:
        size = int(np.ceil(n**power - 1e-9))
    check_count(name, size)
    if size > (n if whole else n - 1):
        raise DesignError(f"{name}={size} leaves nothing to draw from {n} rows. Make it smaller.")
    return size
