"""When to stop: at a tolerance, at a budget, or at fixed sample counts."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive
from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Norm, Samples, Tolerance
from jaxmlmc.stats.array_namespace import divide

SHARE_OF_A_COMPLEX_PART = 0.5**0.5
"""The real and the imaginary part of a complex output each get half of its squared tolerance."""


@dataclasses.dataclass(frozen=True)
class Target:
    """The arguments of an estimator that say when to stop, checked. Of two tolerances, the looser counts."""

    rmse: Tolerance = None
    rtol: Tolerance = None
    budget: float | None = None
    samples: Samples | None = None
    norm: Norm = "max"

    def __post_init__(self) -> None:
        one_of("norm", self.norm, ("max", "rms"))
        if not self.has_tolerance and self.budget is None and self.samples is None:
            raise ValueError("give a target: rmse, rtol, budget or samples")
        if self.has_tolerance and self.samples is not None:
            raise ValueError("samples fixes the counts, so it cannot be combined with rmse or rtol")
        if self.rmse is not None:
            _check_tolerance("rmse", self.rmse)
        if self.rtol is not None:
            _check_tolerance("rtol", self.rtol)
        if self.budget is not None:
            object.__setattr__(self, "budget", positive("budget", self.budget))

    @property
    def has_tolerance(self) -> bool:
        return self.rmse is not None or self.rtol is not None

    def tolerance(self, layout: Layout, value: np.ndarray, complete: Callable[[Tolerance], Tolerance]) -> np.ndarray:
        """Return the RMSE allowed to each component of ``value``: infinite where nothing is asked, or it is NaN.

        ``complete`` turns a tolerance as the user gives it into one for the whole ``layout``.
        """
        allowed = np.zeros(layout.size)
        if self.rmse is not None:
            allowed = layout.broadcast("rmse", complete(self.rmse), SHARE_OF_A_COMPLEX_PART)
        if self.rtol is not None:
            size = layout.broadcast("rtol", layout.unravel(np.abs(value), "norm"), SHARE_OF_A_COMPLEX_PART)
            if self.norm == "rms":
                size = np.sqrt(self.pool(layout, np.ones(layout.size), np.nan_to_num(size) ** 2))
            relative = layout.broadcast("rtol", complete(self.rtol))
            allowed = np.maximum(allowed, np.where(np.isinf(relative), np.inf, np.nan_to_num(relative) * size))
        return np.where(np.isnan(value) | (not self.has_tolerance), np.inf, allowed)

    def pool(self, layout: Layout, unit: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Return the squared errors that the norm compares with the tolerance.

        With ``norm="rms"``, each component gets the mean of ``squares / unit**2`` over its array, times its own
        ``unit**2``. Components whose unit is 0 or infinite keep their own value, and do not count in the mean.
        """
        if self.norm == "max":
            return squares
        is_counted = np.isfinite(unit) & (unit > 0)
        scale = np.where(is_counted, unit, 1) ** 2
        total = layout.by_leaf(np.where(is_counted, squares / scale, 0))
        mean = divide(total, layout.by_leaf(1.0 * is_counted))
        return np.where(is_counted, mean * scale, squares)

    def afford(self, cost: float, what: str) -> None:
        """Raise if the budget cannot pay for ``what``, which the run cannot do without."""
        if self.budget is not None and cost > self.budget:
            raise ValueError(f"budget={self.budget:g} is too small for {what}, which cost {cost:g}")


def _check_tolerance(name: str, tolerance: Tolerance) -> None:
    """Raise unless the tolerance is positive numbers, of which some are finite."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tolerance)]
    if not leaves or any(leaf.dtype.kind not in "fiu" for leaf in leaves):
        raise TypeError(f"{name} must be a number, or numbers shaped like the output; got {tolerance!r}")
    if not all((leaf > 0).all() for leaf in leaves) or not any(np.isfinite(leaf).any() for leaf in leaves):
        raise ValueError(f"{name} must be positive and finite, got {tolerance!r}")
