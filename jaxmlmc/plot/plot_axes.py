"""What every plot needs: matplotlib, axes in one style, bands, and labels that are shown as they are written."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

PANEL_WIDTH = 5.5
"""The width of one plot, in inches."""
PANEL_HEIGHT = 3.8
"""The height of one plot, in inches."""


def import_pyplot() -> ModuleType:
    """Return ``matplotlib.pyplot``, or raise an ``ImportError`` that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: pip install matplotlib, or install jaxmlmc with its plot extra"
        ) from error
    return plt


def prepare_axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure if it is ``None``, with a light grid."""
    if ax is None:
        _, ax = import_pyplot().subplots(figsize=(PANEL_WIDTH, PANEL_HEIGHT), layout="constrained")
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def draw_band(ax: Axes, line: Line2D, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Shade the band from ``low`` to ``high`` over ``x``, in the colour of ``line``."""
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def escape_math(text: str) -> str:
    """Return a user's name with its dollar signs escaped, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
