"""The plot of the ways in which a rare event comes about."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.output_layout import labelled
from jaxmlmc.plot.legends import add_legend
from jaxmlmc.plot.plot_axes import prepare_axes, readable_name
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_SHOWN = 0.05
"""An input is left out if no design point moves it by this share of the largest move."""


def design_points(result: Result, ax: Axes | None = None, *, ways: int = 4, inputs: int = 10) -> Axes:
    """Draw how far each input is from its median at the most likely point of each way to fail.

    ``result`` is from a run with ``importance=True``. The plot shows the ``ways`` with the largest shares, and the
    ``inputs`` that those move most. Distances are in standard deviations of the normal number behind an input. For
    a :class:`Correlated` law, those are the independent numbers that its inputs are mixed from, in their order.
    """
    points = result.details.get("design_points")
    if not points:
        raise ValueError("this plot needs the result of a run with importance=True that has found a rare event")
    points = points[: whole("ways", ways, 1)]
    names = [readable_name(path) or "input" for path, _ in labelled(points[0]["standard"])]
    moves = np.array([[move for _, move in labelled(point["standard"])] for point in points])
    largest = np.abs(moves).max(0)
    shown = np.argsort(-largest, kind="stable")[: whole("inputs", inputs, 1)]
    shown = shown[largest[shown] >= LEAST_SHOWN * largest.max()]

    ax = prepare_axes(ax)
    height = 0.8 / len(points)
    for way, point in enumerate(points):
        offset = (way - (len(points) - 1) / 2) * height
        label = rf"{point['share']:.0%}, $\beta$ = {point['reliability_index']:.2f}"
        ax.barh(np.arange(len(shown)) + offset, moves[way, shown], height, label=label)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(range(len(shown)), [names[position] for position in shown])
    ax.invert_yaxis()
    ax.set_xlabel("standard deviations from the median, on the normal scale")
    ax.grid(False, axis="y")
    add_legend(ax, title="share of the failures,\nreliability index")
    return ax
