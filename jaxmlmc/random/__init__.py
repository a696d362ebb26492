"""Fast random numbers for models. Every function is pure, and works under ``jit`` and ``vmap``."""

from typing import TYPE_CHECKING

from jaxmlmc.common.lazy_exports import exports
from jaxmlmc.random.counts import poisson
from jaxmlmc.random.draws import normal, uniform
from jaxmlmc.random.paths import brownian

if TYPE_CHECKING:
    from jaxmlmc.random.fields import gaussian_field
else:
    # A type checker must not see ``__getattr__``, or it would accept any misspelt name.
    __getattr__, __dir__ = exports(__name__, {"gaussian_field": "fields"})

__all__ = ["brownian", "gaussian_field", "normal", "poisson", "uniform"]
