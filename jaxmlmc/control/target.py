"""When to stop: a tolerance, a budget, or fixed sample counts."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive
from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Samples, Tolerance
from jaxmlmc.stats.array_namespace import divide


@dataclasses.dataclass(frozen=True)
class Target:
    """The arguments that say when to stop, checked. Of two tolerances, the looser counts."""

    rmse: Tolerance = None
    rtol: Tolerance = None
    budget: float | None = None
    samples: Samples = None
    norm: str = "max"

    def __post_init__(self) -> None:
        one_of("norm", self.norm, ("max", "rms"))
        if not self.has_tolerance and self.budget is None and self.samples is None:
            raise ValueError("give a target: rmse, rtol, budget or samples")
        if self.has_tolerance and self.samples is not None:
            raise ValueError("samples fixes the counts, so it cannot be combined with rmse or rtol")
        for name in ("rmse", "rtol"):
            if (tolerance := getattr(self, name)) is not None:
                leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tolerance)]
                if not leaves or any(leaf.dtype.kind not in "fiu" for leaf in leaves):
                    raise TypeError(f"{name} must be a number, or numbers shaped like the output; got {tolerance!r}")
                if not all((leaf > 0).all() for leaf in leaves) or not any(np.isfinite(leaf).any() for leaf in leaves):
                    raise ValueError(f"{name} must be positive and finite, got {tolerance!r}")
        if self.budget is not None:
            object.__setattr__(self, "budget", positive("budget", self.budget))

    @property
    def has_tolerance(self) -> bool:
        return self.rmse is not None or self.rtol is not None

    def tolerance(self, layout: Layout, value: np.ndarray, complete: Callable[[Tolerance], Tolerance]) -> np.ndarray:
        """The RMSE allowed for each entry of ``value``; infinite where nothing is asked or the value is undefined.

        ``complete`` turns a tolerance as the user gives it into one for ``layout``.
        """
        allowed = np.zeros(layout.size)
        if self.rmse is not None:
            allowed = layout.spread("rmse", complete(self.rmse), 0.5**0.5)
        if self.rtol is not None:
            size = layout.spread("rtol", layout.unravel(np.abs(value), "norm"), 0.5**0.5)
            size = (
                size
                if self.norm == "max"
                else np.sqrt(self.pool(layout, np.ones(layout.size), np.nan_to_num(size) ** 2))
            )
            relative = layout.spread("rtol", complete(self.rtol))
            allowed = np.maximum(allowed, np.where(np.isinf(relative), np.inf, np.nan_to_num(relative) * size))
        return np.where(np.isnan(value) | (not self.has_tolerance), np.inf, allowed)

    def pool(self, layout: Layout, unit: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """With ``norm="rms"``, each entry gets the mean of its leaf's ``squares``, each in its own ``unit``."""
        if self.norm == "max":
            return squares
        counts = np.isfinite(unit) & (unit > 0)
        scale = np.where(counts, unit, 1) ** 2
        mean = divide(layout.by_leaf(np.where(counts, squares / scale, 0)), layout.by_leaf(1.0 * counts))
        return np.where(counts, mean * scale, squares)

    def afford(self, cost: float, what: str) -> None:
        if self.budget is not None and cost > self.budget:
            raise ValueError(f"budget={self.budget:g} is too small for {what}, which cost {cost:g}")
