"""The plot of how ``adaptive_mfmc`` chose its training size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.plot.legends import add_legend
from jaxmlmc.plot.plot_axes import escape_math, make_logarithmic, prepare_axes, readable_name, use_whole_ticks
from jaxmlmc.result import Result
from jaxmlmc.stats.learning_curves import LEAST_SHARE, relative_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def learning_curve(result: Result, ax: Axes | None = None, *, output: int | str = 0) -> Axes:
    """Draw each surrogate's variance of the estimate against the runs spent on training, and mark the size chosen.

    Points are measured, and lines are the fitted ``V(n) / (N - n)``, with the term from ``z``.
    Plain Monte Carlo is at 1.

    Args:
        result: A result of ``adaptive_mfmc``.
        ax: The axes to draw on.
        output: Which of several outputs to draw: its position, or the name of its column.
    """
    if "curves" not in getattr(result, "details", {}):
        raise ValueError("learning_curve needs a result of adaptive_mfmc")
    details = result.details
    position = _position_of(output, result)
    runs = result.cost

    def variance_ratio(shares: PyTree, sizes: np.ndarray) -> Array:
        """Return the variance over plain Monte Carlo's at each size, given the shares that the surrogate leaves."""
        by_output = np.concatenate([np.reshape(leaf, (len(sizes), -1)) for leaf in jax.tree.leaves(shares)], axis=1)
        z_length = result.samples[0]
        return relative_error(np.maximum(by_output[:, position], LEAST_SHARE), sizes, runs, z_length)

    ax = prepare_axes(ax)
    ax.axhline(1, color="0.4", linestyle=":", label="plain Monte Carlo")
    chosen = "no surrogate"
    for name, curve in details["curves"].items():
        fitted = variance_ratio(curve["fitted"], details["fitted_sizes"])
        measured = variance_ratio(curve["measured"], details["sizes"])
        (line,) = ax.plot(details["fitted_sizes"], fitted, label=escape_math(name))
        ax.plot(details["sizes"], measured, "o", color=line.get_color(), markersize=4)
        _, is_chosen = labelled(curve["chosen"])[position]
        if is_chosen:
            chosen = name

    output_name, training_size = labelled(details["training"])[position]
    choice = escape_math(f"chosen: {chosen}, n = {training_size}")
    ax.axvline(int(training_size), color="black", linestyle="--", linewidth=1, label=choice)
    title = f"output {readable_name(output_name)}" if output_name else ""
    make_logarithmic(ax, "y")
    use_whole_ticks(ax.xaxis)
    ax.set(xlim=(-0.02 * runs, runs), title=title)
    ax.set(xlabel=f"runs that train the surrogate, n of {runs:,.0f}", ylabel="variance relative to plain Monte Carlo")
    add_legend(ax)
    return ax


def _position_of(output: int | str, result: Result) -> int:
    """Return the position among the result's output components of one that is given by its name or its position."""
    if isinstance(result.value, dict) and output in result.value:
        output = sorted(result.value).index(output)
    count = len(labelled(result.details["training"]))
    if not isinstance(output, int | np.integer) or not 0 <= output < count:
        raise ValueError(f"output must be the name of a column of y, or a position below {count}; got {output!r}")
    return output
