"""The plot of Sobol' indices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.plot.plot_axes import axes, literal
from jaxmlmc.result import SobolResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sobol(result: SobolResult, ax: Axes = None, *, confidence: float = 0.95) -> Axes:
    """First-order and total indices as bars, with their intervals."""
    if not hasattr(result, "first"):
        raise ValueError("this plot needs the result of ml.sobol")
    ax = axes(ax)
    for offset, label, part in ((-0.2, "first order", result.first), (0.2, "total", result.total)):
        names, values = zip(*labelled(part.value), strict=True)
        reach = np.array([high for _, high in labelled(part.interval(confidence)[1])]) - values
        ax.bar(np.arange(len(names)) + offset, values, 0.4, yerr=reach, capsize=3, label=label)
    shown = [literal(name.replace("['", " ").replace("']", "").strip()) for name in names]
    ax.set_xticks(range(len(names)), shown, rotation=90 if len(shown) * max(map(len, shown)) > 60 else 0)
    ax.set_ylabel("Sobol' index")
    ax.grid(False, axis="x")
    ax.legend()
    return ax
