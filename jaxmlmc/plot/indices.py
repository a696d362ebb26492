"""The plot of Sobol' indices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.plot.legends import add_legend
from jaxmlmc.plot.plot_axes import name_ticks, prepare_axes, readable_name
from jaxmlmc.result import Result, SobolResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAR_WIDTH = 0.4
"""The width of a bar. Inputs are 1 apart, and each has two bars."""


def sobol(result: SobolResult, ax: Axes | None = None, *, confidence: float = 0.95) -> Axes:
    """Draw the first-order and total indices as bars, with their intervals at this ``confidence``."""
    if not hasattr(result, "first"):
        raise ValueError("this plot needs the result of ml.sobol")
    ax = prepare_axes(ax)
    _draw_bars(ax, result.first, confidence, offset=-BAR_WIDTH / 2, label="first order")
    _draw_bars(ax, result.total, confidence, offset=BAR_WIDTH / 2, label="total")
    name_ticks(ax, [readable_name(path) for path, _ in labelled(result.total.value)])
    ax.set(xlabel="input", ylabel="Sobol' index")
    ax.grid(False, axis="x")
    add_legend(ax)
    return ax


def _draw_bars(ax: Axes, indices: Result, confidence: float, offset: float, label: str) -> None:
    """Draw one bar for each index, ``offset`` from its tick. Its error bar spans its interval."""
    values, lows, highs = (
        np.array([x for _, x in labelled(tree)]) for tree in (indices.value, *indices.interval(confidence))
    )
    # An estimate may lie outside the range of an index, to which its interval is cut.
    errors = np.maximum([values - lows, highs - values], 0)
    ax.bar(np.arange(len(values)) + offset, values, BAR_WIDTH, yerr=errors, capsize=3, label=label)
