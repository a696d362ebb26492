"""Finds the matrix products that an accelerator may round to TF32.

Accelerators multiply float32 matrices with 10 bits after the point, unless they are asked for more.
"""

import numpy as np
from jax import lax

from jaxmlmc.kernels.traced_program import Body, Operation

EPS = 2.0**-10
"""The spacing of TF32 numbers at 1."""
_FULL_PRECISIONS = ((lax.Precision.HIGHEST, lax.Precision.HIGHEST), lax.DotAlgorithmPreset.F32_F32_F32)
"""The values of a product's ``precision`` that forbid TF32."""


def is_allowed(body: Body) -> bool:
    """Return whether a body, or one inside it, has a product that an accelerator may round to TF32."""
    return any(_may_round(body, each) or any(map(is_allowed, each.all_bodies)) for each in body.operations)


def _may_round(body: Body, operation: Operation) -> bool:
    """Return whether an operation is a product in single precision that does not ask for all its bits."""
    if operation.name not in ("dot_general", "conv_general_dilated"):
        return False
    is_single_precision = body.types[operation.outputs[0]].dtype in (np.float32, np.complex64)
    return is_single_precision and operation.params["precision"] not in _FULL_PRECISIONS
