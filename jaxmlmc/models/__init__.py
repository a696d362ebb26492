"""Worked problems, each a function that returns a ``Model``, and three builders for problems of one's own."""

from typing import TYPE_CHECKING

from jaxmlmc.common.lazy_exports import exports

if TYPE_CHECKING:
    from jaxmlmc.models.asymptotic import idealized, kl_field
    from jaxmlmc.models.diffusion import elliptic
    from jaxmlmc.models.multifidelity import polynomial_ensemble, sobol_g, sparse_linear
    from jaxmlmc.models.nesting import nested
    from jaxmlmc.models.networks import reactions
    from jaxmlmc.models.options import (
        asian_call,
        barrier_call,
        digital_call,
        european_call,
        geometric_asian_call,
        heston_call,
        lookback_call,
    )
    from jaxmlmc.models.paths import sde
    from jaxmlmc.models.porous import darcy
    from jaxmlmc.models.sensitivity import growth_ode, ishigami
    from jaxmlmc.models.smoothing import spde_smoothing
    from jaxmlmc.models.threshold import noisy_normal
else:
    # A type checker must not see ``__getattr__``, or it would accept any misspelt name.
    __getattr__, __dir__ = exports(
        __name__,
        {
            "asian_call": "options",
            "barrier_call": "options",
            "darcy": "porous",
            "digital_call": "options",
            "elliptic": "diffusion",
            "european_call": "options",
            "geometric_asian_call": "options",
            "growth_ode": "sensitivity",
            "heston_call": "options",
            "idealized": "asymptotic",
            "ishigami": "sensitivity",
            "kl_field": "asymptotic",
            "lookback_call": "options",
            "nested": "nesting",
            "noisy_normal": "threshold",
            "polynomial_ensemble": "multifidelity",
            "reactions": "networks",
            "sde": "paths",
            "sobol_g": "multifidelity",
            "sparse_linear": "multifidelity",
            "spde_smoothing": "smoothing",
        },
    )

__all__ = [
    "asian_call",
    "barrier_call",
    "darcy",
    "digital_call",
    "elliptic",
    "european_call",
    "geometric_asian_call",
    "growth_ode",
    "heston_call",
    "idealized",
    "ishigami",
    "kl_field",
    "lookback_call",
    "nested",
    "noisy_normal",
    "polynomial_ensemble",
    "reactions",
    "sde",
    "sobol_g",
    "sparse_linear",
    "spde_smoothing",
]
