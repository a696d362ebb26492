"""The law of the index at which a draw of the unbiased estimator stops."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.plot.plot_axes import axes
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEYOND = 2  # levels shown past the deepest one sampled


def stopping_law(result: Result, ax: Axes = None) -> Axes:
    """``P(N >= level)`` for a result of ``unbiased``, with the share of its draws that reached each level.

    With two directions the law is a coloured table, and the numbers on it count the draws. With more, it shows each
    component of ``N`` alone.
    """
    if "survival" not in getattr(result, "details", {}):
        raise ValueError("stopping_law needs a result of unbiased")
    reach = np.asarray(result.details["survival"])
    indices = np.asarray(result.details["indices"])
    reach = reach[tuple(slice(n + 1 + _BEYOND) for n in indices.max(0))]
    counts, ax = np.array(result.samples), axes(ax)
    if reach.ndim == 2:
        _table(ax, reach, indices[counts > 0], counts[counts > 0])
    else:
        _curves(ax, reach, indices[counts > 0], counts[counts > 0] / result.details["draws"])
    ax.locator_params(axis="x", integer=True)
    return ax


def _table(ax: Axes, reach: np.ndarray, indices: np.ndarray, counts: np.ndarray) -> None:
    image = ax.imshow(np.ma.masked_equal(reach.T, 0), origin="lower", norm="log", cmap="Blues", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="P(N ≥ level)")
    for index, count in zip(indices, counts, strict=True):
        is_dark = np.less(index, reach.shape).all() and image.norm(reach[tuple(index)]) > 0.6
        text = str(count) if count < 10_000 else f"{count:.0e}".replace("e+0", "e")
        ax.text(*index, text, ha="center", va="center", fontsize=7, color="white" if is_dark else "black")
    ax.set(xlabel="level in direction 0", ylabel="level in direction 1", title="draws that reached each level")
    ax.locator_params(axis="y", integer=True)
    ax.grid(False)


def _curves(ax: Axes, reach: np.ndarray, indices: np.ndarray, shares: np.ndarray) -> None:
    for i in range(reach.ndim):
        along = reach[tuple(slice(None) if j == i else 0 for j in range(reach.ndim))]
        (line,) = ax.semilogy(along, label=f"direction {i}" if reach.ndim > 1 else "law")
        # A coupled diagonal sum holds the levels (k, ..., k) only, so any index may show that a level was reached.
        levels = np.unique(indices[:, i])
        seen = [shares[indices[:, i] == level].max() for level in levels]
        ax.plot(levels, seen, "o", color=line.get_color(), label=None if i else "share of draws")
    ax.set(xlabel="level", ylabel="P(N ≥ level)")
    ax.legend(frameon=False)
