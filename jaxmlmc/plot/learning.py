"""How ``adaptive_mfmc`` chose its training size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.types import PyTree
from jaxmlmc.plot.plot_axes import axes, literal
from jaxmlmc.result import Result
from jaxmlmc.stats.learning_curves import FLOOR, relative_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def learning_curve(result: Result, ax: Axes = None, *, output: int | str = 0) -> Axes:
    """For each surrogate, the variance of the estimate against the runs spent on training, and the size chosen.

    Points are measured, and lines are the fitted ``V(n) / (N - n)``, with the term from ``z``.
    Plain Monte Carlo is at 1.

    Args:
        result: From ``adaptive_mfmc``.
        ax: The axes to draw on.
        output: Which of several outputs: its position, or the name of its column.
    """
    if "curves" not in getattr(result, "details", {}):
        raise ValueError("learning_curve needs a result of adaptive_mfmc")
    details, entries = result.details, labelled(result.details["training"])
    if isinstance(result.value, dict) and output in result.value:
        output = sorted(result.value).index(output)
    if not isinstance(output, int | np.integer) or not 0 <= output < len(entries):
        raise ValueError(
            f"output must be the name of a column of y, or a position below {len(entries)}; got {output!r}"
        )

    def error(tree: PyTree, sizes: np.ndarray) -> np.ndarray:
        shares = np.concatenate([np.reshape(leaf, (len(sizes), -1)) for leaf in jax.tree.leaves(tree)], axis=1)
        return relative_error(np.maximum(shares[:, output], FLOOR), sizes, result.cost, result.samples[0])

    ax = axes(ax)
    label, training = entries[output]
    choice = "no surrogate"
    ax.axhline(1, color="0.4", linestyle=":", label="plain Monte Carlo")
    for name, curve in details["curves"].items():
        (line,) = ax.plot(details["fitted_sizes"], error(curve["fitted"], details["fitted_sizes"]), label=literal(name))
        ax.plot(details["sizes"], error(curve["measured"], details["sizes"]), "o", color=line.get_color(), markersize=4)
        choice = name if labelled(curve["chosen"])[output][1] else choice
    ax.axvline(training, color="black", linestyle="--", linewidth=1, label=literal(f"chosen: {choice}, n = {training}"))
    ax.set(yscale="log", xlim=(-0.02 * result.cost, result.cost), title=literal(label and f"output{label}"))
    ax.set(xlabel=f"runs that train the surrogate, n of {result.cost:,.0f}", ylabel="variance over plain Monte Carlo's")
    ax.legend(frameon=False)
    return ax
