"""Plots of results. Each function takes an optional ``ax`` and returns the axes that it drew on."""

from typing import TYPE_CHECKING

from jaxmlmc.common.lazy_exports import exports

if TYPE_CHECKING:
    from jaxmlmc.plot.distributions import distribution, field
    from jaxmlmc.plot.failure_modes import design_points
    from jaxmlmc.plot.indices import sobol
    from jaxmlmc.plot.learning import learning_curve
    from jaxmlmc.plot.levels import cost, decay, samples
    from jaxmlmc.plot.stopping import stopping_law
else:
    # A type checker must not see ``__getattr__``, or it would accept any misspelt name.
    __getattr__, __dir__ = exports(
        __name__,
        {
            "cost": "levels",
            "decay": "levels",
            "design_points": "failure_modes",
            "distribution": "distributions",
            "field": "distributions",
            "learning_curve": "learning",
            "samples": "levels",
            "sobol": "indices",
            "stopping_law": "stopping",
        },
    )

__all__ = [
    "cost",
    "decay",
    "design_points",
    "distribution",
    "field",
    "learning_curve",
    "samples",
    "sobol",
    "stopping_law",
]
