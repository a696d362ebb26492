"""Plots of how the levels behave and what they cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.result_tables import largest
from jaxmlmc.common.types import PyTree
from jaxmlmc.plot.legends import add_legend
from jaxmlmc.plot.plot_axes import escape_math, make_logarithmic, name_ticks, prepare_axes, use_whole_ticks
from jaxmlmc.result import Rates, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    (x,) = _place_levels(ax, [result])
    _draw_sizes(ax, x, levels.mean, "o-", "|mean| of correction" + _rate_label(result.rates, "alpha"))
    _draw_sizes(ax, x, levels.variance, "s-", "variance of correction" + _rate_label(result.rates, "beta"))
    if hasattr(levels, "fine_variance"):
        _draw_sizes(ax, x, levels.fine_variance, "--", "variance of output")
    ax.set_ylabel("|mean| or variance")
    add_legend(ax)
    return ax


def _draw_sizes(ax: Axes, x: np.ndarray, by_level: PyTree, style: str, label: str) -> None:
    """Draw the largest absolute value on each level. A zero is left out, since the axis is logarithmic."""
    size = np.abs(largest(by_level))
    ax.plot(x, np.where(size > 0, size, np.nan), style, label=label)


def _rate_label(rates: Rates | None, name: str) -> str:
    """Return the end of a label that gives the slowest rate of this name among the outputs, or "" if none is known."""
    known = [float(rate) for _, rate in labelled(getattr(rates, name, ())) if np.isfinite(rate)]
    return f", $\\{name}$ = {min(known):.2f}" if known else ""


def samples(results: Result | Sequence[Result], ax: Axes | None = None) -> Axes:
    """Draw the number of samples on each level, for one result or a list of them."""
    ax = prepare_axes(ax)
    results = _as_list(results)
    for result, x in zip(results, _place_levels(ax, results), strict=True):
        order = np.argsort(x)
        counts = np.array(result.samples, float)[order]
        label = f"{result.method}, rmse {_largest_rmse(result):.2g}"
        ax.plot(x[order], np.where(counts > 0, counts, np.nan), "o-", label=label)
    ax.set_ylabel("samples")
    add_legend(ax)
    return ax


def cost(results: Result | Sequence[Result], ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw cost against error for a list of runs, with the ideal slope for comparison.

    Call it again on the same axes to add another method. The ``label`` is the method's name by default.
    """
    ax = prepare_axes(ax)
    is_first_curve = not ax.lines
    make_logarithmic(ax, "x")
    make_logarithmic(ax, "y")
    results = sorted(_as_list(results), key=_largest_rmse)
    errors, costs = np.array([(_largest_rmse(result), result.cost) for result in results]).T
    ax.plot(errors, costs, "o-", label=label or results[0].method)
    is_drawn = (errors > 0) & np.isfinite(errors)
    errors, costs = errors[is_drawn], costs[is_drawn]
    if is_first_curve and len(errors) > 1:
        ideal_costs = costs[-1] * (errors / errors[-1]) ** -2
        ax.plot(errors, ideal_costs, ":", color="grey", label="cost ∝ rmse$^{-2}$")
    ax.set(xlabel="root-mean-square error (rmse)", ylabel="cost")
    add_legend(ax)
    return ax


def _place_levels(ax: Axes, results: Sequence[ResultOrDiagnosis]) -> list[np.ndarray]:
    """Put the levels of all the results on the x axis, make the y axis logarithmic, and return each result's x.

    A level that is a number is at that number. Others, such as multi-indices, are at 0, 1, 2 and so on.
    """
    make_logarithmic(ax, "y")
    names_by_result = [_level_names(result) for result in results]
    names = list(dict.fromkeys(name for each in sorted(names_by_result, key=len, reverse=True) for name in each))
    if all(name.isdigit() for name in names):
        positions = {name: int(name) for name in names}
        use_whole_ticks(ax.xaxis)
    else:
        positions = {name: position for position, name in enumerate(names)}
        name_ticks(ax, [escape_math(name) for name in names])
    # A level whose number is zero has no point on a logarithmic axis, but it keeps its place.
    ax.update_datalim([(position, 1) for position in positions.values()], updatey=False)
    ax.set_xlabel("term of the estimate" if any(name[0].isalpha() for name in names) else "level")
    return [np.array([positions[name] for name in each]) for each in names_by_result]


def _level_names(result: ResultOrDiagnosis) -> Sequence[str]:
    """Return the name of each level, as in the result's table."""
    first_level = getattr(result, "_first", 0)
    return getattr(result, "_labels", None) or [str(first_level + term) for term in range(len(result.samples))]


def _largest_rmse(result: Result) -> float:
    """Return the largest ``rmse`` among the output components, leaving out any that is NaN."""
    return float(np.nanmax([rmse for _, rmse in labelled(result.rmse)]))


def _as_list(results: Result | Sequence[Result]) -> list[Result]:
    listed = list(results) if isinstance(results, Sequence) else [results]
    if not listed:
        raise ValueError("this plot needs at least one result")
    return listed
