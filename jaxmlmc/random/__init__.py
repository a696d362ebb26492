"""Fast random numbers for models. Every function is pure, and works under ``jit`` and ``vmap``."""

from jaxmlmc.random.draws import normal, uniform
from jaxmlmc.random.paths import brownian

__all__ = ["brownian", "normal", "uniform"]
