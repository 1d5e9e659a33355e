"""What all five adjusters have: fitted attributes, tables, plots and feature selection."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skwy._data.table import for_transform
from skwy._engine.corrections import as_tested, invert, with_normal_scores
from skwy._engine.family import Family, Listed, listed
from skwy._engine.pairing import permutes_by_default
from skwy._engine.run import Resampled, Run
from skwy._estimators import diagnosis, plots
from skwy._estimators.base import ResamplingEstimator
from skwy._estimators.by_name import by_name
from skwy._estimators.trust import check_approximation
from skwy._hypotheses.features.association import Association
from skwy._procedures.distributions import normal_equivalent
from skwy._procedures.monitoring import MonitoredT
from skwy._procedures.pvalues import adjust, check_weights
from skwy._procedures.saddlepoint import without_saddlepoints
from skwy._procedures.statistics import Observed
from skwy._resampling.base import Resampler
from skwy._resampling.monitoring import SequentialMonitoring
from skwy._resampling.multiplier import NormalEstimates
from skwy._utils.checks import as_names, check_flags, check_option, check_share, listing
from skwy._utils.typing import Array, Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["intervals", "pvalues", "null", "monitoring"]


class Adjuster(SelectorMixin, ResamplingEstimator):
    alpha: float
    plus_one: bool
    keep_draws: bool
    early_stopping: bool
    adjusted_pvalues_: Array
    resampler_: Resampler | None
    hypothesis_names_: Array

    # What a fit keeps for its tables, intervals and plots. It holds none of the data.
    _observed: Observed
    _tested: Observed  # as it was compared with the draws
    _weights: Array | None
    _resampled: Resampled | None
    _alpha: float
    _descriptions: dict[str, list]  # each hypothesis's outcome, term and subgroup
    _details: dict[str, Array]
    _support: Array | None  # None if no hypothesis is about a column of X

    #: Whether hypotheses are compared by their p-values, or else by their t statistics.
    _by_pvalue: ClassVar[bool] = True
    #: Whether it adjusts by the joint distribution of the draws.
    _is_joint: ClassVar[bool] = False

    def summary(self, compare: Iterable[str] = (), *, details: bool = False) -> pd.DataFrame:
        """The results as a table.

        Parameters
        ----------
        compare : list of str, default=()
            Methods of :func:`adjust_pvalues`. Each adds a column, from the models' own p-values.
        details : bool, default=False
            Whether to add `lower` and `upper`, where there are simultaneous intervals, and
            `warning`, the codes of `warnings_`. Comparisons of arms also get `control_value`,
            `treated_value`, `n_control` and `n_treated`, and instruments `first_stage_f`.

        Returns
        -------
        DataFrame
            Indexed by name, with `estimate`, `stderr`, `statistic`, `n_obs`, `pvalue`,
            `adjusted_pvalue` and `rejected`. With draws it also has `resampled_pvalue`, and
            `mc_error`, the Monte Carlo standard error of a p-value the size of the adjusted one.
            `outcome`, `term` and `subgroup` come first, where they are known.
        """
        check_is_fitted(self)
        adjusted, draws = self.adjusted_pvalues_, self._resampled
        n_obs = self._observed.estimates.n_obs[0]
        columns = {
            **self._descriptions,
            "estimate": self.estimates_,
            "stderr": self.stderrs_,
            "statistic": self.statistics_,
            "n_obs": n_obs.astype(int) if (n_obs == n_obs.round()).all() else n_obs,
            "pvalue": self.pvalues_,
            "adjusted_pvalue": adjusted,
            "rejected": self.rejected_,
        }
        if draws is not None:
            variance = adjusted * (1 - adjusted) * (not draws.exact) / max(draws.counts.n_draws, 1)
            columns |= {"resampled_pvalue": draws.pvalues, "mc_error": np.sqrt(variance)}
        for method in as_names(compare):
            columns[method] = adjust(self.pvalues_, method, alpha=self._alpha)
        check_flags(details=details)
        if details:
            if isinstance(self, FamilywiseAdjuster) and not np.isnan(self.estimates_).all():
                columns |= {name: ends.to_numpy() for name, ends in self.conf_int().items()}
            columns |= self._details | {"warning": self._warning_codes()}
        return self._table(columns)

    def transform(self, X: Data) -> Data:
        """Keep the columns of X whose hypotheses were rejected.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The features, in any form that `fit` takes.

        Returns
        -------
        array-like of shape (n_samples, n_selected_features)
        """
        return super().transform(for_transform(X))

    def diagnostics(self) -> pd.DataFrame:
        """How the draws behaved.

        Returns
        -------
        DataFrame
            Indexed by name, with `pvalue`, `resampled_pvalue` and `adjusted_pvalue`;
            `null_rejection_rate`, the share of draws with a p-value of at most `alpha`, which is
            near `alpha` when the model and the resampler agree; `failed_draws`; and `n_obs_min`,
            `n_obs_mean` and `n_obs_max` over the draws.
        """
        draws = self._draws_for("diagnostics()")
        least, total, greatest = draws.by_hypothesis(draws.counts.n_obs[:, draws.reducer.order])
        columns = {
            "pvalue": self.pvalues_,
            "resampled_pvalue": draws.pvalues,
            "adjusted_pvalue": self.adjusted_pvalues_,
            "null_rejection_rate": draws.rejection_rates,
            "failed_draws": draws.counts.failed,
            "n_obs_min": least,
            "n_obs_mean": total / max(draws.counts.n_draws, 1),
            "n_obs_max": greatest,
        }
        return self._table(columns)

    def plot(self, kind: PlotKind = "intervals", ax: "Axes | None" = None) -> "Axes":
        """Draw the results. This needs matplotlib.

        Parameters
        ----------
        kind : {"intervals", "pvalues", "null", "monitoring"}, default="intervals"
            Estimates with simultaneous intervals (Bonferroni's, for :class:`FDRAdjuster`); raw
            against adjusted p-values; the null distribution of the most extreme statistic, with
            the observed ones marked; or the boundary of :class:`SequentialMonitoring`, with
            today's statistics. Features without estimates get the second in place of the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_option("kind", kind, get_args(PlotKind))
        table, alpha = self.summary(), self._alpha
        if kind == "intervals" and self._support is not None and self._lacks_estimates:
            kind = "pvalues"  # F tests and bare p-values have no intervals
        if kind == "intervals":
            return plots.intervals(
                table.join(self._intervals(alpha)), self._observed.reported_null, alpha, ax
            )
        if kind == "pvalues":
            return plots.pvalues(table, alpha, ax)
        if kind == "monitoring":
            if not isinstance(self.resampler_, SequentialMonitoring):
                raise ValueError("plot('monitoring') needs a fit under SequentialMonitoring.")
            tested, critical = self._interval_test(alpha)
            assert isinstance(tested.distribution, MonitoredT)
            table["observed"] = normal_equivalent(tested.score, tested.df)
            table["critical"] = normal_equivalent(critical, tested.df)
            return plots.monitoring(
                table, tested.distribution.share[0], self.resampler_.horizon, alpha, ax
            )
        draws = self._draws_for("plot(kind='null')")
        table["observed"] = draws.reducer.observed_on_common_scale()
        maxima = draws.reducer.maxima(draws.counts)
        return plots.null(table, maxima, draws.critical_value(alpha), alpha, self._by_pvalue, ax)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.target_tags.required = permutes_by_default(self._listed())
        return tags

    @abstractmethod
    def _adjust(
        self, observed: Observed, draws: Resampled | None, weights: Array | None
    ) -> Array: ...

    @abstractmethod
    def _is_settled(self, weights: Array | None, draws: Resampled) -> bool:
        """Whether more draws could no longer change what is rejected."""

    @property
    def _steps_down(self) -> bool:
        return True

    @property
    def _hypothesis_weights(self) -> Any:
        return None

    def _interval_test(self, alpha: float) -> tuple[Observed, Array]:
        """The tests that simultaneous intervals invert, and their critical scores."""
        tested, counts = self._tested, ~np.isnan(self.adjusted_pvalues_)
        if self._resampled and self._by_pvalue and tested.skew_correction != "normal score":
            tested = with_normal_scores(self._observed)  # the critical value comes from no draws
        weights = np.ones(len(tested)) if self._weights is None else self._weights
        share = np.minimum(weights / (weights[counts].sum() or 1.0), 1.0)
        return tested, tested.distribution.isf(self._level(alpha, share), tested.df)

    def _level(self, alpha: float, share: Array) -> Array:
        return alpha * share  # Bonferroni's

    def _to_be_tested(self, observed: Observed) -> Observed:
        return observed

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_share("alpha", self.alpha)
        check_flags(
            plus_one=self.plus_one,
            keep_draws=self.keep_draws,
            stepdown=self._steps_down,
            early_stopping=self.early_stopping,
        )

    def _listed(self) -> Listed:
        return listed(Association() if self.hypotheses is None else self.hypotheses)

    def _analyse(self, family: Family, run: Run | None) -> dict[str, Any]:
        tested, draws, weights = family.observed, None, self._resolved_weights(family)
        if run is None or isinstance(run.draws, NormalEstimates):  # no data are drawn
            tested = tested.with_standby_stderrs()
        tested = self._to_be_tested(tested)
        observed = without_saddlepoints(tested)
        needs_draws = observed.needs_draws
        is_doubtful = check_approximation(
            family,
            observed,
            run.draws if run else None,
            alpha=self.alpha,
            by_pvalue=self._by_pvalue,
        )
        fitted: dict[str, Any] = {"n_resamples_": 0}
        if run is None:
            tested = observed
        else:
            draws = run.count(
                as_tested(tested, run.draws, corrects_skew=self._by_pvalue),
                alpha=self.alpha,
                stepdown=self._steps_down,
                by_pvalue=self._by_pvalue,
                plus_one=self.plus_one,
                keep=self.keep_draws,
                weights=weights if self._is_joint else None,
                is_settled=partial(self._is_settled, weights) if self.early_stopping else None,
            )
            tested = draws.observed
            if needs_draws.any():
                observed = replace(tested, distribution=observed.distribution)
            fitted = {"n_resamples_": draws.counts.n_draws, "resampled_pvalues_": draws.pvalues}
            if self.keep_draws:
                kept = np.concatenate([np.empty((0, family.size)), *draws.counts.statistics])
                fitted["null_statistics_"] = np.where(np.isnan(draws.pvalues), np.nan, kept)
        adjusted = self._adjust(observed, draws, weights)
        if run and draws:
            diagnosis.diagnose(
                family.names,
                run.draws,
                draws,
                adjusted,
                needs_draws | is_doubtful,
                self.alpha,
                is_joint=self._is_joint,
            )
        rejected = adjusted <= self.alpha
        return fitted | {
            "adjusted_pvalues_": adjusted,
            "rejected_": rejected,
            "estimates_": observed.estimate,
            "stderrs_": observed.stderr,
            "statistics_": observed.estimates.as_reported(observed.statistic[None])[0],
            "pvalues_": observed.pvalue,
            "scores_": tested.neg_log_p,
            "_observed": observed,
            "_tested": tested,
            "_weights": weights,
            "_resampled": draws,
            "_alpha": self.alpha,
            "_descriptions": _descriptions(family),
            "_details": family.details(),
            "_support": _support(family, rejected),
        }

    def _resolved_weights(self, family: Family) -> Array | None:
        if self._hypothesis_weights is None:
            return None
        outcomes = [label.outcome for label in family.labels()]
        weights = by_name(
            "hypothesis_weights", self._hypothesis_weights, list(family.names), outcomes, 1.0
        )
        check_weights("hypothesis_weights", weights)
        return weights / weights.mean()

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        if self._support is None:
            raise ValueError(
                "No hypothesis is about a column of X, so there are no features to select: they "
                f"are {listing(self.hypothesis_names_, 5)}. Name each after its column, with a "
                "dict of hypotheses or Estimate(names=...)."
            )
        return self._support.copy()

    @property
    def _lacks_estimates(self) -> bool:
        return bool(np.isnan(self.estimates_).all() and not np.isnan(self.adjusted_pvalues_).all())

    def _intervals(self, alpha: float) -> pd.DataFrame:
        is_tested = ~np.isnan(self.adjusted_pvalues_)
        if self._lacks_estimates:
            raise ValueError(
                "Bare p-values and F tests have no estimates, and so no intervals. Return "
                "Estimate(value, stderr), or see plot('pvalues')."
            )
        lower, upper = np.where(
            is_tested & ~np.isnan(self.estimates_), invert(*self._interval_test(alpha)), np.nan
        )
        return self._table({"lower": lower, "upper": upper})

    def _draws_for(self, what: str) -> Resampled:
        check_is_fitted(self)
        if self._resampled is None:
            raise ValueError(
                f"{what} is about the draws, and this fit made none. Give it a resampler."
            )
        return self._resampled


class FamilywiseAdjuster(Adjuster):
    stepdown: bool

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Intervals that all hold their true values together with probability 1 - `alpha`.

        They invert the single-step test, so a step-down test may reject a null that lies just
        inside one. Under a resampler that imposes the null they are Bonferroni's. Those of lifts
        and of skewed arms are not symmetric, and a lift's is open where the control's mean is not
        shown to differ from 0.

        Parameters
        ----------
        alpha : float, optional
            By default, that of the fit.

        Returns
        -------
        DataFrame
            Indexed by name, with `lower` and `upper`. A one-sided test has one infinite end.
        """
        check_is_fitted(self)
        alpha = self._alpha if alpha is None else alpha
        check_share("alpha", alpha)
        return self._intervals(alpha)

    @property
    def _steps_down(self) -> bool:
        return self.stepdown

    @property
    def _takes_monitoring(self) -> bool:
        return True


def _descriptions(family: Family) -> dict[str, list]:
    labels = family.labels()
    columns = {
        "outcome": [label.outcome for label in labels],
        "term": [label.full_term for label in labels],
        "subgroup": [label.subgroup for label in labels],
    }
    return {name: values for name, values in columns.items() if values.count(None) < len(values)}


def _support(family: Family, rejected: Array) -> Array | None:
    labels, features = family.labels(), family.sample.X.names
    known = set(features)
    if known.isdisjoint(family.names) and all(known.isdisjoint(label.columns) for label in labels):
        return None
    selected = {n for i in np.flatnonzero(rejected) for n in (family.names[i], *labels[i].columns)}
    return np.array([name in selected for name in features], dtype=bool)
