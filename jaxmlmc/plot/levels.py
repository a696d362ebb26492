"""Plots of how the levels behave and what they cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.result_tables import largest
from jaxmlmc.common.types import PyTree
from jaxmlmc.plot.plot_axes import prepare_axes
from jaxmlmc.result import Rates, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LABELS_ACROSS = 6
"""The most named levels, such as multi-indices, whose names fit along the axis. More are turned on their side."""


class Corrections(Protocol):
    """The mean and the variance of each level's correction, with the level as their first axis."""

    @property
    def mean(self) -> PyTree: ...

    @property
    def variance(self) -> PyTree: ...


class ResultOrDiagnosis(Protocol):
    """What a :class:`Result` has in common with a diagnosis, whose class is in a layer above the plots."""

    @property
    def samples(self) -> Sequence[float]: ...

    @property
    def levels(self) -> Corrections | None: ...

    @property
    def rates(self) -> Rates | None: ...


def decay(result: ResultOrDiagnosis, ax: Axes | None = None) -> Axes:
    """Draw the size of the mean and the variance of each level's correction, the largest over the output components.

    Args:
        result: A result with levels, or what ``diagnose`` returns. The latter adds the output's own variance.
        ax: The matplotlib axes to draw on.
    """
    levels: Corrections | None = getattr(result, "levels", None)
    if levels is None:
        raise ValueError("decay needs a result with levels, or what diagnose returns")
    ax = prepare_axes(ax)
    _label_levels(ax, result)
    _draw_sizes(ax, levels.mean, "o-", "|mean| of correction" + _rate_label(result.rates, "alpha"))
    _draw_sizes(ax, levels.variance, "s-", "variance of correction" + _rate_label(result.rates, "beta"))
    if hasattr(levels, "fine_variance"):
        _draw_sizes(ax, levels.fine_variance, "--", "variance of output")
    ax.legend()
    return ax


def _draw_sizes(ax: Axes, by_level: PyTree, style: str, label: str) -> None:
    """Draw the largest absolute value on each level. A zero is left out, since the axis is logarithmic."""
    size = np.abs(largest(by_level))
    ax.plot(np.arange(len(size)), np.where(size > 0, size, np.nan), style, label=label)


def _rate_label(rates: Rates | None, name: str) -> str:
    """Return the end of a label that gives the slowest rate of this name among the outputs, or "" if none is known."""
    known = [float(rate) for _, rate in labelled(getattr(rates, name, ())) if np.isfinite(rate)]
    return f", $\\{name}$ = {min(known):.2f}" if known else ""


def samples(results: Result | Sequence[Result], ax: Axes | None = None) -> Axes:
    """Draw the number of samples on each level, for one result or a list of them."""
    ax = prepare_axes(ax)
    results = _as_list(results)
    _label_levels(ax, max(results, key=lambda result: len(result.samples)))
    for result in results:
        ax.plot(result.samples, "o-", label=f"{result.method}, rmse {_largest_rmse(result):.2g}")
    ax.set_ylabel("samples")
    ax.legend()
    return ax


def cost(results: Result | Sequence[Result], ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw cost against error for a list of runs, with the ideal slope for comparison.

    Call it again on the same axes to add another method. The ``label`` is the method's name by default.
    """
    is_first_curve = ax is None or not ax.lines
    ax = prepare_axes(ax)
    results = sorted(_as_list(results), key=_largest_rmse)
    errors, costs = np.array([(_largest_rmse(result), result.cost) for result in results]).T
    ax.loglog(errors, costs, "o-", label=label or results[0].method)
    if is_first_curve:
        ideal_costs = costs[-1] * (errors / errors[-1]) ** -2
        ax.loglog(errors, ideal_costs, ":", color="grey", label="rmse$^{-2}$")
    ax.set(xlabel="rmse", ylabel="cost")
    ax.legend()
    return ax


def _label_levels(ax: Axes, result: ResultOrDiagnosis) -> None:
    """Put the result's levels on the x axis at 0, 1, 2 and so on, and make the y axis logarithmic."""
    positions = np.arange(len(result.samples))
    names = getattr(result, "_labels", None)
    if names:
        ax.set_xticks(positions, names, rotation=90 if len(names) > MAX_LABELS_ACROSS else 0)
    else:
        first_level = getattr(result, "_first", 0)
        ax.set_xticks(positions, [str(first_level + position) for position in positions], rotation=0)
    ax.set(xlabel="level", yscale="log")


def _largest_rmse(result: Result) -> float:
    """Return the largest ``rmse`` among the output components, leaving out any that is NaN."""
    return float(np.nanmax([rmse for _, rmse in labelled(result.rmse)]))


def _as_list(results: Result | Sequence[Result]) -> list[Result]:
    return list(results) if isinstance(results, Sequence) else [results]
