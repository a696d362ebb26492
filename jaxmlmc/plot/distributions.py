"""Plots of a distribution, and of an output that is a field."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmlmc.plot.plot_axes import axes, literal
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 8  # as many as have colours that can be told apart


def distribution(result: Result, ax: Axes = None) -> Axes:
    """A result of ``ml.CDF`` or ``ml.Density``, with its 95% band. Of a dict of statistics, it draws the first such."""
    points = result.details.get("points", 0)
    is_cdf = result.details.get("cumulative", {})
    trees = (result.value, *result.interval())
    if isinstance(points, dict):
        name = next(iter(points))
        points = points[name]
        is_cdf = is_cdf[name]
        trees = tuple(tree[name] for tree in trees)
    if np.ndim(points) != 1:
        raise ValueError("this plot needs a result of ml.CDF or ml.Density, at a sequence of points")
    ax, order = axes(ax), np.argsort(points)
    x, curves = np.asarray(points)[order], list[tuple]()
    for (path, value), low, high in zip(
        jax.tree.leaves_with_path(trees[0]), *map(jax.tree.leaves, trees[1:]), strict=True
    ):
        for at in np.ndindex(value.shape[1:]):
            name = jax.tree_util.keystr(path) + (str(list(at)) if at else "")
            curves.append((name, *(np.asarray(y)[(order, *at)] for y in (value, low, high))))
    for name, value, low, high in curves[:_MOST_CURVES]:
        (line,) = ax.plot(x, value, ".-" if len(x) < 40 else "-", label=literal(name))
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="output", ylabel="P(output ≤ x)" if is_cdf else "density")
    if len(curves) > 1:
        ax.legend()
    return ax


def field(result: Result, ax: Axes = None) -> Axes:
    """An output with one axis as a curve with its 95% band; or with two as an image, with contours of its ``rmse``."""
    trees = zip(*map(jax.tree.leaves, (result.value, result.rmse, *result.interval())), strict=True)
    if not (arrays := [list(map(np.asarray, each)) for each in trees if np.ndim(each[0]) in (1, 2)]):
        raise ValueError("this plot needs an output that is an array with one or two axes")
    (value, error, low, high), ax = map(np.real, arrays[0]), axes(ax)
    if value.ndim == 1:
        (line,) = ax.plot(value)
        ax.fill_between(np.arange(len(value)), low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        ax.set(xlabel="entry", ylabel="value")
        return ax
    ax.figure.colorbar(ax.imshow(value.T, origin="lower"), ax=ax, label="value")
    if min(value.shape) > 1 and np.isfinite(error).all() and np.ptp(error) > 0:
        ax.clabel(ax.contour(error.T, 3, colors="white", linewidths=0.7), fmt="±%.2g", fontsize="x-small")
    ax.set(xlabel="first axis", ylabel="second axis", title=f"rmse up to {np.nanmax(error):.2g}")
    ax.locator_params(integer=True)
    ax.grid(False)
    return ax
