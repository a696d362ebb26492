"""Plots of how the levels behave and what they cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.result_tables import largest
from jaxmlmc.plot.plot_axes import axes
from jaxmlmc.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _by_level(ax: Axes, result: Any) -> np.ndarray:
    levels = np.arange(len(result.samples))
    labels = getattr(result, "_labels", None)
    ax.set_xticks(
        levels,
        labels or list(map(str, levels + getattr(result, "_first", 0))),
        rotation=90 if labels and len(labels) > 6 else 0,
    )
    ax.set(xlabel="level", yscale="log")
    return levels


def _rmse(result: Result) -> float:
    return float(np.nanmax([x for _, x in labelled(result.rmse)]))


def _several(results: Result | Sequence[Result]) -> list[Result]:
    return list(results) if isinstance(results, Sequence) else [results]


def decay(result: Any, ax: Axes = None) -> Axes:
    """The size of the mean and the variance of each level's correction, the largest over the outputs.

    Args:
        result: A result with levels, or what ``diagnose`` returns. The latter adds the output's own variance.
        ax: The matplotlib axes to draw on.
    """
    if getattr(result, "levels", None) is None:
        raise ValueError("decay needs a result with levels, or what diagnose returns")
    ax = axes(ax)
    levels = _by_level(ax, result)
    curves = [("mean", "|mean| of correction", "alpha", "o-"), ("variance", "variance of correction", "beta", "s-")]
    curves += [("fine_variance", "variance of output", "", "--")] * hasattr(result.levels, "fine_variance")
    for field, label, rate, style in curves:
        size = np.abs(largest(getattr(result.levels, field)))
        known = [x for _, x in labelled(getattr(result.rates, rate, ())) if np.isfinite(x)]
        ax.plot(
            levels,
            np.where(size > 0, size, np.nan),
            style,
            label=label + (f", $\\{rate}$ = {min(known):.2f}" if known else ""),
        )
    ax.legend()
    return ax


def samples(results: Result | Sequence[Result], ax: Axes = None) -> Axes:
    """Samples on each level, for one result or a list of them."""
    ax, results = axes(ax), _several(results)
    _by_level(ax, max(results, key=lambda result: len(result.samples)))
    for result in results:
        ax.plot(result.samples, "o-", label=f"{result.method}, rmse {_rmse(result):.2g}")
    ax.set_ylabel("samples")
    ax.legend()
    return ax


def cost(results: Result | Sequence[Result], ax: Axes = None, *, label: str | None = None) -> Axes:
    """Cost against error for a list of runs, with the ideal slope for comparison. Call it again on the same axes to
    add another method."""
    first = ax is None or not ax.lines
    ax = axes(ax)
    results = sorted(_several(results), key=_rmse)
    error, spent = np.array([(_rmse(result), result.cost) for result in results]).T
    ax.loglog(error, spent, "o-", label=label or results[0].method)
    if first:
        ax.loglog(error, spent[-1] * (error / error[-1]) ** -2, ":", color="grey", label="rmse$^{-2}$")
    ax.set(xlabel="rmse", ylabel="cost")
    ax.legend()
    return ax
