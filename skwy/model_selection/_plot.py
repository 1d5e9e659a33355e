"""The picture of a comparison of models."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skwy._estimators.plots import BLUE, NAME_WIDTH, ORANGE, axes_or_new, label_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_models(models: pd.DataFrame, label: str, alpha: float, ax: "Axes | None") -> "Axes":
    """A line for each row of `models`, from the top, with its `value`, `pvalue` and `is_best`."""
    names = [textwrap.fill(name, NAME_WIDTH, max_lines=2) for name in models.index]
    ax = axes_or_new(
        ax, height=1.3 + 0.2 * len(names) * (1.5 + any("\n" in name for name in names))
    )
    rows = np.arange(len(models))
    for chosen, color, fill, meaning in [
        (models.is_best, ORANGE, ORANGE, f"in the best set at alpha = {alpha:g}"),
        (~models.is_best, BLUE, "white", "beaten by another"),
    ]:
        shown = (chosen & models.value.notna()).to_numpy()
        if shown.any():
            ax.plot(models.value[shown], rows[shown], "o", ms=7, c=color, mfc=fill, label=meaning)
    # Names are the user's text, in which a dollar sign is no formula.
    label_rows(ax, rows, names)
    ax.set(xlabel=label, ylim=(len(models) - 0.5, -0.5))
    ax.grid(axis="y", color="0.9")
    ax.set_axisbelow(True)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [_described(pvalue) for pvalue in models.pvalue])
    right.tick_params(length=0, labelcolor="0.3")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _described(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "failed"
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"
