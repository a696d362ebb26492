"""When to stop: a tolerance, a budget, or fixed sample counts."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc.common.checks import positive
from jaxmlmc.common.layout import Layout
from jaxmlmc.common.types import Samples, Tolerance


@dataclasses.dataclass(frozen=True)
class Target:
    """The ``rmse``, ``rtol``, ``budget`` and ``samples`` arguments, checked. Of two tolerances, the looser counts."""

    rmse: Tolerance = None
    rtol: Tolerance = None
    budget: float | None = None
    samples: Samples = None

    def __post_init__(self) -> None:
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
            relative = layout.spread("rtol", complete(self.rtol))
            allowed = np.maximum(allowed, np.where(np.isinf(relative), np.inf, np.nan_to_num(relative) * size))
        return np.where(np.isnan(value) | (not self.has_tolerance), np.inf, allowed)

    def afford(self, cost: float, what: str) -> None:
        if self.budget is not None and cost > self.budget:
            raise ValueError(f"budget={self.budget:g} is too small for {what}, which cost {cost:g}")
