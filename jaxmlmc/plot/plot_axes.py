"""What every plot needs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: pip install matplotlib, or install jaxmlmc with its plot extra"
        ) from error
    return plt


def axes(ax: Axes = None) -> Axes:
    """``ax``, or the axes of a new figure, with a light grid."""
    ax = pyplot().subplots(figsize=(5.5, 3.8), layout="constrained")[1] if ax is None else ax
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def literal(text: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return text.replace("$", r"\$")
