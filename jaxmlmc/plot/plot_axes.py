"""What every plot needs: matplotlib, axes in one style, ticks, bands, and labels that are shown as they are written."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D

PANEL_WIDTH = 5.5
"""The width of one plot, in inches."""
PANEL_HEIGHT = 3.8
"""The height of one plot, in inches."""
CHARACTER_WIDTH = 0.65
"""The width of a typical character, as a multiple of the font size."""
LINE_HEIGHT = 1.25
"""The room that a name on its side takes along the axis, as a multiple of the font size."""
LEAST_FONT_SIZE = 7
"""The smallest font for the names along an axis, in points."""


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


def make_logarithmic(ax: Axes, axis: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with tick labels that suit a narrow range as well as a wide one."""
    from jaxmlmc.plot.log_ticks import use_round_ticks

    ax.set(**{f"{axis}scale": "log"})
    use_round_ticks(ax.xaxis if axis == "x" else ax.yaxis)


def use_whole_ticks(axis: Axis) -> None:
    """Put the ticks of an axis at whole numbers only, even if just one is in view."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Write names along the x axis at 0, 1, 2 and so on.

    Names that do not fit are turned on their side, then made smaller, and at last shown only at every few ticks.
    """
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    size = FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
    room = width_in_points(ax) / len(names)
    fits_across = (max(map(len, names)) + 1) * CHARACTER_WIDTH * size <= room
    if not fits_across:
        size = min(size, max(room / LINE_HEIGHT, LEAST_FONT_SIZE))
    step = math.ceil(round(size * LINE_HEIGHT / room, 6))
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=0 if fits_across else 90, fontsize=size)


def width_in_points(ax: Axes) -> float:
    """Return the width of the axes, in the unit of font sizes."""
    return ax.bbox.width * 72 / ax.figure.dpi


def draw_band(ax: Axes, line: Line2D, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Shade the band from ``low`` to ``high`` over ``x``, in the colour of ``line``."""
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def readable_name(path: str) -> str:
    """Return a path into a pytree as a label: ``['wall']['u'][2]`` becomes ``wall u[2]``."""
    return escape_math(re.sub(r"\['(.*?)'\]", r" \1", path).strip().removeprefix("."))


def escape_math(text: str) -> str:
    """Return a user's name with its dollar signs escaped, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
