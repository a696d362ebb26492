"""Plots of a distribution, and of an output that is a field."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.plot.legends import add_legend
from jaxmlmc.plot.plot_axes import draw_band, prepare_axes, readable_name, use_whole_ticks
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CURVES = 8
"""The most curves in one plot, which is as many as have colours that can be told apart."""
MARKED_POINTS_LIMIT = 40
"""A curve with fewer points than this gets a dot on each."""
MAX_ELONGATION = 4
"""An image whose sides are in a greater ratio than this is stretched to fill the axes."""


class _Curve(NamedTuple):
    """One output component's estimate and interval, each with one number for each point."""

    name: str
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def distribution(result: Result, ax: Axes | None = None) -> Axes:
    """Draw a result of ``ml.CDF`` or ``ml.Density`` with its 95% band. Of a dict of statistics, draw the first such."""
    points = result.details.get("points", 0)
    is_cdf = result.details.get("cumulative", {})
    value = result.value
    low, high = result.interval()
    if isinstance(points, dict):
        name = next(iter(points))
        points, is_cdf, value, low, high = (by_name[name] for by_name in (points, is_cdf, value, low, high))
    if np.ndim(points) != 1:
        raise ValueError("this plot needs a result of ml.CDF or ml.Density, at a sequence of points")

    ax = prepare_axes(ax)
    order = np.argsort(points)
    x = np.asarray(points)[order]
    curves = _curves_by_component(value, low, high)
    style = ".-" if len(x) < MARKED_POINTS_LIMIT else "-"
    for curve in curves[:MAX_CURVES]:
        (line,) = ax.plot(x, curve.value[order], style, label=readable_name(curve.name))
        draw_band(ax, line, x, curve.low[order], curve.high[order])
    ax.set(xlabel="value x of the output", ylabel="P(output ≤ x)" if is_cdf else "density")
    if len(curves) > 1:
        add_legend(ax, title=f"first {MAX_CURVES} of {len(curves)}" if len(curves) > MAX_CURVES else None)
    return ax


def _curves_by_component(value: PyTree, low: PyTree, high: PyTree) -> list[_Curve]:
    """Return one curve for each output component, from pytrees whose leaves have the points as their first axis."""
    curves = []
    leaves = zip(jax.tree.leaves_with_path(value), jax.tree.leaves(low), jax.tree.leaves(high), strict=True)
    for (path, value_leaf), low_leaf, high_leaf in leaves:
        for component in np.ndindex(value_leaf.shape[1:]):
            name = jax.tree_util.keystr(path) + (str(list(component)) if component else "")
            along_points = (np.asarray(leaf)[:, *component] for leaf in (value_leaf, low_leaf, high_leaf))
            curves.append(_Curve(name, *along_points))
    return curves


def field(result: Result, ax: Axes | None = None) -> Axes:
    """Draw an output with one axis as a curve with its 95% band, or one with two as an image with ``rmse`` contours.

    Of several such arrays it draws the first, and of a complex one the real part.
    """
    position = next((i for i, leaf in enumerate(jax.tree.leaves(result.value)) if np.ndim(leaf) in (1, 2)), None)
    if position is None:
        raise ValueError("this plot needs an output that is an array with one or two axes")
    trees = (result.value, result.rmse, *result.interval())
    value, rmse, low, high = (np.asarray(jax.tree.leaves(tree)[position]).real for tree in trees)

    ax = prepare_axes(ax)
    if value.ndim == 1:
        (line,) = ax.plot(value, ".-" if len(value) < MARKED_POINTS_LIMIT else "-")
        draw_band(ax, line, np.arange(len(value)), low, high)
        ax.set(xlabel="component", ylabel="value")
        use_whole_ticks(ax.xaxis)
    else:
        _draw_image(ax, value, rmse)
    return ax


def _draw_image(ax: Axes, value: np.ndarray, rmse: np.ndarray) -> None:
    """Draw a matrix with its first axis along x, under contours of its ``rmse`` if that varies."""
    is_elongated = max(value.shape) > MAX_ELONGATION * min(value.shape)
    image = ax.imshow(value.T, origin="lower", aspect="auto" if is_elongated else "equal")
    ax.figure.colorbar(image, ax=ax, label="value")
    if min(value.shape) > 1 and np.isfinite(rmse).all() and np.ptp(rmse) > 0:
        contours = ax.contour(rmse.T, 3, colors="white", linewidths=0.7)
        for label in ax.clabel(contours, fmt="±%.2g", fontsize="x-small"):
            # The dark ground keeps white text legible on the bright end of the colour scale.
            label.set_bbox({"facecolor": "0.2", "alpha": 0.7, "linewidth": 0, "pad": 1})
    ax.set(xlabel="first axis", ylabel="second axis", title=f"rmse up to {np.nanmax(rmse):.2g}")
    use_whole_ticks(ax.xaxis)
    use_whole_ticks(ax.yaxis)
    ax.grid(False)
