"""Legends that hide none of the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

CORNERS: tuple[Literal["upper right", "upper left", "lower left", "lower right"], ...] = (
    "upper right",
    "upper left",
    "lower left",
    "lower right",
)
"""The places for a legend, the preferred one first."""
CLEARANCE = 5
"""The least distance from a legend to the data, in points. It is more than the radius of a marker."""
LEAST_DATA_SHARE = 0.45
"""The least share of the height of the axes that the data keep when they make room for a legend."""


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Add a legend in a free corner. Call it last, since it measures what has been drawn.

    If no corner is free, the y axis is extended to make room above the data. If that would squeeze them too much, or
    the user has fixed the limits, the legend goes beside the axes.
    """
    legend = ax.legend(title=title, loc=CORNERS[0], fontsize="small", title_fontsize="small")
    _settle_layout(ax, legend)
    if _move_to_free_corner(ax, legend):
        return
    share_below = (legend.get_window_extent().y0 - _clearance_in_pixels(ax) - ax.bbox.y0) / ax.bbox.height
    if share_below >= LEAST_DATA_SHARE and ax.get_autoscaley_on():
        _, top = ax.transData.inverted().transform(ax.transAxes.transform((0, 1 / share_below)))
        ax.set_ylim(top=top, auto=None)
        _move_to_free_corner(ax, legend)
    else:
        legend.set_loc("upper left")
        legend.set_bbox_to_anchor((1, 1))


def _settle_layout(ax: Axes, legend: Legend) -> None:
    """Give the axes the limits and the size that they will be drawn with, whatever the size of the legend."""
    ax.get_ylim()  # Reading the limits makes matplotlib bring them up to date.
    figure = ax.figure.figure
    if engine := figure.get_layout_engine():
        legend.set_in_layout(False)
        engine.execute(figure)
        legend.set_in_layout(True)


def _move_to_free_corner(ax: Axes, legend: Legend) -> bool:
    """Move the legend to the first corner where it hides nothing, and return whether there is one."""
    for corner in CORNERS:
        legend.set_loc(corner)
        if not _hides_data(ax, legend):
            return True
    legend.set_loc(CORNERS[0])
    return False


def _hides_data(ax: Axes, legend: Legend) -> bool:
    """Return whether the legend is on or close to a point, a line, a bar or a band."""
    box = legend.get_window_extent().padded(_clearance_in_pixels(ax))
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        is_joined = line.get_linestyle() != "None" and np.isfinite(path.vertices).all(1).sum() > 1
        if box.count_contains(path.vertices) or (is_joined and path.intersects_bbox(box, filled=False)):
            return True
    shapes = [shape.get_transform().transform_path(path) for shape in ax.collections for path in shape.get_paths()]
    bars = [bar.get_window_extent() for bar in ax.patches]
    return any(shape.intersects_bbox(box) for shape in shapes) or box.count_overlaps(bars) > 0


def _clearance_in_pixels(ax: Axes) -> float:
    return CLEARANCE * ax.figure.dpi / 72
