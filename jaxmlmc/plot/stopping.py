"""The plot of the law of the index ``N`` at which a draw of the unbiased estimator stops."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.plot.plot_axes import prepare_axes
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS_BEYOND_SAMPLES = 2
"""The number of levels that are shown past the deepest one sampled."""
DARK_SHADE = 0.6
"""The place on the colour scale, from 0 to 1, above which a cell is dark and gets white text."""


def stopping_law(result: Result, ax: Axes | None = None) -> Axes:
    """Draw ``P(N >= level)`` for a result of ``unbiased``, with the share of its draws that reached each level.

    With two directions the law is a coloured table, and the numbers on it count the draws. With more, it shows each
    component of ``N`` alone.
    """
    if "survival" not in getattr(result, "details", {}):
        raise ValueError("stopping_law needs a result of unbiased")
    indices = np.asarray(result.details["indices"])
    shown = tuple(slice(deepest + 1 + LEVELS_BEYOND_SAMPLES) for deepest in indices.max(0))
    survival = np.asarray(result.details["survival"])[shown]
    counts = np.array(result.samples)
    was_reached = counts > 0

    ax = prepare_axes(ax)
    if survival.ndim == 2:
        _draw_table(ax, survival, indices[was_reached], counts[was_reached])
    else:
        _draw_curves(ax, survival, indices[was_reached], counts[was_reached] / result.details["draws"])
    ax.locator_params(axis="x", integer=True)
    return ax


def _draw_table(ax: Axes, survival: np.ndarray, indices: np.ndarray, counts: np.ndarray) -> None:
    """Draw the matrix ``survival`` in colour, and write the ``counts`` of draws at the ``indices`` ``(terms, 2)``."""
    image = ax.imshow(np.ma.masked_equal(survival.T, 0), origin="lower", norm="log", cmap="Blues", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="P(N ≥ level)")
    for (i, j), count in zip(indices, counts, strict=True):
        is_in_table = i < survival.shape[0] and j < survival.shape[1]
        is_dark = is_in_table and np.greater(image.norm(survival[i, j]), DARK_SHADE)
        text = str(count) if count < 10_000 else f"{count:.0e}".replace("e+0", "e")
        ax.text(i, j, text, ha="center", va="center", fontsize=7, color="white" if is_dark else "black")
    ax.set(xlabel="level in direction 0", ylabel="level in direction 1", title="draws that reached each level")
    ax.locator_params(axis="y", integer=True)
    ax.grid(False)


def _draw_curves(ax: Axes, survival: np.ndarray, indices: np.ndarray, shares: np.ndarray) -> None:
    """Draw ``survival`` along each of its axes, and the ``shares`` of draws at ``indices`` ``(terms, directions)``."""
    for direction in range(survival.ndim):
        along_axis = tuple(slice(None) if axis == direction else 0 for axis in range(survival.ndim))
        (line,) = ax.semilogy(survival[along_axis], label=f"direction {direction}" if survival.ndim > 1 else "law")
        # A coupled diagonal sum holds the levels (k, ..., k) only, so any index may show that a level was reached.
        levels = np.unique(indices[:, direction])
        observed = [shares[indices[:, direction] == level].max() for level in levels]
        ax.plot(levels, observed, "o", color=line.get_color(), label="share of draws" if direction == 0 else None)
    ax.set(xlabel="level", ylabel="P(N ≥ level)")
    ax.legend(frameon=False)
