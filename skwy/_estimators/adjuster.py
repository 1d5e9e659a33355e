"""What all five adjusters have: fitted attributes, tables, plots and feature selection."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skwy._engine import naming
from skwy._engine.family import Family
from skwy._engine.findings import Findings
from skwy._engine.run import Run
from skwy._engine.scoring import Rule
from skwy._engine.study import permutes_by_default
from skwy._estimators import diagnosis, plots
from skwy._estimators.base import ResamplingEstimator
from skwy._estimators.outcome import Outcome, Resampled, descriptions, support
from skwy._hypotheses.screening.association import Association
from skwy._procedures.pvalues import adjust
from skwy._utils.checks import as_names, check_flags, check_option, check_share, listing
from skwy._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Adjuster(SelectorMixin, ResamplingEstimator):
    alpha: float
    plus_one: bool
    keep_draws: bool
    _outcome: Outcome
    adjusted_pvalues_: Array
    hypothesis_names_: Array

    #: Whether hypotheses are compared by their p-values, or else by their t statistics.
    _by_pvalue: ClassVar[bool] = True

    def summary(self, compare: Iterable[str] = ()) -> pd.DataFrame:
        """The results as a table.

        Parameters
        ----------
        compare : list of str, default=()
            Methods of :func:`adjust_pvalues`. Each adds a column, from the models' own p-values.

        Returns
        -------
        DataFrame
            Indexed by name, with `estimate`, `stderr`, `statistic`, `n_obs`, `pvalue`,
            `adjusted_pvalue` and `rejected`. With draws it also has `resampled_pvalue`, and
            `mc_error`, the Monte Carlo standard error of a p-value the size of the adjusted one.
            `outcome`, `term` and `subgroup` come first, where they are known.
        """
        check_is_fitted(self)
        outcome, adjusted = self._outcome, self.adjusted_pvalues_
        n_obs, draws = outcome.findings.batch.n_obs[0], outcome.resampled
        columns = {
            **outcome.descriptions,
            "estimate": self.estimates_,
            "stderr": self.stderrs_,
            "statistic": self.statistics_,
            "n_obs": n_obs.astype(int) if (n_obs == n_obs.round()).all() else n_obs,
            "pvalue": self.pvalues_,
            "adjusted_pvalue": adjusted,
            "rejected": self.rejected_,
        }
        if draws is not None:
            variance = adjusted * (1 - adjusted) * (not draws.exact) / max(draws.n_draws, 1)
            columns |= {"resampled_pvalue": draws.pvalues, "mc_error": np.sqrt(variance)}
        for method in as_names(compare):
            columns[method] = adjust(self.pvalues_, method, alpha=outcome.alpha)
        return self._table(columns)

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
        columns = {
            "pvalue": self.pvalues_,
            "resampled_pvalue": draws.pvalues,
            "adjusted_pvalue": self.adjusted_pvalues_,
            "null_rejection_rate": draws.rejection_rates,
            "failed_draws": draws.failed,
        }
        return self._table(
            columns | dict(zip(["n_obs_min", "n_obs_mean", "n_obs_max"], draws.n_obs, strict=True))
        )

    def plot(
        self, kind: Literal["intervals", "pvalues", "null"] = "intervals", ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the results. This needs matplotlib.

        Parameters
        ----------
        kind : {"intervals", "pvalues", "null"}, default="intervals"
            Estimates with simultaneous intervals (Bonferroni's, for :class:`FDRAdjuster`); raw
            against adjusted p-values; or the null distribution of the most extreme statistic, with
            the observed ones marked.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_option("kind", kind, ["intervals", "pvalues", "null"])
        table, alpha = self.summary(), self._outcome.alpha
        if kind == "intervals":
            return plots.intervals(
                table.join(self._intervals(alpha)), self._outcome.findings.null, alpha, ax
            )
        if kind == "pvalues":
            return plots.pvalues(table, alpha, ax)
        draws, findings = self._draws_for("plot(kind='null')"), self._outcome.findings
        table["observed"] = findings.common_score(self._by_pvalue)
        return plots.null(table, draws.extremes, draws.critical(alpha), alpha, self._by_pvalue, ax)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        given = self.hypotheses
        tags.target_tags.required = given is None or permutes_by_default(
            list(given) if isinstance(given, list) else [given]
        )
        return tags

    @abstractmethod
    def _adjust(self, family: Family, findings: Findings, draws: Resampled | None) -> Array: ...

    def _critical(self, alpha: float) -> Array:
        """The multiple of each standard error in a simultaneous interval."""
        findings = self._outcome.findings
        return findings.laws.critical(self._level(alpha, max(self._n_tested, 1)), findings.df)

    def _level(self, alpha: float, n_tests: int) -> float:
        return alpha / n_tests

    def _starting_from(self, findings: Findings) -> Findings:
        return findings

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_share("alpha", self.alpha)
        check_flags(
            plus_one=self.plus_one,
            keep_draws=self.keep_draws,
            stepdown=getattr(self, "stepdown", True),
        )

    def _listed(self) -> list[tuple[str | None, Callable]]:
        return naming.listed(Association() if self.hypotheses is None else self.hypotheses)

    def _analyse(self, family: Family, run: Run | None) -> dict[str, Any]:
        findings, draws = self._starting_from(family.findings), None
        fitted: dict[str, Any] = {"n_resamples_": 0}
        if run is not None:
            rule = Rule(self.alpha, getattr(self, "stepdown", True), self._by_pvalue)
            counted = run.count(findings, rule, keep=self.keep_draws)
            findings, draws = counted.findings, Resampled.of(counted, run.draws, self.plus_one)
            fitted = {"n_resamples_": draws.n_draws, "resampled_pvalues_": draws.pvalues}
            if run.draws.takes_null_on_trust and self.alpha < 0.25:
                diagnosis.warn_if_too_wide(family.names, draws)
            if self.keep_draws:
                kept = np.concatenate([np.empty((0, family.size)), *counted.tally.statistics])
                fitted["null_statistics_"] = np.where(np.isnan(draws.pvalues), np.nan, kept)
        adjusted = self._adjust(family, findings, draws)
        if draws is not None:
            from_models = np.where(
                self._starting_from(family.findings).settled, findings.pvalue, np.nan
            )
            diagnosis.warn_if_too_narrow(family.names, from_models, adjusted, draws, self.alpha)
        rejected = adjusted <= self.alpha
        return fitted | {
            "_outcome": Outcome(
                findings, draws, self.alpha, descriptions(family), support(family, rejected)
            ),
            "adjusted_pvalues_": adjusted,
            "rejected_": rejected,
            "estimates_": findings.estimate,
            "stderrs_": findings.stderr,
            "statistics_": findings.shown(findings.batch, findings.statistic[None])[0],
            "pvalues_": findings.pvalue,
        }

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        if self._outcome.support is None:
            raise ValueError(
                "No hypothesis is about a column of X, so there are no features to select: they "
                f"are {listing(self.hypothesis_names_, 5)}. Name each after its column, with a "
                "dict of hypotheses or Estimate(names=...)."
            )
        return self._outcome.support.copy()

    @property
    def _n_tested(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.adjusted_pvalues_)))

    def _intervals(self, alpha: float) -> pd.DataFrame:
        findings = self._outcome.findings
        if np.isnan(findings.estimate).all() and self._n_tested:
            raise ValueError(
                "Bare p-values and F tests have no estimates, and so no intervals. Return "
                "Estimate(value, stderr)."
            )
        tested, side = ~np.isnan(self.adjusted_pvalues_ + findings.estimate), findings.laws.side
        with np.errstate(invalid="ignore"):
            margin = np.where(findings.stderr == 0, 0.0, self._critical(alpha) * findings.stderr)
        lower = np.where(side < 0, -np.inf, findings.estimate - margin)
        upper = np.where(side > 0, np.inf, findings.estimate + margin)
        return self._table(
            {"lower": np.where(tested, lower, np.nan), "upper": np.where(tested, upper, np.nan)}
        )

    def _draws_for(self, what: str) -> Resampled:
        check_is_fitted(self)
        if self._outcome.resampled is None:
            raise ValueError(
                f"{what} is about the draws, and this fit made none. Give it a resampler."
            )
        return self._outcome.resampled


class FamilywiseAdjuster(Adjuster):
    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Intervals that all hold their true values together with probability 1 - `alpha`.

        They invert the single-step test, so a step-down test may reject a null that lies just
        inside one. Under a resampler that imposes the null they are Bonferroni's.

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
        alpha = self._outcome.alpha if alpha is None else alpha
        check_share("alpha", alpha)
        return self._intervals(alpha)
