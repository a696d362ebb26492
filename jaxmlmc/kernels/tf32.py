"""Accelerators multiply float32 matrices with 10 bits after the point, unless they are asked for more."""

import numpy as np
from jax import lax

from jaxmlmc.kernels.traced_program import Body

EPS = 2.0**-10


def is_allowed(body: Body) -> bool:
    """Whether it has a product that an accelerator may round so."""
    for operation in body.operations:
        if operation.primitive.name in ("dot_general", "conv_general_dilated"):
            precision = operation.params["precision"]
            is_exact = precision in ((lax.Precision.HIGHEST,) * 2, lax.DotAlgorithmPreset.F32_F32_F32)
            if not is_exact and body.types[operation.outputs[0]].dtype in (np.float32, np.complex64):
                return True
        if any(map(is_allowed, (*(part.body for part in operation.parts), *operation.closed))):
            return True
    return False
