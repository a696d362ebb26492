"""Reads the output ``(quantity, log_likelihood)`` of a model whose posterior is wanted."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Level
from jaxmlmc.model import as_index

LOG_OF_ZERO = -1e30
"""The logarithm of a weight of 0, which must be finite since it stands among the outputs."""


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Marks a model's last output component as a log-likelihood.

    Attributes:
        offsets: What is taken off the log-likelihood on each level from 0 up. The last serves all finer levels too.
    """

    offsets: Sequence[float] = (0.0,)

    def offset(self, level: Level) -> float:
        """Return what is taken off the log-likelihood on this level."""
        return float(self.offsets[min(as_index(level)[0], len(self.offsets) - 1)])

    def read(self, output: Array, level: Level) -> Array:
        """Return a flat output ``(components, samples)`` less the level's offset, in float64 if it is on the host.

        Where the likelihood is 0, the result is finite whatever the quantity, so that the sample has not failed.
        """
        xp = np if isinstance(output, np.ndarray) else jnp
        output = output.astype(float)
        is_impossible = output[-1:] <= LOG_OF_ZERO
        quantity = xp.where(is_impossible, 0, output[:-1])
        log_likelihood = xp.where(is_impossible, LOG_OF_ZERO, output[-1:] - self.offset(level))
        return xp.concatenate([quantity, log_likelihood])


def layout_of_quantity(layout: Layout) -> Layout:
    """Return the layout of the first part of an output, or raise unless the second is one real number."""
    template = layout.structure.unflatten(range(len(layout.shapes)))
    is_pair = isinstance(template, tuple | list) and len(template) == 2
    if is_pair and isinstance(template[1], int) and layout.sizes[-1] == 1 and layout.size > 1:
        if layout.dtypes[-1].kind == "b":
            raise TypeError("the log-likelihood is a boolean; for a condition, return jnp.where(holds, 0.0, -jnp.inf)")
        return Layout(jax.tree.structure(template[0]), layout.shapes[:-1], layout.dtypes[:-1])
    raise ValueError(
        "ml.posterior needs the output (quantity, log_likelihood), where the log-likelihood is one real number, summed "
        f"over the data; got {layout.describe()}"
    )
