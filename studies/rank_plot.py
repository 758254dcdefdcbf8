"""The picture of a calibration: each parameter's ranks against what chance allows."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from econzoo.data.arguments import check_choice, check_share
from econzoo.studies.uniformity import band, cumulative_counts


def plot_ranks(ranks: pd.DataFrame, levels: int, kind: str, prob: float, ax: Any) -> np.ndarray:
    """One panel for each column of ``ranks``. See :meth:`Calibration.plot`."""
    check_choice("kind", kind, ("ecdf", "hist"))
    check_share("prob", prob)
    count = ranks.shape[1]
    if ax is None:
        rows = -(-count // 4)
        columns = -(-count // rows)
        size = (0.6 + 2.8 * columns, 0.6 + 2.2 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        key = f"Grey: {prob:.0%} band. Red: leaves it."
        figure.supxlabel(f"Rank of the truth, as a share\n{key}", fontsize="medium")
        name = "ECDF less uniform" if kind == "ecdf" else "Relative frequency"
        figure.supylabel(name, fontsize="medium")
    axes = np.ravel(ax)
    if axes.size < count:
        raise ValueError(f"ax has {axes.size} axes, but there are {count} parameters to plot.")
    for panel, (label, column) in zip(axes, ranks.items(), strict=False):
        (_ecdf if kind == "ecdf" else _hist)(panel, column.dropna().to_numpy(int), levels, prob)
        panel.set_title(str(label), parse_math=False, fontsize="medium")
        panel.set_xlim(0, 1)
    return axes[:count]


def _colour(seen: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    return "tab:blue" if np.all((lower <= seen) & (seen <= upper)) else "tab:red"


def _ecdf(ax: Any, ranks: np.ndarray, levels: int, prob: float) -> None:
    share = np.arange(levels + 1) / levels
    counts = [*band(len(ranks), levels, prob), cumulative_counts(ranks, levels)]
    lower, upper, seen = (np.r_[0, count / len(ranks), 1] - share for count in counts)
    ax.fill_between(share, lower, upper, color="0.88", linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(share, seen, color=_colour(seen, lower, upper))


def _hist(ax: Any, ranks: np.ndarray, levels: int, prob: float) -> None:
    edges = np.unique(np.linspace(0, levels, 11).round().astype(int))
    share = np.diff(edges) / levels
    expected = len(ranks) * share
    # Bonferroni, so that the band holds for all bars at once.
    lower, upper = stats.binom.interval(1 - (1 - prob) / share.size, len(ranks), share)
    ax.stairs(upper / expected, edges / levels, baseline=lower / expected, fill=True, color="0.88")
    ax.axhline(1, color="0.6", linewidth=0.8)
    seen = np.histogram(ranks, edges)[0]
    colour = _colour(seen, lower, upper)
    ax.stairs(seen / expected, edges / levels, baseline=None, linewidth=1.5, color=colour)
    ax.set_ylim(bottom=0)
