"""The three pictures of a fitted adjuster. Each takes its summary table."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skwy._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {True: ("rejected", "#d55e00"), False: ("not rejected", "#4d6f8c")}
_MOST_NAMES = 40
_LONGEST_NAME = 40


def intervals(table: pd.DataFrame, null: Array, alpha: float, ax: "Axes | None") -> "Axes":
    """Few hypotheses are named, in the order given. Many are ranked by estimate."""
    named = len(table) <= _MOST_NAMES
    ax = _axes(ax, height=max(1.6 + 0.24 * len(table), 2.8) if named else 4.8)
    table = table.assign(null=null)
    if not named:
        table = table.dropna(subset="lower").sort_values("estimate", ascending=False)
    table = table.assign(row=np.arange(len(table)) + 1)
    span = _span(table[["lower", "upper", "estimate", "null"]].to_numpy())
    for group, label, color in _groups(table):
        ends = group[["lower", "upper"]].clip(*span)  # an open end runs off the axes
        ax.hlines(
            group.row,
            ends.lower,
            ends.upper,
            color,
            lw=1.5 if named else 0.5,
            alpha=1 if named or label == "rejected" else 0.25,
        )
        ax.plot(group.estimate, group.row, "o", color=color, ms=5 if named else 1.5, label=label)
    if table.null.nunique() == 1:
        ax.axvline(table.null.dropna().iloc[0], color="0.3", lw=0.8, ls="--")
    else:
        ax.plot(table.null, table.row, "|", color="0.2", label="null")
    if named:
        ax.set_yticks(table.row, _short(table.index), parse_math=False)
    else:
        ax.set_ylabel("hypotheses, ranked by estimate")
    ax.set(xlim=span, ylim=(len(table) * 1.01 + 0.6, 0.4 - 0.01 * len(table)))
    ax.set_xlabel(f"estimate, with simultaneous {100 * (1 - alpha):g}% interval")
    return _with_legend(ax)


def pvalues(table: pd.DataFrame, alpha: float, ax: "Axes | None") -> "Axes":
    ax = _axes(ax, height=4.8)
    values = table[["pvalue", "adjusted_pvalue"]]
    # Far below the smallest adjusted value, raw ones would only squeeze the rest together.
    least_adjusted = np.clip(
        values.adjusted_pvalue[values.adjusted_pvalue > 0].min()
        if values.adjusted_pvalue.gt(0).any()
        else alpha,
        1e-12,
        alpha,
    )
    floor = least_adjusted / (100 * len(table))
    table = table.assign(
        x=values.pvalue.clip(lower=floor), y=values.adjusted_pvalue.clip(lower=least_adjusted)
    )
    size = 5 if len(table) <= _MOST_NAMES else 2.5
    for group, label, color in _groups(table):
        beyond = group.pvalue < floor
        ax.plot(group.x[~beyond], group.y[~beyond], "o", color=color, ms=size, label=label)
        ax.plot(group.x[beyond], group.y[beyond], "<", color=color, ms=size + 1)
    ax.plot([least_adjusted, 1], [least_adjusted, 1], color="0.6", lw=0.8, label="unadjusted")
    ax.axhline(alpha, color="0.3", lw=0.8, ls="--", label=f"alpha = {alpha:g}")
    note = " (◀ smaller still)" if (values.pvalue < floor).any() else ""
    ax.set(xscale="log", yscale="log", xlabel=f"raw p-value{note}", ylabel="adjusted p-value")
    return _with_legend(ax)


def null(
    table: pd.DataFrame,
    extremes: Array,
    critical: float,
    alpha: float,
    by_pvalue: bool,
    ax: "Axes | None",
) -> "Axes":
    ax = _axes(ax, height=4.0)
    unit = np.log(10) if by_pvalue else 1.0
    extremes, finite = extremes / unit, extremes[np.isfinite(extremes)] / unit
    edge = 2 * max(np.quantile(finite, 0.995), 1.0) if len(finite) else 2.0
    ax.hist(
        np.minimum(extremes, edge),
        bins=50,
        density=bool(len(extremes)),
        color="0.8",
        label="null draws",
    )
    for group, label, color in _groups(table):
        beyond, height = group.observed / unit > edge, 0.08 if label == "rejected" else 0.04
        style: dict[str, Any] = {"color": color, "transform": ax.get_xaxis_transform()}
        ax.vlines(
            group.observed[~beyond] / unit,
            0,
            height,
            label=label,
            lw=1.5 if len(table) <= _MOST_NAMES else 0.6,
            **style,
        )
        if beyond.any():
            ax.plot(edge, height / 2, ">", **style)
            ax.text(edge, 1.2 * height, f"{beyond.sum():,} beyond", ha="right", **style)
    if np.isfinite(critical):
        ax.axvline(
            min(critical / unit, edge),
            color="0.3",
            lw=0.8,
            ls="--",
            label=f"single-step {100 * alpha:g}% level",
        )
    ax.set(
        xlabel="-log10 of the smallest p-value" if by_pvalue else "the largest t statistic",
        ylabel="density",
    )
    return _with_legend(ax)


def _axes(ax: "Axes | None", height: float) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=(7.2, height), layout="constrained")[1]


def _groups(table: pd.DataFrame) -> list[tuple[pd.DataFrame, str, str]]:
    """The hypotheses that were tested, the rejected ones last so that they lie on top."""
    tested = table.dropna(subset="adjusted_pvalue")
    return [(group, *_STYLES[bool(rejected)]) for rejected, group in tested.groupby("rejected")]


def _span(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin


def _short(names: pd.Index) -> list[str]:
    half = _LONGEST_NAME // 2
    return [
        name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
        for name in names
    ]


def _with_legend(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=4,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
    return ax
