"""The plot of the law of the index ``N`` at which a draw of the unbiased estimator stops."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.plot.legends import add_legend
from jaxmlmc.plot.plot_axes import CHARACTER_WIDTH, make_logarithmic, prepare_axes, use_whole_ticks, width_in_points
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS_BEYOND_SAMPLES = 2
"""The number of levels that are shown past the deepest one sampled."""
DARK_SHADE = 0.6
"""The place on the colour scale, from 0 to 1, above which a cell is dark and gets white text."""
COUNT_FONT_SIZE = 7
"""The size of the counts in a table, in points, unless its cells are too narrow for that."""
PROBABILITY_LABEL = "probability of reaching the level"


def stopping_law(result: Result, ax: Axes | None = None) -> Axes:
    """Draw ``P(N >= level)`` for a result of ``unbiased``, with the share of its draws that reached each level.

    With two directions the law is a coloured table, and the numbers on it count the draws. With more, it shows each
    component of ``N`` alone.
    """
    if "survival" not in getattr(result, "details", {}):
        raise ValueError("stopping_law needs a result of unbiased")
    indices = np.asarray(result.details["indices"])
    # The law starts at the model's first level, which every draw reaches and which need not be 0.
    shown = tuple(slice(depth + 1 + LEVELS_BEYOND_SAMPLES) for depth in np.ptp(indices, axis=0))
    survival = np.asarray(result.details["survival"])[shown]
    counts = np.array(result.samples)
    was_reached = counts > 0

    ax = prepare_axes(ax)
    use_whole_ticks(ax.xaxis)
    if survival.ndim == 2:
        _draw_table(ax, survival, indices[was_reached], counts[was_reached])
    else:
        _draw_curves(ax, survival, indices[was_reached], counts[was_reached] / result.details["draws"])
    return ax


def _draw_table(ax: Axes, survival: np.ndarray, indices: np.ndarray, counts: np.ndarray) -> None:
    """Draw the matrix ``survival`` in colour, and write the ``counts`` of draws at the ``indices`` ``(terms, 2)``."""
    first = indices.min(0)
    (left, bottom), (right, top) = first - 0.5, first - 0.5 + survival.shape
    cells = np.ma.masked_equal(survival.T, 0)
    image = ax.imshow(cells, origin="lower", extent=(left, right, bottom, top), norm="log", cmap="Blues", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=PROBABILITY_LABEL)
    cell_width = width_in_points(ax) / survival.shape[0]
    for (i, j), count in zip(indices - first, counts, strict=True):
        is_in_table = i < survival.shape[0] and j < survival.shape[1]
        is_dark = is_in_table and np.greater(image.norm(survival[i, j]), DARK_SHADE)
        text = str(count) if count < 10_000 else f"{count:.0e}".replace("e+0", "e")
        size = min(COUNT_FONT_SIZE, cell_width / (CHARACTER_WIDTH * (len(text) + 1)))
        ax.text(
            first[0] + i,
            first[1] + j,
            text,
            ha="center",
            va="center",
            fontsize=size,
            color="white" if is_dark else "black",
        )
    ax.set(xlabel="level in direction 0", ylabel="level in direction 1", title="draws that reached each level")
    use_whole_ticks(ax.yaxis)
    ax.grid(False)


def _draw_curves(ax: Axes, survival: np.ndarray, indices: np.ndarray, shares: np.ndarray) -> None:
    """Draw ``survival`` along each of its axes, and the ``shares`` of draws at ``indices`` ``(terms, directions)``."""
    make_logarithmic(ax, "y")
    for direction in range(survival.ndim):
        along_axis = tuple(slice(None) if axis == direction else 0 for axis in range(survival.ndim))
        x = indices[:, direction].min() + np.arange(survival.shape[direction])
        (line,) = ax.plot(
            x, survival[along_axis], label=f"direction {direction}" if survival.ndim > 1 else "probability"
        )
        # A coupled diagonal sum holds the levels (k, ..., k) only, so any index may show that a level was reached.
        levels = np.unique(indices[:, direction])
        observed = [shares[indices[:, direction] == level].max() for level in levels]
        ax.plot(levels, observed, "o", color=line.get_color(), label="share of draws" if direction == 0 else None)
    ax.set(xlabel="level", ylabel=PROBABILITY_LABEL)
    add_legend(ax)
